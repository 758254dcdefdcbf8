"""The distribution of censored budget shares under the EASI demand system."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.logprob.abstract import _logprob
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from econzoo.custom_steps.general.mixture_graph import MixtureOp
from econzoo.custom_steps.hooks.deferred import deferred
from econzoo.custom_steps.hooks.pointwise import pointwise
from econzoo.custom_steps.kernels.mixture.components import BaseMeasure
from econzoo.models.distributions.normal_mixture import draw_points, mixture_terms
from econzoo.models.distributions.whole import WholeRV
from econzoo.models.easi_demand.held_out import HeldOut
from econzoo.models.easi_demand.solve import System

# PyMC needs a distribution for the shortfalls to draw them; the shares' density divides it out.
SHORTFALL_RATE = 10.0

_other_zeros = CheckAndRaise(
    ValueError, "These shares are not those for which the model was built: call models.easi again."
)


class Parameters(NamedTuple):
    """The parameters, in the order of the Op; ``b`` to ``prices`` make a ``System``.

    Errors have coordinates along ``basis``, and ``inverse`` finds them. With instruments,
    ``controls`` are the first stage's errors, worked out from the Stone index ``stone``.
    ``other_terms`` belong to the joint density but not to the shares, such as expenditure's own.
    """

    labels: Any
    components: Any
    b: Any
    level: Any
    slope: Any
    numerator: Any
    denominator: Any
    prices: Any
    shortfall: Any
    basis: Any
    inverse: Any
    kappa: Any
    nu: Any
    scale: Any
    concentration: Any
    controls: Any
    loadings: Any
    stone: Any
    other_terms: Any

    @property
    def system(self) -> System:
        """The households without their errors."""
        return System(*self[2:8])

    @property
    def base(self) -> BaseMeasure:
        """The base measure of the errors."""
        return BaseMeasure(0.0, self.kappa, self.nu, self.scale)


def first_stage_terms(controls: Any) -> TensorVariable:
    """Each household's log density in a first stage whose errors are standard normal."""
    return -0.5 * (controls**2 + np.log(2 * np.pi)).sum(axis=1)


def place_shortfalls(value: Any, given: Any, instrumented: bool) -> TensorVariable:
    """The shortfalls in place of the zeros, row by row."""
    unbought = pt.eq(value, 0.0).ravel()
    matches = [pt.eq(unbought.sum(), given.shortfall.shape[0])]
    if instrumented:
        matches.append(pt.all(pt.abs((given.prices * value).sum(axis=1) - given.stone) < 1e-9))
    padded = _other_zeros(pt.concatenate([np.zeros(1), given.shortfall]), *matches)
    return padded[pt.cumsum(unbought.astype("int64")) * unbought].reshape(value.shape)


def censoring_terms(
    value: Any, shortfalls: Any, given: Any, instrumented: bool
) -> tuple[Any, Any, Any]:
    """What the density has besides that of the errors.

    Returns the terms that the shortfalls enter, the tilt, and the terms that they do not.
    """
    bought, shortfall = value > 0, shortfalls.sum(axis=1)
    stretch, count = 1.0 + shortfall, bought.sum(axis=1)
    common = -pt.log(pt.abs(pt.linalg.det(given.basis[:-1])))
    if instrumented:
        tilt = pt.zeros_like(given.denominator)
        common += first_stage_terms(given.controls)
    else:
        gaps = (given.prices - (given.prices * value).sum(axis=1, keepdims=True)) * bought
        gradient = given.system.gradient(given.system.utility(value))
        tilt = (gaps * gradient).sum(axis=-1) / given.denominator
    joint = (count - 2) * pt.log(stretch) + pt.log(stretch + tilt)
    joint -= (value.shape[1] - count) * np.log(SHORTFALL_RATE) - SHORTFALL_RATE * shortfall
    inside = (given.denominator > 0) & (stretch + tilt > 0) & (value >= 0).all(axis=1)
    inside &= pt.abs(value.sum(axis=1) - 1.0) < 1e-6
    return pt.where(inside, joint, -np.inf), tilt, common


