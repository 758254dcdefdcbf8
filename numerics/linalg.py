"""Dense algebra on small matrices, as plain loops: quick to compile and cheap to call."""

import math

import numpy as np

from econzoo.numerics.compiling import kernel


@kernel
def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Lower L with L L' = matrix, from its lower triangle; NaN if not positive definite."""
    size = matrix.shape[0]
    factor = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            else:
                factor[i, i] = math.sqrt(rest) if rest > 0.0 else np.nan
    return factor


@kernel
def log_determinant(factor: np.ndarray) -> float:
    """log |L L'| for a Cholesky factor L."""
    total = 0.0
    for i in range(factor.shape[0]):
        total += math.log(factor[i, i])
    return 2.0 * total


@kernel
def solve_lower(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """x with L x = right."""
    x = np.empty(right.size)
    for i in range(right.size):
        rest = right[i]
        for k in range(i):
            rest -= factor[i, k] * x[k]
        x[i] = rest / factor[i, i]
    return x


@kernel
def solve_upper(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """x with L' x = right."""
    x = right.copy()
    for i in range(right.size - 1, -1, -1):
        x[i] /= factor[i, i]
        for k in range(i):
            x[k] -= factor[i, k] * x[i]
    return x


@kernel
def inverse_from_cholesky(factor: np.ndarray) -> np.ndarray:
    """(L L')^-1."""
    size = factor.shape[0]
    inverse = np.empty((size, size))
    for j in range(size):
        unit = np.zeros(size)
        unit[j] = 1.0
        column = solve_upper(factor, solve_lower(factor, unit))
        for i in range(j, size):
            inverse[i, j] = inverse[j, i] = column[i]
    return inverse


@kernel
def normal_from_precision(
    rng: np.random.Generator, factor: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """A draw from N(P^-1 shift, P^-1), where P = L L' (Rue 2001)."""
    whitened = solve_lower(factor, shift)
    for i in range(whitened.size):
        whitened[i] += rng.standard_normal()
    return solve_upper(factor, whitened)


@kernel
def inverse_wishart(rng: np.random.Generator, nu: float, scale: np.ndarray) -> np.ndarray:
    """A draw with density proportional to |X|^-(nu + p + 1)/2 exp(-tr(scale X^-1)/2).

    With scale = C C' and Bartlett's factor A of a standard Wishart, X = C (A A')^-1 C'.
    """
    size = scale.shape[0]
    bartlett = np.zeros((size, size))
    for i in range(size):
        bartlett[i, i] = math.sqrt(2.0 * rng.standard_gamma(0.5 * (nu - i)))
        for j in range(i):
            bartlett[i, j] = rng.standard_normal()
    root = cholesky(scale)
    for i in range(size):
        row = solve_lower(bartlett, root[i])
        for j in range(size):
            root[i, j] = row[j]
    draw = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(size):
                total += root[i, k] * root[j, k]
            draw[i, j] = draw[j, i] = total
    return draw
