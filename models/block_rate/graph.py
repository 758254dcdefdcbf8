"""The PyMC model of demand under block tariffs."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from econzoo.custom_steps.hooks.deferred import deferred
from econzoo.custom_steps.hooks.numpy_op import Computed
from econzoo.custom_steps.hooks.pointwise import pointwise
from econzoo.equations.block_rate.bills import Bills
from econzoo.equations.block_rate.budgets import INCOME, LIMIT, PRICE, separability
from econzoo.equations.block_rate.response import Offer, tier_name
from econzoo.equations.block_rate.spec import ODDS_SD, BlockRateSpec, Options, Summary
from econzoo.models.block_rate.operations import FromData, MixtureLogp, draw_from_seed
from econzoo.models.block_rate.tastes import (
    account_tastes,
    bill_table,
    coefficients,
    shared_effects,
)
from econzoo.models.common import new_model, stamp


def _offer(bills: Bills, *data: np.ndarray) -> Offer:
    """The fitted bills at the present values of the model's data."""
    names = ("prices", "limits", "fixed_charges", "groups", "income")
    changes: dict[str, Any] = dict(zip(names, data, strict=True))
    if any(new.shape != getattr(bills.spec.homes, name).shape for name, new in changes.items()):
        raise ValueError("The tariffs and incomes must keep their sizes. For others, use predict.")
    homes = replace(bills.spec.homes, **changes)
    return Offer(homes.take(bills.rows), bills.spec.linear)


def _budget(bills: Bills, *data: np.ndarray) -> np.ndarray:
    return _offer(bills, *data).budget


def _blurred_regressors(bills: Bills, *data: np.ndarray) -> np.ndarray:
    """The columns of each price, with the accounts' means as they were fitted; then the income."""
    offer, given = _offer(bills, *data), (bills.levels, bills.spec.blur_scale)
    change = offer.perceived(*given).prices - bills.offer.perceived(*given).prices
    return np.column_stack([*(bills.prices + bills.multiplied(change)), offer.income])


def _price_coefficients(bills: Bills, a: Any) -> Any:
    """With blurred thresholds, those of the marginal price's columns and then the average's."""
    spec, weight = bills.spec, 0.0
    if spec.options.perceived_price == "learned":
        odds = {"default_transform": pm.distributions.transforms.logodds}
        weight = pm.LogitNormal("average_price_weight", spec.priors.odds_mean, ODDS_SD, **odds)
    pm.Deterministic(tier_name(spec.linear), a * (1 - weight))
    by = pm.Normal("elasticity_by", 0, np.array(spec.priors.elasticity_sd), dims="elasticity_term")
    feedback = a * ((1 - weight) * bills.slopes[0] + weight * bills.slopes[1])
    damping = pt.switch(feedback < 0, 1 / (1 + pt.abs(feedback)), 1 + feedback)
    effects = damping * pt.concatenate([a[None], by])
    return pt.concatenate([(1 - weight) * effects, weight * effects])


def _observe_summary(bills: Bills, summary: Summary, prices: Any) -> None:
    """The likelihood of the accounts outside a sample."""
    model = pm.modelcontext(None)
    rows, columns = map(range, summary.design.shape)
    model.add_coords({"summary_row": rows, "summary_column": columns})
    names = [*bills.spec.effects[1:], "beta_centred", *(each.variable for each in bills.effects)]
    vector = pt.concatenate([*(model[name].ravel() for name in names), prices])
    mean = (summary.design * vector).sum(axis=1)
    pm.Normal("summary", mean, 1.0, observed=summary.observed, dims="summary_row")


def _noise_parts(scale: Any, table: Any) -> tuple[Any, Any]:
    """The mean and sd of each bill's components. Outliers do not grow with its scale."""
    count = table.shape[0]
    scales = pt.switch(pt.arange(count) < pt.maximum(count - 1, 1), scale[:, None], 1.0)
    return scales * table[:, 3], scales * table[:, 4]


def _steps(options: Options, y: Any, periods: Any) -> Any:
    """The meter's reading, in steps."""
    return pt.maximum(
        pt.round(periods * (y if options.linear else pt.exp(y)) / options.rounding), 0.0
    )


