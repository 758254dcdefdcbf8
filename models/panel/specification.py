"""From a formula, a table and weights to a checked Spec."""

import warnings
from dataclasses import dataclass, fields, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from econzoo.data.arguments import check_choice, check_count, check_flag, check_options
from econzoo.data.formula_text import split_formula
from econzoo.data.formulas import Design, incomplete_rows, read_design, read_response
from econzoo.data.labels import first_few
from econzoo.data.layout import read_layout
from econzoo.data.tables import read_table
from econzoo.data.weights import read_weights, row_standardise
from econzoo.equations.derivatives import Terms
from econzoo.equations.panel.effects import period_averages
from econzoo.equations.panel.estimate import is_short
from econzoo.equations.panel.multiplier import is_dense
from econzoo.equations.panel.periods import spans_periods
from econzoo.equations.panel.records import fill_gaps
from econzoo.equations.panel.spec import ROUNDING, Effects, Panel, PanelSpec, Spatial
from econzoo.models.panel import checks
from econzoo.models.panel.absent import regressor_grid
from econzoo.models.panel.design import read_clusters, read_survey
from econzoo.models.panel.priors import PanelPriors, scale_priors
from econzoo.models.panel.regressors import Durbin, durbin_terms, with_unit_summaries
from econzoo.numerics.log_determinant import SpectralRule, spectral_rule
from econzoo.numerics.spectrum import DENSE_LIMIT

# In units of the log posterior.
_LOG_DETERMINANT_WARNING = 0.1


@dataclass(frozen=True)
class Options:
    """The factory's choices of model. ``effects`` and ``time_effects`` are None if not passed."""

    effects: Effects | None
    spatial: Spatial
    spatial_error: bool
    lags: int
    durbin: Durbin
    time_effects: bool | None
    space_time: bool
    spatial_effects: bool | None
    robust: bool
    cluster: Any
    survey_weights: Any
    common_factors: bool
    paper: bool

    def __post_init__(self) -> None:
        check_options(self)
        check_count("lags", self.lags, least=0)
        if self.effects is not None:
            check_choice("effects", self.effects, get_args(Effects))
        for name in ("time_effects", "spatial_effects"):
            if getattr(self, name) is not None:
                check_flag(name, getattr(self, name))
        if self.space_time and not self.lags:
            raise ValueError("space_time=True adds W Y at each lag, so it needs lags=1 or more.")
        if self.spatial_effects and self.unit_effects() != "random":
            raise ValueError('spatial_effects=True is for effects="random".')
        if self.common_factors and self.unit_effects() != "fixed":
            raise ValueError('common_factors=True is for effects="fixed".')
        if self.cluster is not None and not self.robust:
            raise ValueError("cluster= sets the robust spread, so it needs robust=True.")
        object.__setattr__(self, "durbin", _read_durbin(self.durbin))

    def unit_effects(self, units: int = 0, periods: int = 0) -> Effects:
        """The unit effects of a panel of this size.

        A short one tells the lags from fixed effects only weakly. So it gets random ones whose mean
        follows the initial responses and the regressors' means, which leaves the same slopes.
        """
        if self.effects or self.common_factors:
            return self.effects or "fixed"
        short = self.lags and is_short(units, periods - self.lags)
        return "random" if short or self.paper or self.spatial_effects else "fixed"


def _read_durbin(durbin: Any) -> bool | tuple[str, ...]:
    if isinstance(durbin, bool | np.bool_):
        return bool(durbin)
    names = tuple(durbin) if np.iterable(durbin) and not isinstance(durbin, str) else (durbin,)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"durbin must be True, False or a list of terms, not {durbin!r}.")
    return names


