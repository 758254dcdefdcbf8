"""Draws of the shortfalls, of the first stage, and of what ties clusters and markets together."""

import math

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from econzoo.equations.easi.markets import times
from econzoo.equations.easi.spec import FIRST_STAGE_SD, EASISpec
from econzoo.numerics.compiling import kernel
from econzoo.numerics.linalg import cholesky, inverse_from_cholesky, log_determinant, solve_lower
from econzoo.numerics.mixture import cluster_moments
from econzoo.numerics.truncated_normal import truncated_normal

# A score beyond this shows a chain that is not yet in equilibrium, and would only swing about.
_FARTHEST = 6.5
# The fewest members with which a cluster's weight is overrelaxed; a smaller one can underflow.
_FEWEST = 5


@kernel(error_model="numpy")
def update_shortfalls(
    rng: np.random.Generator,
    shortfall: np.ndarray,
    stretch: np.ndarray,
    errors: np.ndarray,
    households: np.ndarray,
    directions: np.ndarray,
    exponents: np.ndarray,
    tilt: np.ndarray,
    labels: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
) -> None:
    """Update how far below zero each unbought good's latent share lies, with s and the errors.

    A shortfall u moves its household's error along ``directions``, and s is 1 plus the sum of
    its shortfalls. The conditional is normal on u > 0 times s^(k-1) (1 + tilt / s), for k goods
    bought. The proposal takes in the tangent of (k - 1) log s at u = 0, and the rest decides.
    """
    width = errors.shape[1]
    for t in range(shortfall.size):
        i = households[t]
        m = labels[i]
        curvature, slope = 0.0, 0.0
        for j in range(width):
            weighted = 0.0
            for k in range(width):
                weighted += precisions[m, j, k] * directions[t, k]
            curvature += weighted * directions[t, j]
            slope += weighted * (errors[i, j] - means[m, j])
        old, power = shortfall[t], exponents[i]
        tangent = power / (stretch[i] - old)
        centre = old + (tangent - slope) / curvature
        change = truncated_normal(rng, centre, 1.0 / math.sqrt(curvature), 0.0, np.inf) - old
        grown = stretch[i] + change
        if not grown + tilt[i] > 0.0:
            continue
        gain = (power - 1.0) * math.log(grown / stretch[i]) - tangent * change
        gain += math.log((grown + tilt[i]) / (stretch[i] + tilt[i]))
        if gain > -rng.standard_exponential():
            shortfall[t], stretch[i] = old + change, grown
            for j in range(width):
                errors[i, j] += change * directions[t, j]


