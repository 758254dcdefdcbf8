"""Speed and memory of `spatial_iv`: ``python -m benchmarks.iv [--quick]``."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks import harness
from econzoo import data, models
from econzoo.custom_steps.base import ChainStep, Point, Stats
from econzoo.custom_steps.fused import draw_chain
from econzoo.custom_steps.plan import find_plan

AREAS = 144
SLOWEST = ["beta", "sigma_spatial"]

# Our priors in bayesm's terms; it takes the intercept last. The clock leaves out starting R.
RIVGIBBS = """
if (!requireNamespace("bayesm", quietly = TRUE)) quit(status = 3)
arguments <- commandArgs(TRUE); setwd(arguments[1]); set.seed(1)
read <- function(name) unname(as.matrix(read.table(name)))
table <- read("table"); z <- cbind(1, table[, -(1:2)])
Data <- list(y = table[, 1], x = table[, 2], w = z[, 1, drop = FALSE], z = z)
Prior <- list(md = c(read("md")), Ad = read("Ad"), mbg = c(read("mbg")), Abg = read("Abg"),
              nu = read("nu")[1], V = read("V"))
Mcmc <- list(R = as.integer(arguments[2]), nprint = 0)
seconds <- system.time(fit <- bayesm::rivGibbs(Data, Prior, Mcmc))[["elapsed"]]
write.table(cbind(fit$gammadraw, fit$betadraw), "draws", row.names = FALSE, col.names = FALSE)
write(seconds, "seconds")
"""


def usual(scale: int = 1, sampler: str = "auto") -> pm.Model:
    """Run IV of the paper."""
    return on_grid(AREAS * scale, sampler)


def on_grid(areas: int, sampler: str = "auto", spatial: bool = True) -> pm.Model:
    """Run IV with any number of areas."""
    drawn = data.simulate_iv("IV", areas, random_seed=1)
    weights = drawn.weights if spatial else None
    return models.spatial_iv(drawn.formula, drawn.data, weights=weights, sampler=sampler)


def example() -> pm.Model:
    """The first model that a user builds."""
    return usual()


def peer() -> pm.Model:
    """The same posterior, with the effects integrated out in the eigenbasis of D - W.

    The inverse Wishart is split into three independent scalars, so no matrix is factorised.
    """
    problem = find_plan(usual()).problem
    prior, scale = problem.prior, problem.prior.error_scale
    values, vectors = np.linalg.eigh(problem.graph.structure().toarray())
    spread = np.r_[0.0, 1 / values[1:]]
    y, regressors, instruments = (
        vectors.T @ part for part in (problem.response, problem.regressors, problem.instruments)
    )

    def normal(name: str, mean: np.ndarray, root: np.ndarray) -> pt.TensorVariable:
        value = pm.Flat(name, shape=len(mean))
        pm.Potential(f"{name}_prior", -0.5 * ((np.linalg.inv(root) @ (value - mean)) ** 2).sum())
        return value

    with pm.Model() as model:
        beta = normal("beta", prior.outcome_mean, prior.outcome_root)
        stage = normal("first_stage", prior.stage_mean[0], prior.stage_root[0])
        stage_var = pm.InverseGamma("stage_var", (prior.error_df - 1) / 2, scale[1, 1] / 2)
        noise = pm.InverseGamma("noise", prior.error_df / 2, scale[0, 0] / 2)
        control = pm.Normal("control", 0.0, pt.sqrt(noise / scale[1, 1]))
        spatial_var = pm.InverseGamma("spatial_var", prior.spatial_shape, prior.spatial_scale)
        pm.Deterministic("sigma_spatial", pt.sqrt(spatial_var))
        fitted = instruments @ stage
        pm.Normal("x", fitted, pt.sqrt(stage_var), observed=regressors[:, -1])
        mean = regressors @ beta + control * (regressors[:, -1] - fitted)
        pm.Normal("y", mean, pt.sqrt(noise + spatial_var * spread), observed=y)
    return model


def time_bayesm(model: pm.Model, draws: int, tune: int) -> harness.Speed | None:
    """Time one chain of ``bayesm::rivGibbs`` on the same data and priors; None without it."""
    if shutil.which("Rscript") is None:
        return None
    problem = find_plan(model).problem
    prior = problem.prior
    inputs = {
        "table": np.c_[problem.response, problem.endogenous, problem.instruments[:, 1:]],
        "md": prior.stage_mean[0],
        "Ad": np.linalg.inv(prior.stage_root[0] @ prior.stage_root[0].T),
        "mbg": prior.outcome_mean[::-1],
        "Abg": np.linalg.inv(prior.outcome_root @ prior.outcome_root.T)[::-1, ::-1],
        "nu": [prior.error_df],
        "V": prior.error_scale,
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key, value in inputs.items():
            np.savetxt(folder / key, value)
        (folder / "run.R").write_text(RIVGIBBS)
        command = ["Rscript", str(folder / "run.R"), name, str(tune + draws)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode == 3:
            return None
        if done.returncode:
            raise RuntimeError(f"rivGibbs failed:\n{done.stderr}")
        beta = np.loadtxt(folder / "draws")[None, tune:]
        return harness.speed_of({"beta": beta}, ["beta"], float(np.loadtxt(folder / "seconds")))


class IdleStep(ChainStep):
    """Returns its point unchanged, so that only PyMC's own work is timed."""

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        return point, []