def specify(
    formula: str,
    data: pd.DataFrame,
    weights: Any,
    unit: Any,
    time: Any,
    options: Options,
    priors: PanelPriors,
) -> PanelSpec:
    """Read and check everything that the factory was given."""
    panel_only = options.lags or options.effects == "fixed" or options.time_effects
    if time is None and (panel_only or options.spatial_effects or options.common_factors):
        raise ValueError(
            "Lags, common factors, and fixed, period or spatial effects, need a panel: name its "
            "column of periods in time=."
        )
    for name in ("durbin", "space_time", "spatial_effects"):
        if weights is None and getattr(options, name):
            raise ValueError(f"{name}= needs neighbours, and weights is None.")
    spatial = None if weights is None else options.spatial
    spatial_error = options.spatial_error and weights is not None
    left, right = split_formula(formula)
    table = read_table(data)
    layout = read_layout(table, unit, time)
    effects = "pooled" if time is None else options.unit_effects(*layout.shape)
    checks.check_periods(layout, effects, lags := int(options.lags))
    response = read_response(left, table, allow_missing=True)
    # The first periods only supply lags, so their regressors are not read.
    modelled = layout.time_index >= lags
    blank = np.isnan(response.matrix).all(axis=1)
    if blank.any():  # these may be absent in all but name
        modelled &= ~(blank & incomplete_rows(right, table))
    design = read_design(right, table[modelled], check=False)
    if repeated := set(response.terms) & set(design.terms):
        raise ValueError(f"{first_few(sorted(repeated))} is on both sides of the formula.")

    observed = layout.to_grid(response.matrix)
    missing = np.isnan(observed)
    checks.check_gaps(missing, layout, response.terms, effects, lags)
    time_effects = options.time_effects
    if time_effects is None:  # dummies for the periods serve as well
        wanted = time is not None and not options.paper and len(layout.periods) > lags + 1
        time_effects = wanted and not _has_period_dummies(
            design, layout.time_index[modelled] - lags
        )
    absorbed = effects == "fixed" or time_effects
    terms = tuple(term for term in design.terms if not absorbed or term != "Intercept")
    rows = design.matrix[:, [design.terms.index(term) for term in terms]]
    if spatial and spatial_error and not lags and set(terms) <= {"Intercept"}:
        raise ValueError(
            "Without a regressor or a lag, the data cannot tell a spatial lag from a spatial "
            "error. Add one, or pass spatial_error=False or spatial=None."
        )

    as_given = None if weights is None else read_weights(weights, layout)
    matrix = None if as_given is None else row_standardise(as_given)
    rule = _rule(matrix, observed[:, lags:].shape[:2], spatial == "full")
    regressors, absent = regressor_grid(rows, layout, modelled, lags, effects, matrix, rule)
    # Without a spillover of their own, the effects of a dynamic model bias phi down.
    needed = effects == "random" and lags > 0 and spatial is not None
    spatial_effects = needed if options.spatial_effects is None else options.spatial_effects
    later, gaps = observed[:, lags:], missing[:, lags:]
    order = np.lexsort((layout.time_index[modelled], layout.unit_index[modelled]))
    panel = Panel(
        units=layout.units,
        periods=layout.periods[lags:],
        initial_periods=layout.periods[:lags],
        response_names=response.terms,
        terms=terms,
        y=later[~gaps] if gaps.any() else np.ascontiguousarray(later),
        initial=np.ascontiguousarray(fill_gaps(observed)[:, :lags]),
        regressors=regressors,
        gaps=np.argwhere(missing.transpose(0, 2, 1))[:, [0, 2, 1]],
        regressor_means=np.empty((len(observed), 0)),
        weights=matrix,
        spectrum=np.c_[rule.nodes.real, rule.nodes.imag, rule.counts],
        lower=float(rule.lower),
        real_spectrum=rule.real,
        log_determinant_error=rule.error,
        absent=absent,
        mean_terms=(),
        effects=effects,
        spatial=spatial,
        spatial_error=bool(spatial_error),
        spatial_effects=bool(spatial_effects),
        time_effects=bool(time_effects),
        lags=lags,
        space_time=bool(options.space_time),
        durbin=durbin_terms(options.durbin, regressors, terms, matrix),
        ordered=layout.positions is not None,
        row_labels=layout.row_labels,
        unit_column=None if layout.unit_name is None else str(layout.unit_name),
        time_column=None if layout.time_name is None else str(layout.time_name),
        formula=right,
        categories=design.categories,
        parts=Terms(terms, rows[order], None).read_parts(right, table[modelled], order),
        survey=read_survey(table, layout, options.survey_weights),
        clusters=read_clusters(table, layout, options.cluster, lags),
    )
    checks.check_hand_made(panel, as_given)
    checks.check_islands(panel)
    checks.check_period_effects(panel)
    # Random effects that stand in for fixed ones leave the same terms without a slope.
    random = options.effects or options.paper or options.spatial_effects
    checks.check_terms(panel, effects == "fixed" or (effects == "random" and not random))
    checks.check_variation(panel)
    if panel.has_controls:
        panel = with_unit_summaries(panel, options.robust)
    if options.common_factors:
        panel = replace(panel, factors=period_averages(panel))
        checks.check_factors(panel)
    if len(panel.groups) > 1 and rule.nodes.all():  # islands' effects take the eigenvalue zero
        panel = replace(panel, spectrum=np.vstack([panel.spectrum, np.zeros(3)]))
    parts = {field.name: getattr(panel, field.name) for field in fields(panel)}
    return PanelSpec(**parts, priors=scale_priors(priors, panel))


def _has_period_dummies(design: Design, periods: np.ndarray) -> bool:
    """Whether terms that all units share give each period a level, as ``C(year)`` does."""
    path = np.zeros((periods.max() + 1, len(design.terms)))
    path[periods] = design.matrix
    shared = np.abs(design.matrix - path[periods]) <= ROUNDING * np.abs(path).max(axis=0)
    return spans_periods(path[None][..., shared.all(axis=0)])


def _rule(weights: Any, shape: tuple[int, ...], full: bool) -> SpectralRule:
    if weights is None:
        return SpectralRule(np.zeros(1, complex), np.array([float(shape[0])]), -1.0, True, 0.0)
    dense_limit = shape[0] if is_dense(weights) else DENSE_LIMIT
    rule = spectral_rule(weights, complex_too=full, dense_limit=dense_limit)
    if rule.error * shape[1] > _LOG_DETERMINANT_WARNING:
        warnings.warn(
            f"For these weights the log-determinant is known only to within {rule.error:.2g} per "
            "period, which may shift the posterior. Symmetric neighbours give a closer one.",
            UserWarning,
            stacklevel=4,
        )
    return rule
