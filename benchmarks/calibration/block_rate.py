"""Calibration cases for ``block_rate_demand``, with use drawn straight from the equations."""

import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks.calibration import Case
from econzoo import data, models
from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.data.simulators.block_rate import best_use
from econzoo.equations.block_rate.demand import Customers, Demand
from econzoo.equations.block_rate.usual import Usual
from econzoo.studies import PriorSimulator, Simulation

HOUSEHOLDS = 24

# Narrow enough that all but one draw in a million has preferences and positive use.
LOGLINEAR = models.BlockRatePriors(
    price_mean=-0.8,
    price_sd=0.15,
    income_mean=0.4,
    income_sd=0.3,
    level_mean=3.4,
    level_sd=0.3,
    beta_sd=0.1,
    taste_median=0.3,
    noise_median=0.15,
    sigma_log_sd=0.4,
)
LINEAR = models.BlockRatePriors(
    price_mean=-0.06,
    price_sd=0.01,
    income_mean=1e-5,
    income_sd=5e-6,
    level_mean=36,
    level_sd=2,
    beta_sd=0.5,
    taste_median=3,
    noise_median=1.5,
    sigma_log_sd=0.2,
)
DUALITY = models.BlockRatePriors(**vars(LOGLINEAR) | {"price_mean": 0.0, "price_sd": 0.2})


def _priors(method: str, demand: str) -> models.BlockRatePriors:
    return LINEAR if demand == "linear" else DUALITY if method == "duality" else LOGLINEAR


def _duality_use(tariff: data.Tariff, income: Any, taste: Any, a: float, b: float) -> np.ndarray:
    """Use in the block whose own demand lies inside it; NaN in a gap, or if not separable."""
    edges = np.array([0.0, *tariff.thresholds, np.inf])[:, None]
    prices = np.array(tariff.prices)[:, None]
    use = prices**a * (income - tariff.bill(edges[:-1]) + prices * edges[:-1]) ** b * np.exp(taste)
    inside = (edges[:-1] < use) & (use <= edges[1:])
    possible = inside.any(axis=0) & (np.diff(use, axis=0) <= 0).all(axis=0)
    return np.where(possible, (use * inside).sum(axis=0), np.nan)


def simulate(
    random_seed: Any, design: str = "falling", method: str = "exact", demand: str = "loglinear"
) -> Simulation:
    """Parameters from the prior, and households given them."""
    rng, priors, linear = (
        np.random.default_rng(random_seed),
        _priors(method, demand),
        demand == "linear",
    )
    # The naive regression is a model of the data only where use cannot change the price.
    blocks = 1 if method == "naive" else 3
    town = data.simulate_block_rate(
        HOUSEHOLDS, design=design, n_tariffs=4, n_blocks=blocks, random_seed=rng
    )
    income, members = (town.data[name].to_numpy() for name in ("income", "members"))
    scale: Any = np.asarray if linear else np.log
    centre = [scale([t.prices for t in town.tariffs.values()]).mean(), scale(income).mean()]
    use = np.full(HOUSEHOLDS, np.nan)
    # The duality likelihood is not normalised: its joint is that of the draws that survive.
    while np.isnan(use).any():
        a, b, level, slope = rng.normal(
            [priors.price_mean, priors.income_mean, priors.level_mean, 0],
            [priors.price_sd, priors.income_sd, priors.level_sd, priors.beta_sd],
        )
        medians = np.log([priors.taste_median, priors.noise_median])
        taste_sd, noise_sd = rng.lognormal(medians, priors.sigma_log_sd)
        intercept = level - a * centre[0] - b * centre[1] - slope * members.mean()
        taste = rng.normal(intercept + slope * members, 0 if method == "naive" else taste_sd)
        for name, tariff in town.tariffs.items():
            its = (town.data["tariff"] == name).to_numpy()
            theirs = tariff, income[its], taste[its], a, b
            use[its] = _duality_use(*theirs) if method == "duality" else best_use(*theirs, linear)
    noise = rng.normal(0, noise_sd, HOUSEHOLDS)
    table = town.data.assign(use=use + noise if linear else use * np.exp(noise))
    kind = "slope" if linear else "elasticity"
    truth = {f"price_{kind}": a, f"income_{kind}": b, "beta": np.array([intercept, slope])}
    sigmas = {"sigma_noise": noise_sd} | ({} if method == "naive" else {"sigma_taste": taste_sd})
    return Simulation((table, town.tariffs), truth | sigmas)


def build(
    simulated: Simulation, design: str = "falling", method: str = "exact", demand: str = "loglinear"
) -> pm.Model:
    """The model whose prior the data came from."""
    table, tariffs = simulated.data
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Linear demand|method=|The tariffs vary")
        return models.block_rate_demand(
            "use ~ members",
            table,
            tariffs=tariffs,
            tariff="tariff",
            income="income",
            method=method,
            tariff_effects=False,
            tastes="normal",
            demand=demand,
            priors=_priors(method, demand),
        )


def misfit(values: dict[str, Any], simulated: Simulation) -> dict[str, np.ndarray]:
    """The mean squared error of demand in the observed blocks, over the total variance."""
    table: pd.DataFrame = simulated.data[0]
    rows = [(simulated.data[1][name], use) for name, use in table[["tariff", "use"]].to_numpy()]
    price, bill = np.array([(t.marginal_price(use), t.bill(use)) for t, use in rows]).T
    kind = "slope" if "price_slope" in values else "elasticity"
    levels = np.array([table["use"], price, table["income"] - bill + price * table["use"]])
    y, p, q = levels if kind == "slope" else np.log(levels)
    coefficients = np.column_stack(
        [values[f"price_{kind}"], values[f"income_{kind}"], values["beta"]]
    )
    errors = y - coefficients @ [p, q, np.ones(len(y)), table["members"]]
    variance = values["sigma_noise"] ** 2 + values.get("sigma_taste", 0.0) ** 2
    return {"misfit": (errors**2).mean(axis=1) / variance}