class BudgetSharesRV(MixtureOp, WholeRV):
    """Draws errors, and solves the system for the shares."""

    name = "econzoo_budget_shares"
    signature = (
        "(n),(k,e,d),(r,j),(n,j),(n,j),(n),(n),(n,j),(z),(j,d),(d,j),(),(),(d,d),(),"
        "(m,q),(q,d),(m),(o)->(n,j)"
    )
    dtype = "float64"
    _print_name = ("BudgetShares", "\\operatorname{BudgetShares}")
    instrumented = False

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> list[Any]:
        return list(Parameters(*dist_params).prices.shape[-2:])

    @classmethod
    def rng_fn(cls, rng: Any, *arguments: Any) -> np.ndarray:
        given = Parameters(*arguments[:-1])
        errors = draw_points(rng, given.labels, given.components, given.base)
        if cls.instrumented:
            errors += rng.standard_normal(given.controls.shape) @ given.loadings
        return given.system._replace(level=given.level + errors @ given.basis.T).solve()[0]

    def gaps(self, latent: Any, value: Any, given: Parameters) -> TensorVariable:
        """The errors that would lead to these latent shares."""
        errors = (latent - given.system.latent(given.system.utility(value))) @ given.inverse.T
        return errors - given.controls @ given.loadings if self.instrumented else errors

    def errors(self, value: Any, *parameters: Any) -> TensorVariable:
        given = Parameters(*parameters)
        shortfalls = place_shortfalls(value, given, self.instrumented)
        latent = value * (1.0 + shortfalls.sum(axis=1, keepdims=True)) - shortfalls
        return self.gaps(latent, value, given)

    def other_parameters(self, *parameters: Any) -> list[Any]:
        # b[0] sums up the clusters for the user, and the density does not read it.
        return list(parameters[3:])

    def density_parameters(self, *parameters: Any) -> list[Any]:
        return list(Parameters(*parameters)._replace(concentration=pt.constant(0.0)))


class InstrumentedSharesRV(BudgetSharesRV):
    """The same draws; its density has the first stage in place of the Jacobian of y."""

    name = "econzoo_instrumented_shares"
    instrumented = True


class BudgetShares(Continuous):
    """Budget shares, one row per household, given :class:`Parameters`.

    The density is that of the errors times the Jacobian s^(k-1) (1 + tilt / s), where k goods
    are bought, s is 1 plus the shortfalls, and tilt is the sum over those goods of
    (p_j - p'w) g_j / (1 - p'Bp/2). It is zero where the cost function does not rise with y.
    """

    rv_op: WholeRV = BudgetSharesRV()

    @classmethod
    def dist(cls, parameters: tuple[Any, ...], **kwargs: Any) -> TensorVariable:
        """Return the distribution outside a model."""
        return super().dist([pt.as_tensor_variable(value) for value in parameters], **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> TensorVariable:
        """Return equal shares."""
        prices = parameters[Parameters._fields.index("prices")]
        return pt.ones_like(prices) / prices.shape[1]


class InstrumentedShares(BudgetShares):
    """Budget shares under the paper's working likelihood."""

    rv_op = InstrumentedSharesRV()


@_logprob.register(BudgetSharesRV)
def _shares_logp(
    op: BudgetSharesRV, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any
) -> Any:
    return deferred(partial(_terms, op), *values, *inputs, ndim=1)


def _terms(op: BudgetSharesRV, value: Any, *inputs: Any) -> TensorVariable:
    given = Parameters(*inputs)
    shortfalls = place_shortfalls(value, given, op.instrumented)
    joint, tilt, common = censoring_terms(value, shortfalls, given, op.instrumented)
    joint += mixture_terms(op.errors(value, *inputs), given.labels, given.components, given.base)
    tastes = (given.labels, given.components, given.concentration, *given.base[1:])
    held_out = HeldOut()(value, op.gaps(value, value, given), tilt, given.inverse, *tastes)
    return pointwise(joint + common + given.other_terms, held_out + common)
