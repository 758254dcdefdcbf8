"""The small dense kernels against NumPy, and their draws against known moments."""

import numpy as np

from econzoo.numerics import linalg
from support.proofs import z_limit

MATRIX = np.array([[2.0, 0.6, -0.4], [0.6, 1.0, 0.3], [-0.4, 0.3, 3.0]])
SHIFT = np.array([1.0, -2.0, 0.5])


def assert_mean(draws, expected):
    error = draws.std(axis=0) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected), z_limit(9) * error)


def test_algebra():
    factor = linalg.cholesky(MATRIX)
    np.testing.assert_allclose(factor, np.linalg.cholesky(MATRIX))
    np.testing.assert_allclose(linalg.inverse_from_cholesky(factor), np.linalg.inv(MATRIX))
    np.testing.assert_allclose(linalg.log_determinant(factor), np.linalg.slogdet(MATRIX)[1])
    assert np.isnan(linalg.log_determinant(linalg.cholesky(-MATRIX)))


def test_normal_from_precision():
    rng, factor = np.random.default_rng(1), linalg.cholesky(MATRIX)
    draws = np.array([linalg.normal_from_precision(rng, factor, SHIFT) for _ in range(10_000)])
    away = draws - np.linalg.solve(MATRIX, SHIFT)
    assert_mean(away, 0)
    assert_mean(away[:, :, None] * away[:, None, :], np.linalg.inv(MATRIX))


def test_inverse_wishart():
    rng = np.random.default_rng(1)
    draws = np.array([linalg.inverse_wishart(rng, 4.5, MATRIX) for _ in range(10_000)])
    assert_mean(np.linalg.inv(draws), 4.5 * np.linalg.inv(MATRIX))
