"""From a formula, a table and weights to a checked panel."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econzoo.custom_steps.panel.problem import Panel
from econzoo.data.formulas import Design, check_rank, read_design, read_response, split_formula
from econzoo.data.labels import first_few
from econzoo.data.layout import Layout, read_layout
from econzoo.data.log_determinant import SpectralRule, spectral_rule
from econzoo.data.tables import read_table
from econzoo.data.weights import read_weights, row_standardise

# Relative variation below this is rounding.
_CONSTANT = 1e-9
# The sampler squares this, and must keep a few digits.
_NEARLY_COLLINEAR = 3e-7
# In units of the log posterior.
_LOG_DETERMINANT_WARNING = 0.1


@dataclass(frozen=True)
class Specification:
    """A panel with its labels.

    ``reusable_terms`` is the right-hand side, if it means the same on any other table.
    """

    panel: Panel
    layout: Layout
    responses: tuple[str, ...]
    terms: tuple[str, ...]
    mean_terms: tuple[str, ...]
    reusable_terms: str | None


def specify(
    formula: str,
    data: pd.DataFrame,
    *,
    weights: Any,
    unit: Any,
    time: Any,
    effects: str,
    full: bool,
    spatial_error: bool,
    lags: int,
) -> Specification:
    """Read and check everything that the factory was given."""
    left, right = split_formula(formula)
    table = read_table(data)
    layout = read_layout(table, unit, time)
    _check_periods(layout, effects, lags)
    response = read_response(left, table, allow_missing=True)
    # The first periods only supply lags, so their regressors are not read.
    modelled = layout.time_index >= lags
    design = read_design(right, table[modelled], check=False)
    if repeated := set(response.terms) & set(design.terms):
        raise ValueError(f"{first_few(sorted(repeated))} is on both sides of the formula.")

    responses = layout.to_grid(response.matrix)
    regressors, terms = _regressors(design, layout, modelled, effects, lags)
    missing = np.isnan(responses)
    _check_gaps(missing, layout, response.terms, effects, lags)
    responses = _fill(responses)
    _check_variation(responses[:, lags:], missing[:, lags:], regressors, response.terms, effects)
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
        panel, layout, response.terms, terms, mean_terms, right if reusable else None
    )


def _check_periods(layout: Layout, effects: str, lags: int) -> None:
    periods, name = len(layout.periods), layout.time_name
    needed = lags + (1 if effects == "pooled" else 2)
    if periods < needed:
        cures = ["Add periods"] + ["ask for fewer lags"] * (lags > 0)
        cures += ['pass effects="pooled"'] * (effects != "pooled" and periods > lags)
        raise ValueError(
            f"effects={effects!r} with lags={lags} needs at least {needed} periods, and the table "
            f"has {periods}. {', or '.join(cures)}."
        )
    if not lags:
        return
    if layout.positions is None:
        raise ValueError(
            f"Lags need the periods' order, which the labels of column {name!r} do not tell: "
            f"{first_few(layout.periods)}. Use numbers, dates or an ordered categorical."
        )
    steps = np.diff(layout.positions)
    if (uneven := ~np.isclose(steps, steps[0], rtol=1e-6, atol=0)).any():
        at = int(np.argmax(uneven))
        raise ValueError(
            f"Lags need evenly spaced periods, but in column {name!r} the step between "
            f"{first_few(layout.periods[at : at + 2])} differs from that between "
            f"{first_few(layout.periods[:2])}. Keep evenly spaced periods, add the absent ones "
            "with empty responses, or pass lags=0. To count every step as one period all the "
            "same, number the periods 1, 2, 3, ... in a new column."
        )


def _varies(values: np.ndarray) -> np.ndarray:
    """Which columns of a (unit, time, column) array change over time for some unit."""
    return np.ptp(values, axis=1).max(axis=0) > _CONSTANT * np.abs(values).max(axis=(0, 1))


def _within(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=1, keepdims=True)


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])


def _check_terms(matrix: np.ndarray, terms: tuple[str, ...]) -> None:
    check_rank(matrix, terms)
    triangle = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0), mode="r")
    if (close := np.abs(triangle.diagonal()) < _NEARLY_COLLINEAR).any():
        raise ValueError(
            f"The term {terms[int(close.argmax())]!r} is too nearly collinear with earlier ones "
            "to compute with. Subtract a typical value first, as in I((year - 1980)**3)."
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
    if effects != "fixed":
        _check_terms(_rows(grid), terms)
        return np.ascontiguousarray(grid), terms
    kept = [k for k, term in enumerate(terms) if term != "Intercept"]
    grid, terms = np.ascontiguousarray(grid[..., kept]), tuple(terms[k] for k in kept)
    if constant := [term for term, varies in zip(terms, _varies(grid), strict=True) if not varies]:
        raise ValueError(
            f"{first_few(constant)} does not vary over time within any unit, so fixed effects "
            'absorb it. Remove it from the formula, or pass effects="random".'
        )
    try:
        _check_terms(_rows(_within(grid)), terms)
    except ValueError as error:
        raise ValueError(
            f"{error} This is so once fixed effects take out each unit's mean."
        ) from None
    return grid, terms


def _check_gaps(
    missing: np.ndarray, layout: Layout, names: tuple[str, ...], effects: str, lags: int
) -> None:
    if effects == "random" and len(missing) <= len(names):
        raise ValueError(
            f"Random effects for {len(names)} responses need more units than that, and the table "
            f'has {len(missing)}. Pass effects="fixed".'
        )
    for q, name in enumerate(names):
        initial, later = missing[:, :lags, q], missing[:, lags:, q]
        if later.all():
            raise ValueError(f"The response {name!r} has no values to model.")
        if (thin := (~initial).sum(axis=0) < min(2, len(missing))).any():
            raise ValueError(
                f"The response {name!r} has almost no values in period "
                f"{first_few(layout.periods[:lags][thin])}, where the lags begin. Start later."
            )
        if effects == "fixed" and later.all(axis=1).any():
            raise ValueError(
                f"Units {first_few(layout.units[later.all(axis=1)])} have no value of {name!r} to "
                'fix their effects. Remove them, or pass effects="random".'
            )
        if effects == "fixed" and initial.any():
            raise ValueError(
                f"Fixed effects with lags={lags} take the first {lags} period(s) as given, but "
                f"{name!r} is missing there for units {first_few(layout.units[initial.any(1)])}. "
                'Start at a later period, remove those units, or pass effects="random".'
            )


def _fill(responses: np.ndarray) -> np.ndarray:
    """Put each unit's mean in its gaps, or the overall mean if it has none."""
    seen = ~np.isnan(responses)
    counts = seen.sum(axis=1, keepdims=True)
    means = np.nansum(responses, axis=1, keepdims=True) / np.maximum(counts, 1)
    means = np.where(counts > 0, means, np.nanmean(responses, axis=(0, 1)))
    return np.where(seen, responses, means)


