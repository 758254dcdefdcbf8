"""Every model's result can be saved and compared, and is not mistaken for another's."""

import warnings
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

from econzoo import functionals, models
from econzoo.equations.spec import FORMAT_VARIABLE
from econzoo.functionals.results import read_group
from support.proofs import sample
from support.saved import FOLDER, MODELS, differences, digest, expected, support_of

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


@cache
def fitted(model):
    built = support_of(model).tiny_model()
    return built, sample(built, 40, 60)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.nc")), ids=lambda path: path.stem)
def test_saved_results_give_what_they_gave(path):
    model = path.stem.split("-")[0]
    found, figures = digest(model, az.from_netcdf(path)), expected(model, path)
    assert figures
    assert not {name: (found.get(name), figures[name]) for name in differences(found, figures)}


@pytest.mark.parametrize("model", MODELS)
def test_a_new_result_survives_netcdf(model, tmp_path):
    _, idata = fitted(model)
    idata.to_netcdf(tmp_path / "fit.nc")
    assert not differences(digest(model, az.from_netcdf(tmp_path / "fit.nc")), digest(model, idata))


@pytest.mark.parametrize("model", MODELS)
def test_loo_compare_and_report(model):
    built, idata = fitted(model)
    quick = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
    idata = pm.compute_log_likelihood(idata.copy(), model=built, **quick)
    [terms] = read_group(idata, "log_likelihood").data_vars.values()
    assert np.isfinite(terms).all()
    assert np.isfinite(az.loo(idata, pointwise=True).pareto_k).any()
    assert len(az.compare({"one": idata, "other": idata}, method="BB-pseudo-BMA")) == 2
    assert 0 < len(functionals.diagnostics.report(idata)) < 60


@pytest.mark.parametrize("model", MODELS)
def test_another_models_result_is_named(model):
    other = MODELS[MODELS.index(model) - 1]
    idata = az.from_netcdf(next(FOLDER.glob(f"{other}-*.nc")))
    with pytest.raises(
        ValueError, match=r"needs the result of models\..* was given that of models\."
    ):
        support_of(model).every_functional(idata)


def test_data_overwritten_by_a_later_prediction_are_pointed_out(tmp_path):
    _, idata = fitted("block_rate")
    groups = {name: read_group(idata, name) for name in ("posterior", "observed_data")}
    constants = read_group(idata, "constant_data")

    def extended(prices, **stats):  # as PyMC 6 leaves it
        added = {
            "sample_stats": read_group(idata, "sample_stats").assign(stats),
            "constant_data": constants.assign(prices=prices),
            "posterior_predictive": groups["observed_data"],
        }
        xr.DataTree.from_dict(groups | added).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
        with xr.open_datatree(tmp_path / "fit.nc") as saved:
            return saved.load()

    with warnings.catch_warnings(action="error", category=UserWarning):
        functionals.block_rate.overall_elasticity(extended(constants["prices"]), draws=1)
    higher, message = 1.01 * constants["prices"], "'prices' differ from what the factory was given"
    with pytest.raises(ValueError, match=message):
        functionals.block_rate.overall_elasticity(extended(higher), draws=1)
    with pytest.warns(UserWarning, match=message):  # NUTS may have sampled after pm.set_data
        functionals.block_rate.overall_elasticity(extended(higher, step_size=0.1), draws=1)


def test_a_later_format_asks_for_an_upgrade():
    _, idata = fitted("frontier")
    constants = read_group(idata, "constant_data")
    later = constants.assign({FORMAT_VARIABLE: constants[FORMAT_VARIABLE] + 1})
    with pytest.raises(ValueError, match="Upgrade econzoo"):
        functionals.frontier.efficiency(xr.DataTree.from_dict({"constant_data": later}))


@pytest.mark.filterwarnings("ignore:The least-squares")
@pytest.mark.parametrize(
    "periods", [pd.date_range("2020", periods=2), pd.period_range("2020Q4", periods=2, freq="Q")]
)
def test_dates_periods_and_accents_survive_netcdf(periods, tmp_path):
    index = pd.MultiIndex.from_product([["Ñuble", "a/b", "Åre"], periods], names=["unit", "time"])
    table = pd.DataFrame({"y": [1.0, 1.3, 0.2, 0.9, 2.5, 1.1]}, index=index)
    model = models.spatial_frontier("y ~ 1", table, kind="cost", weights=None, time="time")
    sample(model, 2, 2).to_netcdf(tmp_path / "fit.nc")
    scores = functionals.frontier.efficiency(az.from_netcdf(tmp_path / "fit.nc"))
    assert set(scores.indexes["unit"]) == {"Ñuble", "a/b", "Åre"}
    assert list(scores.indexes["time"].astype(str)) == list(periods.astype(str))
