"""A panel's regressors on its grid, and those that its options derive from them."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from econzoo.custom_steps.panel.problem import Absent
from econzoo.data.formulas import Design, read_stored_design
from econzoo.data.labels import first_few
from econzoo.data.layout import Layout
from econzoo.models.panel.absent import predict_absent
from econzoo.models.panel.checks import ROUNDING, varies_in_time
from econzoo.models.panel.multiplier import Multiplier

Durbin = bool | str | Sequence[str]


def regressor_grid(
    design: Design,
    layout: Layout,
    modelled: np.ndarray,
    lags: int,
    effects: str,
    time_effects: bool,
) -> tuple[np.ndarray, tuple[str, ...], Absent]:
    """The regressors of every cell, their labels, and the rows that had to be predicted."""
    values = np.full((len(modelled), len(design.terms)), np.nan)
    values[modelled] = design.matrix
    absorbed = effects == "fixed" or time_effects
    kept = [k for k, term in enumerate(design.terms) if not absorbed or term != "Intercept"]
    grid, terms = layout.to_grid(values)[:, lags:, kept], tuple(design.terms[k] for k in kept)
    if "Intercept" in terms:
        grid[..., terms.index("Intercept")] = 1.0
    seen = ~np.isnan(grid).any(axis=2)
    if effects == "pooled" and (unknown := ~seen.any(axis=1)).any():
        raise ValueError(
            f"Units {first_few(layout.units[unknown])} have no row with all its regressors. "
            "Fill them in, or remove those units."
        )
    if not seen.all():
        cells = ((layout.units[i], layout.periods[lags + t]) for i, t in np.argwhere(~seen))
        warnings.warn(
            f"{(~seen).sum():,} of {seen.size:,} rows are absent: {first_few(cells)}. They are "
            "taken as missing at random: their responses are latent, and so are their regressors, "
            "about what the same unit's and the same period's predict.",
            UserWarning,
            stacklevel=4,
        )
    grid, absent = predict_absent(grid, seen)
    return np.ascontiguousarray(grid), terms, absent


def durbin_terms(
    durbin: Durbin, regressors: np.ndarray, terms: tuple[str, ...], weights: Any, skipped: list[int]
) -> list[int]:
    """The positions of the terms named, or of all that differ from their own spatial lag."""
    if not durbin:
        return []
    linked = weights.sum(axis=1) > 0
    apart = np.abs(Multiplier(weights).near(regressors) - regressors)[linked].max(axis=(0, 1))
    usable = apart > ROUNDING * np.abs(regressors).max(axis=(0, 1))
    usable[skipped] = False
    if durbin is True:
        if not usable.any():
            raise ValueError("durbin=True needs a regressor that differs between neighbours.")
        return np.flatnonzero(usable).tolist()
    chosen: set[int] = set()
    for name in durbin:
        # A categorical term has a column for each level, as in C(region)[T.2].
        wanted, labels = _bare(name), [_bare(term) for term in terms]
        found = [k for k, label in enumerate(labels) if wanted in (label, _without_levels(label))]
        if not found:
            raise ValueError(f"durbin names {name!r}, but the terms are {first_few(terms, 10)}.")
        if not usable[found].all():
            raise ValueError(
                f"{name!r} is the same among neighbours, or is a lag of the response, so it has no "
                "spatial lag of its own. Remove it from durbin."
            )
        chosen.update(found)
    return sorted(chosen)


def _bare(term: str) -> str:
    return re.sub(r"[\s`]", "", term)


def _without_levels(term: str) -> str:
    return re.sub(r"\[[^\]]*\](?=:|$)", "", term)


def informative_means(regressors: np.ndarray, skipped: list[int]) -> list[int]:
    """The time-varying regressors whose unit means add to those that are constant in time."""
    means, varies = regressors.mean(axis=1), varies_in_time(regressors)
    means = means / np.sqrt((regressors**2).mean(axis=(0, 1)) * len(means))
    known = np.column_stack([np.full(len(means), len(means) ** -0.5), means[:, ~varies]])
    kept = []
    for k in sorted({*np.flatnonzero(varies).tolist()} - {*skipped}):
        rest = means[:, k] - known @ np.linalg.lstsq(known, means[:, k])[0]
        if np.linalg.norm(rest) > ROUNDING:
            known = np.column_stack([known, means[:, k]])
            kept.append(k)
    return kept


def is_rowwise(
    terms: str, table: pd.DataFrame, design: Design, layout: Layout, modelled: np.ndarray
) -> bool:
    """Whether parts of the table give the same regressors, as center(x) or C(year) do not."""
    table, periods, units = (
        table[modelled],
        layout.time_index[modelled],
        layout.unit_index[modelled],
    )
    if periods.min() == periods.max():
        return False
    # One part could hold the very row that x / x.max() reads; two disjoint ones cannot.
    half = units <= units.max() // 2
    parts = [periods == periods.max(), periods == periods.min(), half, ~half]
    for k, rows in enumerate(part for part in parts if part.any()):
        try:
            part = read_stored_design(terms, table[rows])
        except ValueError:
            return False
        # Only the last period must have every category.
        if part is None or (k == 0 and part.terms != design.terms):
            return False
        for term, values in zip(part.terms, part.matrix.T, strict=True):
            if term in design.terms and not np.allclose(
                values, design.matrix[rows, design.terms.index(term)], 1e-12, 0
            ):
                return False
    return True
