"""The frontier over repeated simulations: the paper's Tables 1 and 2, for 100 units."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks.frontier import SLOWEST
from econzoo import data, models, studies


def build(firms: Any) -> Any:
    layout = {"weights": firms.weights, "unit": "unit", "time": "time"}
    return models.spatial_frontier("y ~ x", firms.data, kind="cost", priors="paper", **layout)


def correlation(draws: dict[str, np.ndarray], firms: Any) -> dict[str, float]:
    pair = draws["inefficiency"].mean(axis=0).ravel(), firms.truth["inefficiency"].ravel()
    return {"correlation": float(np.corrcoef(*pair)[0, 1])}


def main(quick: bool) -> None:
    for scenario in (1, 2):
        for rho in (0.3, 0.6):
            study = studies.monte_carlo(
                partial(data.simulate_frontier, scenario, rho=rho),
                build,
                3 if quick else 50,
                var_names=SLOWEST,
                measure=correlation,
                draws=400,
                tune=100,
                random_seed=1,
                progressbar=False,
            )
            found = study.measures["correlation"]
            label = f"Scenario {scenario}, rho = {rho}: correlation"
            harness.show(label, f"{found.mean():.3f} (least {found.min():.3f})")
            print(study.summary().round(3).to_string())


if __name__ == "__main__":
    harness.run(main)
