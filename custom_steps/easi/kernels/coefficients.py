"""Metropolis updates of all coefficients at once.

y depends on A and B, and the Jacobian on nearly everything, so the conditional is close to the
normal of a linear system but is not that normal. ``factor`` is the lower Cholesky factor of that
normal's precision, which must not depend on the current coefficients.
"""

import math

import numpy as np
from scipy.linalg.blas import dtrsv

from econzoo.custom_steps.easi.kernels.system import Fit, Given, fit_system, score
from econzoo.custom_steps.easi.problem import Problem
from econzoo.numerics.compiling import kernel


def newton_step(factor: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """precision^-1 gradient."""
    return dtrsv(factor, dtrsv(factor, gradient, lower=1), lower=1, trans=1)


def _decide(rng: np.random.Generator, old: Fit, new: Fit, gain: float) -> tuple[Fit, float]:
    chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
    return (new if rng.random() < chance else old), chance


def rotate(
    rng: np.random.Generator,
    problem: Problem,
    fit: Fit,
    given: Given,
    factor: np.ndarray,
    angle: float,
    steps: int,
) -> tuple[Fit, float]:
    """Hamiltonian Monte Carlo whose steps are exact rotations if the conditional is the normal.

    Kicks of tan(h/2) and drifts of sin(h) replace leapfrog's h/2 and h. A quarter turn in one
    step is the conjugate draw about a Newton step; more steps follow what the normal misses.
    Under concavity the price effects stay put. Returns the fit and the chance of acceptance.
    """
    moving = np.ones(len(factor))
    if problem.ceiling is not None:
        moving[-len(problem.coordinates.price_directions) :] = 0.0
    kick, drift = math.tan(angle / steps / 2), math.sin(angle / steps)
    momentum = rng.standard_normal(moving.size) * moving
    value, gradient = score(problem, fit, given)
    before, new = value - momentum @ momentum / 2, fit
    force = dtrsv(factor, gradient, lower=1) * moving
    for _ in range(steps):
        momentum += kick * force
        theta = new.theta + drift * dtrsv(factor, momentum, lower=1, trans=1)
        new = fit_system(problem, theta, given.exogenous)
        value, gradient = score(problem, new, given)
        if not np.isfinite(value):
            return fit, 0.0
        force = dtrsv(factor, gradient, lower=1) * moving
        momentum += kick * force
    return _decide(rng, fit, new, float(value - momentum @ momentum / 2 - before))


@kernel(error_model="numpy")
def walk_within(
    rng: np.random.Generator,
    position: np.ndarray,
    slack: np.ndarray,
    directions: np.ndarray,
    steps: int,
) -> None:
    """Random-scan slice sampling of a standard normal, where ``slack`` stays positive definite.

    Adding t to ``position[k]`` takes ``t * directions[k]`` from ``slack``. The walk is reversible.
    """
    width = slack.shape[0]
    factor = np.empty((width, width))
    for _ in range(steps):
        k = int(rng.random() * position.size)
        reach = math.sqrt(position[k] ** 2 + 2.0 * rng.standard_exponential())
        low, high = -reach - position[k], reach - position[k]
        for _attempt in range(60):
            shift = low + rng.random() * (high - low)
            inside = True
            for i in range(width):
                for j in range(i + 1):
                    rest = slack[i, j] - shift * directions[k, i, j]
                    for inner in range(j):
                        rest -= factor[i, inner] * factor[j, inner]
                    factor[i, j] = rest / factor[j, j] if j < i else math.sqrt(max(rest, 0.0))
                if not factor[i, i] > 0.0:
                    inside = False
                    break
            if inside:
                position[k] += shift
                for i in range(width):
                    for j in range(width):
                        slack[i, j] -= shift * directions[k, i, j]
                break
            if shift < 0.0:
                low = shift
            else:
                high = shift


def walk_concave(
    rng: np.random.Generator,
    problem: Problem,
    theta: np.ndarray,
    centre: np.ndarray,
    factor: np.ndarray,
    sweeps: int,
) -> tuple[np.ndarray, float]:
    """Move the price effects under N(centre, precision^-1) within the concave set.

    The other coefficients follow their conditional means. Returns the new theta, and how much
    the normal's log density rose.
    """
    assert problem.ceiling is not None
    directions = problem.coordinates.price_directions
    count = len(directions)
    corner = factor[-count:, -count:]
    old = corner.T @ (theta - centre)[-count:]
    slack = problem.ceiling - np.tensordot(theta[-count:], directions, 1)
    new = old.copy()
    walk_within(rng, new, slack, np.tensordot(np.linalg.inv(corner), directions, 1), sweeps * count)
    change = np.concatenate([np.zeros(theta.size - count), new - old])
    return theta + dtrsv(factor, change, lower=1, trans=1), float(old @ old - new @ new) / 2


def update_concave(
    rng: np.random.Generator,
    problem: Problem,
    fit: Fit,
    given: Given,
    factor: np.ndarray,
    anchor: np.ndarray,
) -> tuple[Fit, float]:
    """Propose by a long walk under the normal about a Newton step from a fixed ``anchor``.

    Rejecting draws that are not concave would never move when the data are far from concave.
    """
    _, gradient = score(problem, fit_system(problem, anchor, given.exogenous), given)
    centre = anchor + newton_step(factor, gradient)
    theta, rise = walk_concave(rng, problem, fit.theta, centre, factor, 40)
    new = fit_system(problem, theta, given.exogenous)
    gain = score(problem, new, given)[0] - score(problem, fit, given)[0]
    return _decide(rng, fit, new, gain - rise)