TOWN = data.simulate_block_rate(HOUSEHOLDS, design="mixed", n_tariffs=4, random_seed=0)
BILLS = TOWN.data.assign(month=TOWN.data.index % 5, months=1.0 + TOWN.data.index % 2)
FREE_BLOCK = {
    name: data.Tariff([0, *t.prices[1:]], t.thresholds) for name, t in TOWN.tariffs.items()
}


def choice_model(use: Any, free: bool = False, **options: Any) -> pm.Model:
    """The default model without accounts, of these readings on fixed bills."""
    given = {
        "tariffs": FREE_BLOCK if free else TOWN.tariffs,
        "tariff": "tariff",
        "income": "income",
    }
    with warnings.catch_warnings(action="ignore"):
        table = BILLS.assign(use=use)
        return models.block_rate_demand("use ~ members", table, priors=LOGLINEAR, **given | options)


@cache
def choice_prior(**options: Any) -> PriorSimulator:
    """Draws from that model's own prior."""
    use = 4 * (BILLS["use"] / 4).round() + 60 * options.get("free", False)
    return PriorSimulator(choice_model(use, **options))


def simulate_choice(random_seed: Any, **options: Any) -> Simulation:
    """Readings from the prior that the factory accepts: choosing by data leaves ranks uniform."""
    rng, step = np.random.default_rng(random_seed), options.get("rounding")
    while True:
        drawn = choice_prior(**options)(random_seed=rng)
        use = np.exp(drawn.data["y"]) * (BILLS["months"].to_numpy() if "period" in options else 1.0)
        use = use if step is None else step * np.round(use / step)
        try:
            choice_model(use, **options)
        except ValueError as error:
            if "free block" not in str(error):
                raise
        else:
            return Simulation(use, drawn.truth)


def build_choice(simulated: Simulation, **options: Any) -> pm.Model:
    """The model to fit."""
    return choice_model(simulated.data, **options)


RATES = data.Tariff([2.0, 3.0, 4.5], [20, 40], 20)
FILE = pd.DataFrame(np.transpose(np.divmod(np.arange(240), 8)), columns=["account", "month"])


def build_accounts(simulated: Simulation) -> pm.Model:
    """The plain call on 30 accounts, half of whose prices rise by 30% after four months."""
    table = FILE.assign(use=simulated.data, key=(FILE["month"] > 3) * (FILE["account"] % 2))
    named = {"tariff": "key", "account": "account", "time": "month", "rounding": 1}
    tariffs = {0: RATES, 1: RATES.scale_prices(1.3)}
    with warnings.catch_warnings(action="ignore"):
        return models.block_rate_demand(
            "use ~ 1", table, tariffs=tariffs, priors=LOGLINEAR, **named
        )


@cache
def accounts_model() -> pm.Model:
    """That model of any readings, for its prior."""
    return build_accounts(Simulation(20.0 + FILE["account"] + FILE["month"], {}))


@cache
def accounts_prior() -> PriorSimulator:
    """Draws from that model's prior."""
    return PriorSimulator(accounts_model())


def simulate_accounts(random_seed: Any) -> Simulation:
    """Readings of accounts whose usual use is their true level; the fit reads it from the bills."""
    rng = np.random.default_rng(random_seed)
    truth, spec = accounts_prior()(random_seed=rng).truth, find_plan(accounts_model()).problem
    levels = truth["beta_centred"] + truth["account_taste"]
    usual = Usual(levels, levels.mean(), levels.std(), np.nan, levels[FILE["account"]])
    blur = np.hypot(levels.std(), truth["sigma_noise"]) / 4
    vars(spec := replace(spec)).update(usual=usual, blur_scale=blur)
    demand = Demand(Customers(spec, spec.homes, spec.fitted, np.arange(levels.size)), truth, rng)
    return Simulation(np.exp(demand.new_readings()).round(), truth)


def spread_ratio(values: dict[str, Any], simulated: Simulation) -> dict[str, np.ndarray]:
    """The fitted variance over that of the readings: a sampler that ignores the data fails it."""
    variance = values["sigma_taste"] ** 2 + values["sigma_noise"] ** 2
    return {"spread ratio": variance / np.log1p(simulated.data).var()}


MAIN = ["price_elasticity", "beta", "sigma_taste", "sigma_noise"]
SHARED = ["sigma_tariff", "sigma_period", "trend", "odd_share"]
ACCOUNTS = ["average_price_weight", "elasticity_by", "sigma_account", "sigma_wander"]
SLOW = {"derive": spread_ratio, "draws": 200, "tune": 100, "replications": 200}
CASES = [
    Case(
        "the default with accounts",
        simulate_accounts,
        build_accounts,
        MAIN + SHARED + ACCOUNTS,
        **SLOW,
    ),
    *(
        Case.with_options(name, simulate_choice, build_choice, **SLOW, **options)
        for name, options in {
            "no accounts, with periods": {"time": "month", "var_names": MAIN + SHARED},
            "rounding, a free block, no income": {
                "rounding": 4,
                "period": "months",
                "free": True,
                "income": None,
                "var_names": MAIN,
            },
        }.items()
    ),
] + [
    Case.with_options(name, simulate, build, derive=misfit, draws=200, tune=100, **options)
    for name, options in {
        "normal tastes": {},
        "rising tariffs": {"design": "rising"},
        "mixed tariffs": {"design": "mixed"},
        "linear demand": {"design": "mixed", "demand": "linear"},
        "duality": {"method": "duality"},
        "naive": {"method": "naive"},
    }.items()
]
