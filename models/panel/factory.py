"""The public factory of the spatial panel."""

from collections.abc import Hashable
from typing import Literal

import pandas as pd
import pymc as pm

from econzoo.custom_steps.hooks.plan import attach_plan
from econzoo.custom_steps.panel.gibbs import PanelGibbs
from econzoo.custom_steps.panel.paper import paper_steps
from econzoo.custom_steps.panel.problem import PanelProblem
from econzoo.data.arguments import check_choice
from econzoo.data.weights import REQUIRED, Weights, check_given
from econzoo.models.common import SAMPLERS, Sampler, resolve_priors
from econzoo.models.panel.graph import build_graph
from econzoo.models.panel.priors import PanelPriors, scale_priors
from econzoo.models.panel.regressors import Durbin
from econzoo.models.panel.specification import Effects, Options, Spatial, specify


def spatial_panel(
    formula: str,
    data: pd.DataFrame,
    *,
    weights: Weights | None = REQUIRED,
    unit: Hashable | None,
    time: Hashable | None,
    effects: Effects = "random",
    spatial: Spatial = "diagonal",
    spatial_error: bool = False,
    lags: int = 0,
    durbin: Durbin = False,
    time_effects: bool = False,
    space_time: bool = False,
    spatial_effects: bool | None = None,
    recognise_columns: bool = True,
    priors: PanelPriors | Literal["paper"] | None = None,
    sampler: Sampler = "auto",
) -> pm.Model:
    """Responses that spill over between units and through time (Mendonca and Medrano 2016).

    With a row per unit and a column per response, each period follows::

        Y[t] = W Y[t] phi + sum(Y[t - l] gamma[l] + W Y[t - l] eta[l])
               + X[t] beta + W X[t] theta + time_effect[t] + U[t]
        U[t] = W U[t] diag(psi) + effect + V[t],    rows of V[t] ~ Normal(0, error_cov)

    Parameters
    ----------
    formula : str
        Such as ``"y1 + log(y2) ~ x1 + x2"``. All responses share the regressors.
    data : pandas.DataFrame
        One row per unit and period. A missing response becomes a latent value, ``y_missing``,
        and so do those of an absent row.
    weights : libpysal W or Graph, DataFrame, GeoDataFrame, matrix or None
        Matched to the units by label, and row-standardised. None leaves out the spatial part.
    unit, time : hashable or None
        The columns of ids and periods. ``unit=None`` takes the index. ``time=None`` is a
        cross-section, which has no unit effects.
    effects : {"random", "fixed", "pooled", "none"}
        Normal unit effects, unrestricted ones (which absorb the intercept), or, under either of
        the last two names, none.
    spatial : {"diagonal", "full", None}
        Whether a response depends on its own spatial lag alone, on every response's, or on none.
    spatial_error : bool
        Whether the errors spill over too, with ``psi``.
    lags : int
        Lags of every response in every equation. The first ``lags`` periods are taken as given.
    durbin : bool or list of str
        The terms whose spatial lags are regressors too. True is all that differ among neighbours.
    time_effects : bool
        An unrestricted effect for each period, which absorbs the intercept.
    space_time : bool
        Whether W Y enters at each lag too, with ``eta``.
    spatial_effects : bool, optional
        Whether the units' mean errors have a spillover of their own, ``effect_psi``, under random
        effects. By default they do if there are lags and a ``phi``, which is biased otherwise.
    recognise_columns : bool
        Whether to treat columns that are W times a regressor, W times a lagged response, or period
        dummies, as what they are. False takes them for plain regressors.
    priors : PanelPriors or "paper", optional
    sampler : {"auto", "paper", "nuts"}
        What plain ``pm.sample`` uses. All three have the same posterior.

    Returns
    -------
    pymc.Model
        With ``beta``, ``phi``, ``error_cov`` and, as the options ask, ``theta``, ``psi``,
        ``gamma``, ``eta``, ``time_effect``, ``effect``, ``effect_cov``, ``effect_slope``,
        ``effect_slope_far``, ``effect_psi``, ``x_missing`` and ``y_missing``.

    Examples
    --------
    >>> from econzoo import data, models
    >>> sim = data.simulate_panel(n_responses=2, random_seed=1)
    >>> model = models.spatial_panel(
    ...     "y1 + y2 ~ x1 + x2", sim.data, weights=sim.weights, unit="unit", time="time"
    ... )
    >>> [variable.name for variable in model.free_RVs]
    ['beta', 'phi', 'error_cov', 'effect_cov', 'effect']
    """
    check_given(weights)
    check_choice("sampler", sampler, SAMPLERS)
    options = Options(
        effects,
        spatial,
        spatial_error,
        lags,
        durbin,
        time_effects,
        space_time,
        spatial_effects,
        recognise_columns,
    )
    chosen = resolve_priors(priors, PanelPriors)
    spec = specify(formula, data, weights, unit, time, options)
    problem = PanelProblem(spec.panel, scale_priors(chosen, spec.panel))
    model = build_graph(spec, problem.priors)
    return attach_plan(model, sampler=sampler, fused=PanelGibbs, problem=problem, paper=paper_steps)
