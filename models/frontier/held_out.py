"""The density of each observation given all the others: the frontier's pointwise likelihood."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import njit
from pytensor.graph import Apply

from econzoo.custom_steps.kernels.frontier.inefficiency import prior_of_shift
from econzoo.custom_steps.kernels.frontier.types import own_density
from econzoo.custom_steps.kernels.truncated_normal import log_normal_mass
from econzoo.data.spillovers.pattern import Links
from econzoo.models.frontier.spillover import pattern_of
from econzoo.models.numpy_op import NumpyOp


@njit(cache=True, error_model="numpy")
def _log_integral(linear: float, precision: float, lowest: float, highest: float) -> float:
    """The log of the integral of exp(linear d - precision d^2 / 2) between two ends."""
    if precision > 0.0:
        root, centre = np.sqrt(precision), linear / precision
        mass = log_normal_mass(root * (lowest - centre), root * (highest - centre))
        return mass + 0.5 * (linear * centre + np.log(2.0 * np.pi / precision))
    if linear == 0.0:
        return np.log(highest - lowest)
    peak = linear * (highest if linear > 0.0 else lowest)
    return peak + np.log(-np.expm1(-abs(linear) * (highest - lowest)) / abs(linear))


@njit(cache=True, error_model="numpy")
def _log_gains(
    transposed: Links,
    own: np.ndarray,
    rho: float,
    q: float,
    p: float,
    cell: np.ndarray,
    pull: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """log E exp(pull d - weight d^2 / 2), over the prior of a change d in the cell's u."""
    start, index, value = transposed
    gains = np.empty(cell.size)
    for row in range(cell.size):
        i, t = divmod(cell[row], own.shape[1])
        linear, precision, lowest, highest = prior_of_shift(
            start, index, value, own, i, t, rho, q, p
        )
        gains[row] = _log_integral(linear + pull[row], precision + weight[row], lowest, highest)
        gains[row] -= _log_integral(linear, precision, lowest, highest)
    return gains


class HeldOut(NumpyOp):
    """log p(y_it | the other y, the other u, the parameters).

    The unit's effect is integrated out, and so is u_it when it belongs to this observation alone.
    The residuals are y - x'beta - u, signed as for a cost frontier.
    """

    __props__ = ("half_normal",)

    def __init__(self, half_normal: bool) -> None:
        self.half_normal = half_normal

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [tensors[0].type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        residual, noise, effect_sd, unit, cell, own, mean, rho, *links = inputs
        others = np.bincount(unit)[unit] - 1
        pooling = effect_sd**2 / (noise**2 + others * effect_sd**2)
        surprise = residual - pooling * (np.bincount(unit, residual)[unit] - residual)
        weight = 1 / (noise**2 * (1 + pooling))
        density = 0.5 * (np.log(weight / (2 * np.pi)) - weight * surprise**2)
        alone = np.bincount(cell)[cell] == 1
        density[alone] += _log_gains(
            pattern_of(len(own), *links).transposed,
            np.array(own, dtype=float, order="C"),
            float(rho),
            *own_density(self.half_normal, float(mean)),
            cell[alone].astype(np.int64),
            (weight * surprise)[alone],
            weight[alone],
        )
        outputs[0][0] = density
