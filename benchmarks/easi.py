"""Speed and memory of `easi`: ``python -m benchmarks.easi [part ...] [--quick]``."""

import argparse
import subprocess
import sys
import timeit
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits

from benchmarks import harness, revision
from econzoo import data, functionals, models
from econzoo.custom_steps import EASIGibbs
from econzoo.custom_steps.hooks.plan import find_plan

HOUSEHOLDS = 5780
SLOWEST = ["A", "B", "b", "C", "D"]
LENGTH = (1000, 500)
_IN_RELEASE = """
from benchmarks import easi
easi.harness.quieten()
print(*easi.elasticity_speed("  0.3.1", easi.of_mexico(), {}, {}))
"""


def paper_size(households: int = HOUSEHOLDS, **options: str) -> pm.Model:
    """Five goods, ten demographics, degree 5, and zeros."""
    minority = 0.0 if options.get("errors") == "normal" else 0.3
    sizes = {"n_goods": 5, "n_demographics": 10, "degree": 5, "minority": minority}
    survey = data.simulate_easi(households, **sizes, random_seed=1)
    return models.easi(survey.data, **survey.columns, degree=5, **options)


def usual(scale: int = 1, sampler: str = "auto") -> pm.Model:
    """The default model of 2,000 households, with four goods, two taste groups and zeros."""
    survey = data.simulate_easi(2000 * scale, random_seed=1)
    return models.easi(survey.data, **survey.columns, sampler=sampler)


def of_mexico() -> pm.Model:
    """Mexico's 8,777 food budgets."""
    goods = range(1, 7)
    return models.easi(
        data.fetch_mexico(),
        shares=[f"s{good}" for good in goods],
        prices=[f"p{good}" for good in goods],
        expenditure="expenditure",
        demographics=["age", "size", "sex", "educ"],
    )


def _cluster_terms(spec: Any, theta: Any, mean: Any, root: Any, spread: Any, below: Any) -> Any:
    """Each household's log density in a cluster whose errors have the precision root @ root.T."""
    frame, own, prices = spec.coordinates, spec.spread, spec.prices
    table, rows, stretch = frame.table(theta), frame.rows, 1 + below.sum(axis=0)
    denominator = 1 - (prices * (table[rows["B"]] @ prices)).sum(axis=0) / 2
    y = (spec.stone + (prices * (table[rows["A"]] @ prices)).sum(axis=0) / 2) / denominator
    curve, level, rise = table[rows["b"]].T @ frame.polynomials, 0.0, 0.0
    for power in range(frame.polynomials.shape[1] - 1, -1, -1):
        level, rise = level * y + curve[:, power, None], rise * y + level
    slope = table[rows["D"].start : rows["B"].stop].T @ spec.interacted
    level += slope * y + table[rows["C"].start :].T @ spec.exogenous(np.zeros((0, 0)))
    latent = spec.shares.T * stretch - below - frame.origin[:, None]
    logs = spread[0][:, None] * spec.spread_terms[0] + spread[1:].T @ spec.spread_terms[1]
    scales = pt.exp(logs)
    gaps = (latent - frame.basis @ (level + mean[:, None])) / scales
    squares = ((root.T @ spec.standardiser @ gaps) ** 2).sum(axis=0)
    odds = own.outlier_log_odds(squares, len(prices))
    tilt = (spec.leverage * (rise + slope)).sum(axis=0) / denominator
    volume = pt.log(stretch + tilt) + pt.log(own.shares @ scales) - logs.sum(axis=0)
    return volume + pt.softplus(odds) - squares / 2 + pt.log(pt.diagonal(root)).sum()


