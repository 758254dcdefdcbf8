"""Bias and coverage of `easi` in repeated surveys: ``python -m benchmarks.easi_simulations``."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from benchmarks import harness
from econzoo import data, models, studies


def build(survey: Any, index: str | None = None, **options: Any) -> pm.Model:
    """The model of a simulated survey; with ``index``, the last good's price is withheld."""
    if index is None:
        return models.easi(survey.data, **survey.columns, **options)
    shares, prices = (survey.data[survey.columns[name]] for name in ("shares", "prices"))
    weights = (shares if index == "own" else shares.mean()).to_numpy()
    table = survey.data.assign(cpi=np.exp((weights * np.log(prices)).sum(axis=1)))
    columns = survey.columns | {"prices": list(prices)[:-1]}
    return models.easi(table, **columns, price_index="cpi", **options)


NORMAL = partial(build, errors="normal")
# Each case has its number of goods. The last good takes a third of the budget of four, and nine
# tenths of that of two.
CASES = {
    "default": (4, build),
    "normal errors": (4, NORMAL),
    "instruments": (4, partial(NORMAL, endogeneity="instruments")),
    "index at own shares": (4, partial(NORMAL, index="own")),
    "index at mean shares": (4, partial(NORMAL, index="mean")),
    "two goods": (2, NORMAL),
    "two goods, index at mean shares": (2, partial(NORMAL, index="mean")),
}


def main(quick: bool) -> None:
    """Print the figures for 800 households in two taste groups, with zeros."""
    for label, (goods, model_of) in CASES.items():
        study = studies.monte_carlo(
            partial(data.simulate_easi, 800, n_goods=goods),
            model_of,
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
