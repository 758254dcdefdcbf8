"""Speed and memory of ``block_rate_demand``. Run ``python -m benchmarks.block_rate``."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks import harness
from econzoo import data, models
from econzoo.data.simulators.block_rate import SimulatedBlockRate

SLOWEST = ["price_elasticity", "income_elasticity", "beta", "sigma_taste", "sigma_noise"]


def model_of(town: SimulatedBlockRate, **options: Any) -> pm.Model:
    """The true model of a simulated town."""
    given = {"tariffs": town.tariffs, "tariff": "tariff", "income": "income"}
    return models.block_rate_demand(town.formula, town.data, **given, **options)


def _model(households: int, blocks: int, design: str, sampler: str = "auto") -> pm.Model:
    town = data.simulate_block_rate(households, design=design, n_blocks=blocks, random_seed=1)
    return model_of(town, sampler=sampler)


def usual(scale: int = 1, sampler: str = "auto") -> pm.Model:
    """2,000 households on 20 falling three-block tariffs."""
    return _model(2000 * scale, 3, "falling", sampler)


def example() -> pm.Model:
    """The notebook's size, on rising tariffs."""
    return _model(2000, 3, "rising")


def peer() -> pm.Model:
    """The model of :func:`usual` in plain PyMC: tastes integrated out, regressors centred.

    Its priors on beta are independent, which for these regressors is all but our g-prior.
    """
    town = data.simulate_block_rate(2000, random_seed=1)
    tariffs = [town.tariffs[name] for name in town.data["tariff"]]
    prices = np.array([tariff.prices for tariff in tariffs]).T
    starts = np.array([(0.0, *tariff.thresholds) for tariff in tariffs]).T
    bills = np.array([tariff.bill((0.0, *tariff.thresholds)) for tariff in tariffs]).T
    income, y = town.data["income"].to_numpy(), np.log(town.data["use"].to_numpy())
    p = np.log(prices) - np.log(prices).mean()
    q = np.log(income - bills + prices * starts) - np.log(income).mean()
    terms = town.data[["members", "floor"]].to_numpy()
    terms = terms - terms.mean(axis=0)

    with pm.Model() as model:
        a, b = pm.Normal("price_elasticity", 0, 1.5), pm.Normal("income_elasticity", 0, 1.5)
        beta = pm.Normal("beta", [y.mean(), 0, 0], 2.5 * y.std() / np.append(1, terms.std(axis=0)))
        taste = pm.LogNormal("sigma_taste", np.log(y.std() / 2), 1)
        noise = pm.LogNormal("sigma_noise", np.log(y.std() / 2), 1)
        mean = beta[0] + beta[1] * terms[:, 0] + beta[2] * terms[:, 1]
        by_income = [pt.exp((1 - b) * row) / (1 - b) for row in q]
        by_price = [pt.exp((1 + a) * row) / (1 + a) for row in p]

        def cutoff(j: int, k: int) -> pt.TensorVariable:
            # Centring moves the taste by a and b times the centres, and the cutoffs by this too.
            units = np.log(income).mean() - np.log(prices).mean()
            return units + pt.log((by_income[j] - by_income[k]) / (by_price[j] - by_price[k]))

        ends = [
            None,
            pt.minimum(cutoff(0, 1), cutoff(0, 2)),
            pt.maximum(cutoff(1, 2), cutoff(0, 2)),
            None,
        ]
        total = pt.sqrt(taste**2 + noise**2)
        width = np.sqrt(2) * taste * noise / total
        density = 0
        for k in range(3):
            residual = y - a * p[k] - b * q[k] - mean
            centre = mean + (taste / total) ** 2 * residual
            above = 2 if k == 0 else pt.erfc((ends[k] - centre) / width)
            beyond = 0 if k == 2 else pt.erfc((ends[k + 1] - centre) / width)
            density += pt.exp(-0.5 * (residual / total) ** 2) * (above - beyond)
        pm.Potential("y", pt.log(density / total).sum())
    return model


def main(quick: bool) -> None:
    """Print the ratio to nutpie, and time and memory against the number of households."""
    draws, tune = harness.length(quick)
    ours, theirs = harness.against_nutpie(usual, peer, tuple(SLOWEST), draws, tune)
    harness.show("2,000 households, falling: econzoo", ours)
    harness.show_peer("nutpie", ours, theirs)
    for design in ("rising", "mixed"):
        speed = harness.time_ours(_model(2000, 3, design), SLOWEST, draws, tune)
        harness.show(f"2,000 households, {design}: econzoo", speed)
    for households in (1_000, 2_000) if quick else (10_000, 100_000):
        cost = harness.footprint(_model, households, 6, "falling", draws=100, tune=100)
        each = 1e6 * cost.sample_seconds / 200 / households
        harness.show(
            f"{households:,} households, six blocks", f"{cost}; {each:.2f} us a household and draw"
        )


if __name__ == "__main__":
    harness.run(main)
