"""The normal density and tail without calls to the C library, so that loops are vectorised.

Both keep a relative error near 1e-11 for 21 standard deviations, and are zero beyond: products of
smaller numbers would underflow, which stalls the processor.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from econzoo.numerics.compiling import kernel

_inlined = kernel(error_model="numpy", _nrt=False, forceinline=True, fastmath={"contract", "nnan"})

_LOG_2, _FARTHEST = math.log(2.0), 21.0**2
# Adding this rounds a small number to a whole one, which then fills the float's last bits.
_ROUNDER = 1.5 * 2.0**52


def interpolate(function: Callable, degree: int) -> tuple[float, ...]:
    """Coefficients, highest first, of a polynomial that follows ``function`` on [-1, 1]."""
    return tuple(Chebyshev.interpolate(function, degree).convert(kind=Polynomial).coef[::-1])


def _scaled_tail(u: np.ndarray) -> np.ndarray:
    z = 4 * (1 + u) / (1 - u)
    return 0.5 * erfcx(z / math.sqrt(2)) * (z + 4)


_POWER = interpolate(lambda u: 2 ** (u / 2), 9)
# (z + 4) times the tail over exp(-z^2 / 2), in u = (z - 4) / (z + 4).
_TAIL = interpolate(_scaled_tail, 17)


@intrinsic
def _two_to(_: Any, rounded: Any) -> Any:
    """2 to the whole number in the last bits of ``rounded``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = context.get_value_type(types.int64)
        bits = builder.add(builder.bitcast(arguments[0], whole), whole(1023))
        return builder.bitcast(builder.shl(bits, whole(52)), arguments[0].type)

    return types.float64(types.float64), generate


@_inlined
def bell(square: float) -> float:
    """exp(-square / 2), for a square of zero or more."""
    power = min(square, _FARTHEST) * (-0.5 / _LOG_2)
    rounded = power + _ROUNDER
    u, c = 2.0 * (power - (rounded - _ROUNDER)), _POWER
    uu = u * u
    even = (((c[1] * uu + c[3]) * uu + c[5]) * uu + c[7]) * uu + c[9]
    odd = (((c[0] * uu + c[2]) * uu + c[4]) * uu + c[6]) * uu + c[8]
    return (even + u * odd) * _two_to(rounded) if square < _FARTHEST else 0.0


@_inlined
def cdf_and_bell(z: float) -> tuple[float, float]:
    """Phi(z), and exp(-z^2 / 2)."""
    per, height, c = 1.0 / (abs(z) + 4.0), bell(z * z), _TAIL
    u = 1.0 - 8.0 * per
    uu = u * u
    even = (((c[1] * uu + c[3]) * uu + c[5]) * uu + c[7]) * uu + c[9]
    odd = (((c[0] * uu + c[2]) * uu + c[4]) * uu + c[6]) * uu + c[8]
    even = (((even * uu + c[11]) * uu + c[13]) * uu + c[15]) * uu + c[17]
    odd = (((odd * uu + c[10]) * uu + c[12]) * uu + c[14]) * uu + c[16]
    tail = (even + u * odd) * per * height
    return (tail if z < 0.0 else 1.0 - tail), height
