import numpy as np
import pytest
from scipy import sparse, spatial

from econzoo.data.weights import row_standardise
from econzoo.numerics.log_determinant import spectral_rule

SIZE = 200


def _nearest(symmetric):
    points = np.random.default_rng(0).random((SIZE, 2))
    near = spatial.KDTree(points).query(points, 5)[1][:, 1:]
    links = np.repeat(np.arange(SIZE), 4), near.ravel()
    matrix = sparse.csr_array((np.ones(4 * SIZE), links), shape=(SIZE, SIZE))
    return row_standardise(matrix + matrix.T if symmetric else matrix)


@pytest.mark.parametrize("dense_limit", [SIZE, 0], ids=["eigenvalues", "sparse factors"])
@pytest.mark.parametrize("complex_too", [False, True])
@pytest.mark.parametrize("symmetric", [True, False])
def test_the_stated_error_holds(symmetric, complex_too, dense_limit):
    weights = _nearest(symmetric)
    rule = spectral_rule(weights, complex_too=complex_too, dense_limit=dense_limit)
    assert rule.real == symmetric
    assert rule.nodes.size < SIZE
    assert rule.error < (1e-6 if dense_limit else 0.01)

    points = np.r_[np.linspace(0.999 * rule.lower, 0.999, 12), [0.3 + 0.6j, -0.5j] * complex_too]
    filters = np.eye(SIZE) - points[:, None, None] * weights.toarray()
    # The stated error is the largest at some points, not a bound: allow it to double.
    allowed = 2 * rule.error + 1e-9
    np.testing.assert_allclose(
        rule.log_determinant(points), np.linalg.slogdet(filters)[1], 0, allowed
    )
    ours = rule.counts @ (1 / (1 - 0.9 * rule.nodes)).real
    assert ours == pytest.approx(np.linalg.inv(np.eye(SIZE) - 0.9 * weights).trace(), rel=1e-5)


def test_a_ring_beyond_the_dense_limit_matches_its_known_eigenvalues():
    size = 3000
    ring = sparse.diags_array([0.5] * 4, offsets=[1, -1, size - 1, 1 - size], shape=(size, size))
    rule = spectral_rule(sparse.csr_array(ring))
    points = np.linspace(-0.99, 0.99, 21)
    exact = np.log1p(-points[:, None] * np.cos(2 * np.pi * np.arange(size) / size)).sum(axis=1)
    assert rule.error < 1e-3
    np.testing.assert_allclose(rule.log_determinant(points), exact, 0, 2 * rule.error)
