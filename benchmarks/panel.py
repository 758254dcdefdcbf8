"""Speed and memory of `spatial_panel`: ``python -m benchmarks.panel [--quick]``."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks import harness
from econzoo import data, models
from econzoo.custom_steps.fused import draw_chain
from econzoo.custom_steps.plan import find_plan
from econzoo.data.spectrum import eigenvalues

SLOWEST = ["beta", "phi"]

# The clock leaves out starting R, and the set-up of its log-determinant.
SPBREG = """
if (!requireNamespace("spatialreg", quietly = TRUE)) quit(status = 3)
arguments <- commandArgs(TRUE); setwd(arguments[1]); set.seed(1)
table <- read.csv("table"); links <- read.table("links")
weights <- Matrix::sparseMatrix(links[, 1], links[, 2], x = links[, 3])
listw <- spdep::mat2listw(weights, style = "W")
control <- list(ndraw = as.integer(arguments[2]), nomit = as.integer(arguments[3]))
fit <- spatialreg::spBreg_lag(y1 ~ x1 + x2, table, listw, control = control)
write.table(as.matrix(fit), "draws", row.names = FALSE, col.names = FALSE)
timings <- attr(fit, "timings")
write(sum(timings[rownames(timings) != "set_up", "elapsed"]), "seconds")
"""


def simulated(units: int, periods: int, responses: int, options: Any = None) -> pm.Model:
    """The paper's parameters at any size, with random effects and an intercept."""
    sim = data.simulate_panel(units, periods, responses, random_seed=1)
    return models.spatial_panel(
        sim.formula.replace("0 + ", ""),
        sim.data,
        weights=sim.weights,
        unit="unit",
        time="time",
        **options or {},
    )


def usual(scale: int = 1, sampler: str = "auto") -> pm.Model:
    """900 units, 3 periods and 2 responses."""
    return simulated(900 * scale, 3, 2, {"sampler": sampler})


def example() -> pm.Model:
    """The first model that a user builds."""
    states, shapes = data.load_us_states()
    formula = "log(gsp) + log(emp) ~ log(pcap) + log(pc) + unemp"
    return models.spatial_panel(formula, states, weights=shapes, unit="state", time="year")


# The peers spell small matrices out as lists of scalars, which nutpie runs far faster than LAPACK.


def _inverse_of_lower(factor: list[list[Any]]) -> Any:
    size = len(factor)
    inverse: list[list[Any]] = [[pt.constant(0.0, dtype="float64")] * size for _ in range(size)]
    for j in range(size):
        for i in range(j, size):
            rest = sum(factor[i][k] * inverse[k][j] for k in range(j, i))
            inverse[i][j] = (float(i == j) - rest) / factor[i][i]
    return pt.stack([entry for row in inverse for entry in row]).reshape((size, size))


