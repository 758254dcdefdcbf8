"""Studies of other estimators, whose ``build`` returns draws."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from econzoo.studies import Simulation, monte_carlo
from support.studies import QUIET, simulate

VALUES = np.random.default_rng(0).normal([5.0, 1.0], 0.1, (2, 20, 2))
ARRAY = xr.DataArray(VALUES, {"chain": [0, 1], "draw": range(20), "term": ["c", "x"]})
POSTERIOR = ARRAY.to_dataset(name="b")
TREE = xr.DataTree.from_dict({"posterior": POSTERIOR})
NATIVE = az.InferenceData(posterior=POSTERIOR) if az.__version__.startswith("0.") else TREE
POOLED = pd.DataFrame(VALUES.reshape(-1, 2), columns=["c", "x"])

BUILT = {
    "DataFrame": {"b": POOLED, "not scored": 3.0},
    "DataArray": {"b": xr.DataArray(POOLED)},
    "draws last": {"b": ARRAY.T},
    "stacked": POSTERIOR.stack(sample=["chain", "draw"]),
    "result": NATIVE,
    "tree": TREE,
    "posterior": NATIVE.posterior,
    "posterior of a tree": TREE["posterior"],
}


def study_of(built, truth):
    return monte_carlo(
        lambda random_seed: Simulation(random_seed, {"b": truth}), lambda _: built, 1, **QUIET
    )


@pytest.mark.parametrize("kind", BUILT)
def test_labelled_draws_are_matched_and_named_by_label(kind):
    table = study_of(BUILT[kind], pd.Series({"x": 1.0, "c": 5.0})).summary()
    assert table["truth"].to_dict() == {"b[c]": 5.0, "b[x]": 1.0}
    np.testing.assert_allclose(table["mean"], POOLED.mean())


def test_a_result_keeps_its_chains_and_its_dims():
    square = ARRAY.expand_dims(other=["c", "x"], axis=-1).to_dataset(name="b")
    truth = xr.DataArray([[5, 1], [5, 1]], {"other": ["c", "x"], "term": ["c", "x"]})
    estimates = study_of(square, truth).estimates
    assert list(estimates["truth"]) == [5, 5, 1, 1]
    assert estimates["r_hat"].notna().all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_point_estimator_has_a_bias_and_no_interval(tmp_path):
    def run():
        point = {"build": lambda s: {"mean": [s.truth["mean"] + 0.5]}, "path": tmp_path / "study"}
        return monte_carlo(simulate, replications=3, **point, **QUIET)

    for table in (run().summary(), run().summary("variable")):  # the second resumes
        np.testing.assert_allclose(table[["bias", "rmse"]], 0.5)
        assert table[["sd", "coverage", "coverage_se", "ess"]].isna().all(axis=None)
