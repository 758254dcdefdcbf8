"""Known answers, and the figures that R's coda 0.19-4 prints for the same series."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

from econzoo.functionals import diagnostics
from econzoo.functionals.diagnostics.convergence import cramer_von_mises_tail

NAN = np.nan


def autoregression(coefficients, noise):
    return signal.lfilter([1], [1, *(-np.array(coefficients))], noise)


@pytest.fixture(scope="module")
def series():
    e = np.random.RandomState(7).standard_normal((7, 5000))  # a stream that NumPy keeps fixed
    t = np.arange(5000)
    named = {
        "white": e[0] + 5,
        "ar1": autoregression([0.9], e[1]) + 10,
        "ar2": autoregression([0.5, 0.3], e[2]),
        "negative": autoregression([-0.6], e[3]) + 1,
        "transient": autoregression([0.5], e[4]) + 3 + 4 * np.exp(-t / 400),
        "drift": e[5] + t / 2000,
        "ma": e[6] + np.roll(e[6], 1) - 2,
    }
    return xr.Dataset({name: (("chain", "draw"), x[None]) for name, x in named.items()})


def figures(result):
    return result.isel(chain=0).to_dataarray().to_numpy()


def test_geweke_matches_coda(series):
    coda = [-0.79206976, -1.10063818, 0.69429491, -0.03977271, 8.92262403, -17.29643998, -0.64623]
    np.testing.assert_allclose(figures(diagnostics.geweke(series)), coda, rtol=1e-6)
    short = diagnostics.geweke(series.isel(draw=slice(333)), first=0.2, last=0.4)
    coda = [-0.47025902, 1.83847837, 0.16138585, 0.38158046, 4.93963375, 0.17343776, -0.16265858]
    np.testing.assert_allclose(figures(short), coda, rtol=1e-6)


def test_the_inefficiency_factor_matches_coda(series):
    coda = [1.0, 19.39260194, 12.31096167, 0.23334886, 72.29813215, 263.59991559, 1.40414081]
    np.testing.assert_allclose(figures(diagnostics.inefficiency_factor(series)), coda, rtol=1e-6)


def test_heidelberger_welch_matches_coda(series):
    coda = {
        "white": [1, 0, 0.87662307, 4.97781331, 0.02758002, 1],
        "ar1": [1, 0, 0.51278541, 10.04045777, 0.27964065, 1],
        "ar2": [1, 0, 0.30479576, -0.05788486, 0.14765890, 0],
        "negative": [1, 0, 0.94639025, 0.99836178, 0.01697769, 1],
        "ma": [1, 0, 0.74658677, -1.95212297, 0.04581987, 1],
    }
    found = figures(diagnostics.heidelberger_welch(series, list(coda)))
    np.testing.assert_allclose(found, list(coda.values()), rtol=3e-5)  # coda rounds z to 1.96


def test_heidelberger_welch_discards_a_transient_and_fails_a_drift(series):
    found = diagnostics.heidelberger_welch(series).isel(chain=0)
    stationary, discard, _, mean, halfwidth, _ = found["transient"].to_numpy()
    assert stationary == 1
    assert discard >= 1000  # the transient is 1.1 after 500 draws, and 0.3 after 1000
    assert abs(mean - 3) < 2.3 * halfwidth
    np.testing.assert_allclose(found["drift"], [0, NAN, 0, NAN, NAN, NAN], atol=1e-4)


def test_the_cramer_von_mises_tail_has_its_tabulated_points_and_never_rises():
    points = np.array([0.11888, 0.34730, 0.46136, 0.74346, 1.16786])
    np.testing.assert_allclose(cramer_von_mises_tail(points), [0.5, 0.1, 0.05, 0.01, 0.001], 1e-4)
    assert np.diff(cramer_von_mises_tail(np.geomspace(1e-6, 1e6, 500))).max() < 1e-12


@pytest.mark.parametrize(
    ("options", "burn_in", "total", "minimum"),
    [
        ({}, [2, 16, 10, 8, 5, 2, 3], [3741, 17504, 10754, 8420, 5483, 3803, 4558], 3746),
        (
            {"quantile": 0.5, "accuracy": 0.02, "prob": 0.9},
            [1, 36, 21, 10, 15, 65, 4],
            [1688, 19676, 11262, 5430, 10325, 35126, 3310],
            1691,
        ),
    ],
)
def test_raftery_lewis_matches_coda(series, options, burn_in, total, minimum):
    found = figures(diagnostics.raftery_lewis(series, **options)).T
    np.testing.assert_allclose(
        found[1:], [burn_in, total, [minimum] * 7, np.divide(total, minimum)]
    )


def test_raftery_lewis_on_a_two_state_chain():
    n, switch = 400_000, 0.1
    state = np.cumsum(np.random.default_rng(0).random(n) < switch) % 2
    found = diagnostics.raftery_lewis(state, quantile=0.4, accuracy=0.01)["x"][0]
    expected = (1 - switch) / (4 * switch) * (1.96 / 0.01) ** 2
    assert found.sel(statistic="total") == pytest.approx(expected, rel=4.5 / (n * switch) ** 0.5)


def test_stationary_chains_give_the_null_distributions():
    noise = np.random.default_rng(0).standard_normal((400, 5_100))
    chains = autoregression([0.6], noise)[:, 100:]
    assert stats.kstest(diagnostics.geweke(chains)["x"], "norm").pvalue > 1e-5
    discard = diagnostics.heidelberger_welch(chains)["x"].sel(statistic="discard")
    assert stats.binomtest(int((discard != 0).sum()), 400, 0.05).pvalue > 1e-5
    factors = diagnostics.inefficiency_factor(chains)["x"]
    assert abs(factors.mean() - 1.6 / 0.4) < 4.5 * factors.std() / 20


def test_the_parzen_window_by_its_definition(series):
    x = series["ar1"].to_numpy()[0] - series["ar1"].to_numpy().mean()
    weights = {1: 0.71875, 2: 0.25, 3: 0.03125}
    expected = 1 + 2 * sum(w * (x[lag:] @ x[:-lag]) / (x @ x) for lag, w in weights.items())
    assert diagnostics.inefficiency_factor(x, bandwidth=4)["x"].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    "name", ["geweke", "heidelberger_welch", "raftery_lewis", "inefficiency_factor"]
)
def test_labels_are_kept_and_a_dead_chain_spoils_no_other(name):
    values = np.random.default_rng(0).normal(size=(3, 4_000, 2))
    values[1, :, 0], values[2, 7, 1] = 0.1, NAN
    coords = {"term": ["a", "b", "c"], "draw": np.arange(4_000), "chain": [4, 9]}
    function = getattr(diagnostics, name)
    found = function(xr.DataArray(values, coords, name="beta"))["beta"]
    assert found.dims[:2] == ("chain", "term")
    assert found.sel(chain=4, term="b").isnull().all()
    assert found.sel(chain=9, term="c").isnull().all()
    np.testing.assert_allclose(found.sel(chain=9, term="b"), function(values[1, :, 1])["x"][0])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("geweke", {"first": 0.6}, "overlap"),
        ("geweke", {"first": 0.01}, "needs 1000 draws in each chain, but there are 200"),
        ("geweke", {"var_names": "beta"}, "no draws of 'beta', only of x"),
        ("heidelberger_welch", {"alpha": 5}, "alpha must lie"),
        ("raftery_lewis", {}, "would need 3746"),
        ("inefficiency_factor", {"bandwidth": 0.5}, "bandwidth"),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(diagnostics, name)(np.arange(200.0), **options)
