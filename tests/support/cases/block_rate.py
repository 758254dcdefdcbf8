"""The proofs of the block-rate samplers: joint distributions, planted errors and paths."""

from contextlib import nullcontext
from functools import cache, partial
from unittest import mock

import numpy as np
import pymc as pm
import pytensor

from econzoo import data, models
from econzoo.custom_steps import BlockRateGibbs, TruncatedNormalBlock
from econzoo.custom_steps.block_rate import effects, gibbs, marginal
from econzoo.custom_steps.block_rate.paper import LatentUseGibbs, paper_steps
from econzoo.data.simulators.block_rate import best_use
from econzoo.equations.block_rate.bills import Bills
from econzoo.equations.block_rate.budgets import readings_of, response_of, use_of
from econzoo.equations.block_rate.shapes import spread_terms, trade_variance
from support.block_rate import DEFAULT, FIXED_PRIORS, billed, build
from support.joint import Trial
from support.references import Path, by_plain_nuts, by_pm_sample

EFFECTS = ("price_elasticity", "income_elasticity")
PRIORS = {
    "exact": FIXED_PRIORS | {"price_sd": 0.12},
    "duality": FIXED_PRIORS | {"price_mean": 0.0, "price_sd": 0.3},
}


def fixed(method):
    return {"method": method, "priors": models.BlockRatePriors(**PRIORS[method])}


def replay(rows, update, statistics, seed):
    """A trial on pairs of values and data that were simulated all at once."""
    rows = list(rows)
    waiting = iter(rows)
    return Trial(lambda rng: next(waiting), update, statistics, len(rows), seed)


# The duality model


@cache
def duality_joint():
    """A town, and draws of its parameters, use before noise and y, straight from the equations."""
    town, count = data.simulate_block_rate(8, n_tariffs=8, random_seed=0), 3000
    model = build(town, formula="use ~ 1", **fixed("duality"))
    step, rng, prior = BlockRateGibbs(model=model), np.random.default_rng(0), PRIORS["duality"]
    drawn = rng.normal(step.spec.priors.mean, step.spec.priors.sd, (count, 3))
    medians = np.log([prior["taste_median"], prior["noise_median"]])
    taste_sd, noise_sd = rng.lognormal(medians, prior["sigma_log_sd"], (count, 2)).T
    (a, b, level), latent = drawn.T, np.empty((count, 8))
    for i, (name, income) in enumerate(zip(town.data["tariff"], town.data["income"], strict=True)):
        tariff, taste = (
            town.tariffs[name],
            rng.normal(level - drawn @ step.spec.priors.centre, taste_sd),
        )
        # The duality model has no mass where a taste falls between two blocks' intervals.
        edges = np.array([1e-300, *tariff.thresholds, np.inf])[:, None]
        prices = np.array(tariff.prices)[:, None]
        use = prices**a * (income - tariff.bill(edges[:-1]) + prices * edges[:-1]) ** b
        use *= np.exp(taste)
        inside = (edges[:-1] < use) & (use <= edges[1:])
        possible = inside.any(axis=0) & (np.diff(use, axis=0) <= 0).all(axis=0)
        latent[:, i] = np.where(possible, np.log(use[inside.argmax(axis=0), range(count)]), np.nan)
    values = dict(zip(EFFECTS, (a, b), strict=True)) | {"beta_centred": drawn[:, 2:]}
    values |= {"sigma_taste": taste_sd, "sigma_noise": noise_sd, "latent_use": latent}
    y, kept = rng.normal(latent, noise_sd[:, None]), ~np.isnan(latent).any(axis=1)
    return town, step, {name: each[kept] for name, each in values.items()}, y[kept]


def papers_conditionals(noise_variance_factor=1.0):
    (town, _, values, ys), rng = duality_joint(), np.random.default_rng(0)
    model = build(town, formula="use ~ 1", sampler="paper", **fixed("duality"))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        block, latent_step, _ = paper_steps(model)
    assert (type(block), type(latent_step)) == (TruncatedNormalBlock, LatentUseGibbs)
    for step in (block, latent_step):
        step.set_rng(rng)
        step.stop_tuning()
    logs = {f"{name}_log__": np.log(values[name]) for name in ("sigma_taste", "sigma_noise")}
    values = {name: each for name, each in values.items() if not name.startswith("sigma")} | logs
    rows = [
        ({name: np.array(each[row]) for name, each in values.items()}, y)
        for row, y in enumerate(ys)
    ]

    def update(rng, point, y):
        latent_step.y = y
        noise = point["sigma_noise_log__"] + 0.5 * np.log(noise_variance_factor)
        return latent_step.step(block.step(point)[0] | {"sigma_noise_log__": noise})[0]

    def statistics(point, y):
        a, b, use = point["price_elasticity"], point["income_elasticity"], point["latent_use"]
        return [a, b, abs(b), *point["beta_centred"], use.std(), np.abs(y - use).mean()]

    return replay(rows, update, statistics, rng)