def _log_cdf(z: Any) -> Any:
    """Each branch sees only its own side, or its overflow would spoil the other's gradient."""
    low, high = (pt.switch(side, z, 0.0) / np.sqrt(2) for side in (z < 0, z >= 0))
    return pt.switch(z < 0, pt.log(pt.erfcx(-low) / 2) - low**2, pt.log1p(-pt.erfc(high) / 2))


def _blurred_terms(
    options: Options, y: Any, periods: Any, mean: Any, scale: Any, table: Any
) -> Any:
    means, sds = _noise_parts(scale, table)
    if options.rounding is None:
        terms = pm.logp(pm.Normal.dist(means, sds), (y - mean)[:, None])
    else:
        steps = _steps(options, y, periods)
        # A zero has no lower end, and takes one only to keep the unused branch finite.
        ends = pt.stack([pt.maximum(steps - 0.5, 0.25), steps + 0.5]) * options.rounding / periods
        ends = (((ends if options.linear else pt.log(ends)) - mean)[:, :, None] - means) / sds
        # Above the mean the two upper tails keep their digits.
        logs = _log_cdf(pt.switch(ends[0] > 0, -ends[::-1], ends))
        mass = logs[1] + pt.log1mexp(logs[0] - logs[1])
        terms = pt.switch(pt.eq(steps, 0)[:, None], _log_cdf(ends[1]), mass)
    return pm.math.logsumexp(pt.log(table[:, 0]) + terms, axis=1, keepdims=False)


def _blurred_logp(options: Options, *inputs: Any) -> Any:
    return deferred(partial(_blurred_terms, options), *inputs, ndim=1)


def _draw_blurred(
    options: Options, periods: Any, mean: Any, scale: Any, table: Any, size: Any
) -> Any:
    means, sds = _noise_parts(scale, table)
    parts = pt.arange(mean.shape[0]), pm.Categorical.dist(table[:, 0], size=mean.shape)
    y = pm.Normal.dist(mean + means[parts], sds[parts])
    if options.rounding is None:
        return y
    steps, unit = _steps(options, y, periods), options.rounding / periods
    return steps * unit if options.linear else pt.log(pt.maximum(steps, 0.25) * unit)


def _demand(budget: Any, block: Any, a: Any, b: Any) -> Any:
    """Demand without the taste, in one block for each household."""
    everyone = pt.arange(budget.shape[0])
    return a * budget[everyone, block, PRICE] + b * budget[everyone, block, INCOME]


def _if_separable(logp: Any, budget: Any, effects: Any) -> Any:
    bounds = FromData(separability, 2)(budget)
    return pt.switch(pt.all((bounds * effects).sum(axis=1) <= 0), logp, -np.inf)


# The inputs below are the budgets, periods, mean, scale, effects and table.


def _choice_logp(options: Options, y: Any, *inputs: Any) -> Any:
    logp = MixtureLogp(options)(y, *inputs)
    return _if_separable(logp, inputs[0], inputs[-2]) if options.method == "duality" else logp


def _draw_choice(options: Options, noisy: bool, *inputs: Any) -> Any:
    seed = pt.floor(pm.Uniform.dist(0, 2.0**52))
    y = Computed(partial(draw_from_seed, options))(seed, *inputs[:-1])
    return pm.Normal.dist(y, inputs[-2][0, 4]) if noisy and options.method == "duality" else y


def _latent_logp(options: Options, use: Any, *inputs: Any) -> Any:
    """The duality model's density of use before noise, whose block is the one it lies in."""
    budget, _, mean, _, effects, table = inputs
    block = pt.argmax(use[:, None] <= budget[:, :, LIMIT], axis=1)
    demand = _demand(budget, block, effects[0], effects[1])
    logp = pm.logp(pm.Normal.dist(demand + mean, table[0, 2]), use)
    return _if_separable(
        pt.switch(use >= 0, logp, -np.inf) if options.linear else logp, budget, effects
    )


def _draw_noise(latent: Any, *inputs: Any) -> Any:
    return pm.Normal.dist(latent, inputs[-2][0, 4])


def _noise_logp(options: Options, y: Any, latent: Any, *inputs: Any) -> Any:
    joint = pm.logp(pm.Normal.dist(latent, inputs[-1][0, 4]), y)
    return pointwise(joint, _choice_logp(options, y, *inputs))


