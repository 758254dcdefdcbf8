"""The quantile function of a normal truncated at zero, from a table.

If z is standard normal, then w = t - Phi^-1(Phi(t) Phi(-z)) is N(t, 1) truncated to w > 0. We write

    w = m exp(8 asinh(s F)),   m = (t + sqrt(t^2 + 4)) / 2,   s = 1 / (1 + m),

which leaves F smooth and bounded in tau = t / (3 + sqrt(t^2 + 4)), and take for F a quadratic
B-spline in tau and z, continued in z by straight lines. The table's error affects mixing only: the
spline rises in z, and its own inverse and derivatives are used. Unlike exp(s F), that form
takes only a square root, which the compiler can vectorise.
"""

import math

import numpy as np
from scipy import special

from econzoo.numerics.compiling import kernel

# The force jumps between cells of z, and coarser ones would add noise to a trajectory's energy.
_TAU_CELLS, _Z_CELLS, _Z_END = 64, 512, 6.0
_PER_Z = _Z_CELLS / (2 * _Z_END)


def _tabulate() -> np.ndarray:
    tau = np.clip((2 * np.arange(_TAU_CELLS + 2) - 1) / _TAU_CELLS - 1, -0.99, 0.99)[:, None]
    t = tau * (3 + np.sqrt(4 + 5 * tau**2)) / (1 - tau**2)
    log_tail = special.log_ndtr(_Z_END - (np.arange(_Z_CELLS + 2) - 0.5) / _PER_Z)
    w = t - special.ndtri_exp(special.log_ndtr(t) + log_tail)
    # That cancels near zero, where w is the tail's log over the density at zero.
    near = -log_tail * np.sqrt(np.pi / 2) * special.erfcx(-np.minimum(t, 20) / np.sqrt(2))
    w, m = np.where(near * (1 + abs(t)) < 1e-3, near, w), (t + np.sqrt(t * t + 4)) / 2
    return (1 + m) * np.sinh(np.log(w / m) / 8)


_TABLE = _tabulate()


@kernel(error_model="numpy", forceinline=True)
def _locate(place: float, cells: int) -> tuple[int, float]:
    """A cell, and the way through it. Even a NaN stays within the table."""
    place = min(place, cells - 1e-9) if place > 0.0 else 0.0
    cell = np.uint32(place)
    return np.uint64(cell), place - cell  # type: ignore[return-value]


@kernel(error_model="numpy", forceinline=True)
def _spline(a: float, b: float, c: float, u: float) -> tuple[float, float, float]:
    """The value and two derivatives of the piece with these coefficients."""
    bend = a - 2.0 * b + c
    return 0.5 * (a + b) + u * (b - a + 0.5 * u * bend), b - a + u * bend, bend


@kernel(error_model="numpy", forceinline=True)
def _along_tau(i: int, u: float, j: int) -> tuple[float, float, float]:
    one = np.uint64(1)
    return _spline(_TABLE[i, j], _TABLE[i + one, j], _TABLE[i + one + one, j], u)


@kernel(error_model="numpy", forceinline=True)
def _centre(t: float) -> tuple[float, float, float, float, float]:
    """m, s and the place in the table; then the derivatives in t of log m and of that place."""
    root = math.sqrt(t * t + 4.0)
    m = 0.5 * (root + abs(t))
    m = m if t > 0.0 else 1.0 / m
    per_root, inverse = 1.0 / root, 1.0 / (3.0 + root)
    speed = 0.5 * _TAU_CELLS * inverse * (1.0 - t * t * per_root * inverse)
    return m, 1.0 / (1.0 + m), 0.5 * _TAU_CELLS * (1.0 + t * inverse), per_root, speed


@kernel(error_model="numpy", forceinline=True, fastmath={"contract"})
def value_of(z: float, t: float) -> tuple[float, float, float, float, float]:
    """w, its derivatives in t and in z, and those of log(dw/dz) in t and in z."""
    m, s, place, m_slope, speed = _centre(t)
    (i, u), across = _locate(place, _TAU_CELLS), (z + _Z_END) * _PER_Z
    (j, v), one = _locate(across, _Z_CELLS), np.uint64(1)
    a, b, c = _along_tau(i, u, j), _along_tau(i, u, j + one), _along_tau(i, u, j + one + one)
    f, f_z, f_zz = _spline(a[0], b[0], c[0], v)
    f_t, f_tz, _ = _spline(a[1], b[1], c[1], v)
    beyond = across - j - v
    f, f_t = f + beyond * f_z, f_t + beyond * f_tz
    f_zz = f_zz if abs(beyond) < 1e-8 else 0.0
    x, s_slope = s * f, -m * s * m_slope  # the second is that of log s
    root = math.sqrt(1.0 + x * x)
    w, per_root, per_slope = m * (root + x) ** 8, 1.0 / root, 1.0 / f_z
    x_t, x_z = x * s_slope + s * f_t * speed, s * f_z * _PER_Z
    # log(dw/dz) is log m + 8 asinh(x) - log(root) + log(x_z), and a constant.
    by_x = (8.0 - x * per_root) * per_root
    jacobian_t = m_slope + by_x * x_t + s_slope + f_tz * speed * per_slope
    jacobian_z = by_x * x_z + f_zz * _PER_Z * per_slope
    return w, w * (m_slope + 8.0 * per_root * x_t), w * 8.0 * per_root * x_z, jacobian_t, jacobian_z


@kernel(error_model="numpy", forceinline=True, fastmath={"contract"})
def score_of(w: float, t: float) -> float:
    """z for a value w."""
    m, s, place, _, _ = _centre(t)
    eighth = math.sqrt(math.sqrt(math.sqrt(w / m)))
    (i, u), f, one = _locate(place, _TAU_CELLS), 0.5 * (eighth - 1.0 / eighth) / s, np.uint64(1)
    j, step = np.uint64(0), np.uint64(_Z_CELLS // 2)
    while step:
        edge = _along_tau(i, u, j + step)[0] + _along_tau(i, u, j + step + one)[0]
        j, step = j + step * np.uint64(edge <= 2.0 * f), step >> one
    a, b, c = _along_tau(i, u, j)[0], _along_tau(i, u, j + one)[0], _along_tau(i, u, j + one + one)
    first, slope, bend = _spline(a, b, c[0], 0.0)
    inside = min(max(f - first, 0.0), slope + 0.5 * bend)
    final = math.sqrt(slope * slope + 2.0 * bend * inside)
    v = 2.0 * inside / (slope + final) + (f - first - inside) / final
    return (j + v) / _PER_Z - _Z_END
