"""Demand under block tariffs, in one call."""

from collections.abc import Hashable, Mapping
from typing import Literal

import pandas as pd
import pymc as pm

from econzoo.custom_steps.block_rate.gibbs import BlockRateGibbs
from econzoo.custom_steps.block_rate.paper import paper_steps
from econzoo.custom_steps.hooks.plan import attach_plan
from econzoo.data.arguments import check_choice
from econzoo.data.column_tariffs import ColumnTariff
from econzoo.data.tariffs import Tariff
from econzoo.equations.block_rate.spec import (
    Demand,
    Method,
    Options,
    PerceivedPrice,
    Tastes,
    Thresholds,
)
from econzoo.models.block_rate.graph import build_graph
from econzoo.models.block_rate.pitfalls import warn_of_pitfalls
from econzoo.models.block_rate.priors import BlockRatePriors
from econzoo.models.block_rate.specification import specify
from econzoo.models.common import SAMPLERS, Sampler, option, paper_wanted, resolve_priors


def block_rate_demand(
    formula: str,
    data: pd.DataFrame,
    *,
    tariffs: Tariff | ColumnTariff | Mapping[Hashable, Tariff | ColumnTariff],
    income: Hashable | None = None,
    tariff: Hashable | None = None,
    account: Hashable | None = None,
    time: Hashable | None = None,
    period: Hashable | None = None,
    elasticity: str | None = None,
    deflator: Hashable | None = None,
    survey_weights: Hashable | None = None,
    rounding: float | None = None,
    tastes: Tastes | None = None,
    thresholds: Thresholds | None = None,
    perceived_price: PerceivedPrice | None = None,
    tariff_effects: bool | None = None,
    method: Method | None = None,
    demand: Demand = "loglinear",
    priors: BlockRatePriors | Literal["paper"] | None = None,
    sampler: Sampler = "auto",
) -> pm.Model:
    """Model households that choose their block and their use together.

    Within block k, ``log(use) = price_elasticity * log(price_k) + income_elasticity *
    log(virtual_income_k) + taste + noise``. The taste varies about the formula's terms and
    decides the block; the noise does not. With ``account``, use responds by default to the price
    that the customer perceives, and only changes within an account identify the elasticity.

    Parameters
    ----------
    formula : str
        ``"use ~ members + floor"``: use in the tariffs' units, and what shifts the taste.
        Price and income are added by the model.
    data : pandas.DataFrame
        One row per bill. Its index labels the ``household`` dimension.
    tariffs : Tariff, ColumnTariff or a mapping of them
        One tariff for everybody, or tariffs keyed by the values of the ``tariff`` column.
    income : str, optional
        The column of income over one billing period, in the tariffs' money. Without it, demand
        has no income effect.
    tariff : str, optional
        The column that names each household's tariff.
    account : str, optional
        The column that ties one customer's bills together. They share a part of their taste.
    time : str, optional
        The column of billing months or dates; dates count as their months. Each period gets an
        effect about a trend, and accounts' tastes may wander.
    period : str, optional
        The column of each bill's length, in the tariffs' billing periods. Thresholds, the fixed
        charge, income and demand are all in proportion to it.
    elasticity : str, optional
        With ``account``, terms such as ``"summer + log(lot)"`` that the price effect varies with,
        besides the account's size. ``price_elasticity`` is then that of the average bill.
    deflator : str, optional
        The column of a price index. Demand sees prices, charges and income divided by it.
    survey_weights : str, optional
        The column of how many bills each stands for. It enters every total, and not the fit.
    rounding : float, optional
        The meter's step. A reading then stands for all use within half a step, and may be zero.
        By default it is the step that the readings show, if that is coarse enough to matter.
    tastes : {"mixture", "normal"}, optional
        By default a mixture of normals, with a small share of odd readings. The paper's normal
        tastes take any skewness for a response to price; they are the default only for the
        paper's methods and priors.
    thresholds : {"blurred", "known"}, optional
        With ``account`` the default is ``"blurred"``: customers respond to their tariff near their
        usual use, without bunching at its thresholds. ``"known"``, the only choice without
        accounts, is the choice of block, and takes a lack of bunching for a lack of response.
    perceived_price : {"learned", "marginal"}, optional
        With blurred thresholds and log-linear demand, the default learns where it lies between
        the marginal price and the average one.
    tariff_effects : bool, optional
        By default each tariff has an effect on use besides that of its prices, and needs may grow
        with thresholds. False takes tariffs as unrelated to tastes, as the paper does.
    method : {"exact", "duality", "naive"}, optional
        Utility maximisation over all blocks and kinks; the approximation of Miyawaki and Omori
        (2007); or a regression on the observed block. The last two are biased, and the default
        is the first, except with the paper's priors or sampler.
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
        ``sigma_noise``; with accounts, ``sigma_account`` and ``account_taste``; with blurred
        thresholds, ``average_price_weight`` and ``elasticity_by``; with ``time``, ``trend`` and
        ``period_effect``; with the mixture, ``odd_share``. The naive regression has no
        ``sigma_taste``. The observed ``y`` is use in one billing period, and its log unless demand
        is linear. With blurred thresholds, a file of 100,000 bills or more has ``y`` only for a
        sample of its accounts, ``fitted_account``; the others enter as the observed ``summary``.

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
    chosen = resolve_priors(priors, BlockRatePriors)
    method = option(method, "exact", "duality", paper := paper_wanted(chosen, sampler))
    paper = paper or chosen.conjugate or method != "exact"
    thresholds = option(thresholds, "known" if account is None else "blurred", "known", paper)
    learns = thresholds == "blurred" and demand != "linear"
    options = Options(
        method,
        demand,
        option(tastes, "mixture", "normal", paper),
        thresholds,
        rounding,
        option(perceived_price, "learned" if learns else "marginal", "marginal", paper),
        option(tariff_effects, True, False, paper),
    )
    check_choice("sampler", sampler, SAMPLERS)
    if sampler == "paper" and method != "duality":
        raise ValueError(
            f'sampler="paper" serves only method="duality". For method="{method}", use '
            'sampler="auto" or "nuts".'
        )
    if thresholds == "blurred" and account is None:
        raise ValueError(
            'thresholds="blurred" needs account=. Without accounts, give thresholds="known": each '
            "bill's own noise then allows for missing a threshold."
        )
    if options.perceived_price == "learned" and not learns:
        raise ValueError(
            'perceived_price="learned" needs account=, thresholds="blurred" and log-linear demand. '
            'Otherwise give "marginal".'
        )
    if elasticity is not None and not (isinstance(elasticity, str) and thresholds == "blurred"):
        raise ValueError(
            'elasticity= must be terms as text, and needs account= and thresholds="blurred".'
        )
    columns = {"income": income, "tariff": tariff, "account": account, "period": period}
    columns |= {"time": time, "elasticity": elasticity}
    columns |= {"deflator": deflator, "survey_weights": survey_weights}
    spec, use = specify(formula, data, tariffs, columns, options, chosen)
    warn_of_pitfalls(spec, use, has_price_prior=chosen.price_sd is not None)
    return attach_plan(
        build_graph(spec, with_latent=sampler == "paper"),
        sampler=sampler,
        fused=None if sampler == "paper" else BlockRateGibbs,
        problem=spec,
        paper=paper_steps,
    )
