"""Bias and coverage of `easi` in repeated surveys: ``python -m benchmarks.easi_simulations``."""

from functools import partial
from typing import Any

import pymc as pm

from benchmarks import harness
from econzoo import data, models, studies

CASES = {
    "default": {},
    "normal errors": {"errors": "normal"},
    "normal errors, instruments": {"errors": "normal", "endogeneity": "instruments"},
}


def build(survey: Any, **options: str) -> pm.Model:
    """The model of a simulated survey."""
    return models.easi(survey.data, **survey.columns, **options)


def main(quick: bool) -> None:
    """Print the figures for 800 households in two taste groups, with zeros."""
    for label, options in CASES.items():
        study = studies.monte_carlo(
            partial(data.simulate_easi, 800),
            partial(build, **options),
            3 if quick else 60,
            var_names=["A", "B", "b"],
            draws=200,
            tune=60,
            random_seed=1,
            cores=1,
            progressbar=False,
        )
        summary = study.summary()
        for name, rows in summary.groupby(summary.index.str[0]):
            figures = (
                f"RMSE {(rows['rmse'] ** 2).mean() ** 0.5:.4f}, "
                f"largest bias {rows['bias'].abs().max():.4f}, "
                f"95% coverage {rows['coverage'].mean():.3f}"
            )
            harness.show(f"{label}: {name}", figures)


if __name__ == "__main__":
    harness.run(main)
