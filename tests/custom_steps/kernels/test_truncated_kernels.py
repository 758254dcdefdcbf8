import numpy as np
import pytest
from scipy import integrate, stats

from econzoo.custom_steps.kernels.truncated_normal import (
    constrained_normal_sweep,
    log_normal_mass,
    truncated_exponential,
    truncated_normal,
)

INF = np.inf
ALARM = 1e-5
INTERVALS = [
    (-INF, INF), (0.0, INF), (-0.3, INF), (-INF, -2.0), (-0.5, 1.2), (-1.0, 3.0), (0.2, 0.9),
    (1.0, 2.5), (40.0, INF), (-45.0, -44.9), (40.0, 40.01), (19.9, 20.1), (300.0, INF),
]  # fmt: skip


@pytest.mark.parametrize(("a", "b"), INTERVALS)
def test_truncated_normal_follows_its_distribution(a, b):
    rng = np.random.default_rng(0)
    x = [truncated_normal(rng, 3.0, 2.0, 3 + 2 * a, 3 + 2 * b) for _ in range(10_000)]
    assert stats.kstest(x, stats.truncnorm(a, b, 3.0, 2.0).cdf).pvalue > ALARM


@pytest.mark.parametrize("mean", [-1e6, 0.0, 50.0])
def test_a_very_narrow_interval_is_uniform(mean):
    rng = np.random.default_rng(0)
    x = [truncated_normal(rng, mean, 1.0, -1e-14, 1e-14) for _ in range(5_000)]
    assert stats.kstest(x, stats.uniform(-1e-14, 2e-14).cdf).pvalue > ALARM


def test_a_bound_a_billion_sd_out_keeps_its_precision():
    rng = np.random.default_rng(0)
    x = [truncated_normal(rng, -1e9, 1.0, 0.0, INF) for _ in range(5_000)]
    assert stats.kstest(x, stats.expon(scale=1e-9).cdf).pvalue > ALARM


@pytest.mark.parametrize(
    "arguments",
    [
        (np.nan, 1.0, 0.0, 1.0),
        (0.0, np.nan, 0.0, 1.0),
        (0.0, -1.0, 0.0, 1.0),
        (0.0, 1.0, np.nan, 1.0),
        (0.0, 1.0, 2.0, 1.0),
        (0.0, 1.0, INF, INF),
        (0.0, 1.0, INF, 0.0),
    ],
)
def test_bad_arguments_give_nan_and_never_hang(arguments):
    assert np.isnan(truncated_normal(np.random.default_rng(0), *arguments))


def test_bounds_crossed_by_rounding_give_the_point():
    x = truncated_normal(np.random.default_rng(0), 0.0, 1.0, 0.1 + 0.2, 0.3)
    assert x == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("rate", "lower", "upper", "cdf"),
    [
        (2.0, 1.0, 2.0, stats.truncexpon(2.0, 1.0, 0.5).cdf),
        (2.0, 1.0, INF, stats.expon(1.0, 0.5).cdf),
        (-2.0, -INF, 1.0, lambda x: np.exp(2 * (x - 1))),
        (-900.0, 0.0, 1.0, lambda x: np.exp(900 * (x - 1))),
        (0.0, -1.0, 3.0, stats.uniform(-1.0, 4.0).cdf),
        (1e-13, -1.0, 3.0, stats.uniform(-1.0, 4.0).cdf),
    ],
)
def test_truncated_exponential_follows_its_distribution(rate, lower, upper, cdf):
    rng = np.random.default_rng(0)
    x = [truncated_exponential(rng, rate, lower, upper) for _ in range(5_000)]
    assert stats.kstest(x, cdf).pvalue > ALARM


@pytest.mark.parametrize("arguments", [(0.0, 0.0, INF), (-1.0, 0.0, INF), (1.0, 2.0, 1.0)])
def test_an_improper_exponential_gives_nan(arguments):
    assert np.isnan(truncated_exponential(np.random.default_rng(0), *arguments))


@pytest.mark.parametrize(("a", "b"), [*INTERVALS, (5.0, 5.0 + 1e-12), (-1e-9, 1e-9), (25, 25.001)])
def test_log_normal_mass_matches_quadrature(a, b):
    peak = np.clip(0.0, a, b)
    reach = 40 / max(abs(peak), 4)
    area, _ = integrate.quad(
        lambda t: np.exp(-t * (peak + t / 2)), max(a - peak, -reach), min(b - peak, reach)
    )
    expected = np.log(area) + stats.norm.logpdf(peak)
    assert log_normal_mass(float(a), float(b)) == pytest.approx(expected, abs=1e-9)
    assert log_normal_mass(float(b), float(a)) == -INF


def test_the_sweep_leaves_the_constrained_normal_invariant():
    rng = np.random.default_rng(0)
    mean = np.array([0.5, -0.2, 1.0])
    covariance = np.array([[1.0, 0.8, -0.3], [0.8, 2.0, 0.1], [-0.3, 0.1, 0.7]])
    A = np.array([[1.0, 1.0, 0.0], [0.0, -1.0, 2.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
    lower, upper = np.array([0.0, -INF, -1.0, -1.0]), np.array([2.0, 2.0, INF, 1.0])
    draws = rng.multivariate_normal(mean, covariance, 100_000)
    draws = draws[((draws @ A.T >= lower) & (draws @ A.T <= upper)).all(axis=1)]
    moved, reference = draws[:5_000].copy(), draws[5_000:]
    chol = np.linalg.cholesky(np.linalg.inv(covariance))
    for x in moved:
        for _ in range(3):
            constrained_normal_sweep(rng, x, mean, chol, A, lower, upper)
    assert (moved != draws[:5_000]).all()
    for weights in [*np.eye(3), *A[:2]]:
        assert stats.ks_2samp(moved @ weights, reference @ weights).pvalue > ALARM