def _covariance_root(name: str, degrees: float, scale: np.ndarray) -> list[list[Any]]:
    """The Cholesky factor of an inverse Wishart whose scale is diagonal."""
    size = len(scale)
    free = iter(pm.Flat(name, shape=size * (size + 1) // 2))
    logs = [next(free) + np.log(scale[i, i]) / 2 for i in range(size)]
    factor = [
        [pt.exp(logs[i]) * (1.0 if i == j else next(free)) for j in range(i + 1)]
        for i in range(size)
    ]
    trace = (_inverse_of_lower(factor) ** 2 * scale.diagonal()).sum()
    pm.Potential(f"{name}_prior", -degrees * sum(logs) - trace / 2)
    return factor


def peer(ours: pm.Model | None = None, cross_products: bool = False) -> pm.Model:
    """The same posterior with the effects integrated out, and the Jacobian from eigenvalues.

    With ``cross_products`` it also borrows our own reductions of the data and of the spectrum,
    after which its cost no longer depends on the size of the panel.
    """
    problem = find_plan(usual() if ours is None else ours).problem
    panel, priors = problem.panel, problem.priors
    units, periods, size = panel.shape
    columns = panel.columns(panel.responses)
    means = columns.mean(axis=1)
    parts = [(columns - means[:, None]).reshape(units * periods, -1), np.sqrt(periods) * means]
    nodes, counts = eigenvalues(panel.weights), 1.0
    if cross_products:
        parts = [np.linalg.qr(part, mode="r") for part in parts]
        nodes, counts = panel.rule.nodes.real, panel.rule.counts

    with pm.Model() as model:
        beta = pm.Normal("beta", priors.beta_mean, priors.beta_sd)
        phi = pm.Uniform("phi", *priors.phi_bounds, shape=size)
        errors = _covariance_root("errors", priors.degrees[0], priors.scales[0])
        effects = _covariance_root("effects", priors.degrees[1], priors.scales[1])
        between: list[list[Any]] = [[] for _ in range(size)]
        for i in range(size):
            for j in range(i + 1):
                rest = sum(
                    errors[i][k] * errors[j][k] + periods * effects[i][k] * effects[j][k]
                    for k in range(j + 1)
                ) - sum(between[i][k] * between[j][k] for k in range(j))
                between[i].append(pt.sqrt(rest) if i == j else rest / between[j][j])
        total = periods * (counts * pt.log1p(-phi[:, None] * nodes)).sum()
        coef = pt.concatenate([np.eye(size), -phi * np.eye(size), -beta])
        for part, factor, rows in zip(parts, (errors, between), (periods - 1, 1), strict=True):
            total -= rows * units * sum(pt.log(factor[i][i]) for i in range(size))
            total -= ((part @ (coef @ _inverse_of_lower(factor).T)) ** 2).sum() / 2
        pm.Potential("y", total)
    return model


def time_spatialreg(sim: Any, draws: int, tune: int) -> harness.Speed | None:
    """Time one chain of ``spatialreg::spBreg_lag`` on the stacked panel; None without it."""
    if shutil.which("Rscript") is None:
        return None
    links, periods = sim.weights.sparse.tocoo(), sim.data["time"].nunique()
    stacked = [
        np.c_[links.row * periods + t + 1, links.col * periods + t + 1, links.data]
        for t in range(periods)
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sim.data.to_csv(folder / "table", index=False)
        np.savetxt(folder / "links", np.vstack(stacked))
        (folder / "run.R").write_text(SPBREG)
        command = ["Rscript", str(folder / "run.R"), name, str(tune + draws), str(tune)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode == 3:
            return None
        if done.returncode:
            raise RuntimeError(f"spBreg_lag failed:\n{done.stderr}")
        drawn = np.loadtxt(folder / "draws")[None]
        posterior = {"beta": drawn[..., :3], "phi": drawn[..., 3:4]}
        return harness.speed_of(posterior, SLOWEST, float(np.loadtxt(folder / "seconds")))


def _without_pymc(model: pm.Model, draws: int, tune: int) -> harness.Speed:
    began = time.perf_counter()
    chain = draw_chain(model, draws, tune=tune, random_seed=1)
    posterior = {name: chain[name][None] for name in SLOWEST}
    return harness.speed_of(posterior, SLOWEST, time.perf_counter() - began)


def _show_ratio(label: str, ours: harness.Speed, theirs: harness.Speed) -> None:
    harness.show(f"  {label}", theirs)
    harness.show("  ratio", f"{ours.rate / theirs.rate:.2f}")


def main(quick: bool) -> None:
    """Print the figures."""
    draws, tune = harness.length(quick)
    ours, theirs = harness.against_nutpie(usual, peer, tuple(SLOWEST), draws, tune)
    harness.show("900 x 3 x 2 (target ratio 5): PanelGibbs", ours)
    harness.show("  without pm.sample, on one core", _without_pymc(usual(), draws, tune))
    _show_ratio("nutpie, effects integrated out", ours, theirs)
    if not quick:
        theirs = harness.time_nutpie(peer(cross_products=True), SLOWEST, draws, tune)
        _show_ratio("nutpie, also on our cross-products", ours, theirs)
        paper = simulated(49, 10, 4)
        ours = harness.time_ours(paper, SLOWEST, draws, tune)
        harness.show("The paper's 49 x 10 x 4: PanelGibbs", ours)
        _show_ratio("nutpie", ours, harness.time_nutpie(peer(paper), SLOWEST, draws, tune))

    sim = data.simulate_panel(100 if quick else 900, 3, 1, effect_cov=0, random_seed=1)
    pooled = models.spatial_panel(
        "y1 ~ x1 + x2", sim.data, weights=sim.weights, unit="unit", time="time", effects="pooled"
    )
    ours = harness.time_ours(pooled, SLOWEST, draws, tune, chains=1, cores=1)
    harness.show("One pooled response, one chain: PanelGibbs", ours)
    if (theirs := time_spatialreg(sim, draws, tune)) is None:
        harness.show("  spatialreg::spBreg_lag", "skipped: R or spatialreg is not installed")
    else:
        _show_ratio("spatialreg::spBreg_lag", ours, theirs)

    for units in (200,) if quick else (1_000, 10_000):
        used = harness.footprint(simulated, units, 10, 4, draws=250, tune=250)
        harness.show(f"{units:,} x 10 x 4, 500 iterations (target 2 GiB)", used)


if __name__ == "__main__":
    harness.run(main)
