"""The general steps against PyMC's own, in effective draws per second of processor time."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks import harness
from econzoo.custom_steps import GuidedWalkMetropolis, TruncatedNormalBlock
from econzoo.functionals.diagnostics import inefficiency_factor


def one_rate(size: int) -> Any:
    rate = pm.Gamma("x", 2.0, 1.0)
    pm.Poisson("y", rate, observed=np.arange(size) % 5)
    return rate


def many_rates(size: int) -> Any:
    rate = pm.Gamma("x", 2.0, 1.0, shape=size)
    pm.Poisson("y", rate, observed=np.arange(size) % 5)
    return rate


def half_normals(size: int) -> Any:
    x = pm.HalfNormal("x", shape=size)
    pm.Normal("y", x, observed=np.random.default_rng(0).normal(size=size))
    return x


def smooth_path(size: int) -> Any:
    x = pm.Normal("x", shape=size)
    pm.Potential("smooth", -5 * pt.sum(pt.diff(x) ** 2))
    return x


def regression(size: int, terms: int = 5) -> Any:
    rng = np.random.default_rng(0)
    X = rng.normal(1.0, 1.0, (size, terms))
    truth = np.append(-0.1, np.ones(terms - 1))
    x = pm.TruncatedNormal("x", 0.0, 10.0, lower=0.0, shape=terms)
    pm.Normal("y", X @ x, observed=rng.normal(X @ truth))
    return x


CASES: dict[str, tuple[Callable[[int], Any], type, type]] = {
    "one rate": (one_rate, GuidedWalkMetropolis, pm.Metropolis),
    "independent rates": (many_rates, GuidedWalkMetropolis, pm.Metropolis),
    "independent half-normals": (half_normals, TruncatedNormalBlock, pm.NUTS),
    "a smooth path": (smooth_path, TruncatedNormalBlock, pm.NUTS),
    "5 slopes, one on its bound": (regression, TruncatedNormalBlock, pm.NUTS),
    "50 slopes, one on its bound": (lambda n: regression(n, 50), TruncatedNormalBlock, pm.NUTS),
}


def measure(build: Callable[[int], Any], size: int, kind: type, draws: int) -> tuple[float, float]:
    """Seconds per draw after warm-up, and the mean inefficiency factor of the elements."""
    with pm.Model() as model:
        step = kind([build(size)], rng=np.random.default_rng(0))
    point, kept = model.initial_point(), []
    for _ in range(3 * draws):
        point, _stats = step.step(point)
    step.stop_tuning()
    began = time.process_time()
    for _ in range(draws):
        point, _stats = step.step(point)
        kept.append(point[step.vars[0].name])
    seconds = (time.process_time() - began) / draws
    return seconds, float(inefficiency_factor(np.array([kept]))["x"].mean())


def main(quick: bool) -> None:
    size, draws = (60, 30) if quick else (1000, 400)
    for label, (build, ours, peer) in CASES.items():
        (cost, factor), (peer_cost, peer_factor) = (
            measure(build, size, kind, draws) for kind in (ours, peer)
        )
        ratio = peer_cost * peer_factor / (cost * factor)
        harness.show(
            f"{ours.__name__}, {label}",
            f"{1e6 * cost:,.0f} us a draw, inefficiency {factor:.1f}; "
            f"{ratio:,.1f} times {peer.__name__}",
        )


if __name__ == "__main__":
    harness.run(main)
