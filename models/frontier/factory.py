"""``spatial_frontier``: read the inputs, build the graph, and choose the steps."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse

from econzoo.custom_steps.frontier.extended import ExtendedFrontierGibbs
from econzoo.custom_steps.frontier.gibbs import FrontierGibbs
from econzoo.custom_steps.frontier.kernels.extended.types import Extras
from econzoo.custom_steps.frontier.kernels.types import Prior
from econzoo.custom_steps.frontier.paper import paper_steps
from econzoo.custom_steps.frontier.problem import Extension, FrontierProblem, recode
from econzoo.custom_steps.hooks.plan import attach_plan
from econzoo.data.arguments import check_choice
from econzoo.data.inefficiency import Inefficiency
from econzoo.data.weights import REQUIRED, Weights, check_given
from econzoo.models.common import SAMPLERS, Sampler, resolve_priors
from econzoo.models.distributions.constrained_normal import independent_rows
from econzoo.models.frontier.graph import build_graph
from econzoo.models.frontier.pitfalls import warn_of_pitfalls
from econzoo.models.frontier.priors import FrontierPriors, Hyperparameters, scale_priors
from econzoo.models.frontier.specification import (
    Effects,
    Kind,
    Options,
    Specification,
    Spillover,
    specify,
)
from econzoo.numerics.spillovers.pattern import analyse


def spatial_frontier(
    formula: str,
    data: pd.DataFrame,
    *,
    kind: Kind,
    weights: Weights | None = REQUIRED,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    inefficiency: Inefficiency = "exponential",
    spillover: Spillover = "any",
    effects: Effects = "random",
    time_varying: bool = True,
    persistent: bool = False,
    determinants: str | None = None,
    noise: str | None = None,
    shocks: Hashable | None = None,
    constraints: Sequence[str] | None = None,
    priors: FrontierPriors | Literal["paper"] | None = None,
    sampler: Sampler = "auto",
) -> pm.Model:
    """A stochastic frontier in which inefficiency spills over between neighbours (Carvalho 2018).

    ``y = x'beta + effect +/- u + noise``, where in each period ``u = rho W u + inefficiency``.

    Parameters
    ----------
    formula : str
        The log of cost or output, and its terms: ``"log(output) ~ log(land) + log(labour)"``.
    data : pandas.DataFrame
        One row per unit and period. In a panel, rows may be absent and responses missing.
    kind : {"cost", "production"}
        Whether inefficiency raises the response or lowers it.
    weights : W, Graph, DataFrame, GeoDataFrame, matrix or None
        Who neighbours whom; matched to the units by label and row-standardised. None leaves
        out the spillovers.
    unit, time : str, optional
        The columns of units and periods. By default the index, and a cross-section.
    inefficiency : {"exponential", "halfnormal"}
        The distribution of each unit's own inefficiency.
    spillover : {"any", "positive"}
        Whether ``rho`` may be negative.
    effects : {"random", "mundlak", "none", "pooled"}
        Unit effects that are not inefficiency. ``"mundlak"`` adds the regressors' unit means, as
        terms ``mean(...)``. ``"pooled"`` is ``"none"``, which a cross-section always has.
    time_varying : bool
        Whether a unit has an inefficiency for each period, or one for all.
    persistent : bool
        Adds lasting inefficiency, ``persistent_inefficiency``, beside the transient kind. Without
        it the effects take all that lasts, and the scores leave it out.
    determinants : str, optional
        Terms, as in ``"regulated + log(size)"``. The mean of ``inefficiency`` is multiplied by
        ``exp(terms @ delta)``, with the terms about their means.
    noise : str, optional
        Terms that multiply the noise's standard deviation likewise, with ``noise_slope``.
    shocks : str, optional
        A column of groups, such as villages. Each has a normal ``shock`` in each period, so that
        shared weather is not taken for a spillover.
    constraints : list of str, optional
        Linear inequalities on the coefficients, such as ``["log(land) + log(labour) <= 1"]``.
    priors : FrontierPriors or "paper", optional
    sampler : {"auto", "paper", "nuts"}
        What plain ``pm.sample`` will use. All three have the same posterior.

    Returns
    -------
    pymc.Model
        With the variables ``beta`` (term), ``rho``, ``mean_inefficiency``, ``sigma_noise``,
        ``sigma_effect``, ``effect`` (unit) and ``inefficiency`` (unit, time), less those that
        the options leave out. Others add ``mean_persistent``, ``persistent_inefficiency`` (unit),
        ``delta`` (determinant), ``noise_slope`` (noise_term), ``sigma_shock`` and ``shock``
        (group, time).

    Examples
    --------
    >>> from econzoo import data, models
    >>> firms = data.simulate_frontier(units=25, periods=4, random_seed=1)
    >>> model = models.spatial_frontier(
    ...     "y ~ x", firms.data, kind="cost", weights=firms.weights, unit="unit", time="time"
    ... )
    >>> model.coords["term"]
    ('Intercept', 'x')
    """
    check_given(weights)
    check_choice("sampler", sampler, SAMPLERS)
    options = Options(
        kind,
        inefficiency,
        spillover,
        effects,
        time_varying,
        persistent,
        determinants,
        noise,
        shocks,
    )
    chosen = resolve_priors(priors, FrontierPriors)
    spec = specify(formula, data, weights, unit, time, constraints, options)
    if sampler == "nuts" and len(independent_rows(spec.constraints)) < len(spec.constraints.matrix):
        raise ValueError(
            "sampler='nuts' needs constraints that are linearly independent of each other. "
            "sampler='auto' serves any."
        )
    warn_of_pitfalls(spec)
    prior = scale_priors(chosen, spec)
    return attach_plan(
        build_graph(spec, prior, transform_beta=sampler != "paper"),
        sampler=sampler,
        fused=ExtendedFrontierGibbs if spec.extended else FrontierGibbs,
        problem=_problem(spec, prior),
        paper=partial(paper_steps, constraints=spec.constraints),
    )


def _extension(spec: Specification, prior: Hyperparameters) -> Extension:
    panel = spec.layout.time_name is not None
    transient = spec.varies or not panel
    lasting, spatial = spec.options.persistent or not transient, spec.weights is not None
    return Extension(
        time=spec.time,
        periods=len(spec.layout.periods),
        panel=panel,
        transient=transient,
        determinants=spec.determinants.matrix,
        noise_terms=spec.noise_terms.matrix,
        group=None if spec.groups is None else spec.groups.of_unit,
        extras=Extras(
            present=np.array(
                [spatial, transient, True, spec.has_effects, lasting, bool(spec.groups)]
            ),
            lasting_scale=prior.persistent_scale if transient else prior.scale,
            shock_scale=prior.shock_scale,
            slope_sd=np.r_[prior.delta_sd, prior.noise_slope_sd],
            family_sd=spec.family.sd,
        ),
    )


def _problem(spec: Specification, prior: Hyperparameters) -> FrontierProblem:
    units, limits = len(spec.layout.units), spec.constraints
    weights = sparse.csr_array((units, units)) if spec.weights is None else spec.weights
    recoding = recode(spec.x)
    decoding = np.linalg.inv(recoding)
    root = prior.beta_root @ decoding
    return FrontierProblem(
        y=spec.y,
        x=spec.x @ decoding,
        unit=spec.unit,
        slot=spec.slot,
        shape=spec.layout.shape if spec.varies else (units,),
        sign=spec.sign,
        weights=weights,
        pattern=analyse(weights),
        prior=Prior(
            beta_mean=recoding @ prior.beta_mean,
            beta_precision=root.T @ root,
            constraint=limits.matrix @ decoding,
            lower=limits.lower,
            upper=limits.upper,
            shape=prior.shape,
            scale=prior.scale,
            noise_scale=prior.noise_scale,
            effect_scale=prior.effect_scale,
            rho_lower=spec.rho_bounds[0],
            rho_upper=spec.rho_bounds[1],
            family=spec.family.exponents,
        ),
        beta_start=recoding @ spec.beta_start,
        recoding=recoding,
        extension=_extension(spec, prior) if spec.extended else None,
    )
