"""The sandwich spread of the effects, the terms' coefficients and the sigmas."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from econzoo.data.labels import first_few
from econzoo.data.stored import Sampled
from econzoo.functionals.block_rate.fit import Fit, read_fit
from econzoo.functionals.block_rate.held_out import refuse_biased
from econzoo.functionals.block_rate.influence import below_zero, score_variance, unbounded
from econzoo.functionals.robust import Adjusted, read_clusters, respread

_DRAWS = 150  # besides three for each parameter


def _read_clusters(fit: Fit, cluster: Any) -> tuple[str, np.ndarray]:
    homes, rows = fit.homes, np.arange(len(fit.homes.rows))
    named = {"row": rows} if homes.accounts is None else {"account": homes.accounts}
    if isinstance(cluster, pd.Series):
        cluster = cluster.iloc[homes.places_in(cluster.index, rows, "cluster")]
        if cluster.isna().any():
            raise ValueError(f"cluster is missing for {first_few(cluster.index[cluster.isna()])}.")
        cluster = cluster.reset_index(drop=True)
    name, numbers = read_clusters(cluster, named | {"tariff": homes.groups}, pd.Index(rows))
    if homes.accounts is not None:
        if len(set(zip(homes.accounts, numbers, strict=True))) > len(homes.account_names):
            raise ValueError("An account's bills share its taste, so a cluster must hold them all.")
    return name, numbers


def _followers(fit: Fit, new: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The variables that are computed from the adjusted ones."""
    posterior, count = fit.result.posterior, len(new["beta"])

    def old(name: str) -> np.ndarray:
        values = fit.result[name].to_numpy()
        return values.reshape(count, *values.shape[2:]).copy()

    found, taste, noise = {}, *(new[n][:, 0] / old(n) for n in ("sigma_taste", "sigma_noise"))
    if "sigma_account" in posterior:
        found["sigma_account"] = old("sigma_account") * taste
    if "account_components" in posterior:
        found["account_components"] = table = old("account_components")
        table[:, :, 1:] *= taste[:, None, None]
    if "taste_components" in posterior:
        found["taste_components"] = table = old("taste_components")
        table[:, :, 1:3] *= taste[:, None, None]
        table[:, :-1, 3:] *= noise[:, None, None]  # odd readings have a size of their own
    if "beta_centred" in posterior:  # a fixed linear function, which the draws give away
        names = [name for name in new if name.startswith(("price", "income", "beta"))]
        before = np.hstack([old(name).reshape(count, -1) for name in names])
        scales, after = before.std(axis=0), np.hstack([new[name] for name in names])
        slopes = np.linalg.lstsq(before / scales, old("beta_centred"))[0]
        found["beta_centred"] = after / scales @ slopes
    return found


def adjust(idata: Sampled, cluster: Any, rng: np.random.Generator) -> Adjusted:
    """New draws, which are in no direction narrower than the old.

    Where the prior holds the price effect, as on one tariff, the scores are all near zero, and a
    plain sandwich would turn that ignorance into certainty.
    """
    fit = read_fit(idata, "observed", None)
    refuse_biased(fit)
    name, numbers = _read_clusters(fit, cluster)
    parts, count = unbounded(fit, fit.result.posterior), int(numbers.max()) + 1
    points = np.hstack(list(parts.values()))
    if len(points) < (needed := 50 + 3 * points.shape[1]):
        raise ValueError(f"A sandwich needs {needed} draws in all here, not {len(points)}.")
    variance = score_variance(fit, np.arange(numbers.size), numbers, _DRAWS + 3 * points.shape[1])
    # The level and the price effect take two degrees of freedom from clusters such as tariffs.
    degrees, scales = count - 2, points.std(axis=0)
    root = scales[:, None] * np.linalg.cholesky(np.corrcoef(points.T))
    ratios, directions = eigh(root.T @ variance @ root * count / degrees)
    half = root @ directions * np.sqrt(np.maximum(ratios, 1.0))
    moved = respread(rng, points, half @ half.T, degrees)
    ends = np.cumsum([part.shape[1] for part in parts.values()])[:-1]
    new = dict(zip(parts, np.split(moved, ends, axis=1), strict=True))
    new |= {n: np.exp(v) for n, v in new.items() if n.startswith("sigma")}
    new |= {n: -np.exp(v) for n, v in new.items() if below_zero(fit, n)}
    return Adjusted(new | _followers(fit, new), name, count)
