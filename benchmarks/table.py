"""The same measurements for every model, as the rows of two Markdown tables."""

import importlib
import os
import subprocess
import sys
import tempfile
import time

from benchmarks import harness
from benchmarks.overhead import time_alone

SPEED = [
    "model",
    "econzoo, draws/s",
    "nutpie, draws/s",
    "ratio",
    "PyMC's NUTS, draws/s",
    "ratio",
    "share of time in PyMC",
    "sampling alone, ratio to nutpie",
]
COST = [
    "model",
    "cold start",
    "warm start",
    "without PyMC's checks",
    "usual size",
    "ten times the size",
]

_FIRST_ANSWER = """
import sys
import pymc as pm
from benchmarks import {name} as benchmark, harness
harness.quieten()
with benchmark.example():
    idata = pm.sample({draws}, tune={draws}, chains=2, cores=2, progressbar=False,
                      compute_convergence_checks=sys.argv[1] == "checks")
print(idata.posterior[benchmark.SLOWEST[0]].mean())
"""


def first_answers(name: str, quick: bool) -> list[float]:
    """Seconds from a new process to a sampled example: cold, warm, and warm but unchecked."""
    command = [sys.executable, "-c", _FIRST_ANSWER.format(name=name, draws=50 if quick else 1000)]
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        for checks in ("checks", "checks", "none"):
            began = time.perf_counter()
            environment = os.environ | ({} if quick else empty)
            subprocess.run([*command, checks], env=environment, check=True, capture_output=True)
            seconds.append(time.perf_counter() - began)
    return seconds


def rows(name: str, quick: bool) -> tuple[list[str], list[str]]:
    """Print a model's own figures, and return its row of each table."""
    harness.quieten()
    benchmark = importlib.import_module(f"benchmarks.{name}")
    benchmark.main(quick)
    draws, tune = harness.length(quick, *getattr(benchmark, "LENGTH", ()))
    slowest = tuple(benchmark.SLOWEST)
    ours, nutpie = harness.against_nutpie(benchmark.usual, benchmark.peer, slowest, draws, tune)
    # PyMC's NUTS is slow enough for a shorter run; the same share of it is warm-up.
    nuts = harness.time_pymc_nuts(
        benchmark.peer(), slowest, max(draws // 3, 50), max(tune // 3, 50)
    )
    harness.show("PyMC's NUTS on nutpie's model", nuts)
    speed = [name, f"{ours.rate:,.0f}"]
    for peer in (nutpie, nuts):
        speed += [f"{peer.rate:,.1f}", f"{ours.rate / peer.rate:,.1f}"]
    alone = time_alone(benchmark.usual, slowest, draws, tune)
    harness.show("Our sampling alone", alone)
    speed += [f"{max(0, 1 - alone.seconds / ours.seconds):.0%}", f"{alone.rate / nutpie.rate:.1f}"]

    cost = [name, *(f"{seconds:.1f} s" for seconds in first_answers(name, quick))]
    for scale in (1, 2 if quick else 10):
        used = harness.footprint(benchmark.usual, scale, draws=100, tune=100)
        cost.append(f"{used.build_seconds:.1f} + {used.sample_seconds:.2f} s, {used.gib:.2f} GiB")
    return speed, cost


def markdown(header: list[str], body: list[list[str]]) -> str:
    """A table to paste into the manual."""
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *body])
