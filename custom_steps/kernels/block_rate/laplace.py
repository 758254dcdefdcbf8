"""A normal approximation to the posterior, around which the slice moves are made."""

import numpy as np
from scipy import optimize

from econzoo.custom_steps.kernels.block_rate import likelihood as columns
from econzoo.custom_steps.kernels.block_rate.budgets import INCOME, LIMIT, PRICE, one_block
from econzoo.custom_steps.kernels.block_rate.choice import NAIVE
from econzoo.custom_steps.kernels.block_rate.posterior import (
    Problem,
    log_prior,
    mean_tastes,
    unpack,
)
from econzoo.custom_steps.kernels.block_rate.slices import Frame

# Starting values of log(sigma_taste / sigma_noise), the direction that can have several modes.
_SPLITS = (-1.0, 0.0, 1.0)
_WIDEST = 3.0  # sd in the coordinates of _regression, where the curvature gives none


def value_and_gradient(
    problem: Problem, x: np.ndarray, scale: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log posterior without the walls, and its gradient. ``scale`` is x's rough sd."""
    k = problem.centre.size
    mean, theta = mean_tastes(problem, x), unpack(problem, x)
    scores = columns.score(problem.budget, problem.method, problem.linear, problem.y, mean, theta)
    totals = np.ones(len(scores)) @ scores
    logp = totals[columns.LOGP] + log_prior(problem, x)
    if not np.isfinite([logp, *totals]).all():
        return -np.inf, np.zeros(x.size)
    _, _, taste_sd, noise_sd = theta
    by_taste = totals[columns.BY_TASTE_SD] * taste_sd
    by_noise = totals[columns.BY_NOISE_SD] * noise_sd
    share = 1 / (1 + np.square(noise_sd / taste_sd))
    gradient = np.concatenate(
        [
            totals[[columns.BY_PRICE, columns.BY_INCOME]],
            scores[:, columns.BY_MEAN] @ problem.design,
            [by_taste + by_noise, by_taste * (1 - share) - by_noise * share],
        ]
    )[: x.size]
    gradient[:k] -= problem.centre * totals[columns.BY_MEAN]
    for j, step in enumerate(np.diag(1e-3 * scale)):  # the prior costs next to nothing
        gradient[j] += (log_prior(problem, x + step) - log_prior(problem, x - step)) / (2 * step[j])
    return logp, gradient


def _regression(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """A rough centre and root covariance, from a regression on the block of the median use."""
    n, k = problem.y.size, problem.centre.size
    block = (np.median(problem.y) <= problem.budget[..., LIMIT]).argmax(axis=1)
    lines = one_block(problem.budget, block)[:, 0, [PRICE, INCOME]]
    regressors = np.column_stack([lines, problem.design]) - problem.centre
    sd = float(problem.y.std())
    for _ in range(2):
        weight = 1 / (problem.prior_sd * (sd if problem.conjugate else 1.0))
        q, r = np.linalg.qr(np.vstack([regressors / sd, np.diag(weight)]))
        inverse = np.linalg.inv(r)
        mean = inverse @ (q.T @ np.concatenate([problem.y / sd, weight * problem.prior_mean]))
        sd = max(float(np.sqrt(np.mean((problem.y - regressors @ mean) ** 2))), 0.05 * sd)
    size = k + (1 if problem.method == NAIVE else 2)
    root = np.diag(np.append(np.zeros(k), [(2 * n) ** -0.5, min(1.0, 5 * n**-0.5)])[:size])
    root[:k, :k] = inverse
    return np.append(mean, [np.log(sd), 0.0])[:size], root


def _climb(
    problem: Problem, start: np.ndarray, root: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The nearest mode: its log mass, its place, and its covariance in units of ``root``."""
    scale = np.linalg.norm(root, axis=1)

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = value_and_gradient(problem, start + root @ z, scale)
        return min(-logp, 1e100), -gradient @ root

    options: dict = {"method": "L-BFGS-B", "options": {"gtol": 0.01, "ftol": 0, "maxfun": 200}}
    if problem.walls.any():
        slopes, room = -problem.walls @ root[:2], -problem.walls @ start[:2]
        inside = {"type": "ineq", "fun": lambda z: room + slopes @ z, "jac": lambda z: slopes}
        options = {"method": "SLSQP", "constraints": [inside], "options": {"ftol": 1e-4}}
    z = optimize.minimize(loss, np.zeros(start.size), jac=True, **options).x
    lowest, slope = loss(z)
    curvature = np.array([loss(z + step)[1] - slope for step in 0.05 * np.eye(z.size)]) / 0.05
    # Against a wall the density falls off exponentially, at the rate of its slope.
    values, vectors = np.linalg.eigh(0.5 * (curvature + curvature.T) + np.outer(slope, slope))
    values = np.where(values > 1e-6, values, _WIDEST**-2)
    covariance = vectors / values @ vectors.T
    return -lowest - 0.5 * np.log(values).sum(), start + root @ (z - covariance @ slope), covariance


def upper_root(covariance: np.ndarray) -> np.ndarray:
    """An upper triangular R with R R' = covariance: its last column alone moves the split."""
    return np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1].copy()


def _bend(problem: Problem, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
    """How the other parameters' best values curve away as the split leaves its own."""
    if problem.walls.any() or root[-1, -1] > 0.5:  # then a parabola says little
        return np.zeros(centre.size)
    scale = np.linalg.norm(root, axis=1)
    left, middle, right = (
        value_and_gradient(problem, centre + side * root[:, -1], scale)[1] for side in (-1, 0, 1)
    )
    newton_step = (0.5 * (left + right) - middle) @ root[:, :-1]
    return root[:, :-1] @ np.clip(newton_step, -0.5, 0.5) / root[-1, -1] ** 2


def approximate(problem: Problem) -> Frame:
    """A frame that spans the modes found."""
    start, root = _regression(problem)
    starts = [start] if problem.method == NAIVE else [np.append(start[:-1], s) for s in _SPLITS]
    with np.errstate(all="ignore"):
        found = [_climb(problem, first, root) for first in starts]
    mass, modes, covariances = (np.array(part) for part in zip(*found, strict=True))
    weights = np.exp(mass - mass.max())
    weights /= weights.sum()
    centre = weights @ modes
    offsets = np.linalg.solve(root, (modes - centre).T)
    covariance = np.tensordot(weights, covariances, 1) + offsets * weights @ offsets.T
    root = root @ upper_root(covariance)
    return Frame(centre, root, _bend(problem, centre, root), float(centre[-1]))