def _check_variation(
    responses: np.ndarray,
    missing: np.ndarray,
    regressors: np.ndarray,
    names: tuple[str, ...],
    effects: str,
) -> None:
    """Refuse responses whose errors would have a singular covariance."""
    complete = ~missing.any(axis=2, keepdims=True)
    both = np.concatenate([regressors, responses], axis=2) * complete
    sizes = np.linalg.norm(_rows(both), axis=0)
    counts = complete.sum(axis=1, keepdims=True)
    rows = int(counts.sum())
    if effects != "pooled":
        both = (both - both.sum(axis=1, keepdims=True) / np.maximum(counts, 1)) * complete
        rows -= int(np.count_nonzero(counts))
    if rows < both.shape[2]:
        if not missing.any():
            raise ValueError(
                f"There are {rows} rows{'' if effects == 'pooled' else ' beyond one per unit'}, "
                f"too few for {regressors.shape[2]} terms and {len(names)} responses."
            )
        return
    scaled = _rows(both) / np.where(sizes > 0, sizes, 1.0)
    for k, name in enumerate(names, start=regressors.shape[2]):
        rest = scaled[:, k] - scaled[:, :k] @ np.linalg.lstsq(scaled[:, :k], scaled[:, k], 1e-12)[0]
        if np.linalg.norm(rest) < _CONSTANT / 100:
            raise ValueError(
                f"The response {name!r} is constant, or follows exactly from the regressors, the "
                "other responses or the unit, so it has no error to model. Remove it."
            )


def _informative_means(regressors: np.ndarray) -> list[int]:
    """The time-varying regressors whose unit means add to those that are constant in time."""
    means, varies = regressors.mean(axis=1), _varies(regressors)
    means = means / np.sqrt((regressors**2).mean(axis=(0, 1)) * len(means))
    known = np.column_stack([np.full(len(means), len(means) ** -0.5), means[:, ~varies]])
    kept = []
    for k in np.flatnonzero(varies).tolist():
        rest = means[:, k] - known @ np.linalg.lstsq(known, means[:, k])[0]
        if np.linalg.norm(rest) > _CONSTANT:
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
            part = read_design(terms, table[rows], check=False)
        except ValueError:
            return False
        # Only the last period must have every category.
        if k == 0 and part.terms != design.terms:
            return False
        for term, values in zip(part.terms, part.matrix.T, strict=True):
            if term in design.terms and not np.allclose(
                values, design.matrix[rows, design.terms.index(term)], 1e-12, 0
            ):
                return False
    return True
