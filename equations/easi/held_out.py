"""Each household's likelihood with its label and its latent shares integrated out."""

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import xlogy

from econzoo.equations.easi.spread import standardise_errors
from econzoo.numerics.compiling import kernel
from econzoo.numerics.linalg import cholesky, solve_lower, solve_upper
from econzoo.numerics.truncated_normal import log_normal_mass

_POINTS, _NODES = 64, 16
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@kernel(error_model="numpy")
def upper_quantile(log_tail: float) -> float:
    """z with log P(Z > z) = log_tail, within 5e-4 (Abramowitz and Stegun, 26.2.23)."""
    flipped = log_tail > -math.log(2.0)
    t = math.sqrt(-2.0 * (math.log(-math.expm1(log_tail)) if flipped else log_tail))
    top = 2.515517 + t * (0.802853 + t * 0.010328)
    z = t - top / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    return -z if flipped else z


@kernel(error_model="numpy")
def _log_orthant(
    mode: np.ndarray, factor: np.ndarray, power: int, tilt: float, log_points: np.ndarray
) -> float:
    """log E[s^power (1 + tilt / s); u > 0], for u ~ N(mode, (L L')^-1) and s = 1 + sum(u).

    The last shortfall is integrated exactly, by the moments of a truncated normal, and the others
    by the simulator of Geweke, Hajivassiliou and Keane on fixed quasi-random points.
    """
    count = mode.size
    n_points = len(log_points) if count > 1 else 1
    gaps, best, total = np.empty(count), -np.inf, 0.0
    for point in range(n_points):
        log_weight, edge, centre, sd, mass = 0.0, 1.0, 0.0, 1.0, 0.0
        for j in range(count - 1, -1, -1):
            sd, centre = 1.0 / factor[j, j], mode[j]
            for k in range(j + 1, count):
                centre -= sd * factor[k, j] * gaps[k]
            mass = log_normal_mass(-centre / sd, np.inf)
            log_weight += mass
            if j > 0:
                drawn = max(centre + sd * upper_quantile(mass + log_points[point, j - 1]), 0.0)
                gaps[j], edge = drawn - mode[j], edge + drawn
        boundary = sd * math.exp(-0.5 * (centre / sd) ** 2 - _LOG_ROOT_2PI - mass)
        below, moment = 0.0, 1.0
        for order in range(power):
            below, moment = moment, (edge + centre) * moment + order * sd * sd * below + boundary
            boundary *= edge
        # Far in the tail the recursion cancels, and there s is at its edge.
        if centre < -30.0 * sd and edge + centre < 0.0:
            below, moment = edge ** (power - 1.0), edge ** float(power)
        log_weight += math.log(max(moment + tilt * below, 1e-300))
        total = total * math.exp(best - max(best, log_weight))
        best = max(best, log_weight)
        total += math.exp(log_weight - best)
    return best + math.log(total / n_points)


class _Normal(NamedTuple):
    """One part of the mixture, with a row for each household and in ``moves`` for each zero.

    The ``errors`` are those at zero shortfalls, and ``moves`` what a unit of each adds to them.
    """

    log_weights: np.ndarray
    covariance: np.ndarray
    errors: np.ndarray
    moves: np.ndarray
    tilt: np.ndarray


@kernel(error_model="numpy")
def _integrate(
    terms: np.ndarray,
    slopes: np.ndarray,
    moves: np.ndarray,
    first_zero: np.ndarray,
    tilt: np.ndarray,
    negligible: np.ndarray,
    log_points: np.ndarray,
) -> None:
    """Add the Jacobian to each log density, and integrate the shortfalls out of it.

    ``moves`` are whitened, and ``slopes`` are the derivatives of the terms in the shortfalls.
    """
    width = moves.shape[1]
    for i in range(terms.size):
        first, count = first_zero[i], first_zero[i + 1] - first_zero[i]
        if count == 0:
            terms[i] += math.log(max(1.0 + tilt[i], 0.0))
            continue
        gram = np.zeros((count, count))
        for t in range(count):
            for other in range(t + 1):
                for j in range(width):
                    gram[t, other] += moves[first + t, j] * moves[first + other, j]
        factor = cholesky(gram)
        half = solve_lower(factor, slopes[first : first + count])
        for t in range(count):
            terms[i] += 0.5 * half[t] ** 2 - math.log(factor[t, t]) + _LOG_ROOT_2PI
        if terms[i] > negligible[i]:
            mode = solve_upper(factor, half)
            terms[i] += _log_orthant(mode, factor, width - count, tilt[i], log_points)


