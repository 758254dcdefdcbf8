import numpy as np
import pymc as pm
import pytest
from scipy import stats

from econzoo.models.distributions.inverse_wishart import CovarianceTransform, InverseWishart

SCALE = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
FAST = "FAST_COMPILE"


@pytest.mark.parametrize("order", [1, 3])
def test_density_is_scipys(order):
    scale = SCALE[:order, :order]
    reference = stats.invwishart(6.5, scale)
    values = reference.rvs(4, random_state=0).reshape(4, order, order)
    ours = pm.logp(InverseWishart.dist(6.5, scale), values).eval(mode=FAST)
    np.testing.assert_allclose(ours, [reference.logpdf(value) for value in values])


def test_indefinite_matrix_has_no_density():
    value = np.diag([1.0, -1.0, 1.0])
    assert pm.logp(InverseWishart.dist(5, SCALE), value).eval(mode=FAST) == -np.inf


def test_draws_follow_the_distribution():
    draws = pm.draw(InverseWishart.dist(7, SCALE, size=3000), random_seed=0, mode=FAST)
    # For any a, a'Sa / a'Xa is chi-squared with nu - p + 1 degrees of freedom.
    for a in [*np.eye(3), np.array([1.0, -2.0, 0.5])]:
        assert stats.kstest(a @ SCALE @ a / (draws @ a @ a), stats.chi2(5).cdf).pvalue > 1e-6


def test_transform_inverts_and_has_the_right_jacobian():
    transform = CovarianceTransform(3)
    free = transform.forward_numpy(SCALE)
    np.testing.assert_allclose(transform.backward_numpy(free), SCALE)
    np.testing.assert_allclose(transform.forward(SCALE).eval(mode=FAST), free)
    np.testing.assert_allclose(transform.backward(free).eval(mode=FAST), SCALE)
    steps = 1e-6 * np.eye(6)
    change = transform.backward_numpy(free + steps) - transform.backward_numpy(free - steps)
    jacobian = change[:, *np.tril_indices(3)] / 2e-6
    ours = transform.log_jac_det(free).eval(mode=FAST)
    assert ours == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)


def test_dims_and_interventions():
    with pm.Model(coords={"group": range(2), "a": range(3), "b": range(3)}) as model:
        nu = pm.Data("nu", 6.0)
        InverseWishart("cov", nu=nu, scale=pm.Data("scale", SCALE), dims=("group", "a", "b"))
    edited = pm.do(model, {"nu": 9.0})
    point = edited.initial_point()
    assert point["cov_covariance__"].shape == (2, 6)
    value = CovarianceTransform(3).backward_numpy(point["cov_covariance__"][0])
    logp = edited.compile_logp(jacobian=False, mode=FAST)(point)
    assert logp == pytest.approx(2 * stats.invwishart(9, SCALE).logpdf(value))


@pytest.mark.parametrize(
    ("nu", "scale", "message"),
    [(2, SCALE, "exceed 2"), (5, -SCALE, "positive definite"), (5, np.ones(3), "square")],
)
def test_bad_parameters(nu, scale, message):
    with pytest.raises(ValueError, match=message):
        InverseWishart.dist(nu, scale)
