"""``spatial_frontier``: read the inputs, build the graph, and choose the steps."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, cast, get_args

import numpy as np
import pandas as pd
import pymc as pm

from econzoo.custom_steps.frontier.gibbs import FrontierGibbs
from econzoo.custom_steps.frontier.paper import paper_steps
from econzoo.custom_steps.frontier.problem import FrontierProblem
from econzoo.custom_steps.hooks.plan import attach_plan
from econzoo.data.arguments import check_choice, check_flag
from econzoo.data.constraints import read_constraints
from econzoo.data.formula_text import split_formula
from econzoo.data.formulas import Design, read_design, read_response
from econzoo.data.inefficiency import Inefficiency
from econzoo.data.layout import Layout, read_layout
from econzoo.data.tables import read_table
from econzoo.data.weights import REQUIRED, Weights, check_given, read_weights, row_standardise
from econzoo.equations.derivatives import Terms, parse
from econzoo.equations.frontier.spec import Effects, FrontierSpec, Kind, Noise, Spillover
from econzoo.models.common import SAMPLERS, Sampler, option, paper_wanted, resolve_priors
from econzoo.models.distributions.constrained_normal import independent_rows
from econzoo.models.frontier import covariates
from econzoo.models.frontier.graph import build_graph
from econzoo.models.frontier.pitfalls import check_pitfalls
from econzoo.models.frontier.priors import FrontierPriors, scale_priors


def spatial_frontier(
    formula: str,
    data: pd.DataFrame,
    *,
    kind: Kind,
    weights: Weights | None = REQUIRED,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    inefficiency: Inefficiency | None = None,
    errors: Noise | None = None,
    spatial_error: bool | None = None,
    spillover: Spillover = "any",
    effects: Effects | None = None,
    time_varying: bool | Literal["decay"] = True,
    persistent: bool | None = None,
    determinants: str | None = None,
    noise: str | None = None,
    shocks: Hashable | None = None,
    constraints: Sequence[str] | None = None,
    priors: FrontierPriors | Literal["paper"] | None = None,
    sampler: Sampler = "auto",
) -> pm.Model:
    """A stochastic frontier in which inefficiency spills over between neighbours (Carvalho 2018).

    ``y = x'beta + effect +/- u + noise``, where in each period ``u = rho W u + inefficiency``
    and ``noise = psi W noise + innovation``. With ``priors="paper"`` or ``sampler="paper"``,
    options that are not passed give the paper's model: exponential inefficiency, none of it
    lasting, and independent normal noise.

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
    inefficiency : {"truncnormal", "exponential", "halfnormal"}, optional
        The distribution of each unit's own inefficiency. The default, a truncated normal, learns
        its mode, and has the other two as cases. For lasting inefficiency beside unit effects no
        data tell the mode, and it is 1.5 standard deviations below zero.
    errors : {"student", "normal"}, optional
        The distribution of the innovations. The default learns its degrees of freedom, ``nu``, so
        that a few wild rows do not move the scores.
    spatial_error : bool, optional
        Whether neighbours share noise, such as weather, with the strength ``psi``. True by default
        if there are weights. Without it ``rho`` takes all that they share.
    spillover : {"any", "positive"}
        Whether ``rho`` may be negative.
    effects : {"random", "mundlak", "none"}, optional
        Unit effects that are not inefficiency. ``"mundlak"`` adds the regressors' unit means, as
        terms ``mean(...)``. The default is ``"random"``, or ``"none"`` with decay. A cross-section
        always has ``"none"``.
    time_varying : bool or "decay"
        Whether a unit has an inefficiency for each period, or one for all. With ``"decay"``
        (Battese and Coelli 1992) ``inefficiency`` is the last period's, and that of ``k`` periods
        earlier is ``exp(decay * k)`` times it.
    persistent : bool, optional
        Adds lasting inefficiency, ``persistent_inefficiency``, beside the transient kind. True by
        default in a panel. Without it the effects take all that lasts, and the scores leave it out.
    determinants : str, optional
        Terms, as in ``"regulated + log(size)"``. The mean of ``inefficiency`` is multiplied by
        ``exp(terms @ delta)``, with the terms about their means. The units' means of the terms
        scale ``persistent_inefficiency`` likewise, with ``delta_persistent``.
    noise : str, optional
        Terms that multiply the noise's scale likewise, with ``noise_slope``.
    shocks : str, optional
        A column of groups, such as villages. Each has a normal ``shock`` in each period. With
        ``spatial_error`` all units are one group by default, if the terms leave ten periods free.
    constraints : list of str, optional
        Linear inequalities on the coefficients, such as ``["log(land) + log(labour) <= 1"]``.
    priors : FrontierPriors or "paper", optional
    sampler : {"auto", "paper", "nuts"}
        What plain ``pm.sample`` will use. With the same options, all have the same posterior.

    Returns
    -------
    pymc.Model
        With the variables ``beta`` (term), ``rho``, ``psi``, ``mean_inefficiency``,
        ``mode_inefficiency``, ``mean_persistent``, ``sigma_noise``, ``nu``, ``sigma_effect``,
        ``effect`` (unit), ``persistent_inefficiency`` (unit) and ``inefficiency`` (unit, time),
        less those that the options leave out. Others add ``mode_persistent``, ``decay``, ``delta``
        (determinant), ``delta_persistent`` (persistent_determinant), ``noise_slope`` (noise_term),
        ``sigma_shock`` and ``shock`` (group, time). With ``psi``, gaps have ``gap_noise`` (gap).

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
    paper = paper_wanted(priors, sampler)
    inefficiency = option(inefficiency, "truncnormal", "exponential", paper)
    errors = option(errors, "student", "normal", paper)
    spatial_error = option(spatial_error, weights is not None, False, paper)
    check_choice("kind", kind, get_args(Kind))
    check_choice("inefficiency", inefficiency, get_args(Inefficiency))
    check_choice("errors", errors, get_args(Noise))
    check_choice("spillover", spillover, get_args(Spillover))
    check_flag("spatial_error", spatial_error)
    if sampler == "paper" and errors == "student":
        raise ValueError("sampler='paper' needs errors='normal'. sampler='auto' serves either.")
    if spatial_error and weights is None:
        raise ValueError("spatial_error=True needs weights=, to say who shares the noise.")
    given = resolve_priors(priors, FrontierPriors)

    table = read_table(data)
    layout = read_layout(table, unit, time)
    rows, response, design = _read_rows(formula, table, layout)
    observed, units = table.iloc[rows], layout.unit_index[rows]
    repeated, decays = bool(np.bincount(units).max() > 1), str(time_varying) == "decay"
    effects = _effects(effects, decays, time is not None, repeated)
    persistent = option(persistent, None, False, paper)
    _check_lasting(time_varying, persistent, repeated)
    varies = bool(time_varying) and not decays and time is not None
    persistent = varies and repeated if persistent is None else bool(persistent)
    x, terms = design.matrix, design.terms
    if effects == "mundlak":
        x, terms = covariates.add_unit_means(x, terms, units)
    waste_terms = covariates.read_scale_terms("determinants", determinants, observed)
    waste_terms = covariates.determinants_by_cell(waste_terms, layout, rows, varies)
    noise_terms = covariates.read_scale_terms("noise", noise, observed)
    groups, group = covariates.read_groups(shocks, table, layout)
    if groups is None and spatial_error and covariates.has_cycle(x, layout.time_index[rows]):
        # psi cannot give both local and common shocks, and these would pass for a rho near 1.
        groups, group = pd.Index(["all"]), np.zeros(len(layout.units), int)
    written, left = Terms(design.terms, x, None), response.terms[0]
    spec = FrontierSpec(
        kind=kind,
        inefficiency=inefficiency,
        effects=effects,
        varies=varies,
        persistent=persistent,
        response=left,
        unit_name=None if layout.unit_name is None else str(layout.unit_name),
        time_name=None if time is None else str(time),
        ordered=layout.positions is not None,
        priors=cast(Any, None),  # they follow the rest
        units=layout.units,
        periods=layout.periods,
        terms=terms,
        y=response.matrix[rows, 0],
        x=x,
        unit=units,
        time=layout.time_index[rows],
        weights=None if weights is None else row_standardise(read_weights(weights, layout)),
        determinant_labels=waste_terms.terms,
        determinants=waste_terms.matrix,
        noise_labels=noise_terms.terms,
        noise_terms=noise_terms.matrix,
        groups=groups,
        group=group,
        errors=errors,
        spatial_error=bool(spatial_error),
        age=covariates.read_age(layout) if decays else None,
        persistent_labels=covariates.lasting_terms(waste_terms) if persistent else (),
        parts=written.read_parts(formula, observed, slice(None), parse(left)),
        categories=design.categories,
    )
    check_pitfalls(spec)
    limits = read_constraints(constraints, terms)
    spec = replace(spec, priors=scale_priors(given, spec, spillover, limits))
    start = _start(spec)
    if sampler == "nuts" and len(independent_rows(limits)) < len(limits.matrix):
        raise ValueError(
            "sampler='nuts' needs constraints that are linearly independent of each other. "
            "sampler='auto' serves any."
        )
    return attach_plan(
        build_graph(spec, start, transform_beta=sampler != "paper"),
        sampler=sampler,
        fused=FrontierGibbs,
        problem=FrontierProblem(spec, start),
        paper=partial(paper_steps, constraints=limits),
    )


