"""`easi` on two real surveys: ``python -m benchmarks.easi_surveys {canada,mexico} [--path DIR]``.

Without ``--path`` the survey is downloaded. ``--3sls FILE`` compares Canada's price coefficients
with those of R's package easi, saved with the columns term, estimate and std_error.
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks import harness
from econzoo import data, functionals, models

CANADA = ["foodh", "foodr", "rent", "oper", "furn", "cloth", "tranop", "recr", "pers"]
ELASTICITIES = ["hicksian", "marshallian", "income"]


def fit(label: str, model: pm.Model, draws: int, tune: int, chains: int) -> Any:
    """Sample, and print how well the chains agree on the elasticities."""
    began = time.process_time()
    idata = harness.sample(model, draws, tune, chains=chains, cores=1)
    seconds = time.process_time() - began
    for where in ({"household": "reference"}, {"group": "all", "draws": 100}):
        found = functionals.easi.elasticities(idata, progressbar=False, **where)
        harness.show(f"{label}, {where}", harness.speed_of(found, ELASTICITIES, seconds))
        own = np.diag(found["marshallian"].mean(("chain", "draw")))
        harness.show("  own-price elasticities", own.round(2))
    if "n_clusters" in idata.posterior:
        harness.show("  clusters", idata.posterior["n_clusters"].mean("draw").values.round())
        harness.show("  b, with b[0]", harness.speed_of(idata.posterior, ["b"], seconds))
    return idata


def mexico(path: str | None) -> None:
    """The default model."""
    model = models.easi(
        data.fetch_mexico(path),
        shares=[f"s{k}" for k in range(1, 7)],
        prices=[f"p{k}" for k in range(1, 7)],
        expenditure="expenditure",
        demographics=["age", "size", "sex", "educ"],
    )
    fit("Mexico", model, 1000, 400, 4)


def canada(path: str | None, reference_file: str | None) -> None:
    """From the model nearest to three-stage least squares to the default, a change at a time."""
    table = data.fetch_canada(path)
    shares = [f"s{good}" for good in CANADA]
    uncensored = table.copy()
    uncensored[shares] = table[shares].clip(lower=1e-9)
    wide = models.EASIPriors(price_scale=50.0, engel_scale=5.0)
    normal = {"errors": "normal"}
    runs = {
        "instruments": (uncensored, normal | {"priors": wide, "endogeneity": "instruments"}),
        "likelihood": (uncensored, normal | {"priors": wide}),
        "zeros": (table, normal | {"priors": wide}),
        "priors": (table, normal),
        "mixture": (table, {}),
    }
    means, spreads = {}, {}
    for label, (survey, options) in runs.items():
        model = models.easi(
            survey,
            shares=dict(zip(CANADA, shares, strict=True)),
            prices=[f"p{good}" for good in CANADA],
            expenditure="expenditure",
            demographics=["age", "hsex", "carown", "time", "tran"],
            degree=5,
            interactions=(),
            reference=None,
            **options,
        )
        effects = fit(label, model, 400, 150, 2).posterior["A"].values[..., :8, :8]
        means[label], spreads[label] = effects.mean(axis=(0, 1)), effects.std(axis=(0, 1))
    if reference_file is not None:
        terms = [f"eq{good}_np{price}" for good in range(1, 9) for price in range(1, 9)]
        theirs = pd.read_csv(reference_file, index_col="term").loc[terms]
        estimate, error = (theirs[name].to_numpy().reshape(8, 8) for name in theirs)
        for label in runs:
            gaps = np.abs((means[label] - estimate) / error)[np.triu_indices(8)]
            ratio = np.median(spreads[label] / error)
            figures = f"median {np.median(gaps):.2f}, most {gaps.max():.2f}, sd ratio {ratio:.2f}"
            harness.show(f"{label}: gaps in standard errors", figures)
        means = {"3SLS": estimate, "its error": error} | means
    own = pd.DataFrame({label: np.diag(mean) for label, mean in means.items()}, CANADA[:8])
    print(own.assign(zeros_share=(table[shares[:8]] == 0).mean().to_numpy()).round(3).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("survey", choices=["canada", "mexico"])
    parser.add_argument("--path", help="a folder with the survey's file")
    parser.add_argument("--3sls", dest="reference_file", help="the coefficients to compare with")
    arguments = parser.parse_args()
    harness.quieten()
    if arguments.survey == "mexico":
        mexico(arguments.path)
    else:
        canada(arguments.path, arguments.reference_file)
