"""log|I - m W| at any size, from a few weighted points that stand in for W's eigenvalues.

The log-determinant is the sum of log|1 - m w| over the eigenvalues w. It is known exactly on a
grid of m, from the eigenvalues or from sparse LU factors, and non-negative least squares finds a
short weighted sum of the same form through those values. That rule interpolates the grid, and
also sums any other smooth function over the spectrum, such as the trace of (I - m W)^-1.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from econzoo.numerics.spectrum import DENSE_LIMIT, eigenvalues, spatial_bounds, symmetric_form

# Up to this many eigenvalues are kept as they are.
_FEW = 64
# A rule fitted to known eigenvalues is used only if it is this close.
_TOLERANCE = 1e-6
# The grid is even in s, where m = centre + radius * tanh(s), so it crowds towards both bounds.
_GRID = np.linspace(-5.5, 5.5, 56)
_BETWEEN = (_GRID[:-1] + _GRID[1:])[1::4] / 2


@dataclass(frozen=True)
class SpectralRule:
    """Points and weights with ``sum(counts * f(nodes).real)`` equal to the trace of f(W).

    Attributes
    ----------
    nodes : numpy.ndarray
        Complex. Each also stands for its conjugate. Both ends of the spectrum are among them.
    counts : numpy.ndarray
        How many eigenvalues each node stands for.
    lower : float
        A spatial parameter lies between this and 1.
    real : bool
        Whether all of W's eigenvalues are real.
    error : float
        The largest absolute error in log|I - m W|, on the grid and at points between its own.
    """

    nodes: np.ndarray
    counts: np.ndarray
    lower: float
    real: bool
    error: float

    def log_determinant(self, m: complex | np.ndarray) -> np.ndarray:
        """log|det(I - m W)| for each m."""
        return _kernel(np.atleast_1d(m), self.nodes).dot(self.counts).reshape(np.shape(m))


def _kernel(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    pair = (1 - points[..., None] * nodes) * (1 - points[..., None] * nodes.conj())
    return 0.5 * np.log(np.abs(pair))


def _factorised(weights: sparse.csr_array, points: np.ndarray) -> np.ndarray:
    identity = sparse.eye_array(weights.shape[0], format="csc")
    values = []
    for point in points:
        matrix = sparse.csc_array(identity - (point if point.imag else point.real) * weights)
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        values.append(np.log(np.abs(factors.U.diagonal())).sum())
    return np.array(values)


def _points(grid: np.ndarray, lower: float, real: bool, complex_too: bool) -> np.ndarray:
    centre, radius = (1 + lower) / 2, (1 - lower) / 2
    line = centre + radius * np.tanh(grid + 0j)
    if not complex_too:
        return line
    # The error is harmonic in m, so inside a circle it is no larger than on it.
    if real:
        return np.r_[line, centre + radius * np.tanh(grid[::2] + 0.25j * np.pi)]
    return np.r_[line, 0.8 * np.exp(1j * np.pi * (grid - _GRID[0]) / np.ptp(_GRID))]


def _candidates(lower: float, real: bool) -> np.ndarray:
    if real:
        t = np.tanh(np.linspace(-7, 7, 561))
        return np.r_[1 / lower, 2 * t / ((1 + lower) * t + 1 - lower), 1.0] + 0j
    disc = np.tanh(np.linspace(-6, 6, 161)[:, None] + 1j * np.linspace(0, np.pi / 4, 13))
    return np.r_[-1.0, disc.ravel(), 1.0]


def _fit(points: np.ndarray, values: np.ndarray, candidates: np.ndarray, size: int) -> np.ndarray:
    # The two extra rows say that there are `size` eigenvalues, and that W has no diagonal.
    system = np.vstack([_kernel(points, candidates), np.ones(candidates.size), candidates.real])
    target = np.r_[values, size, 0.0]
    return nnls(system, target, maxiter=100 * candidates.size)[0]


def spectral_rule(
    weights: sparse.csr_array, *, complex_too: bool = False, dense_limit: int = DENSE_LIMIT
) -> SpectralRule:
    """The rule for row-standardised weights.

    Parameters
    ----------
    weights : scipy.sparse.csr_array
    complex_too : bool
        Fit and check complex m as well: the eigenvalues of a full matrix of spillovers. They
        fill the disc on (lower, 1), or have a modulus up to 0.8 if W's eigenvalues are complex.
    dense_limit : int
        Above this many units, exact values come from sparse factors and not from eigenvalues.
    """
    size = weights.shape[0]
    spectrum = eigenvalues(weights) + 0j if size <= dense_limit else None
    lower, _ = spatial_bounds(weights, spectrum)
    if spectrum is None:
        real = symmetric_form(weights) is not None
        lower = lower if real else -1.0
        candidates = _candidates(lower, real)
    else:
        real = bool(np.abs(spectrum.imag).max() < 1e-10)
        candidates = spectrum = spectrum.real + 0j if real else spectrum
        if size <= _FEW:
            return SpectralRule(spectrum, np.ones(size), lower, real, 0.0)

    fitted, checked = (_points(grid, lower, real, complex_too) for grid in (_GRID, _BETWEEN))
    points = np.r_[fitted, checked]
    exact = _factorised(weights, points) if spectrum is None else _kernel(points, spectrum).sum(1)
    counts = _fit(fitted, exact[: fitted.size], candidates, size)
    kept = counts > 0
    kept[[candidates.real.argmin(), candidates.real.argmax()]] = True
    nodes, counts = candidates[kept], counts[kept]
    error = float(np.abs(_kernel(points, nodes) @ counts - exact).max())
    if spectrum is not None and error > _TOLERANCE:
        return SpectralRule(spectrum, np.ones(size), lower, real, 0.0)
    return SpectralRule(nodes, counts, lower, real, error)
