"""The density of each observation given all the others: the frontier's pointwise likelihood."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply

from econzoo.custom_steps.frontier.kernels.types import own_density
from econzoo.custom_steps.hooks.numpy_op import NumpyOp
from econzoo.custom_steps.kernels.truncated_normal import log_normal_mass
from econzoo.models.frontier.multipliers import find_multipliers
from econzoo.models.frontier.spillover import kept_by_links
from econzoo.numerics.compiling import kernel

_multipliers_of = kept_by_links(find_multipliers)


@kernel(error_model="numpy")
def _log_integral(linear: float, precision: float, lowest: float, highest: float) -> float:
    """The log of the integral of exp(linear d - precision d^2 / 2) between two ends."""
    end = highest if linear > 0.0 else lowest
    slope = linear - precision * end
    # Far in the normal's tail its formula cancels, and the curvature no longer matters.
    in_tail = slope * linear > 0.0 and slope * slope > 1e8 * precision
    if precision > 0.0 and not in_tail:
        root, centre = np.sqrt(precision), linear / precision
        mass = log_normal_mass(root * (lowest - centre), root * (highest - centre))
        return mass + 0.5 * (linear * centre + np.log(2.0 * np.pi / precision))
    if linear == 0.0:
        return np.log(highest - lowest)
    peak = (linear - 0.5 * precision * end) * end
    return peak + np.log(-np.expm1(-abs(slope) * (highest - lowest)) / abs(slope))


@kernel(error_model="numpy")
def _log_gains(
    start: np.ndarray,
    reached: np.ndarray,
    total_change: np.ndarray,
    own_change: np.ndarray,
    own: np.ndarray,
    q: np.ndarray,
    p: np.ndarray,
    pull: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """For each cell, log E of its likelihood after d of its multiplier, given the other cells.

    Adding x to a cell's u multiplies the likelihood by exp(pull x - weight x^2 / 2).
    """
    gains, slots = np.empty(own.shape), own.shape[1]
    linear, precision = np.empty(slots), np.empty(slots)
    lowest, highest = np.empty(slots), np.empty(slots)
    for i in range(own.shape[0]):
        linear[:], precision[:], lowest[:], highest[:], direct = 0.0, 0.0, -np.inf, np.inf, 1.0
        for entry in range(start[i], start[i + 1]):
            j, v, g = reached[entry], total_change[entry], own_change[entry]
            if j == i:
                direct = v
            elif v != 0.0:
                for t in range(slots):
                    linear[t] += v * pull[j, t]
                    precision[t] += v * v * weight[j, t]
            if g != 0.0:
                for t in range(slots):
                    linear[t] -= g * (q[j, t] + p[j, t] * own[j, t])
                    precision[t] += p[j, t] * g * g
                    if g > 0.0:
                        lowest[t] = max(lowest[t], -own[j, t] / g)
                    else:
                        highest[t] = min(highest[t], -own[j, t] / g)
        for t in range(slots):
            b, c = linear[t] + direct * pull[i, t], precision[t] + direct**2 * weight[i, t]
            gains[i, t] = _log_integral(b, c, lowest[t], highest[t])
            gains[i, t] -= _log_integral(linear[t], precision[t], lowest[t], highest[t])
    return gains


class HeldOut(NumpyOp):
    """log p(y_it | the other y, the other e, the parameters, any shocks and lasting inefficiency).

    The effects are integrated out, and so is e_it when it belongs to this observation alone.
    Holding the other u instead would let their e >= 0 give y_it away, and flatter spillovers.
    The residuals are y - x'beta - u, signed as for a cost frontier.
    """

    __props__ = ("family",)

    def __init__(self, family: tuple[float, float]) -> None:
        self.family = family

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [tensors[0].type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        residual, noise, effect_sd, unit, cell, own, mean, rho, *links = inputs
        precision = np.broadcast_to(noise**-2.0, residual.shape)
        pooling = effect_sd**2 / (1 + np.bincount(unit, precision)[unit] * effect_sd**2)
        pull = precision * (residual - pooling * np.bincount(unit, precision * residual)[unit])
        weight = precision * (1 - pooling * precision)
        density = 0.5 * (np.log(weight / (2 * np.pi)) - pull**2 / weight)
        if (alone := np.bincount(cell)[cell] == 1).any():
            together = precision * (1 - pooling * np.bincount(cell, precision)[cell])
            pulls, weights = (
                np.bincount(cell, term, own.size).reshape(own.shape) for term in (pull, together)
            )
            multipliers = _multipliers_of(len(own), *links)
            gains = _log_gains(
                multipliers.start,
                multipliers.reached,
                *multipliers.at(float(rho)),
                np.array(own, dtype=float, order="C"),
                *own_density.py_func(self.family, np.resize(mean, own.shape)),
                pulls,
                weights,
            )
            density[alone] += gains.ravel()[cell[alone]]
        outputs[0][0] = density
