"""From a formula, a table and weights to a checked panel."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from econzoo.custom_steps.panel.problem import Panel
from econzoo.data.arguments import check_count, check_options
from econzoo.data.formulas import (
    Design,
    read_design,
    read_response,
    read_stored_design,
    split_formula,
)
from econzoo.data.labels import first_few
from econzoo.data.layout import Layout, read_layout
from econzoo.data.tables import read_table
from econzoo.data.weights import read_weights, row_standardise
from econzoo.models.panel.checks import (
    ROUNDING,
    check_gaps,
    check_periods,
    check_regressors,
    check_variation,
    varies_in_time,
)
from econzoo.numerics.log_determinant import SpectralRule, spectral_rule

Effects = Literal["random", "fixed", "pooled", "none"]
Spatial = Literal["diagonal", "full"]

# In units of the log posterior.
_LOG_DETERMINANT_WARNING = 0.1


@dataclass(frozen=True)
class Options:
    """The factory's choices of model."""

    effects: Effects
    spatial: Spatial
    spatial_error: bool
    lags: int

    def __post_init__(self) -> None:
        check_options(self)
        check_count("lags", self.lags, least=0)
        if self.effects == "none":
            object.__setattr__(self, "effects", "pooled")


@dataclass(frozen=True)
class Specification:
    """A panel with its labels.

    ``reusable_terms`` is the right-hand side, if it means the same on any other table.
    """

    options: Options
    panel: Panel
    layout: Layout
    responses: tuple[str, ...]
    terms: tuple[str, ...]
    mean_terms: tuple[str, ...]
    reusable_terms: str | None


def specify(
    formula: str, data: pd.DataFrame, weights: Any, unit: Any, time: Any, options: Options
) -> Specification:
    """Read and check everything that the factory was given."""
    effects, lags = "pooled" if time is None else options.effects, int(options.lags)
    if time is None and (lags or options.effects == "fixed"):
        raise ValueError(
            "Lags and fixed effects need a panel: name its column of periods in time=."
        )
    full = options.spatial == "full" and weights is not None
    spatial_error = options.spatial_error and weights is not None
    left, right = split_formula(formula)
    table = read_table(data)
    layout = read_layout(table, unit, time)
    check_periods(layout, effects, lags)
    response = read_response(left, table, allow_missing=True)
    # The first periods only supply lags, so their regressors are not read.
    modelled = layout.time_index >= lags
    design = read_design(right, table[modelled], check=False)
    if repeated := set(response.terms) & set(design.terms):
        raise ValueError(f"{first_few(sorted(repeated))} is on both sides of the formula.")

    responses = layout.to_grid(response.matrix)
    regressors, terms = _regressors(design, layout, modelled, effects, lags)
    missing = np.isnan(responses)
    check_gaps(missing, layout, response.terms, effects, lags)
    responses = _fill(responses)
    check_variation(responses[:, lags:], missing[:, lags:], regressors, response.terms, effects)
    if spatial_error and not lags and set(terms) <= {"Intercept"}:
        raise ValueError(
            "Without a regressor or a lag, the data cannot tell a spatial lag from a spatial "
            "error. Add one, or pass spatial_error=False."
        )

    matrix = None if weights is None else row_standardise(read_weights(weights, layout))
    kept = _informative_means(regressors) if effects == "random" and lags else []
    panel = Panel(
        responses=responses,
        regressors=regressors,
        gaps=np.argwhere(missing.transpose(0, 2, 1))[:, [0, 2, 1]],
        regressor_means=regressors.mean(axis=1)[:, kept],
        weights=matrix,
        rule=_rule(matrix, regressors.shape[:2], full),
        effects=effects,
        full=full,
        spatial_error=spatial_error,
        lags=lags,
    )
    reusable = _is_rowwise(right, table, design, layout, lags)
    mean_terms = tuple(terms[k] for k in kept)
    return Specification(
        options, panel, layout, response.terms, terms, mean_terms, right if reusable else None
    )


def _regressors(
    design: Design, layout: Layout, modelled: np.ndarray, effects: str, lags: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    values = np.zeros((len(modelled), len(design.terms)))
    values[modelled] = design.matrix
    grid, terms = layout.to_grid(values)[:, lags:], design.terms
    if "Intercept" in terms:
        grid[..., terms.index("Intercept")] = 1.0
    if (absent := np.argwhere(np.isnan(grid).any(axis=2))).size:
        cells = ((layout.units[i], layout.periods[lags + t]) for i, t in absent)
        raise ValueError(
            f"The table has no row for {first_few(cells)}. Every unit needs its regressors in "
            "every period: add those rows, leaving the responses empty if they are unknown, or "
            "remove those units or periods."
        )
    kept = [k for k, term in enumerate(terms) if effects != "fixed" or term != "Intercept"]
    grid, terms = np.ascontiguousarray(grid[..., kept]), tuple(terms[k] for k in kept)
    check_regressors(grid, terms, effects)
    return grid, terms


def _fill(responses: np.ndarray) -> np.ndarray:
    """Put each unit's mean in its gaps, or the overall mean if it has none."""
    seen = ~np.isnan(responses)
    counts = seen.sum(axis=1, keepdims=True)
    means = np.nansum(responses, axis=1, keepdims=True) / np.maximum(counts, 1)
    means = np.where(counts > 0, means, np.nanmean(responses, axis=(0, 1)))
    return np.where(seen, responses, means)


def _informative_means(regressors: np.ndarray) -> list[int]:
    """The time-varying regressors whose unit means add to those that are constant in time."""
    means, varies = regressors.mean(axis=1), varies_in_time(regressors)
    means = means / np.sqrt((regressors**2).mean(axis=(0, 1)) * len(means))
    known = np.column_stack([np.full(len(means), len(means) ** -0.5), means[:, ~varies]])
    kept = []
    for k in np.flatnonzero(varies).tolist():
        rest = means[:, k] - known @ np.linalg.lstsq(known, means[:, k])[0]
        if np.linalg.norm(rest) > ROUNDING:
            known = np.column_stack([known, means[:, k]])
            kept.append(k)
    return kept


def _rule(weights: Any, shape: tuple[int, ...], full: bool) -> SpectralRule:
    if weights is None:
        return SpectralRule(np.zeros(1, complex), np.array([float(shape[0])]), -1.0, True, 0.0)
    rule = spectral_rule(weights, complex_too=full)
    if rule.error * shape[1] > _LOG_DETERMINANT_WARNING:
        warnings.warn(
            f"For these weights the log-determinant is known only to within {rule.error:.2g} per "
            "period, which may shift the posterior. Symmetric neighbours give a closer one.",
            UserWarning,
            stacklevel=4,
        )
    return rule


def _is_rowwise(terms: str, table: pd.DataFrame, design: Design, layout: Layout, lags: int) -> bool:
    """Whether parts of the table give the same regressors, as center(x) or C(year) do not."""
    modelled = layout.time_index >= lags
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