def time_idle(model: pm.Model, draws: int, tune: int) -> float:
    """Return the draws per second that ``pm.sample`` allows any step on this model."""
    step = IdleStep(model.free_RVs, model=model)
    harness.sample(model, 5, 5, step=step)
    began = time.perf_counter()
    harness.sample(model, draws, tune, step=step)
    return harness.CHAINS * draws / (time.perf_counter() - began)


def time_chains(
    model: pm.Model, draws: int, tune: int, names: Sequence[str] = SLOWEST
) -> harness.Speed:
    """Time the chains one after the other through `draw_chain`, set-up and effects included."""
    began = time.perf_counter()
    chains = [draw_chain(model, draws, tune=tune, random_seed=i) for i in range(harness.CHAINS)]
    seconds = time.perf_counter() - began
    return harness.speed_of({n: [chain[n] for chain in chains] for n in names}, names, seconds)


def main(quick: bool) -> None:
    """Print the figures."""
    draws, tune = harness.length(quick)
    ours, theirs = harness.against_nutpie(usual, peer, tuple(SLOWEST), draws, tune)
    harness.show(f"Run IV, {AREAS} areas: IVGibbs", ours)
    harness.show("  nutpie, effects integrated out", theirs)
    harness.show("  ratio (target 10)", f"{ours.rate / theirs.rate:.2f}")
    ceiling = time_idle(usual(), draws, tune)
    harness.show("  ratio of a perfect step that cost nothing", f"{ceiling / theirs.rate:.2f}")
    harness.show("  IVGibbs without pm.sample, on one core", time_chains(usual(), draws, tune))

    plain = on_grid(AREAS, spatial=False)
    ours = harness.time_ours(plain, ["beta"], draws, tune, chains=1, cores=1)
    harness.show("Without weights, one chain: IVGibbs", ours)
    harness.show("  IVGibbs without pm.sample", time_chains(plain, draws, tune, ["beta"]))
    if (bayesm := time_bayesm(plain, draws, tune)) is None:
        harness.show("  bayesm::rivGibbs", "skipped: R or bayesm is not installed")
    else:
        harness.show("  bayesm::rivGibbs", bayesm)
        harness.show("  ratio", f"{ours.rate / bayesm.rate:.2f}")

    for areas in (500,) if quick else (2_000, 20_000):
        used = harness.footprint(on_grid, areas, draws=250, tune=250)
        harness.show(f"{areas:,} areas, 500 iterations (target 2 GiB)", used)


if __name__ == "__main__":
    harness.run(main)