def draw_normal(rng: np.random.Generator, precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """A draw from N(precision^-1 shift, precision^-1), for each column of ``shift``."""
    factor, noise = np.linalg.cholesky(precision), rng.standard_normal(shift.shape)
    return cho_solve((factor, True), shift) + solve_triangular(factor.T, noise)


def draw_first_stage(
    rng: np.random.Generator,
    spec: EASISpec,
    loadings: np.ndarray,
    gaps: np.ndarray,
    labels: np.ndarray,
    precisions: np.ndarray,
) -> np.ndarray:
    """The coefficients P in ``responses = instruments P + v``, under common slopes.

    The shares' errors are ``gaps + instruments P loadings`` about their clusters' means. After a
    rotation only as many equations as there are goods load on them, and the others are separate
    regressions.
    """
    rotation, triangle = np.linalg.qr(loadings, mode="complete")
    instruments, coupled = spec.stage_regressors, min(loadings.shape)
    triangle, count = triangle[:coupled], instruments.shape[1]
    products = cluster_moments(instruments, labels, len(precisions)).products
    alone = products.sum(axis=0) + np.eye(count) / FIRST_STAGE_SD**2
    shift = instruments.T @ spec.stage_responses @ rotation
    shift[:, :coupled] -= instruments.T @ times(precisions[labels], gaps) @ triangle.T
    together = np.tensordot(products, triangle @ precisions @ triangle.T, (0, 0))
    together = together.transpose(0, 2, 1, 3).reshape(count * coupled, -1)
    together += np.kron(alone, np.eye(coupled))
    first = draw_normal(rng, together, shift[:, :coupled].ravel()).reshape(count, coupled)
    return np.hstack([first, draw_normal(rng, alone, shift[:, coupled:])]) @ rotation.T


@kernel(error_model="numpy")
def _log_gamma(rng: np.random.Generator, shape: float) -> float:
    # A gamma with a tiny shape underflows, and its logarithm does not.
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@kernel(error_model="numpy")
def _overrelax(rng: np.random.Generator, score: float, strength: float) -> float:
    """A standard normal whose correlation with this one is minus ``strength`` (Adler 1981)."""
    if not abs(score) < _FARTHEST:
        return rng.standard_normal()
    return math.sqrt(1 - strength**2) * rng.standard_normal() - strength * score


@kernel(error_model="numpy")
def _move_gamma(rng: np.random.Generator, value: float, shape: float, strength: float) -> float:
    """Overrelax the cube root of a gamma, which is nearly normal (Marsaglia and Tsang 2000)."""
    middle = shape - 1 / 3
    old = 3 * math.sqrt(middle) * ((value / middle) ** (1 / 3) - 1)
    new = _overrelax(rng, old, strength)
    moved = middle * (1 + new / (3 * math.sqrt(middle))) ** 3
    gain = middle * math.log(moved / value) - moved + value + (new**2 - old**2) / 2
    return moved if gain > -rng.standard_exponential() else value


@kernel(error_model="numpy")
def move_roots(
    rng: np.random.Generator, roots: np.ndarray, scales: np.ndarray, nu: np.ndarray, strength: float
) -> np.ndarray:
    """Overrelax each R, where R R' ~ InverseWishart(nu, scale).

    With scale = C C', the covariance's inverse is C'^-1 A A' C^-1. Bartlett's lower triangular A
    has standard normals below the diagonal, and on it the roots of chi-squares.
    """
    moved = np.empty(roots.shape)
    for k in range(len(roots)):
        root, factor = roots[k], cholesky(scales[k])
        precision = inverse_from_cholesky(cholesky(root @ root.T))
        bartlett = cholesky(factor.T @ precision @ factor)
        for a in range(len(root)):
            half = _move_gamma(rng, bartlett[a, a] ** 2 / 2, (nu[k] - a) / 2, strength)
            bartlett[a, a] = math.sqrt(2 * half)
            for b in range(a):
                bartlett[a, b] = _overrelax(rng, bartlett[a, b], strength)
        for a in range(len(root)):
            row = solve_lower(bartlett, factor[a])
            for b in range(len(root)):
                moved[k, a, b] = row[b]
    return moved


@kernel(error_model="numpy")
def move_weights(
    rng: np.random.Generator,
    logs: np.ndarray,
    sizes: np.ndarray,
    concentration: float,
    prior: tuple[float, float],
    strength: float,
) -> float:
    """Update the logs of gammas that give the clusters' weights; returns the next concentration.

    With the weights integrated out, that is gamma given x ~ Beta(concentration, N), and given how
    many tables a Chinese restaurant would lay for each cluster (Teh, Jordan, Beal and Blei 2006).
    A large cluster's gamma is the sum of the prior's part and its members', which is overrelaxed.
    """
    each, tables = concentration / sizes.size, 0
    for size in sizes:
        for seated in range(size):
            tables += rng.random() * (each + seated) < each
    own, rest = _log_gamma(rng, concentration), _log_gamma(rng, sizes.sum())
    rate = prior[1] + np.logaddexp(own, rest) - own
    new = max(rng.standard_gamma(prior[0] + tables) / rate, 1e-100)
    for k, size in enumerate(sizes):
        if size < _FEWEST or np.isnan(logs[k]):
            logs[k] = _log_gamma(rng, new / sizes.size + size)
            continue
        members = _move_gamma(rng, math.exp(logs[k]) * rng.beta(size, each), size, strength)
        logs[k] = math.log(members + rng.standard_gamma(new / sizes.size))
    return new


def draw_variances(rng: np.random.Generator, spec: EASISpec, thetas: np.ndarray) -> np.ndarray:
    """Each block's variance is inverse gamma, given the clusters' scatter about their mean."""
    blocks, (shape, scale) = spec.coordinates.block_of, spec.priors.slope_variance
    scatter = np.bincount(blocks, ((thetas - thetas.mean(axis=0)) ** 2).sum(axis=0))
    shapes = shape + (len(thetas) - 1) * np.bincount(blocks) / 2
    return (scale + scatter / 2) / [rng.gamma(each) for each in shapes]


@kernel(error_model="numpy")
def _log_wishart(covariance: np.ndarray, count: float, scatter: np.ndarray) -> float:
    factor = cholesky(covariance)
    return -0.5 * (
        count * log_determinant(factor) + np.sum(inverse_from_cholesky(factor) * scatter)
    )


@kernel(error_model="numpy")
def walk_covariance(
    rng: np.random.Generator,
    learned: np.ndarray,
    scale: np.ndarray,
    floor: np.ndarray,
    tastes: np.ndarray,
) -> np.ndarray:
    """Metropolis moves of C ~ InverseWishart(d + 1, scale), where tastes are N(0, C + floor).

    Each stretches C to G C G along a random direction, and the Jacobian |C|^((d + 1)/2) cancels
    that much of the prior.
    """
    width, scatter, old = len(learned), np.dot(tastes.T, tastes), -np.inf
    for step in range(10 * width + 1):
        direction = rng.standard_normal((width, 1))
        change = math.expm1(0.05 ** rng.random() * rng.standard_normal()) if step else 0.0
        stretch = np.eye(width) + change / np.sum(direction**2) * direction * direction.T
        moved = stretch @ learned @ stretch
        new = _log_wishart(moved, width + 1.0, scale)
        new += _log_wishart(moved + floor, 1.0 * len(tastes), scatter)
        if new - old > -rng.standard_exponential():
            learned, old = moved, new
    return learned
