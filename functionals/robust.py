"""What each model's ``robust.py`` needs to give its draws the sandwich spread (Müller 2013)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from econzoo.data.labels import first_few, match_labels, storable


class Adjusted(NamedTuple):
    """New draws of every variable that changes, shaped as in the posterior, and the clusters."""

    values: dict[str, np.ndarray]
    cluster: str
    n_clusters: int


def read_clusters(
    cluster: Any, named: Mapping[str, np.ndarray], labels: pd.Index
) -> tuple[str, np.ndarray]:
    """The clusters' name, and each row's number among them.

    ``named`` has the groupings that the model knows, as codes by row, and its default first. A
    Series is matched to ``labels``, which has each row's label and may repeat them.
    """
    if cluster is None:
        cluster = next(iter(named))
    if isinstance(cluster, str) and cluster in named:
        name, values = cluster, named[cluster]
    elif isinstance(cluster, pd.Series):
        codes, wanted = pd.factorize(labels)
        places = match_labels(
            pd.Index(wanted),
            storable(cluster.index),
            wanted_in="the fit",
            offered_in="cluster",
            allow_extra=True,
        )
        given = cluster.iloc[places]
        if given.isna().any():
            raise ValueError(f"cluster is missing for {first_few(given.index[given.isna()])}.")
        name = "cluster" if cluster.name is None else str(cluster.name)
        values = pd.factorize(given)[0][codes]
    else:
        shown = repr(cluster) if isinstance(cluster, str) else f"a {type(cluster).__name__}"
        raise ValueError(
            f"cluster must be {', '.join(map(repr, named))} or a pandas Series, not {shown}. "
            "A result does not hold your table, so give the column itself, with its index."
        )
    numbers = np.unique(values, return_inverse=True)[1]
    if numbers.max() < 2:
        raise ValueError(f"{name!r} has {numbers.max() + 1} clusters, too few to show a spread.")
    return name, numbers


def cluster_sums(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The rows of ``values``, added up within each cluster."""
    rows = np.arange(numbers.size)
    return sparse.csr_array((np.ones(rows.size), (numbers, rows))) @ values


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def respread(
    rng: np.random.Generator, draws: np.ndarray, covariance: np.ndarray, degrees: float = np.inf
) -> np.ndarray:
    """Draws, one to a row, moved about their mean as little as gives them this covariance.

    They must be on a scale without bounds. A covariance that rests on few clusters is itself
    uncertain, so with finite ``degrees`` the draws get Student's tails about it.
    """
    centre = draws.mean(axis=0)
    scales = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), 1.0)
    standard = (draws - centre) / scales
    present = standard.T @ standard / (len(draws) - 1)
    root, inverse_root = _power(present, 0.5), _power(present, -0.5)
    wanted = root @ (covariance / np.outer(scales, scales)) @ root
    moved = standard @ (inverse_root @ _power(wanted, 0.5) @ inverse_root)
    if np.isfinite(degrees):
        moved *= np.sqrt(degrees / rng.chisquare(degrees, (len(draws), 1)))
    return centre + moved * scales