# Mixed tastes, shared effects, accounts and rounded readings

NARROW = models.BlockRatePriors(**FIXED_PRIORS | {"price_sd": 0.1})
WIDE = models.BlockRatePriors(
    **FIXED_PRIORS | {"price_sd": 0.6, "tariff_sd": 0.15, "period_sd": 0.2}
)
CASES = {
    "choice": {"priors": NARROW, "rounding": 4},
    "known": {"priors": NARROW, "account": "customer", "thresholds": "known"},
    "accounts": {"priors": WIDE, "account": "customer", "rounding": 4, "elasticity": "members"},
}


def _chosen(town, frame, bills, prior, rng):
    """y at each draw of the prior, by a search for each household's best block or kink."""
    mean, count = prior["beta"] + np.zeros(len(frame)), len(prior["beta"])
    for effect in bills.effects:
        mean += [
            effect.at(np.atleast_1d(v))
            for v in prior.get(f"{effect.name}_effect", prior.get(effect.name))
        ]
    scale, tables, y = np.ones(mean.shape), prior["taste_components"], np.empty(mean.shape)
    if "account_taste" in prior:
        wander = (prior["wander_score"][:, bills.codes] * bills.waves).sum(axis=2)
        mean += prior["account_taste"][:, bills.codes] + prior["sigma_wander"][:, None] * wander
        scale = np.exp(prior["account_spread"] @ spread_terms(bills.sizes).T)
    for i, bill in enumerate(frame.itertuples()):
        picks = (rng.random((count, 1)) > tables[:, :-1, 0].cumsum(axis=1)).sum(axis=1)
        _, centre, sd, shift, noise = tables[np.arange(count), picks].T * scale[:, i]
        given = (
            town.tariffs[bill.tariff],
            np.full(count, bill.income),
            rng.normal(mean[:, i] + centre, sd),
        )
        y[:, i] = np.log(best_use(*given, *(prior[n] for n in EFFECTS))) + rng.normal(shift, noise)
    return y


@cache
def prepared(case):
    """A step, draws of the model's prior, and use given them, which no kernel draws."""
    if case == "duality":
        return duality_joint()[1:]
    town = data.simulate_block_rate(16, design="mixed", n_tariffs=3, random_seed=0)
    frame = billed(town, CASES[case].get("rounding"), 4)
    model = build(town, frame, "use ~ 1", time="t", **DEFAULT, **CASES[case])
    step = BlockRateGibbs(model=model)
    named = model.free_RVs + model.deterministics + model.observed_RVs * step.spec.blurred
    drawn = pm.draw(named, 1000, random_seed=1, mode="FAST_COMPILE")
    prior = {variable.name: values for variable, values in zip(named, drawn, strict=True)}
    if step.spec.blurred:
        return step, prior, prior.pop("y")
    bills = Bills(step.spec, step.spec.fitted)
    return step, prior, _chosen(town, frame, bills, prior, np.random.default_rng(0))


def state_statistics(step, y):
    """Of the state, whatever the order of its components."""
    values, found = step._current(), []
    for name, value in values.items():
        if name.endswith("_components"):
            weights, *fields = value[: len(value) - (name == "taste_components")].T
            found += [
                weights.max(),
                np.log(np.max(fields[-1]) / np.min(fields[-1]) * fields[1].max(initial=1e-3)),
            ]
        elif name.startswith("sigma"):
            found.append(np.log(value + 0.01))
        elif name not in ("taste_shape", "account_shape", "beta") and not name.endswith("_effect"):
            bounded = np.tanh((np.ravel(value) - 3.4 * (name == "beta_centred")) / 2)
            found += [bounded[0], np.abs(bounded).mean(), bounded[-1] * np.tanh(y[-1] - y[0])]
    spread = np.log(values["sigma_noise"]) * np.log(y.std() + 0.1)
    return [*found, spread, values["beta_centred"][0] * np.tanh(y.mean() - 3.4)]


def moves(case, move="draw_one", times=1, plant=nullcontext):
    step, prior, ys = prepared(case)
    meter = (1.0, step.spec.options.rounding, False)
    step.set_rng(np.random.default_rng(3))
    step.stop_tuning()
    step.tuning = gibbs.Tuning(np.diag(0.5 * step._widest), step._watched)
    step.tuning.steps, before, after = 4.0, [], []
    with plant():
        for row, y in enumerate(ys):
            y = response_of(use_of(y, *meter), *meter)
            step.density.readings = readings_of(y, *meter)
            step.load({name: values[row] for name, values in prior.items()})
            before.append(state_statistics(step, y))
            for _ in range(times):
                getattr(step, move)()
            after.append(state_statistics(step, y))
    # One move alone leaves most statistics as they were, and only the whole run shows which.
    kept = (np.abs(np.subtract(after, before)).max(axis=0) > 1e-9) | (move == "draw_one")
    rows = zip(np.array(before)[:, kept], np.array(after)[:, kept], strict=True)
    return replay(rows, lambda rng, old, new: new, lambda values, new: values, 0)