def _read_rows(formula: str, table: pd.DataFrame, layout: Layout) -> tuple[Any, Design, Design]:
    """The rows with a response, by unit and period; the response; and those rows' terms."""
    left, right = split_formula(formula)
    if (count := len(layout.units)) < 3:
        raise ValueError(f"A frontier compares at least 3 units, and there are {count}.")
    response = read_response(left, table, allow_missing=layout.time_name is not None)
    if len(response.terms) != 1:
        raise ValueError(f"A frontier has one response, but {left!r} names {len(response.terms)}.")
    # A row without a response is a gap: it needs no regressors, and keeps its inefficiency.
    rows = layout.row_order[~np.isnan(response.matrix[layout.row_order, 0])]
    if not rows.size:
        raise ValueError(f"The response {left!r} is missing in every row.")
    if not (design := read_design(right, table.iloc[rows])).terms:
        raise ValueError("The formula needs at least one term, if only the intercept: 'y ~ 1'.")
    return rows, response, design


def _effects(effects: Effects | None, decays: bool, panel: bool, repeated: bool) -> Effects:
    if str(effects) == "fixed":
        raise ValueError(
            "A frontier has no effects='fixed': they would absorb all lasting inefficiency. "
            "effects='mundlak' lets the effects be correlated with the regressors, as "
            "fixed effects do."
        )
    if effects is None:
        effects = "none" if decays else "random"
    check_choice("effects", effects, get_args(Effects))
    if effects == "mundlak" and not panel:
        raise ValueError("effects='mundlak' needs a panel: name its column of periods in time=.")
    if effects != "none" and panel and not repeated:
        raise ValueError(
            "No unit is observed twice, so unit effects cannot be told from noise. "
            "Pass effects='none', or time=None for a cross-section."
        )
    return effects if panel else "none"


def _check_lasting(time_varying: Any, persistent: bool | None, repeated: bool) -> None:
    if not (isinstance(time_varying, bool | np.bool_) or str(time_varying) == "decay"):
        raise ValueError(f"time_varying must be True, False or 'decay', not {time_varying!r}.")
    if persistent is not None:
        check_flag("persistent", persistent)
    if persistent and time_varying in (False, "decay"):
        raise ValueError(
            f"time_varying={time_varying!r} already makes all inefficiency lasting. For "
            "both kinds, pass persistent=True alone."
        )
    if persistent and not repeated:
        raise ValueError(
            "persistent=True needs units that are observed twice, to tell lasting inefficiency "
            "from transient. Name the column of periods in time=."
        )


def _start(spec: FrontierSpec) -> np.ndarray:
    """Coefficients near least squares, and strictly inside the constraints."""
    x, y, lengths = spec.x, spec.y, np.linalg.norm(spec.x, axis=0)
    least_squares = np.linalg.lstsq(x / lengths, y)[0] / lengths
    varying = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.abs(x[0]))
    errors = (y - x @ least_squares).std() / varying / np.sqrt(len(y))
    return spec.priors.constraints.interior_point(least_squares, errors)
