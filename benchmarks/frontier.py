"""The frontier's speed against nutpie, its walks as in the paper's Figure 2, and its scale."""

import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks import harness
from econzoo import custom_steps, data, models
from econzoo.custom_steps.plan import find_plan
from econzoo.data.spectrum import symmetric_form

SLOWEST = ["beta", "rho", "mean_inefficiency", "sigma_noise", "sigma_effect"]
RICE = "log(goutput) ~ log(size) + log(seed) + log(urea) + log(totlabor)"


def simulated(units: int, periods: int = 10, sampler: str = "auto") -> pm.Model:
    """The paper's scenario 1 with rho = 0.6."""
    firms = data.simulate_frontier(1, units=units, periods=periods, rho=0.6, random_seed=1)
    layout = {"weights": firms.weights, "unit": "unit", "time": "time"}
    return models.spatial_frontier("y ~ x", firms.data, kind="cost", sampler=sampler, **layout)


def usual(scale: int = 1, sampler: str = "auto") -> pm.Model:
    return simulated(100 * scale, sampler=sampler)


def example() -> pm.Model:
    farms, villages = data.load_rice_farms()
    layout = {"weights": villages, "unit": "id", "time": "season"}
    return models.spatial_frontier(RICE, farms, kind="production", **layout)


def peer(model: pm.Model | None = None) -> pm.Model:
    """The same posterior for NUTS: non-centred, effects integrated out, W diagonalised once.

    The frontier's level is sampled as the response's mean, which frees it from rho and lambda.
    """
    problem = find_plan(usual() if model is None else model).problem
    prior, (units, periods) = problem.prior, problem.shape
    symmetric, degrees = symmetric_form(problem.weights)
    values, vectors = np.linalg.eigh(symmetric.toarray())
    into, back = vectors.T * np.sqrt(degrees), vectors / np.sqrt(degrees)[:, None]
    centre = problem.x[:, 1:].mean(axis=0)
    with pm.Model() as tuned:
        rho = pm.Uniform("rho", prior.rho_lower, prior.rho_upper, initval=0.25)
        mean = pm.InverseGamma("mean_inefficiency", prior.shape, prior.scale)
        noise = pm.HalfNormal("sigma_noise", prior.noise_scale)
        effect = pm.HalfNormal("sigma_effect", prior.effect_scale)
        standard = pm.Exponential("standard", 1.0, shape=(units, periods))
        total = problem.sign * (back @ ((into @ standard) * (mean / (1 - rho * values))[:, None]))
        level = pm.Flat("level", initval=problem.y.mean())
        slopes = pm.Flat("slopes", shape=centre.size)
        intercept = level - (centre * slopes).sum() - total.mean()
        beta = pm.Deterministic("beta", pt.concatenate([intercept[None], slopes]))
        away = beta - prior.beta_mean
        residual = (problem.y - problem.x @ beta).reshape((units, periods)) - total
        between = noise**2 + periods * effect**2
        means = periods * (residual.mean(axis=1) ** 2).sum()
        squares = ((residual**2).sum() - means) / noise**2 + means / between
        scale = units * (2 * (periods - 1) * pt.log(noise) + pt.log(between))
        pm.Potential("density", -0.5 * (squares + scale + away @ prior.beta_precision @ away))
    return tuned


def walks(draws: int) -> None:
    """The paper's scheme with each of its five choices of step for rho and the inefficiencies."""
    model = simulated(25, 5, sampler="paper")
    *others, _, _ = find_plan(model).paper(model)
    rho, own = [model["rho"]], [model["inefficiency"]]
    with model:
        guided = {
            "rho": custom_steps.GuidedWalkMetropolis(rho),
            "own": custom_steps.GuidedWalkMetropolis(own),
        }
        random = {
            "rho": custom_steps.GuidedWalkMetropolis(rho, guided=False),
            "own": custom_steps.GuidedWalkMetropolis(own, guided=False),
        }
        pairs = {
            "random walk, random walk": [random["rho"], random["own"]],
            "guided walk, random walk": [guided["rho"], random["own"]],
            "random walk, guided walk": [random["rho"], guided["own"]],
            "guided walk, guided walk": [guided["rho"], guided["own"]],
            "slice, guided walk": [pm.Slice(rho), guided["own"]],
        }
    harness.sample(model, 2, 2, step=others + pairs["slice, guided walk"], cores=1)
    for label, steps in pairs.items():
        began = time.perf_counter()
        posterior = harness.sample(model, draws, draws // 5, step=others + steps).posterior
        seconds = time.perf_counter() - began
        cells = posterior["inefficiency"].to_numpy().reshape(2, draws, -1).transpose(2, 0, 1)
        rates = [harness.speed_of({"e": cell}, ["e"], seconds).rate for cell in cells]
        for_rho = harness.speed_of(posterior, ["rho"], seconds).rate
        harness.show(label, f"rho {for_rho:.1f}/s, median inefficiency {np.median(rates):.1f}/s")


def main(quick: bool) -> None:
    draws, tune = harness.length(quick)
    rice, kept = example(), max(draws // 5, 100)
    for label, (ours, theirs) in {
        "Scenario 1": harness.against_nutpie(usual, peer, tuple(SLOWEST), draws, tune),
        "RiceFarms": (
            harness.time_ours(rice, SLOWEST, kept, tune),
            harness.time_nutpie(peer(rice), SLOWEST, kept, tune),
        ),
    }.items():
        harness.show(f"{label}: FrontierGibbs", ours)
        harness.show("  nutpie", theirs)
        harness.show("  ratio", f"{ours.rate / theirs.rate:.1f}")
    walks(kept)
    for units in (400,) if quick else (1_000, 2_500, 10_000):
        harness.show(
            f"{units:,} units by 10 periods, 100 iterations", harness.footprint(simulated, units)
        )


if __name__ == "__main__":
    harness.run(main)
