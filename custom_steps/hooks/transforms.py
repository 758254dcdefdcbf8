"""PyMC's transforms in NumPy, so that a step crosses them without calling a compiled graph."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from scipy.special import expit

# A draw that rounds onto its bound is stored just inside it.
_TINY = 1e-300


class Bounds:
    """The map between an interval and the real line, as PyMC defines it."""

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.lower, self.upper = np.asarray(lower, float), np.asarray(upper, float)
        self._below, self._above = np.isfinite(self.lower), np.isfinite(self.upper)
        self._sides = (bool(self._below.any()), bool(self._above.any()))
        self._mixed = self._sides != (bool(self._below.all()), bool(self._above.all()))

    def forward_numpy(self, value: Any) -> np.ndarray:
        """From the variable's own scale to the real line."""
        below, above = self._sides
        if not (below or above):
            return np.array(value, dtype=float)
        low = np.log(np.maximum(value - self.lower, _TINY)) if below else 0.0
        high = np.log(np.maximum(self.upper - value, _TINY)) if above else 0.0
        if not self._mixed:
            return np.asarray(low - high if below and above else low if below else high)
        both = np.where(self._below, low, 0.0) - np.where(self._above, high, 0.0)
        return np.where(self._below, both, np.where(self._above, high, value))

    def backward_numpy(self, value: Any) -> np.ndarray:
        """From the real line to the variable's own scale."""
        with np.errstate(invalid="ignore", over="ignore"):
            between = self.lower + (self.upper - self.lower) * expit(value)
            one_sided = np.where(
                self._below, self.lower + np.exp(value), self.upper - np.exp(value)
            )
        bounded = np.where(self._below & self._above, between, one_sided)
        return np.where(self._below | self._above, bounded, value)


def _constant(bound: Any) -> np.ndarray:
    bound = pt.as_tensor_variable(bound)
    return bound.data if hasattr(bound, "data") else bound.eval(mode="FAST_COMPILE")


def numpy_transform(model: pm.Model, variable: Any) -> Any:
    """An object with ``forward_numpy`` and ``backward_numpy``, or None if there is no transform.

    An interval's bounds must not depend on other free variables.
    """
    transform = model.rvs_to_transforms.get(variable)
    if transform is None or hasattr(transform, "forward_numpy"):
        return transform
    if isinstance(transform, LogTransform):
        return Bounds(lower=0.0)
    if isinstance(transform, LogOddsTransform):
        return Bounds(0.0, 1.0)
    if isinstance(transform, IntervalTransform):
        lower, upper, *_ = transform.get_a_and_b(variable.owner.inputs)
        return Bounds(_constant(lower), _constant(upper))
    raise NotImplementedError(
        f"The transform of {variable.name!r} needs forward_numpy and backward_numpy methods."
    )
