"""From a formula, a table and weights to a checked panel."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from econzoo.custom_steps.panel.problem import LaggedTerm, Panel
from econzoo.data.arguments import check_count, check_flag, check_options
from econzoo.data.formulas import (
    incomplete_rows,
    read_design,
    read_response,
    split_formula,
)
from econzoo.data.labels import first_few
from econzoo.data.layout import Layout, read_layout
from econzoo.data.tables import read_table
from econzoo.data.weights import read_weights, row_standardise
from econzoo.models.panel.checks import (
    check_gaps,
    check_period_effects,
    check_periods,
    check_regressors,
    check_variation,
)
from econzoo.models.panel.multiplier import Multiplier
from econzoo.models.panel.periods import lost_to_dummies, period_groups, remove_eigenvalues
from econzoo.models.panel.recognition import (
    SpatialTerm,
    recognise_lagged_terms,
    recognise_spatial_terms,
    response_terms,
    spans_periods,
)
from econzoo.models.panel.regressors import (
    Durbin,
    durbin_terms,
    informative_means,
    is_rowwise,
    regressor_grid,
)
from econzoo.numerics.log_determinant import SpectralRule, spectral_rule

Effects = Literal["random", "fixed", "pooled", "none"]
Spatial = Literal["diagonal", "full", None]

# In units of the log posterior.
_LOG_DETERMINANT_WARNING = 0.1


@dataclass(frozen=True)
class Options:
    """The factory's choices of model."""

    effects: Effects
    spatial: Spatial
    spatial_error: bool
    lags: int
    durbin: Durbin
    time_effects: bool
    space_time: bool
    spatial_effects: bool | None
    recognise_columns: bool

    def __post_init__(self) -> None:
        check_options(self)
        check_count("lags", self.lags, least=0)
        if self.effects == "none":
            object.__setattr__(self, "effects", "pooled")
        if self.spatial_effects is not None:
            check_flag("spatial_effects", self.spatial_effects)
        if self.space_time and not self.lags:
            raise ValueError("space_time=True adds W Y at each lag, so it needs lags=1 or more.")
        if self.spatial_effects and self.effects != "random":
            raise ValueError('spatial_effects=True is for effects="random".')
        object.__setattr__(self, "durbin", _read_durbin(self.durbin))


def _read_durbin(durbin: Any) -> bool | tuple[str, ...]:
    if isinstance(durbin, bool | np.bool_):
        return bool(durbin)
    names = tuple(durbin) if np.iterable(durbin) and not isinstance(durbin, str) else (durbin,)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"durbin must be True, False or a list of terms, not {durbin!r}.")
    return names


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
    spatial_terms: tuple[SpatialTerm, ...]
    categories: dict[str, list[str]]