def peer() -> pm.Model:
    """The posterior in our own well-scaled coordinates, with the labels and outliers summed out.

    That takes one change: the clusters' weights stand for their shares of the sample, in the
    average coefficients. NUTS begins at the true taste groups, or it would mostly lose one.
    """
    spec = find_plan(usual()).problem
    frame, base, width = spec.coordinates, spec.base, len(spec.goods) - 1
    groups = data.simulate_easi(spec.size, random_seed=1).truth["cluster"]
    members = [spec.observed[:, groups == k] for k in range(2)]
    with pm.Model() as model:
        concentration = pm.Gamma("concentration", *spec.priors.concentration)
        weight = pm.Beta("weight", concentration / 2, concentration / 2, initval=1 - groups.mean())
        theta = pm.Normal("coefficients", 0.0, 100.0, shape=frame.size) / 100
        variances = pm.InverseGamma(
            "variances", *spec.priors.slope_variance, shape=len(frame.blocks)
        )
        apart = pm.Normal("apart", 0.0, 100 * pt.sqrt(2 * variances)[frame.block_of]) / 100
        spread = pm.Normal("spread", 0.0, 100 * spec.spread.scale, shape=(2, *spec.spread.shape))
        centres = 100 * np.array([each.mean(axis=1) for each in members])
        means = pm.Flat("means", initval=centres, shape=(2, width)) / 100
        shortfall = pm.HalfFlat(
            "shortfall", initval=np.full(spec.zeros.shape[1], 0.01), shape=spec.zeros.shape[1]
        )
        below = pt.set_subtensor(pt.zeros(spec.shares.T.shape)[*spec.zeros[::-1]], shortfall)
        terms, prior = [], 0.0
        for k, (share, offset) in enumerate([(weight, 1 - weight), (1 - weight, -weight)]):
            logs = pm.Flat(f"logs{k}", initval=-np.log(members[k].std(axis=1)), shape=width)
            lower = pm.Flat(f"lower{k}", shape=width * (width - 1) // 2) / 10
            root = pt.set_subtensor(pt.eye(width)[np.tril_indices(width, -1)], lower) * pt.exp(logs)
            scatter = base.scale + base.kappa * pt.outer(means[k], means[k])
            prior += (base.nu + width - 2 * np.arange(width)) @ logs
            prior -= (scatter * (root @ root.T)).sum() / 2
            own = (theta + offset * apart, means[k], root, spread[k] / 100, below)
            terms.append(pt.log(share) + _cluster_terms(spec, *own))
        rescaling = ((spec.shares > 0).sum(axis=1) - 2) * pt.log1p(below.sum(axis=0))
        mixed = terms[0] + pt.softplus(terms[1] - terms[0])
        pm.Potential("shares", prior + (mixed + rescaling).sum())
        blocks, mean = frame.natural(theta), weight * means[0] + (1 - weight) * means[1]
        blocks["b"] = pt.inc_subtensor(blocks["b"][0], frame.origin + frame.basis @ mean)
        for name in SLOWEST:
            pm.Deterministic(name, blocks[name])
    return model


def elasticity_speed(label: str, model: pm.Model, draws: int, tune: int) -> np.ndarray:
    """The least and the median effective draws a second of total demand's elasticities."""
    step = EASIGibbs(model=model, shared_start=False)
    harness.sample(model, 1, 0, chains=1, step=step)  # compiles
    seconds, idata = harness.timed(harness.sample, model, draws, tune)
    # Sampling error, which 0.3.1 lacks, would pass for effective draws.
    exact = {"sampling_error": False} if hasattr(functionals.easi, "inequality") else {}
    found = functionals.easi.elasticities(idata, group="all", progressbar=False, **exact)
    found = found[["income", "marshallian"]]
    sizes, r_hats = (
        np.concatenate([each.values.ravel() for each in f(found).data_vars.values()])
        for f in (az.ess, az.rhat)
    )
    least, median = rates = np.quantile(sizes, [0, 0.5]) / seconds
    figures = f"least {least:.1f}/s, median {median:.1f}/s in {seconds:.1f} s"
    harness.show(label, f"{figures}, R-hat up to {r_hats.max():.3f}")
    return rates


def time_product() -> float:
    """Seconds for F.T @ F on one thread, for the paper's stacked design."""
    design = np.random.default_rng(1).normal(size=(4 * HOUSEHOLDS, 120))
    with threadpool_limits(1):
        return float(np.median(timeit.repeat(lambda: design.T @ design, number=1, repeat=50)))


def paper(quick: bool) -> None:
    """The paper's model at the paper's size."""
    draws, tune = (40, 20) if quick else (1200, 400)
    model = paper_size(slopes="common")
    harness.one_chain(model, 2, 2, 1)
    seconds, idata = harness.timed(harness.one_chain, model, draws, tune, 1)
    each, product = idata.posterior.attrs["sampling_time"] / (draws + tune), time_product()
    harness.show(f"The paper's size, {draws + tune:,} iterations, one core", f"{seconds:.1f} s")
    harness.show("  one draw", f"{1e3 * each:.1f} ms")
    harness.show("  F.T @ F", f"{1e3 * product:.1f} ms")
    harness.show("  ratio", f"{each / product:.2f}")
    harness.show("  effective draws", harness.speed_of(idata.posterior, SLOWEST, seconds))


def mexico(quick: bool) -> None:
    """Each version's default model of Mexico's food, at half the length of ``pm.sample``."""
    length = (10, 10) if quick else (500, 500)
    ours = elasticity_speed("Mexico", of_mexico(), *length)
    code = _IN_RELEASE.format(*length)
    where = {"cwd": revision.ROOT, "env": revision.in_release()}
    *shown, theirs = subprocess.check_output(
        [sys.executable, "-c", code], text=True, **where
    ).splitlines()
    print(*shown, sep="\n")
    harness.show("  ratios: least, median", (ours / np.array(theirs.split(), float)).round(1))


def convergence(quick: bool) -> None:
    """Hard surveys, at the length of ``pm.sample``."""
    hard = {
        "Fifteen goods": data.simulate_easi(300 if quick else 2000, n_goods=15, random_seed=1),
        "500 households": data.simulate_easi(500, random_seed=1),
        "A good that 70% never buy": data.simulate_easi(zeros=0, minority=0, random_seed=1),
    }
    table, goods = hard["A good that 70% never buy"].data, hard["500 households"].columns["shares"]
    table["good1"] *= np.random.default_rng(1).random(len(table)) < 0.3
    table[goods] = table[goods].div(table[goods].sum(axis=1), axis=0)
    for label, survey in hard.items():
        model = models.easi(survey.data, **survey.columns)
        elasticity_speed(label, model, *((10, 10) if quick else (1000, 1000)))


def size(quick: bool) -> None:
    """The default model of the paper's system, on a large survey and on a tenth of it."""
    for households in (2_000,) if quick else (10_000, 100_000):
        used = harness.footprint(paper_size, households, draws=30, tune=30)
        harness.show(f"{households:,} households, 60 iterations", used)


PARTS = {part.__name__: part for part in (paper, mexico, convergence, size)}


def main(quick: bool, parts: Any = PARTS) -> None:
    """Print the figures."""
    for part in parts:
        PARTS[part](quick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help="by default, all")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    arguments = parser.parse_args()
    harness.quieten()
    main(arguments.quick, arguments.parts)