def _somewhere(options: Options, rv: Any, size: Any, *inputs: Any) -> Any:
    """A point of the support: demand in the first block, unless that is free."""
    budget, _, mean, _, effects, _ = inputs
    use = effects[0] * budget[:, 0, PRICE] + effects[1] * budget[:, 0, INCOME] + mean
    if options.method == "exact":
        return pt.ones_like(mean)
    return pt.abs(use) if options.linear else use


def _anywhere(rv: Any, size: Any, periods: Any, *_: Any) -> Any:
    return pt.ones_like(periods)


def _coordinates(bills: Bills) -> dict[str, Any]:
    homes, history, sample = bills.spec.homes, bills.spec.history, bills.spec.sample
    assert history is not None
    coords = {
        "household": homes.labels,
        "term": homes.terms,
        "tariff": homes.tariff_names,
        "block": np.arange(1, homes.prices.shape[1] + 1),
        "tariff_column": homes.column_names,
        "row_label": () if homes.row_labels is None else homes.row_labels,
        "account": homes.account_names,
        "time": history.time_names,
        "elasticity_term": history.elasticity_terms,
        "elasticity_column": history.elasticity_terms[1:],
        "fitted_bill": () if sample is None else homes.labels[sample.rows],
        "fitted_account": () if sample is None else homes.account_names[bills.accounts],
    }
    return {dim: labels for dim, labels in coords.items() if len(labels)}


def build_graph(spec: BlockRateSpec, with_latent: bool) -> pm.Model:
    """The whole model. ``with_latent`` keeps the use before noise, for the paper's sampler."""
    homes, options = spec.homes, spec.options
    bills, whole = Bills(spec, spec.fitted), spec.sample is None
    dim, rows = "household" if homes.by_row else "tariff", slice(None) if whole else bills.rows
    observed = {"observed": spec.observed, "dims": "household" if whole else "fitted_bill"}
    with new_model(_coordinates(bills)) as model:
        data = (
            pm.Data("prices", homes.prices, dims=(dim, "block")),
            pm.Data("limits", homes.limits, dims=(dim, "block")),
            pm.Data("fixed_charge", homes.fixed_charges, dims=dim),
            pm.Data("tariff_index", homes.groups, dims="household"),
            pm.Data("income", homes.income, dims="household"),
        )
        design = pm.Data("design", homes.design, dims=("household", "term"))
        a, b, beta, taste, noise, account = coefficients(spec)
        mean = (design[rows] * beta).sum(axis=1)
        periods = scale = pt.ones_like(mean)
        if homes.lengths is not None:
            periods = pm.Data("period", homes.lengths, dims="household")[rows]
        if homes.accounts is not None:
            codes = pm.Data("account_index", homes.accounts, dims="household")
            own, scale = account_tastes(bills, account, codes if whole else bills.codes)
            mean += own
        mean, table = mean + shared_effects(bills), bill_table(spec.shapes, taste, noise)
        budget = FromData(partial(_budget, bills), 3)(*data)
        inputs: tuple[Any, ...] = budget, periods, mean, scale, pt.stack([a, b]), table
        choice = {"support_point": partial(_somewhere, options)}
        if spec.blurred:
            prices = _price_coefficients(bills, a)
            regressors = FromData(partial(_blurred_regressors, bills), 2)(*data)
            mean += a * spec.price_centre + (regressors * pt.concatenate([prices, b[None]])).sum(
                axis=1
            )
            draw, logp = partial(_draw_blurred, options), partial(_blurred_logp, options)
            inputs = periods, mean, scale, table
            pm.CustomDist("y", *inputs, dist=draw, logp=logp, support_point=_anywhere, **observed)
            if spec.summary is not None:
                _observe_summary(bills, spec.summary, prices)
        elif spec.options.method == "naive":
            block = pm.Data("observed_block", spec.observed_block, dims="household")
            pm.Normal("y", _demand(budget, block, a, b) + mean, noise, **observed)
        elif with_latent:
            draw, logp = partial(_draw_choice, options, False), partial(_latent_logp, options)
            latent = pm.CustomDist(
                "latent_use", *inputs, dist=draw, logp=logp, dims="household", **choice
            )
            logp = partial(_noise_logp, options)
            pm.CustomDist("y", latent, *inputs, dist=_draw_noise, logp=logp, **observed)
        else:
            draw, logp = partial(_draw_choice, options, True), partial(_choice_logp, options)
            pm.CustomDist("y", *inputs, dist=draw, logp=logp, **choice, **observed)
        stamp(spec)
    return model
