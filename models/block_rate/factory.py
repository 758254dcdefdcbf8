"""Demand under block tariffs, in one call."""

from collections.abc import Hashable, Mapping
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm

from econzoo.custom_steps.block_rate.gibbs import BlockRateGibbs
from econzoo.custom_steps.block_rate.kernels.budgets import build_budget, one_block, separability
from econzoo.custom_steps.block_rate.paper import paper_steps
from econzoo.custom_steps.block_rate.problem import Problem
from econzoo.custom_steps.hooks.plan import attach_plan
from econzoo.data.arguments import check_choice
from econzoo.data.tariffs import Tariff
from econzoo.models.block_rate.graph import METHODS, build_graph
from econzoo.models.block_rate.pitfalls import warn_of_pitfalls
from econzoo.models.block_rate.priors import BlockRatePriors, Hyperparameters, scale_priors
from econzoo.models.block_rate.specification import Demand, Method, Options, Specification, specify
from econzoo.models.common import SAMPLERS, Sampler, resolve_priors


def block_rate_demand(
    formula: str,
    data: pd.DataFrame,
    *,
    tariffs: Tariff | Mapping[Hashable, Tariff],
    income: Hashable,
    tariff: Hashable | None = None,
    method: Method = "exact",
    demand: Demand = "loglinear",
    priors: BlockRatePriors | Literal["paper"] | None = None,
    sampler: Sampler = "auto",
) -> pm.Model:
    """Model households that choose their block and their use together.

    Within block k, ``log(use) = price_elasticity * log(price_k) + income_elasticity *
    log(virtual_income_k) + taste + noise``. The taste is normal about the formula's terms and
    decides the block; the noise does not.

    Parameters
    ----------
    formula : str
        ``"use ~ members + floor"``: use in the tariffs' units, and what shifts the taste.
        Price and income are added by the model.
    data : pandas.DataFrame
        One row per household. Its index labels the ``household`` dimension.
    tariffs : Tariff or mapping of Tariff
        One tariff for everybody, or tariffs keyed by the values of the ``tariff`` column.
    income : str
        The column of income over the billing period, in the tariffs' money.
    tariff : str, optional
        The column that names each household's tariff.
    method : {"exact", "duality", "naive"}
        Utility maximisation over all blocks and kinks; the approximation of Miyawaki and Omori
        (2007); or a regression on the observed block. The last two are biased.
    demand : {"loglinear", "linear"}
        Linear demand drops the logs, has ``price_slope`` and ``income_slope``, and allows a
        price of zero.
    priors : BlockRatePriors or "paper", optional
    sampler : {"auto", "paper", "nuts"}
        ``"paper"`` is the paper's Algorithm 1, and needs ``method="duality"``.

    Returns
    -------
    pymc.Model
        With ``price_elasticity``, ``income_elasticity``, ``beta`` (term), ``sigma_taste`` and
        ``sigma_noise``. The naive regression has no ``sigma_taste``. The observed ``y`` is log
        use, or use under linear demand.

    Examples
    --------
    >>> from econzoo import data, models
    >>> town = data.simulate_block_rate(200, random_seed=1)
    >>> model = models.block_rate_demand(
    ...     "use ~ members + floor", town.data,
    ...     tariffs=town.tariffs, tariff="tariff", income="income",
    ... )
    >>> model.coords["term"]  # then pm.sample(model=model)
    ('Intercept', 'members', 'floor')
    """
    options = Options(method, demand)
    check_choice("sampler", sampler, SAMPLERS)
    if sampler == "paper" and method != "duality":
        raise ValueError(
            f'sampler="paper" serves only method="duality". For method="{method}", use '
            'sampler="auto" or "nuts".'
        )
    chosen = resolve_priors(priors, BlockRatePriors)
    spec = specify(formula, data, tariffs, income, tariff, options)
    warn_of_pitfalls(spec)
    scaled = scale_priors(chosen, spec)
    return attach_plan(
        build_graph(spec, scaled, with_latent=sampler == "paper"),
        sampler=sampler,
        fused=None if sampler == "paper" else BlockRateGibbs,
        problem=_problem(spec, scaled),
        paper=paper_steps,
    )


def _problem(spec: Specification, priors: Hyperparameters) -> Problem:
    homes = spec.households
    budget = build_budget(homes.tariffs, homes.rows, homes.income, spec.linear)
    return Problem(
        budget=one_block(budget, spec.observed_block) if spec.method == "naive" else budget,
        method=METHODS[spec.method],
        linear=spec.linear,
        y=np.array(spec.y, order="C"),
        design=np.array(homes.design.matrix @ priors.basis, order="C"),
        basis=np.array(priors.basis, order="C"),
        constant=spec.constant,
        centre=priors.centre,
        separability=separability(budget) if spec.method == "duality" else np.zeros((2, 2)),
        prior_mean=priors.mean,
        prior_sd=priors.sd,
        conjugate=priors.conjugate,
        sigma_prior=priors.sigma,
    )
