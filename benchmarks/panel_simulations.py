"""Bias and coverage of `spatial_panel`: ``python -m benchmarks.panel_simulations [--quick]``."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from benchmarks import harness
from benchmarks.panel import model_of
from econzoo import data, studies

UNITS = 400
# Errors as large as the effects, so that a wrong likelihood shows.
ONE = {"n_responses": 1, "beta": [[1.0]], "error_cov": 1.0}
TWO = {"n_responses": 2, "beta": [[1.0, -0.5], [0.5, 1.0]], "error_cov": [[1.0, 0.3], [0.3, 1.0]]}
LAG_OF_TWO = TWO | {"phi": [0.3, 0.2], "gamma": [[0.5, 0.1], [-0.1, 0.4]], "n_periods": 4}
LAG_OF_ONE = ONE | {"phi": 0.3, "gamma": 0.5, "n_periods": 4}
BOTH = ("fixed", "random")

# Each design, with its replications and the effects that it is fitted with.
DESIGNS = {
    "T = 3, no lag": (ONE | {"phi": 0.6, "n_periods": 3}, 100, BOTH),
    "T = 4, one lag": (LAG_OF_ONE, 200, BOTH),
    "T = 4, one persistent lag": (LAG_OF_ONE | {"phi": 0.1, "gamma": 0.8}, 200, BOTH),
    "T = 4, one lag, two responses": (LAG_OF_TWO, 100, BOTH),
    "T = 6, two lags": (LAG_OF_ONE | {"gamma": [[[0.3]], [[0.2]]], "n_periods": 6}, 50, BOTH),
    "T = 4, one lag, full phi, spatial errors": (
        LAG_OF_TWO | {"phi": [[0.3, 0.1], [-0.1, 0.2]], "psi": [0.3, -0.2]},
        40,
        ("fixed",),
    ),
    "T = 4, one lag, 10% gaps": (LAG_OF_ONE | {"gaps": 0.1}, 40, ("fixed",)),
}


def simulate(random_seed: int, gaps: float = 0.0, **design: Any) -> Any:
    """One panel. Gaps fall at random after the initial period, and leave each unit a value."""
    rng = np.random.default_rng(random_seed)
    sim = data.simulate_panel(UNITS, random_seed=rng, **design)
    lost = (rng.random(len(sim.data)) < gaps) & (sim.data["time"] > 0)
    lost &= lost.groupby(sim.data["unit"]).transform("sum") < design["n_periods"]
    return replace(sim, data=sim.data.assign(y1=sim.data["y1"].mask(lost)))


def build(sim: Any, effects: str) -> pm.Model:
    """The model that has the simulation's own options."""
    return model_of(
        sim,
        effects=effects,
        spatial="full" if sim.truth["phi"].ndim == 2 else "diagonal",
        spatial_error="psi" in sim.truth,
        lags=len(sim.truth.get("gamma", ())),
    )


def main(quick: bool) -> None:
    """Print each variable's largest bias, and how often its 95% intervals cover."""
    for name, (design, replications, kinds) in DESIGNS.items():
        for effects in kinds:
            study = studies.monte_carlo(
                partial(simulate, **design),
                partial(build, effects=effects),
                2 if quick else replications,
                var_names=[variable for variable in ("phi", "gamma", "psi") if variable in design],
                draws=20 if quick else 150 if "psi" in design else 300,
                tune=30,
                random_seed=1,
                cores=1,
                progressbar=False,
            )
            if study.failures:
                raise RuntimeError(next(iter(study.failures.values())))
            each = study.summary()
            for variable, row in study.summary("variable").iterrows():
                own = each[each.index.str.startswith(f"{variable}[")]
                worst = own.loc[own["bias"].abs().idxmax()]
                harness.show(
                    f"{name}, {effects}: {variable}",
                    f"bias {worst['bias']:+.3f} ({worst['bias_se']:.3f}), "
                    f"coverage {row['coverage']:.2f} ({row['coverage_se']:.2f})",
                )


if __name__ == "__main__":
    harness.run(main)
