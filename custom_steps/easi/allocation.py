"""A household's cluster and its shortfalls, drawn together.

A shortfall that suits a cluster which never buys a good is absurd in one that often does, so a
label that moved alone would seldom move. Each other cluster therefore proposes shortfalls of its
own, and one cluster is chosen by importance weights (Andrieu, Doucet and Holenstein 2010). The
choice leans away from the present one (Liu 1996), and the shortfalls then cross to the other side
of their medians, so that the noise of both cancels over the sweeps.
"""

import math
from typing import NamedTuple

import numpy as np

from econzoo.equations.easi.held_out import upper_quantile
from econzoo.numerics.compiling import kernel
from econzoo.numerics.linalg import cholesky
from econzoo.numerics.normal import cdf_and_bell
from econzoo.numerics.truncated_normal import log_normal_mass, truncated_normal

# A shortfall whose centre lies this many standard deviations below zero is always drawn anew.
_SHALLOW = 1.0
_ANEW, _MIRRORED = 0.1, 0.35  # the chances of two of a shortfall's three moves


class Candidates(NamedTuple):
    """Every household in every cluster, with its shortfalls at zero and as if it were no outlier.

    Attributes
    ----------
    white : numpy.ndarray
        Whitened errors, by cluster, coordinate and household.
    tilt : numpy.ndarray
        By cluster and household; minus infinity where the cost function does not rise.
    shrink : numpy.ndarray
        1 / D, by cluster, good and household.
    whiteners : numpy.ndarray
        Each cluster's map from errors over their scales to whitened ones.
    log_odds : numpy.ndarray
        By cluster and household: the log weight, plus the log determinants of both maps.
    """

    white: np.ndarray
    tilt: np.ndarray
    shrink: np.ndarray
    whiteners: np.ndarray
    log_odds: np.ndarray


class Average(NamedTuple):
    """The prior of the households' average coefficients, which a move of one household shifts.

    ``portions`` are the clusters' shares of the ``weights``, and ``gram`` holds the inner products
    of their coefficients. Under concavity the average of the ``slacks`` is positive definite.
    """

    weights: np.ndarray
    portions: np.ndarray
    gram: np.ndarray
    slacks: np.ndarray


@kernel(error_model="numpy")
def _shift_average(
    rng: np.random.Generator, average: Average, household: int, old: int, new: int
) -> bool:
    """Accept a household's move by the prior's ratio, and if so record it."""
    weights, portions, gram, slacks = average
    weight = weights[household]
    gain = -0.5 * weight * (gram[new, new] - 2.0 * gram[new, old] + gram[old, old])
    for k in range(portions.size):
        gain -= portions[k] * (gram[new, k] - gram[old, k])
    if weight * gain < -rng.standard_exponential():
        return False
    width = slacks.shape[1]
    if width:
        slack = np.empty((width, width))
        for a in range(width):
            for b in range(width):
                slack[a, b] = weight * (slacks[new, a, b] - slacks[old, a, b])
                for k in range(portions.size):
                    slack[a, b] += portions[k] * slacks[k, a, b]
        if not cholesky(slack)[-1, -1] > 0.0:
            return False
    portions[old] -= weight
    portions[new] += weight
    return True


@kernel(error_model="numpy")
def _cross(rng: np.random.Generator, old: float, centre: float) -> float:
    """For a unit normal on u > 0, a quantile on the other side from ``old``; or else a new draw.

    The mirror image cancels the noise in means. The quantile half way round cancels less of that,
    and also some of the noise in spreads.
    """
    choice = rng.random()
    if centre > -_SHALLOW and choice > _ANEW:
        mass = cdf_and_bell(centre)[0]
        above = cdf_and_bell(centre - old)[0] / mass
        across = above + 0.5 if above < 0.5 else above - 0.5
        tail = 1.0 - above if choice > 1.0 - _MIRRORED else across
        if 1e-6 < min(above, tail) and max(above, tail) < 1.0 - 1e-6:
            tail *= mass
            z = upper_quantile(math.log(tail))
            found, height = cdf_and_bell(-z)
            newton = (found - tail) * math.sqrt(2 * math.pi) / height
            return centre + z + newton / (1.0 - 0.5 * z * newton)  # Halley's step
    return truncated_normal(rng, centre, 1.0, 0.0, np.inf)