@cache
def _log_points(width: int) -> np.ndarray:
    points = stats.qmc.Sobol(width, scramble=False).random(_POINTS)
    return np.ascontiguousarray(np.log(points + 0.5 / _POINTS))


@cache
def _student_as_normals(degrees: float) -> tuple[np.ndarray, np.ndarray]:
    """Divisors of a scale matrix and their weights, whose normals add up to a Student density."""
    low, high = stats.chi2.ppf([1e-7, 1 - 1e-4], degrees)
    divisors = np.geomspace(low, high, _NODES)
    weights = stats.chi2.pdf(divisors, degrees) * divisors
    return divisors, weights / weights.sum()


def _shortfall_directions(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each zero's household, and what a unit of its shortfall adds to the latent shares."""
    households, goods = np.nonzero(shares == 0)
    return households, shares[households] - np.eye(shares.shape[1])[goods]


def _mixture_density(households: np.ndarray, normals: Iterable[_Normal]) -> np.ndarray:
    """Each household's log density, where these are the ``households`` of the zeros."""
    total = np.array(-np.inf)
    for log_weights, covariance, errors, moves, tilt in normals:
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        errors, moves = errors @ whitener.T, moves @ whitener.T
        terms = log_weights + (np.log(np.diag(whitener)) - _LOG_ROOT_2PI - errors**2 / 2).sum(1)
        slopes = -(moves * errors[households]).sum(axis=1)
        first_zero = np.searchsorted(households, np.arange(terms.size + 1))
        negligible, points = np.full(terms.size, total - 14.0), _log_points(len(whitener))
        _integrate(terms, slopes, moves, first_zero, np.array(tilt, float), negligible, points)
        total = np.logaddexp(total, terms)
    return total


def held_out_terms(
    shares: np.ndarray,
    errors: np.ndarray,
    tilt: np.ndarray,
    inverse: np.ndarray,
    labels: np.ndarray,
    components: np.ndarray,
    concentration: np.ndarray,
    kappa: np.ndarray,
    nu: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """The log density of each household given the others' labels and the components.

    ``errors`` are those at zero shortfalls. A concentration of zero means normal errors. New
    clusters, and those too small to be stored, count with the base measure's predictive density.
    """
    sizes = np.trim_zeros(np.bincount(labels)[: len(components)], "b")
    weights = sizes[:, None] - (labels == np.arange(sizes.size)[:, None])
    parts = [(own, part[0], part[1:]) for own, part in zip(weights, components, strict=False)]
    if concentration > 0:
        rest = concentration + labels.size - 1 - weights.sum(axis=0)
        for divisor, share in zip(*_student_as_normals(float(nu) - len(inverse) + 1), strict=True):
            parts.append((rest * share, 0.0, (1 + 1 / kappa) * scale / divisor))
    (households, directions), total = _shortfall_directions(shares), sum(p[0] for p in parts)
    moves = directions @ inverse.T
    normals = (_Normal(xlogy(1, w / total), cov, errors - m, moves, tilt) for w, m, cov in parts)
    return _mixture_density(households, normals)


def own_held_out_terms(
    shares: np.ndarray,
    errors: np.ndarray,
    tilt: np.ndarray,
    inverse: np.ndarray,
    labels: np.ndarray,
    covariances: np.ndarray,
    concentration: np.ndarray,
    scales: np.ndarray,
    typical: np.ndarray,
    outlier_share: np.ndarray,
    outlier_scale: np.ndarray,
) -> np.ndarray:
    """`held_out_terms` where the errors, the tilt and the errors' scales differ by cluster."""
    count, (households, directions) = len(covariances), _shortfall_directions(shares)
    kinds = [(np.log1p(-outlier_share), 1.0)]
    kinds += [(np.log(outlier_share), outlier_scale**2)] if outlier_share else []
    normals = []
    for k, own in enumerate(scales):
        others = np.sum(labels == k) - (labels == k)
        logs = np.log((others + concentration / count) / (labels.size - 1 + concentration))
        logs += np.log(own @ typical) - np.log(own).sum(axis=1)
        moves = standardise_errors(directions, own[households], typical) @ inverse.T
        for share, factor in kinds:
            normals.append(
                _Normal(logs + share, factor * covariances[k], errors[k], moves, tilt[k])
            )
    return _mixture_density(households, normals)
