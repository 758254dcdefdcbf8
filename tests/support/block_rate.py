"""Small block-rate models, and results made without PyMC's loop."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from econzoo import data, functionals, models
from econzoo.custom_steps.sampling.chain import draw_chain
from econzoo.data.simulators.block_rate import best_use

# Fixed, so that data can be drawn from the model they define.
FIXED_PRIORS = {
    "price_mean": -0.6,
    "price_sd": 0.2,
    "income_mean": 0.3,
    "income_sd": 0.2,
    "level_mean": 3.4,
    "level_sd": 0.2,
    "beta_sd": 0.05,
    "taste_median": 0.35,
    "noise_median": 0.15,
    "sigma_log_sd": 0.4,
}
RISING = data.Tariff([2.0, 3.0, 4.5], [10, 25], 10)
DEFAULT = {"tastes": None, "tariff_effects": None}


def build(town, frame=None, formula=None, **options):
    """A town's model, by default with normal tastes and no effects, and without warnings."""
    given = {"tariffs": town.tariffs, "tariff": "tariff", "income": "income", "tastes": "normal"}
    given |= {"tariff_effects": False, "method": "exact"} | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "method=|The tariffs|Linear")
        return models.block_rate_demand(
            formula or town.formula, town.data if frame is None else frame, **given
        )


def chains(model, draws=1000, tune=300, count=2):
    """Each variable's draws as (chain, draw, ...)."""
    runs = [draw_chain(model, draws, tune=tune, random_seed=seed) for seed in range(count)]
    return {name: np.stack([run[name] for run in runs]) for name in runs[0]}


def result_at(model, values, draws=1):
    """A result whose every draw is ``values``."""
    sample = {"chain": [0], "draw": np.arange(draws)}
    posterior = {
        name: xr.DataArray(value, dims=model.named_vars_to_dims.get(name, ())).expand_dims(sample)
        for name, value in values.items()
    }
    constants = {v.name: (model.named_vars_to_dims[v.name], v.get_value()) for v in model.data_vars}
    coords = {dim: list(labels) for dim, labels in model.coords.items()}
    y = model.rvs_to_values[model["y"]].data
    return xr.DataTree.from_dict(
        {
            "posterior": xr.Dataset(posterior),
            "constant_data": xr.Dataset(constants, coords),
            "observed_data": xr.Dataset({"y": ("household", y)}),
        }
    )


def tiny_model():
    town = data.simulate_block_rate(40, design="mixed", n_tariffs=8, random_seed=0)
    return build(town, **DEFAULT)


def _accounts():
    """Blurred thresholds, uneven periods, rounding, zeros, a free block and no incomes."""
    tariffs = {k: data.Tariff([0, 100 + 40 * k, 260], [5, 30], 500) for k in range(3)}
    town = data.simulate_block_rate(36, tariffs=tariffs, random_seed=0)
    frame = billed(town, 1).assign(use=lambda t: t["use"] * (t.index % 13 > 0))
    options = {"account": "customer", "period": "months", "rounding": 1, "income": None}
    priors = models.BlockRatePriors(price_mean=-0.5, price_sd=0.1, tier_sd=0.1)
    return build(town, frame, "use ~ members", tastes=None, priors=priors, **options)


def _columns():
    """Linear demand, tariffs from columns, a category and repeated labels."""
    town = data.simulate_block_rate(
        36, design="rising", n_tariffs=2, demand="linear", random_seed=0
    )
    budget = town.data["floor"] / 3
    frame = town.data.assign(budget=budget, zone=np.resize(["north", "south", "west"], 36))
    tariffs = town.tariffs | {"T1": data.ColumnTariff([90, 200], ["budget"], 500)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The table's index repeats")
        frame = frame.set_axis(np.arange(36) // 2)
        return build(town, frame, "use ~ zone", tariffs=tariffs, demand="linear")


def _paper():
    town = data.simulate_block_rate(30, design="rising", n_tariffs=3, random_seed=0)
    return build(town, method="duality", priors="paper")


SAVED = {"accounts": _accounts, "columns": _columns, "paper": _paper}


def every_functional(idata):
    module, flat = functionals.block_rate, data.Tariff(150, fixed_charge=700)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Slutsky")
        gain = module.equivalent_variation(idata, flat, use="chosen", random_seed=0)
        billed_gain = module.equivalent_variation(idata, flat, random_seed=0)
    return {
        "block_probabilities": module.block_probabilities(idata),
        "overall_elasticity": module.overall_elasticity(idata),
        "predict": module.predict(idata, flat, random_seed=0),
        "equivalent_variation": gain,
        "billed_equivalent_variation": billed_gain,
        "revenue_by_tier": module.revenue_by_tier(idata, random_seed=0),
        "bill_changes": module.bill_changes(idata, flat, random_seed=0),
    }


def billed(town, rounding=None, each=3):
    """A table with ``each`` bills a ``customer``, of one or two ``months``, at times ``t``."""
    rows = np.arange(len(town.data))
    use = town.data["use"] * (months := 1.0 + rows % 2)
    use = use if rounding is None else rounding * (use / rounding).round()
    return town.data.assign(use=use, months=months, customer=rows // each, t=rows % 7)


def history(tariffs, key, shift=lambda bills: 0.0, average=False, accounts=240):
    """Twelve bills an account, with an elasticity of -0.3 to the marginal or ``average`` price."""
    rng, (account, month) = np.random.default_rng(0), np.divmod(np.arange(12 * accounts), 12)
    bills = pd.DataFrame({"account": account, "month": month, "use": 0.0})
    bills["key"] = key(bills)
    tastes = rng.normal(3.1, 0.5, accounts)[account] + rng.normal(0, 0.1, month.size)
    tastes += np.asarray(shift(bills))
    for name, its in bills.groupby("key").indices.items():
        use = best_use(tariffs[name], np.full(its.size, 1e7), tastes[its], -0.3, 0.0)
        for _ in range(20 * average):
            use = np.exp(tastes[its]) * (tariffs[name].bill(use) / use) ** -0.3
        bills.loc[its, "use"] = use * rng.lognormal(0, 0.1, its.size)
    return bills
