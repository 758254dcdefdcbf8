"""The labels of a finite mixture whose weights are integrated out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.tensor.variable import TensorVariable

from econzoo.custom_steps.general.labels import FiniteLabelsOp, LabelMetropolis
from econzoo.custom_steps.hooks.base import register_step
from econzoo.models.distributions.whole import WholeRV


class FiniteLabelsRV(FiniteLabelsOp, WholeRV):
    """Draws the weights, and then each label."""

    name = "econzoo_finite_labels"
    signature = "(),(),()->(n)"
    dtype = "int64"
    _print_name = ("FiniteLabels", "\\operatorname{FiniteLabels}")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> list[Any]:
        return [dist_params[2].squeeze()]

    @classmethod
    def rng_fn(cls, rng: Any, concentration: Any, count: Any, n: Any, size: Any = None) -> Any:
        weights = rng.dirichlet(np.full(int(count), concentration / count))
        return rng.choice(int(count), int(n), p=weights)


class FiniteLabels(Discrete):
    """``n`` labels below ``count``, with Dirichlet(concentration / count) weights.

    As ``count`` grows this tends to the Dirichlet process (Ishwaran and Zarepour 2002).
    """

    rv_op = FiniteLabelsRV()

    @classmethod
    def dist(cls, concentration: Any, count: int, n: int, **kwargs: Any) -> TensorVariable:
        """Return the distribution outside a model."""
        register_step(LabelMetropolis)
        return super().dist([concentration, np.int64(count), np.int64(n)], **kwargs)

    def support_point(rv: Any, size: Any, concentration: Any, count: Any, n: Any) -> Any:
        """Return equal clusters, since an empty one is slow to fill."""
        return pt.arange(n) % count

    def logp(value: Any, concentration: Any, count: Any, n: Any) -> TensorVariable:
        """Return the log probability of the labels."""
        sizes, each = pt.eq(value, pt.arange(count)[:, None]).sum(axis=1), concentration / count
        density = (pt.gammaln(sizes + each) - pt.gammaln(each)).sum()
        density += pt.gammaln(concentration) - pt.gammaln(concentration + n)
        density = pt.where(pt.eq(sizes.sum(), n), density, -np.inf)
        return check_parameters(density, concentration > 0, msg="concentration > 0")
