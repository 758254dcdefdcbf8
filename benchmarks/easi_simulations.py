"""Bias and coverage of `easi` in repeated surveys: ``python -m benchmarks.easi_simulations``."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from benchmarks import harness
from econzoo import data, models, studies


def build(survey: Any, indexed: bool = False, **options: Any) -> pm.Model:
    """The model of a simulated survey, or one that knows an index in place of the last price."""
    if not indexed:
        return models.easi(survey.data, **survey.columns, **options)
    shares, prices = (survey.data[survey.columns[name]] for name in ("shares", "prices"))
    table = survey.data.assign(cpi=np.exp(np.log(prices) @ shares.mean().to_numpy()))
    columns = survey.columns | {"prices": list(prices)[:-1]}
    return models.easi(table, **columns, price_index="cpi", **options)


NORMAL = partial(build, errors="normal")
# Each case has its number of goods.
CASES = {
    "default": (4, build),
    "normal errors": (4, NORMAL),
    "instruments": (4, partial(NORMAL, endogeneity="instruments")),
    "price index": (4, partial(NORMAL, indexed=True)),
    "two goods": (2, NORMAL),
    "two goods, price index": (2, partial(NORMAL, indexed=True)),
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