@kernel(error_model="numpy")
def allocate(
    rng: np.random.Generator,
    state: tuple[np.ndarray, np.ndarray, np.ndarray],
    zeros_of: tuple[np.ndarray, np.ndarray, np.ndarray],
    candidates: Candidates,
    average: Average,
    outliers: tuple[float, float],
) -> float:
    """Update the labels, widths and shortfalls; returns an estimate of the log-likelihood's kernel.

    ``zeros_of`` has the shares, each household's first zero, and each zero's good. ``outliers`` are
    the log odds of being one at errors of zero, and the width of one.

    With k goods bought, the shortfalls' conditional is a normal on u > 0 times s^(k-2) (s + tilt).
    The proposal takes in the tangent of (k - 1) log s near the mode, and draws one shortfall after
    another as the simulator of Geweke, Hajivassiliou and Keane does.
    """
    (labels, widths, shortfall), (shares, first_zero, unbought) = state, zeros_of
    (white, tilt, shrink, whiteners, log_odds), (outlier_odds, wide) = candidates, outliers
    count, width, n_goods = whiteners.shape
    moves, factors = np.empty((count, width, width)), np.empty((count, width, width))
    half, drawn, gaps = np.empty((count, width)), np.empty((count, width)), np.empty((count, width))
    tangents, stretches, ones = np.zeros(count), np.empty(count), np.empty(width)
    logs, odds, total = np.empty(count), np.empty(count), 0.0
    for i in range(labels.size):
        first, own = first_zero[i], labels[i]
        zeros = first_zero[i + 1] - first
        power, squares, best = width - zeros, 0.0, -np.inf
        for k in range(count if zeros else 0):
            for a in range(width):
                bought = 0.0
                for j in range(n_goods):
                    bought += whiteners[k, a, j] * shares[i, j] * shrink[k, j, i]
                for t in range(zeros):
                    j = unbought[first + t]
                    moves[k, t, a] = bought - whiteners[k, a, j] * shrink[k, j, i]
        for a in range(width):
            error = white[own, a, i]
            for t in range(zeros):
                error += moves[own, t, a] * shortfall[first + t]
            squares += error * error
        against = -outlier_odds - 0.5 * (1.0 - 1.0 / wide**2) * squares
        outlier = wide > 1.0 and rng.random() * (1.0 + math.exp(against)) < 1.0
        widths[i], narrow = (wide, 1.0 / wide**2) if outlier else (1.0, 1.0)

        for k in range(count):
            value = log_odds[k, i] + (outlier_odds if outlier else 0.0)
            for a in range(width):
                value -= 0.5 * narrow * white[k, a, i] ** 2
            mean = variance = 0.0  # of s - 1 under the normal
            for t in range(zeros):
                rest, one = 0.0, 1.0
                for a in range(width):
                    rest -= narrow * moves[k, t, a] * white[k, a, i]
                for r in range(t + 1):
                    entry = 0.0
                    for a in range(width):
                        entry += narrow * moves[k, t, a] * moves[k, r, a]
                    for q in range(r):
                        entry -= factors[k, t, q] * factors[k, r, q]
                    factors[k, t, r] = entry / factors[k, r, r] if r < t else math.sqrt(entry)
                    if r < t:
                        rest -= factors[k, t, r] * half[k, r]
                        one -= factors[k, t, r] * ones[r]
                half[k, t], ones[t] = rest / factors[k, t, t], one / factors[k, t, t]
                mean, variance = mean + ones[t] * half[k, t], variance + ones[t] ** 2
            if zeros:
                mode = 0.5 * (1.0 + mean + math.sqrt((1.0 + mean) ** 2 + 4.0 * power * variance))
                tangents[k] = power / (max(mode, 1.0) + 0.3 * math.sqrt(zeros * variance))
            for t in range(zeros):
                half[k, t] += tangents[k] * ones[t]
                value += 0.5 * half[k, t] ** 2

            # The present cluster keeps its shortfalls. The weight is exp(value) times factor.
            factor = stretch = 1.0
            for t in range(zeros - 1, -1, -1):
                centre = half[k, t]
                for r in range(t + 1, zeros):
                    centre -= factors[k, r, t] * drawn[k, r]
                if centre < -5.0:
                    value += log_normal_mass(-centre, np.inf)
                factor *= (1.0 if centre < -5.0 else cdf_and_bell(centre)[0]) / factors[k, t, t]
                if k == own:
                    drawn[k, t] = shortfall[first + t]
                else:
                    drawn[k, t] = truncated_normal(rng, centre, 1.0, 0.0, np.inf) / factors[k, t, t]
                stretch += drawn[k, t]
                gaps[k, t] = centre - factors[k, t, t] * drawn[k, t]
            value -= tangents[k] * (stretch - 1.0)
            factor *= stretch ** (power - 1) * (stretch + tilt[k, i])
            logs[k], odds[k] = (value, factor) if factor > 0 and value < np.inf else (-np.inf, 0.0)
            stretches[k], best = stretch, max(best, logs[k])

        mass = 0.0
        for k in range(count):
            odds[k] *= math.exp(logs[k] - best) if logs[k] < best else 1.0
            mass += odds[k] * (k != own)
        total += best + math.log(mass + odds[own])
        if count > 1:
            chosen, level = own, mass * rng.random()
            for k in range(count):
                if k != own and level >= 0.0:
                    chosen, level = k, level - odds[k]
            leaves = rng.random() * (mass - odds[chosen] + odds[own]) < mass
            if leaves and _shift_average(rng, average, i, own, chosen):
                labels[i] = own = chosen

        # Then each shortfall moves given the others, since joint proposals can all be poor.
        stretch = stretches[own]
        for r in range(zeros):
            precision = slope = 0.0
            for t in range(r + 1):
                precision += factors[own, r, t] ** 2
                slope += factors[own, r, t] * gaps[own, t]
            root, old = math.sqrt(precision), drawn[own, r]
            change = _cross(rng, old * root, old * root + slope / root) / root - old
            ratio = (1.0 + change / stretch) ** (power - 1) * math.exp(-tangents[own] * change)
            volume = stretch + tilt[own, i]
            shortfall[first + r] = old
            if rng.random() * volume < ratio * (volume + change):
                shortfall[first + r], stretch = old + change, stretch + change
                for t in range(r + 1):
                    gaps[own, t] -= factors[own, r, t] * change
    return total
