"""The log likelihood again, arranged for vector instructions: the sampler's inner loop.

Calls to the library's exp and erfc take most of the time in ``likelihood`` and stop a loop from
being vectorised. Here both are polynomials, good to about 1e-12, applied to the states of many
households at once. A household with a tiny density goes back to ``likelihood``.
A whole fit takes half as long again with the library's functions.
"""

import math

import numpy as np
from scipy.special import erfcx

from econzoo.custom_steps.block_rate.kernels.choice import (
    LOWER,
    STATE,
    UPPER,
    partition,
    use_in_state,
)
from econzoo.custom_steps.block_rate.kernels.indifference import compiled, inlined, inner
from econzoo.custom_steps.block_rate.kernels.likelihood import (
    LOG_SQRT_2PI,
    NEGLIGIBLE,
    Theta,
    new_states,
    weigh,
)
from econzoo.numerics.normal import interpolate

_BATCH = 128  # households whose states fit in the first-level cache
_SMALL = 1e-5  # below this density, in units of 1 / sigma_noise, the polynomials' error shows

# exp(-z^2 / 32), in u = z^2 / 40.5 - 1 for z in [0, 9]: four squarings make it exp(-z^2 / 2).
_EXP = interpolate(lambda u: np.exp(-(u + 1) * 40.5 / 32), 15)
# The normal tail over exp(-z^2 / 2), in u = (17 z - 36) / (9 z + 36), for z in [0, 9].
_RATIO = interpolate(lambda u: 0.5 * erfcx(36 * (1 + u) / (17 - 9 * u) / math.sqrt(2)), 15)


@inlined
def _horner(c: tuple[float, ...], x: float) -> float:
    """A polynomial of degree 15, written out so that the loop around it is vectorised."""
    square = x * x
    high = (c[0] * x + c[1]) * square + (c[2] * x + c[3])
    upper = (c[4] * x + c[5]) * square + (c[6] * x + c[7])
    lower = (c[8] * x + c[9]) * square + (c[10] * x + c[11])
    low = (c[12] * x + c[13]) * square + (c[14] * x + c[15])
    fourth = square * square
    return ((high * fourth + upper) * fourth + lower) * fourth + low


@inlined
def _bell(z: float) -> float:
    """exp(-z^2 / 2), for z from 0 to NEGLIGIBLE."""
    value = _horner(_EXP, z * z * (1 / 40.5) - 1)
    value *= value
    value *= value
    value *= value
    return value * value


@inlined
def _upper_tail(z: float) -> float:
    x = min(abs(z), NEGLIGIBLE)
    value = _bell(x) * _horner(_RATIO, (17 * x - 36) / (9 * x + 36))
    return value if z > 0 else 1 - value


@inner
def _terms(
    residuals: np.ndarray, lows: np.ndarray, highs: np.ndarray, out: np.ndarray, size: int
) -> None:
    """Multiply ``out`` by exp(-residual^2 / 2) (Phi(high) - Phi(low))."""
    for j in range(size):
        out[j] *= _bell(min(abs(residuals[j]), NEGLIGIBLE))
    for j in range(size):
        out[j] *= _upper_tail(lows[j]) - _upper_tail(highs[j])


@compiled
def total_log_likelihood(
    budget: np.ndarray, method: int, linear: bool, y: np.ndarray, mean: np.ndarray, theta: Theta
) -> float:
    """The sum of the households' log densities."""
    a, b, taste_sd, noise_sd = theta
    total_sd = math.sqrt(taste_sd * taste_sd + noise_sd * noise_sd)
    share = (taste_sd / total_sd) ** 2
    per_total, per_noise, per_taste = 1 / total_sd, 1 / noise_sd, 1 / taste_sd
    per_spread = total_sd / (taste_sd * noise_sd)

    states = new_states(budget)
    room = _BATCH * states.shape[0]
    residuals, lows, highs, terms = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    counts = np.empty(_BATCH, np.int64)
    total, product = -y.size * (LOG_SQRT_2PI + math.log(noise_sd)), 1.0
    for first in range(0, y.size, _BATCH):
        last, size = min(first + _BATCH, y.size), 0
        for i in range(first, last):
            counts[i - first] = partition(budget, i, method, linear, a, b, states)
            for row in range(counts[i - first]):
                state = int(states[row, STATE])
                residual = y[i] - use_in_state(budget, i, state, a, b, mean[i])
                centre, per_sd, per_width = mean[i], per_noise, per_taste
                if state % 2:
                    centre, per_sd, per_width = mean[i] + share * residual, per_total, per_spread
                residuals[size], terms[size] = residual * per_sd, per_sd * noise_sd
                lows[size] = (states[row, LOWER] - centre) * per_width
                highs[size] = (states[row, UPPER] - centre) * per_width
                size += 1
        _terms(residuals, lows, highs, terms, size)
        j = 0
        for i in range(first, last):
            density = 0.0
            for _ in range(counts[i - first]):
                density += terms[j]
                j += 1
            if density > _SMALL:
                product *= density
                if product < 1e-250:  # one log for hundreds of households
                    total, product = total + math.log(product), 1.0
            else:
                count = partition(budget, i, method, linear, a, b, states)
                total += weigh(budget, i, y[i], mean[i], theta, states, count)
                total += LOG_SQRT_2PI + math.log(noise_sd)
    return total + math.log(product)