def specify(
    formula: str, data: pd.DataFrame, weights: Any, unit: Any, time: Any, options: Options
) -> Specification:
    """Read and check everything that the factory was given."""
    effects, lags = "pooled" if time is None else options.effects, int(options.lags)
    _check_needs(options, weights, time)
    spatial = None if weights is None else options.spatial
    spatial_error = options.spatial_error and weights is not None
    left, right = split_formula(formula)
    table = read_table(data)
    layout = read_layout(table, unit, time)
    check_periods(layout, effects, lags)
    response = read_response(left, table, allow_missing=True)
    # The first periods only supply lags, so their regressors are not read.
    modelled = layout.time_index >= lags
    if (
        blank := np.isnan(response.matrix).all(axis=1)
    ).any():  # these may be absent in all but name
        modelled &= ~(blank & incomplete_rows(right, table))
    design = read_design(right, table[modelled], check=False)
    if repeated := set(response.terms) & set(design.terms):
        raise ValueError(f"{first_few(sorted(repeated))} is on both sides of the formula.")

    observed = layout.to_grid(response.matrix)
    missing = np.isnan(observed)
    check_gaps(missing, layout, response.terms, effects, lags)
    responses = _fill(observed)
    regressors, terms, absent = regressor_grid(
        design, layout, modelled, lags, effects, options.time_effects
    )
    check_regressors(regressors, terms, effects)
    check_variation(responses[:, lags:], missing[:, lags:], regressors, response.terms, effects)
    if spatial and spatial_error and not lags and set(terms) <= {"Intercept"}:
        raise ValueError(
            "Without a regressor or a lag, the data cannot tell a spatial lag from a spatial "
            "error. Add one, or pass spatial_error=False or spatial=None."
        )

    as_given = None if weights is None else read_weights(weights, layout)
    matrix = None if as_given is None else row_standardise(as_given)
    groups = period_groups(matrix, layout) if options.time_effects else ()
    lost = {group.eigenvalue: 1.0 for group in groups}
    spatial_terms: tuple[SpatialTerm, ...] = ()
    lagged_terms: tuple[LaggedTerm, ...] = ()
    if options.recognise_columns:
        seen = np.ones(regressors.shape[:2], dtype=bool)
        seen[*absent.cells.T] = False
        found = response_terms(regressors, seen, observed, matrix)
        lagged_terms = recognise_lagged_terms(
            found, terms, response.terms, lags, options.space_time
        )
        if matrix is not None:
            spatial_terms = recognise_spatial_terms(regressors, seen, terms, matrix, as_given)
        if not groups and spans_periods(regressors):
            lost = lost_to_dummies(matrix, layout)
    rule, counts = remove_eigenvalues(_rule(matrix, regressors.shape[:2], spatial == "full"), lost)

    skipped = [lagged.term for lagged in lagged_terms]
    durbin = durbin_terms(options.durbin, regressors, terms, matrix, skipped)
    every = np.concatenate([regressors, Multiplier(matrix).near(regressors[..., durbin])], axis=2)
    labels = (*terms, *(f"W {terms[k]}" for k in durbin))
    if durbin:
        check_regressors(every, labels, effects)
    kept = informative_means(every, skipped) if effects == "random" and lags else []
    spatial_effects = options.spatial_effects
    if spatial_effects is None:
        spatial_effects = effects == "random" and lags > 0 and spatial is not None
    panel = Panel(
        responses=responses,
        regressors=regressors,
        gaps=np.argwhere(missing.transpose(0, 2, 1))[:, [0, 2, 1]],
        absent=absent,
        regressor_means=every.mean(axis=1)[:, kept],
        weights=matrix,
        rule=rule,
        counts=counts,
        effects=effects,
        spatial=spatial,
        spatial_error=spatial_error,
        spatial_effects=bool(spatial_effects),
        lags=lags,
        space_time=options.space_time,
        durbin=tuple(durbin),
        lagged_terms=lagged_terms,
        groups=groups,
    )
    if groups:
        check_period_effects(panel, every, labels, response.terms, layout)
    reusable = right if is_rowwise(right, table, design, layout, modelled) else None
    mean_terms = tuple(labels[k] for k in kept)
    return Specification(
        options,
        panel,
        layout,
        response.terms,
        terms,
        mean_terms,
        reusable,
        spatial_terms,
        design.categories,
    )


def _check_needs(options: Options, weights: Any, time: Any) -> None:
    panel_only = options.lags or options.effects == "fixed" or options.time_effects
    if time is None and (panel_only or options.spatial_effects):
        raise ValueError(
            "Lags, and fixed, period or spatial effects, need a panel: name its column of periods "
            "in time=."
        )
    for name in ("durbin", "space_time", "spatial_effects"):
        if weights is None and getattr(options, name):
            raise ValueError(f"{name}= needs neighbours, and weights is None.")


def _fill(responses: np.ndarray) -> np.ndarray:
    """Put each unit's mean in its gaps, or the overall mean if it has none."""
    seen = ~np.isnan(responses)
    counts = seen.sum(axis=1, keepdims=True)
    means = np.nansum(responses, axis=1, keepdims=True) / np.maximum(counts, 1)
    means = np.where(counts > 0, means, np.nanmean(responses, axis=(0, 1)))
    return np.where(seen, responses, means)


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
