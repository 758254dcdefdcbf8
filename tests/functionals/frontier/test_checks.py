"""The frontier's checks, held-out predictions and picture of fit."""

import warnings
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

from econzoo import data, models, plots
from econzoo.equations.frontier.held_out import Conditionals
from econzoo.functionals import diagnostics
from econzoo.functionals.frontier import checks
from econzoo.functionals.frontier.fit import Fit
from econzoo.functionals.frontier.held_out import held_out_draws
from support.frontier import VARIANTS, density_of, small_model
from support.proofs import z_limit
from support.results import one_chain

pytestmark = pytest.mark.filterwarnings("ignore:The least-squares")
RIGHT = ["spillovers", "cycle, with dummies"]
SAVED = sorted((Path(__file__).parents[2] / "saved").glob("frontier-format1*.nc"))


@cache
def fitted(world):
    """80 firms in 10 villages over 6 years, with the named fault made plain."""
    rng, (unit, time) = np.random.default_rng(0), np.indices((80, 6)).reshape(2, -1)
    x, noise = rng.normal(size=(2, 480))
    waste, lasting = rng.exponential(0.2, 480), rng.exponential(0.3, 80)[unit]
    weather, cycle = rng.normal(0, 0.2, (10, 6))[unit // 8, time], 0.2 * (-1.0) ** time
    villages = (np.kron(np.eye(10), np.ones((8, 8))) - np.eye(80)) / 7
    spilt = np.linalg.solve(np.eye(80) - 0.6 * villages, waste.reshape(80, 6)).ravel()
    usual = waste + 0.05 * noise
    tight = models.FrontierPriors(beta_mean={"x": 0.99}, beta_sd={"x": 0.001})
    dummies = {"formula": "y ~ x + C(time)"}
    error, options = {
        "spillovers": (spilt + 0.1 * noise, {"weights": villages}),
        "cycle, with dummies": (usual + cycle, dummies),
        "wrong kind": (lasting + 0.05 * noise, {"kind": "production"}),
        "lasting waste": (usual + lasting, {"persistent": False}),
        "lasting waste, no effects": (usual + lasting, {"effects": "none", "persistent": False}),
        "weather": (weather + 0.25 * noise, {"weights": villages, "priors": "paper"}),
        "cycle": (usual + cycle, {}),
        "noise by size": (waste + 0.2 * np.exp(-0.6 * x) * noise, {}),
        "cycle in waste": (waste * np.exp(-0.6 * (time - 2)) + 0.05 * noise, dummies),
        "two slips": (usual + np.log(10) * (2.0 * (unit == 3) - (unit == 5)) * (time == 2), {}),
        "large firms waste": (usual + 0.5 * x.reshape(80, 6).mean(axis=1)[unit], {}),
        "noise alone": (0.5 * noise, {}),
        "tight prior": (usual, {"priors": tight}),
        "binding constraint": (usual, {"constraints": ["x <= 0.98"]}),
    }[world]
    table = pd.DataFrame({"unit": unit, "time": time, "x": x, "y": x + error})
    usually = {"formula": "y ~ x", "kind": "cost", "weights": None, "unit": "unit", "time": "time"}
    model = models.spatial_frontier(data=table, **usually | options)
    return one_chain(model, 300)


@cache
def small(variant):
    model = small_model(**VARIANTS[variant])
    return model, one_chain(model, 60, 20)


def changed(idata, change):
    groups = {name: group.to_dataset() for name, group in idata.children.items()}
    return xr.DataTree.from_dict(groups | {"posterior": change(groups["posterior"])})


@pytest.mark.parametrize("world", RIGHT)
def test_a_right_model_passes(world):
    table = diagnostics.check(fitted(world)).drop("convergence")
    assert list(table.index) == ["prior", "skew", "inputs", "outliers", "shocks", "noise", "signal"]
    assert table["passed"].all(skipna=False), table


@pytest.mark.parametrize(
    ("world", "alarm", "cure"),
    [
        ("wrong kind", "skew", "kind='cost'"),
        ("lasting waste", "lasting", "persistent=True"),
        ("lasting waste, no effects", "lasting", "persistent=True"),
        ("weather", "shocks", "spatial_error=True"),
        ("cycle", "shocks", "C(time)"),
        ("cycle in waste", "shocks", "a trend in time to determinants="),
        ("two slips", "outliers", "(3, 2)"),
        ("two slips", "outliers", "(5, 2)"),
        ("large firms waste", "inputs", "more x have lasting waste"),
        ("noise by size", "noise", "falls with"),
        ("noise alone", "prior", "median_efficiency="),
        ("noise alone", "signal", "no ranks"),
        ("tight prior", "prior", "beta_sd"),
        ("binding constraint", "prior", "constraint binds"),
    ],
)
def test_a_wrong_model_is_told_its_cure(world, alarm, cure):
    row = diagnostics.check(fitted(world)).loc[alarm]
    assert not row["passed"]
    assert cure in row["advice"]


def test_an_old_fit_to_a_level_is_told_to_take_logs():
    idata = xr.load_datatree(SAVED[0])
    idata["observed_data"]["y"] = np.exp(3 * idata["observed_data"]["y"])
    row = diagnostics.check(idata).loc["logarithm"]
    assert not row["passed"] and "log(y)" in row["advice"]


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_check_that_applies_is_answered(variant):
    idata = small(variant)[1]
    before = idata.copy(deep=True)
    table = diagnostics.check(idata)
    assert np.isfinite(table["statistic"]).all(), table
    reported = checks.reported(idata)
    assert "mean_efficiency" in reported
    assert not any({"unit", "group"} & set(values.dims) for values in reported.values())
    assert idata.identical(before)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_old_results_lack_only_draws(path):
    table = diagnostics.check(xr.load_datatree(path))
    assert list(table.index[table["passed"].isna()]) == ["convergence", "prior"]


def test_the_errors_are_checked_without_latent_draws():
    idata = changed(small("default")[1], lambda p: p.drop_vars(["inefficiency", "effect"]))
    table = diagnostics.check(idata)
    assert list(table.index[table["passed"].isna()]) == ["prior", "signal"]
    assert "var_names" in table.loc["signal", "advice"]


def test_replicates_have_the_moments_of_the_model():
    model, idata = small("every option, production, gaps, constrained")
    errors, rng, count = Fit(idata, None).errors[0], np.random.default_rng(0), 1000
    ours = np.array([errors.replicated(rng) for _ in range(count)])
    latent = ("inefficiency", "persistent_inefficiency", "effect", "shock")
    held = {v.name: errors[v.name] for v in model.free_RVs if v.name not in latent}
    y = pm.draw(pm.do(model, held)["y"], count, random_seed=1, mode="FAST_COMPILE")
    theirs = errors.spec.x @ held["beta"] - y
    moments = (np.c_[e, e**2, e[:, 1:] * e[:, :-1], e[:, 3:] * e[:, :-3]] for e in (ours, theirs))
    z = stats.ttest_ind(*moments).statistic
    assert np.abs(z).max() < z_limit(z.size)


@pytest.mark.parametrize("variant", list(VARIANTS)[1:4])
def test_held_out_draws_follow_the_pointwise_density(variant, monkeypatch):
    (model, idata), count = small(variant), 400
    # The other rows' mixing factors would be drawn anew for each response that is tried below.
    monkeypatch.setattr(
        "econzoo.equations.frontier.held_out._precisions", lambda _, scale, nu: scale**-2.0
    )
    repeated = changed(idata, lambda p: p.isel(draw=[0] * count).assign_coords(draw=range(count)))
    observed, predicted = held_out_draws(repeated, None, np.random.default_rng(0))
    assert predicted.dims == ("chain", "draw", *observed.dims)

    # Take the arguments that the model gives its own density, and move one response at a time.
    seen = []
    monkeypatch.setattr(
        "econzoo.models.frontier.graph.Conditionals",
        lambda *given: seen.append(given) or Conditionals(*given),
    )
    density_of(model, "y", sum=False)({k: v.to_numpy()[0, 0] for k, v in idata.posterior.items()})
    family, residual, *rest = seen[0]
    for row in (0, observed.size - 1):
        moves = Fit(idata, None).spec.sign * (predicted[0, :, row] - observed[row]).to_numpy()
        grid = np.linspace(moves.min() - moves.std(), moves.max() + moves.std(), 150)
        moved = residual + grid[:, None] * (np.arange(observed.size) == row)
        density = np.exp([Conditionals(family, r, *rest).log_density()[row] for r in moved])
        below = (np.cumsum(density) - density / 2) * (grid[1] - grid[0])
        assert stats.kstest(np.interp(moves, grid, below), "uniform").pvalue > 1e-5


def test_leaving_out_gives_uniform_pits_and_does_not_beat_the_noise():
    firms = data.simulate_frontier(units=25, periods=8, sigma_noise=0.2, random_seed=2)
    layout = {"unit": "unit", "time": "time", "weights": firms.weights}
    model = models.spatial_frontier("y ~ x", firms.data, kind="cost", **layout)
    idata = one_chain(model, 300)
    posterior = idata.posterior.to_dataset()
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    logp = plain.compile_logp([plain["y"]], sum=False, mode="FAST_COMPILE")
    drawn = {name: values.to_numpy()[0] for name, values in posterior.items()}
    each = [logp({name: v[draw] for name, v in drawn.items()})[0] for draw in range(300)]
    idata["log_likelihood"] = xr.Dataset({"y": (("chain", "draw", "observation"), [each])})
    with warnings.catch_warnings(action="ignore"):  # of a few high Pareto k
        found = diagnostics.leave_one_out(idata, draws=150, random_seed=0)
    assert stats.kstest(found["pit"], "uniform").pvalue > 1e-5
    assert found["rmse"] > firms.truth["sigma_noise"]


def test_the_sandwich_names_what_serves_instead():
    with pytest.raises(ValueError, match=r"no sandwich.*noise=.*shocks="):
        diagnostics.sandwich(small("default")[1])


def test_the_picture_shows_lasting_waste_outside_its_band():
    axes = plots.fit(fitted("lasting waste"))
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes] == ["Within units", "Between units", "Spread by size"]
    band, points = axes[1].collections[0].get_paths()[0].vertices, axes[1].lines[-1].get_xydata()
    assert points[0, 1] > band[band[:, 0] == points[0, 0], 1].max()  # waste has a floor
    assert len(plots.fit(small("cross-section, normal")[1])) == 2
    plt.close("all")


def test_what_needs_the_order_of_the_periods_asks_for_it():
    table = data.simulate_frontier(units=9, periods=4, random_seed=1).data
    table["time"] = table["time"].map({1: 112019, 2: 122019, 3: 12020, 4: 22020})
    layout = {"unit": "unit", "time": "time", "weights": None}
    idata = one_chain(models.spatial_frontier("y ~ x", table, kind="cost", **layout))
    row = diagnostics.check(idata).loc["noise"]
    assert row["passed"] is pd.NA and "ordered=True" in row["advice"]
    with pytest.raises(ValueError, match="ordered=True"):
        plots.frontier.over_time(idata)
