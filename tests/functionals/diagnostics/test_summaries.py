"""DIC, the odds of a sign, and the published table, on a posterior known in closed form."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

from econzoo.functionals import diagnostics
from econzoo.functionals.results import read_group
from support.saved import FOLDER

TERMS = ["log(size_ha)", "R&D > 5%", r"\input{x}$"]
Y = np.array([2.0, -1.0, 0.5])
N = 2_000


def tree(**groups):
    return xr.DataTree.from_dict(groups)


def native(**groups):
    """What ``pm.sample`` returns under this version of ArviZ."""
    return az.InferenceData(**groups) if az.__version__.startswith("0.") else tree(**groups)


@pytest.fixture(scope="module")
def groups():
    """Each beta is standard normal and seen once with unit noise."""
    beta = np.random.default_rng(0).normal(Y / 2, 0.5**0.5, (2, N, 3))
    coords = {"chain": [0, 1], "draw": np.arange(N), "term": TERMS}
    return {
        "posterior": xr.DataArray(beta, coords).to_dataset(name="beta"),
        "log_likelihood": xr.DataArray(stats.norm.logpdf(Y, beta), coords).to_dataset(name="y"),
    }


@pytest.fixture(params=[native, tree])
def idata(request, groups):
    return request.param(**groups)


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def test_dic_has_its_closed_form(idata):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("beta", shape=3), observed=Y)
    mean_deviance = np.sum(np.log(2 * np.pi) + Y**2 / 4 + 0.5)
    variance = np.sum(0.5 + Y**2 / 2)
    plug_in = diagnostics.dic(idata, model, pooled=True)
    assert abs(plug_in["mean_deviance"] - mean_deviance) < 4.5 * np.sqrt(variance / (2 * N))
    assert abs(plug_in["effective_parameters"] - 1.5) < 4.5 * np.sqrt(1.5 / (2 * N))
    assert plug_in["dic"] == plug_in["mean_deviance"] + plug_in["effective_parameters"]

    stored = diagnostics.dic(idata)
    assert stored["dic"].dims == ("chain",)
    assert stored.attrs == {"penalty": "variance"}
    # The deviance's kurtosis is below 7, that of a chi-square with three degrees of freedom.
    np.testing.assert_allclose(stored["effective_parameters"], variance / 2, 4.5 * (6 / N) ** 0.5)
    xr.testing.assert_allclose(
        diagnostics.dic(idata, draws=20),
        diagnostics.dic(idata, model, penalty="variance", draws=20),
    )


def test_dic_plugs_in_the_mean_on_the_variable_s_own_scale():
    with pm.Model() as model:
        pm.Poisson("y", pm.HalfNormal("rate"), observed=2)
    rate = xr.DataArray([[1.0, 5.0]], {"chain": [0], "draw": [0, 1]}).to_dataset(name="rate")
    deviance = -2 * stats.poisson.logpmf(2, [1.0, 5.0, 3.0])
    found = diagnostics.dic(tree(posterior=rate), model)["dic"].item()
    assert found == pytest.approx(deviance[0] + deviance[1] - deviance[2])


@pytest.mark.filterwarnings("error::UserWarning")
def test_dic_notices_a_model_with_other_data(groups):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("beta", shape=3) * pm.Data("w", np.ones(3)), observed=Y)
    stored = {"constant_data": {"w": ("i", np.ones(3))}, "observed_data": {"y": ("i", Y)}}
    idata = native(**groups, **{name: xr.Dataset(part) for name, part in stored.items()})
    diagnostics.dic(idata, model, draws=50)
    pm.set_data({"w": [1.0, 1.0, 0.9]}, model)
    with pytest.raises(ValueError, match="not the one that was sampled: 'w'"):
        diagnostics.dic(idata, model, draws=50)


def test_dic_says_what_it_lacks(groups):
    with pytest.raises(ValueError, match="compute_log_likelihood"):
        diagnostics.dic(tree(posterior=groups["posterior"]))
    with pytest.raises(ValueError, match="needs model="):
        diagnostics.dic(tree(**groups), penalty="plug-in")
    with pm.Model() as model:
        pm.Normal("y", pm.Poisson("k", 1.0), observed=Y)
    with pytest.raises(ValueError, match="'k' is discrete"):
        diagnostics.dic(tree(**groups), model)


def test_sign_odds(idata):
    odds = diagnostics.sign_odds(idata, pooled=True)["beta"].to_numpy()
    np.testing.assert_allclose(
        odds / (1 + odds), stats.norm.cdf(Y / 2**0.5), atol=4.5 * 0.5 / (2 * N) ** 0.5
    )
    by_chain = diagnostics.sign_odds(idata)["beta"]
    assert by_chain.dims == ("chain", "term")
    np.testing.assert_allclose(by_chain * diagnostics.sign_odds(idata, sign="negative")["beta"], 1)
    assert np.isposinf(diagnostics.sign_odds(idata, reference=-9)["beta"]).all()


def test_masked_draws_are_counted_aloud_and_take_no_side():
    draws = np.tile([1.0, 1.0, -1.0, np.nan], 10)
    with pytest.warns(UserWarning, match="25% of x"):
        assert diagnostics.sign_odds(draws)["x"].item() == 2
    with pytest.warns(UserWarning, match="25% of x"):
        row = diagnostics.report(draws).loc["x"]
    np.testing.assert_allclose(row[["mean", "P(>0)", "ESS"]], [1 / 3, 2 / 3, np.nan])


def test_the_report_s_figures(idata, groups):
    table = diagnostics.report(idata, prob=0.9)
    assert isinstance(table, pd.DataFrame)
    assert list(table.index) == [f"beta[{term}]" for term in TERMS]
    x = groups["posterior"]["beta"].to_numpy()[:, :, 1]
    expected = {
        "mean": x.mean(),
        "sd": x.std(ddof=1),
        "5%": np.quantile(x, 0.05),
        "95%": np.quantile(x, 0.95),
        "P(>0)": (x > 0).mean(),
        "R-hat": float(az.rhat(x)),
        "ESS": float(az.ess(x)),
        "inefficiency factor": diagnostics.inefficiency_factor(x)["x"].mean().item(),
    }
    assert table.iloc[1].to_dict() == pytest.approx(expected)
    pd.testing.assert_frame_equal(diagnostics.report(idata.posterior, prob=0.9), table)


def test_latex_prints_every_label_as_it_stands(idata):
    table = diagnostics.report(idata)
    for text in (table.to_latex(), table.round(2).iloc[:, 1:].to_latex(escape=True)):
        assert r"2.5\% & 97.5\% & P(\textgreater{}0)" in text
        assert r"beta[log(size\_ha)] &" in text
        assert r"beta[R\&D \textgreater{} 5\%] &" in text
        assert r"beta[\textbackslash{}input\{x\}\$] &" in text
    assert "& -0.5 " in table.to_latex(columns=["mean", "2.5%"], float_format="%.1f")
    assert r"$\beta$" in table.rename(index={table.index[0]: r"$\beta$"}).to_latex(escape=False)
    assert "& 0.0000071 " in table.assign(sd=7.12e-6).to_latex()


def test_latex_escapes_the_report_s_own_names_whatever_the_user_asks(groups):
    table = diagnostics.report(groups["posterior"]).rename(index=lambda _: r"$\beta_1$")
    for shape in (table, table.T, pd.concat({"$m_1$": table}, axis=1)):
        text = shape.to_latex(escape=False)
        assert r"$\beta_1$" in text and r"97.5\%" in text and r"P(\textgreater{}0)" in text
        assert text.count("%") == text.count(r"\%")
    assert r"& 2.5\% &" in table.rename(columns={"2.5%": r"2.5\%"}).to_latex(escape=False)


@pytest.mark.parametrize("escape", [True, False])
def test_a_formatter_changes_its_own_column_alone(groups, escape):
    table = diagnostics.report(groups["posterior"]).head(1)
    plain, changed = (
        table.to_latex(escape=escape, formatters=formatters).splitlines()[4].split(" & ")
        for formatters in (None, {"P(>0)": "{:.0%}".format})
    )
    assert changed.pop(5) == f"{100 * table['P(>0)'].iloc[0]:.0f}\\%"
    assert changed == plain[:5] + plain[6:]
    assert changed[1] == f"{table['mean'].iloc[0]:.3f}" and changed[6].isdigit()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("draws", [1, 3, 9, 10])
def test_a_short_run_is_reported_as_far_as_it_can_be(groups, draws):
    short = groups["posterior"].isel(draw=slice(draws))
    table = diagnostics.report(short)
    np.testing.assert_allclose(table["mean"], short["beta"].mean(["chain", "draw"]))
    assert list(table["ESS"].isna()) == [draws < 4] * 3
    assert list(table["inefficiency factor"].isna()) == [draws < 10] * 3


def test_mistaken_arguments_are_named(idata):
    for function in (diagnostics.report, diagnostics.geweke, diagnostics.sign_odds):
        with pytest.raises(ValueError, match="var_names is empty"):
            function(idata, [])
    with pytest.raises(TypeError, match="result first and the model second"):
        diagnostics.dic(pm.Model(), idata)
    with pytest.raises(TypeError, match=r"must be the sampled pymc\.Model, not str"):
        diagnostics.dic(idata, "y")


def test_our_own_results_are_treated_as_such():
    saved = az.from_netcdf(FOLDER / "frontier-format4-pymc6-lasting.nc")
    parts = {name: read_group(saved, name) for name in ("posterior", "log_likelihood")}
    own = parts["posterior"]["inefficiency"]
    parts["posterior"] = parts["posterior"].assign(added=own.sum("unit"), added_by_unit=2 * own)
    ours = tree(**parts, constant_data=read_group(saved, "constant_data"))
    assert len(diagnostics.report(tree(**parts))) == 6 + 9 + 9
    assert len(diagnostics.report(ours)) == 6
    assert len(diagnostics.report(ours, "inefficiency")) == 9
    with pytest.raises(ValueError, match="not a deviance"):
        diagnostics.dic(ours)


def test_medians_and_shortest_intervals():
    draws = -np.log1p(-(np.random.default_rng(0).permutation(4000) + 0.5) / 4000).reshape(2, -1)
    table = diagnostics.report(draws, point="median", interval="hdi", prob=0.9)
    found = table[["median", "90% HDI low", "90% HDI high"]].iloc[0]
    np.testing.assert_allclose(found, [np.log(2), 0, np.log(10)], atol=2e-3)
    assert r"90\% HDI low" in table.to_latex(escape=False)
    with pytest.raises(ValueError, match="interval must be one of"):
        diagnostics.report(draws, interval="hpd")