def with_wrong_weights():
    right = effects.Effects.update

    def planted(self, rng, response, weights, *rest):
        return right(self, rng, response, 0.6 * weights, *rest)

    return mock.patch.object(effects.Effects, "update", planted)


def without_the_walls_jacobian():
    right = marginal.Marginal.__call__

    def planted(self, x):
        return (found := right(self, x))._replace(value=found.value - x[0])

    return mock.patch.object(marginal.Marginal, "__call__", planted)


def without_the_trades_jacobian():
    def planted(*arguments):
        traded = trade_variance(*arguments)
        return traded and (traded[0], 0.0)

    return mock.patch.object(gibbs, "trade_variance", planted)


def without_the_histograms_ratio():
    right = marginal.resample
    return mock.patch.object(marginal, "resample", lambda *given: (right(*given)[0], 1e-9))


JOINT = {case: partial(moves, case) for case in (*CASES, "duality")} | {
    "paper": papers_conditionals,
    "trade-of-variance": partial(moves, "choice", "_move_split", 4),
    "resampled-shape": partial(moves, "accounts", "_move_shape", 4),
}
PLANTED = {
    "accounts-weights": partial(moves, "accounts", plant=with_wrong_weights),
    "duality-jacobian": partial(moves, "duality", plant=without_the_walls_jacobian),
    "paper-halved-noise": partial(papers_conditionals, 0.5),
    "trade-jacobian": partial(moves, "choice", "_move_split", 4, without_the_trades_jacobian),
    "shape-ratio": partial(moves, "accounts", "_move_shape", 4, without_the_histograms_ratio),
}


# Reference posteriors


def model_of(size, design, formula, sampler, **options):
    demand = options.get("demand", "loglinear")
    town = data.simulate_block_rate(size, design=design, demand=demand, random_seed=0)
    frame = (
        billed(town, options.get("rounding"), 3 + 3 * ("time" in options))
        if {"period", "time"} & {*options}
        else town.data
    )
    return build(town, frame, formula, sampler=sampler, **options)


def by_uncompiled_steps(*arguments):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return by_pm_sample(*arguments)


# NUTS crawls along a bound, so this prior stays clear of it. The joint tests meet the bound.
# It also holds the sigmas, or a short run of Algorithm 1 has too few effective draws for its
# Monte Carlo error to be estimated.
CLEAR = models.BlockRatePriors(
    **FIXED_PRIORS | {"price_mean": -0.4, "price_sd": 0.05, "sigma_log_sd": 0.1}
)
duality = partial(model_of, 30, "rising", "use ~ 1", method="duality", priors=CLEAR)
bills = partial(model_of, 30, "rising", "use ~ 1", account="customer", period="months")
nuts = partial(by_plain_nuts, draws=1500)
SPREAD = ["beta", "sigma_taste", "sigma_noise"]
SHARED = ["odd_share", "sigma_tariff", "sigma_period", "trend", "period_effect"]
ACCOUNTS = [*SPREAD, "sigma_account", "account_taste"]


def by_shallow_nuts(model):
    """The accounts' funnel makes full trajectories very long, and any depth leaves NUTS exact."""
    import nutpie

    options = {"tune": 600, "chains": 2, "cores": 1, "maxdepth": 6, "target_accept": 0.95}
    compiled = nutpie.compile_pymc_model(model)
    return nutpie.sample(compiled, draws=2500, seed=1, progress_bar=False, **options)


PATHS = {
    "exact": Path(
        partial(model_of, 80, "mixed", None, **fixed("exact")),
        [*EFFECTS, *SPREAD],
        600,
        reference=nuts,
    ),
    "naive-linear": Path(
        partial(model_of, 40, "falling", None, method="naive", demand="linear"),
        ["price_slope", "income_slope", "beta", "sigma_noise"],
        reference=nuts,
    ),
    "duality": Path(duality, [*EFFECTS, *SPREAD], 600, reference=nuts),
    "paper": Path(
        duality, [*EFFECTS, *SPREAD], 500, 60, "paper", by_uncompiled_steps, reference="duality"
    ),
    "shared-effects": Path(
        partial(model_of, 60, "mixed", "use ~ 1", time="t", priors=NARROW, **DEFAULT),
        [*EFFECTS, *SPREAD, *SHARED],
        draws=600,
        reference=by_shallow_nuts,
    ),
    "accounts": Path(
        partial(bills, time="t", rounding=4, priors=WIDE, **DEFAULT),
        [*EFFECTS, *ACCOUNTS, *SHARED, "average_price_weight", "elasticity_by", "sigma_wander"],
        draws=600,
        reference=by_shallow_nuts,
    ),
    "known-accounts": Path(
        partial(bills, thresholds="known", income=None, priors=NARROW),
        ["price_elasticity", *ACCOUNTS],
        draws=800,
        reference=by_shallow_nuts,
    ),
}
