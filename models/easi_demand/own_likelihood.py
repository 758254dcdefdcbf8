"""The distribution of censored budget shares when each cluster has its own cost function."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.tensor.variable import TensorVariable

from econzoo.custom_steps.easi.kernels.spread import draw_widths, scale_errors, standardise_errors
from econzoo.custom_steps.easi.problem import LEAST_DENOMINATOR
from econzoo.custom_steps.general.labels import ClusterTermsOp
from econzoo.custom_steps.hooks.deferred import deferred
from econzoo.custom_steps.hooks.pointwise import pointwise
from econzoo.models.distributions.whole import WholeRV
from econzoo.models.easi_demand.held_out import OwnHeldOut
from econzoo.models.easi_demand.likelihood import BudgetShares, censoring_terms, place_shortfalls
from econzoo.models.easi_demand.solve import System


class OwnParameters(NamedTuple):
    """The parameters, in the order of the Op. Most are those of ``likelihood.Parameters``.

    ``b`` to ``denominator``, ``covariances``, ``scales`` and ``loadings`` have a first axis of
    clusters, and ``level`` holds the intercept. ``scales`` and ``typical`` are D and w of the
    errors' spread. An ``odd_share`` of households have errors ``odd_scale`` times as wide.
    """

    labels: Any
    covariances: Any
    b: Any
    level: Any
    slope: Any
    numerator: Any
    denominator: Any
    prices: Any
    shortfall: Any
    basis: Any
    inverse: Any
    scales: Any
    typical: Any
    odd_share: Any
    odd_scale: Any
    concentration: Any
    controls: Any
    loadings: Any
    stone: Any
    other_terms: Any

    @property
    def system(self) -> System:
        """Every household in every cluster, without its error."""
        return System(*self[2:8])


class OwnSharesRV(ClusterTermsOp, WholeRV):
    """Draws errors, and solves each cluster's system for its members' shares."""

    name = "econzoo_own_budget_shares"
    signature = (
        "(n),(k,d,d),(k,r,j),(k,n,j),(k,n,j),(k,n),(k,n),(n,j),(z),(j,d),(d,j),(k,n,j),(j),(),"
        "(),(),(m,q),(k,q,d),(m),(o)->(n,j)"
    )
    dtype = "float64"
    _print_name = ("BudgetShares", "\\operatorname{BudgetShares}")
    instrumented = False

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> list[Any]:
        return list(OwnParameters(*dist_params).prices.shape[-2:])

    @classmethod
    def rng_fn(cls, rng: Any, *arguments: Any) -> np.ndarray:
        given = OwnParameters(*arguments[:-1])
        shares = np.empty(given.prices.shape)
        for k, root in enumerate(np.linalg.cholesky(given.covariances)):
            rows = np.flatnonzero(given.labels == k)
            errors = rng.standard_normal((rows.size, len(root))) @ (given.basis @ root).T
            errors *= draw_widths(rng, given.odd_share, given.odd_scale, rows.size)[:, None]
            tastes = scale_errors(errors, given.scales[k, rows], given.typical)
            if cls.instrumented:
                controls = rng.standard_normal((rows.size, given.controls.shape[1]))
                tastes += controls @ given.loadings[k] @ given.basis.T
            own = System._make([given.b[k], *(a[k, rows] for a in given[3:7]), given.prices[rows]])
            shares[rows] = own._replace(level=own.level + tastes).solve()[0]
        return shares

    def errors(self, latent: Any, value: Any, given: OwnParameters) -> TensorVariable:
        """The standard errors that would lead to these latent shares, in each cluster."""
        gaps = latent - given.system.latent(given.system.utility(value))
        if self.instrumented:
            gaps -= given.controls @ given.loadings @ given.basis.T
        return standardise_errors(gaps, given.scales, given.typical) @ given.inverse.T

    def terms(self, value: Any, given: OwnParameters) -> tuple[Any, Any, Any]:
        """By cluster and household, the log density and the tilt; and the density's common part."""
        shortfalls = place_shortfalls(value, given, self.instrumented)
        latent = value * (1.0 + shortfalls.sum(axis=1, keepdims=True)) - shortfalls
        joint, tilt, common = censoring_terms(value, shortfalls, given, self.instrumented)
        joint += pt.log((given.scales * given.typical).sum(axis=2)) - pt.log(given.scales).sum(
            axis=2
        )
        factors = pt.linalg.cholesky(given.covariances)
        errors = self.errors(latent, value, given).mT
        white = pt.linalg.solve_triangular(factors, errors, lower=True, check_finite=False)
        joint -= pt.log(pt.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)[:, None]
        squares, width = (white**2).sum(axis=1), given.basis.shape[1]
        usual = pt.log1p(-given.odd_share) - 0.5 * squares
        odd = pt.log(given.odd_share / given.odd_scale**width) - 0.5 * squares / given.odd_scale**2
        joint += pt.maximum(usual, odd) + pt.softplus(-pt.abs(usual - odd))
        joint, inside = (
            joint - 0.5 * width * np.log(2 * np.pi),
            given.denominator > LEAST_DENOMINATOR,
        )
        return pt.where(inside, joint, -np.inf), pt.where(inside, tilt, -np.inf), common

    def cluster_terms(self, value: Any, *parameters: Any) -> TensorVariable:
        return self.terms(value, OwnParameters(*parameters))[0]


class InstrumentedOwnSharesRV(OwnSharesRV):
    """The same draws; its density has the paper's first stage in place of the Jacobian of y."""

    name = "econzoo_instrumented_own_shares"
    instrumented = True


class OwnShares(BudgetShares):
    """Budget shares, one row per household, given :class:`OwnParameters`.

    The density is that of ``BudgetShares`` in the household's cluster, over the determinant of
    the map that spreads its errors.
    """

    rv_op = OwnSharesRV()


class InstrumentedOwnShares(OwnShares):
    """The same under the paper's working likelihood."""

    rv_op = InstrumentedOwnSharesRV()


@_logprob.register(OwnSharesRV)
def _shares_logp(op: OwnSharesRV, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    return deferred(partial(_terms, op), *values, *inputs, ndim=1)


def _terms(op: OwnSharesRV, value: Any, *inputs: Any) -> TensorVariable:
    given = OwnParameters(*inputs)
    each, tilt, common = op.terms(value, given)
    own = pt.eq(given.labels, pt.arange(each.shape[0])[:, None])
    joint = pt.where(own, each, 0.0).sum(axis=0) + common + given.other_terms
    held_out = OwnHeldOut()(
        *(value, op.errors(value, value, given), tilt),
        *(given.inverse, given.scales, given.typical, given.odd_share, given.odd_scale),
        *(given.labels, given.covariances, given.concentration),
    )
    return pointwise(joint, held_out + common)
