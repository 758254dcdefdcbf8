"""Households' tastes and choices at one draw of the parameters.

With taste w ~ N(mean, sigma_taste^2) and noise u ~ N(0, sigma_noise^2), each state adds to the
density of y a normal density times the chance, given y, that w lies in the state's interval:

- in a block, y = a p + b q + w + u, so y is informative about w;
- at a kink, y = the kink + u, and it is not.

``table`` and ``scale`` are as in `mixture`. Where ``y`` is NaN, the use has not been seen.
"""

import math
from typing import Any

import numpy as np

from econzoo.equations.block_rate.budgets import INCOME, LIMIT, PRICE, response_of, use_of
from econzoo.equations.block_rate.choice import (
    EXACT,
    LOWER,
    N_COLUMNS,
    STATE,
    UPPER,
    compiled,
    inner,
    partition,
    state_of,
    use_in_state,
)
from econzoo.equations.block_rate.noise import ENDLESS, SMALL_DENSITY, between
from econzoo.numerics.normal import bell, log
from econzoo.numerics.truncated_normal import log_normal_mass, truncated_normal

# Further columns of ``states``: the mean and sd of the taste given y, and the state's probability.
_CENTRE, _SPREAD, _WEIGHT = range(N_COLUMNS, N_COLUMNS + 3)


@compiled
def _new_states(budget: np.ndarray) -> np.ndarray:
    return np.empty((2 * budget.shape[1], _WEIGHT + 1))


@inner
def _log_mass(low: float, high: float) -> float:
    """As `log_normal_mass`, and quicker where the mass is not tiny."""
    mass = between(max(low, -ENDLESS), min(high, ENDLESS))[0]
    return log(mass) if mass > SMALL_DENSITY else log_normal_mass(low, high)


@inner
def _weigh(
    budget: np.ndarray,
    i: int,
    y: float,
    mean: float,
    scale: float,
    a: float,
    b: float,
    component: np.ndarray,
    states: np.ndarray,
) -> float:
    """The log of a component's term in the density of y. Fills the states' further columns."""
    mean, y = mean + scale * component[1], y - scale * component[3]
    taste_sd, noise_sd = scale * component[2], scale * component[4]
    total_sd = math.sqrt(taste_sd * taste_sd + noise_sd * noise_sd)
    share, total, shift = taste_sd / total_sd, 0.0, -math.inf
    for in_logs in (False, True):  # the second time only if what the first neglected may matter
        for row in range(len(states)):
            state = int(states[row, STATE])
            residual = 0.0 if math.isnan(y) else y - use_in_state(budget, i, state, a, b, mean)
            sd, centre, spread = noise_sd, mean, taste_sd
            if state % 2 and not math.isnan(y):
                sd, centre, spread = total_sd, mean + share * share * residual, share * noise_sd
            low, high = (
                (states[row, LOWER] - centre) / spread,
                (states[row, UPPER] - centre) / spread,
            )
            weight, z = 0.0, residual / sd
            if in_logs:
                weight = log_normal_mass(low, high) - 0.5 * z * z - math.log(sd)
                shift = max(shift, weight)
            else:
                weight = between(max(low, -ENDLESS), min(high, ENDLESS))[0] * bell(z * z) / sd
            states[row, _CENTRE], states[row, _SPREAD], states[row, _WEIGHT] = (
                centre,
                spread,
                weight,
            )
        total = 0.0
        for row in range(len(states)):
            if in_logs:
                states[row, _WEIGHT] = math.exp(states[row, _WEIGHT] - shift)
            total += states[row, _WEIGHT]
        if total * noise_sd > SMALL_DENSITY:
            break
    for row in range(len(states)):
        states[row, _WEIGHT] /= total
    level = math.log(component[0] * total / math.sqrt(2 * math.pi)) + (shift if in_logs else 0.0)
    return level if total > 0 else -math.inf


@compiled
def log_density(
    budget: np.ndarray,
    method: int,
    linear: bool,
    y: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    a: float,
    b: float,
    table: np.ndarray,
) -> np.ndarray:
    """That of each exact reading, however far out it is."""
    room, logs = _new_states(budget), np.full(y.size, -np.inf)
    for i in range(y.size):
        states = room[: partition(budget, i, method, linear, a, b, room)]
        for c in range(len(table)):
            term = _weigh(budget, i, y[i], mean[i], scale[i], a, b, table[c], states)
            logs[i] = np.logaddexp(logs[i], term)
    return logs


@compiled
def _same_budget(budget: np.ndarray, i: int, j: int) -> bool:
    for k in range(budget.shape[1]):
        for column in (PRICE, INCOME, LIMIT):
            if budget[i, k, column] != budget[j, k, column]:
                return False
    return True


@compiled
def _envelope(
    budget: np.ndarray,
    i: int,
    ends: np.ndarray,
    mean: float,
    scale: float,
    a: float,
    b: float,
    table: np.ndarray,
    states: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For drawing y between two ends: the pieces of a bound on its density, and their running mass.

    Each component and state gives y a normal density, times the chance of the state's tastes given
    y. The bound has the greatest such chance between the ends, which at a kink is the only one.
    """
    levels, pieces = np.empty(len(table) * len(states)), np.empty((len(table) * len(states), 6))
    for at in range(levels.size):
        c, row = divmod(at, len(states))
        shift, taste_sd, offset, noise_sd = scale * table[c, 1:]
        state, taste = int(states[row, STATE]), mean + shift
        centre = use_in_state(budget, i, state, a, b, taste) + offset
        sd = math.hypot(taste_sd, noise_sd) if state % 2 else noise_sd
        spread = taste_sd * noise_sd / sd
        slope = (taste_sd / sd) ** 2 / spread * (state % 2)
        low, high = (states[row, LOWER] - taste) / spread, (states[row, UPPER] - taste) / spread
        first, last = ends[0] - centre, ends[1] - centre
        most = _log_mass(low - slope * last, high - slope * first if state % 2 else high)
        levels[at] = math.log(table[c, 0]) + most + _log_mass(first / sd, last / sd)
        for j, value in enumerate((centre, sd, slope, low, high, most)):
            pieces[at, j] = value
    return pieces, np.cumsum(np.exp(levels - levels.max()))


@compiled
def _unround(
    rng: np.random.Generator,
    budget: np.ndarray,
    linear: bool,
    readings: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    a: float,
    b: float,
    table: np.ndarray,
    order: np.ndarray,
) -> np.ndarray:
    """Draw each bill's exact y, by rejection. Equal bills that meet in ``order`` share a bound."""
    states, y, last = _new_states(budget), np.full(mean.size, np.nan), -1
    pieces, masses = np.zeros((0, 6)), np.zeros(0)
    for i in order:
        ends = readings[:, i]
        same = mean[i] == mean[last] and scale[i] == scale[last] and _same_budget(budget, i, last)
        if last < 0 or not (same and ends[0] == readings[0, last] and ends[1] == readings[1, last]):
            count, last = partition(budget, i, EXACT, linear, a, b, states), i
            pieces, masses = _envelope(
                budget, i, ends, mean[i], scale[i], a, b, table, states[:count]
            )
        while masses[-1] > 0 and math.isnan(y[i]):
            at, left = 0, rng.random() * masses[-1]
            while masses[at] < left:
                at += 1
            centre, sd, slope, low, high, most = pieces[at]
            gap = truncated_normal(rng, 0.0, sd, ends[0] - centre, ends[1] - centre)
            chance = _log_mass(low - slope * gap, high - slope * gap) - most
            if chance > -rng.standard_exponential():
                y[i] = centre + gap
    return y


def infer(
    rng: np.random.Generator,
    budget: np.ndarray,
    method: int,
    linear: bool,
    readings: np.ndarray,
    *draw: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Draw each bill's taste, noise and component, at a mean, scale, two effects and table.

    The last result is the probability of each state, given a draw of the exact reading.
    """
    y = np.array(readings[0])
    if len(readings) == 2:
        y = _unround(rng, budget, linear, readings, *draw, np.lexsort((readings[1], draw[0])))
    tastes, use, parts, chances = draw_tastes(rng, budget, method, linear, y, *draw)
    return tastes, y - use, parts, chances


@compiled
def draw_tastes(
    rng: np.random.Generator,
    budget: np.ndarray,
    method: int,
    linear: bool,
    y: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    a: float,
    b: float,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """As `infer`, for exact readings, and with the use before noise in place of the noise."""
    room, size = _new_states(budget), mean.size
    tastes, use, parts = np.empty(size), np.empty(size), np.zeros(size, np.int64)
    chances = np.zeros((size, len(room)))
    for i in range(size):
        states, total = room[: partition(budget, i, method, linear, a, b, room)], -math.inf
        for c in range(len(table)):
            term = _weigh(budget, i, y[i], mean[i], scale[i], a, b, table[c], states)
            if term > -math.inf:
                total = np.logaddexp(total, term) if c else term
                share = math.exp(term - total)  # of the components so far
                for row in range(len(states)):
                    state = int(states[row, STATE])
                    chances[i, state] += share * (states[row, _WEIGHT] - chances[i, state])
                if c and rng.random() < share:
                    parts[i] = c
        if parts[i] < len(table) - 1:
            _weigh(budget, i, y[i], mean[i], scale[i], a, b, table[parts[i]], states)
        row, left = 0, rng.random()
        for candidate in range(len(states)):
            if states[candidate, _WEIGHT] > 0 and left >= 0:
                row, left = candidate, left - states[candidate, _WEIGHT]
        bounds = states[row, LOWER], states[row, UPPER]
        tastes[i] = truncated_normal(rng, states[row, _CENTRE], states[row, _SPREAD], *bounds)
        use[i] = use_in_state(budget, i, int(states[row, STATE]), a, b, tastes[i])
    return tastes, use, parts, chances


@compiled
def choose(budget: np.ndarray, linear: bool, a: float, b: float, tastes: np.ndarray) -> np.ndarray:
    """The use, or its log, that maximises each household's utility."""
    states = _new_states(budget)
    use, count = np.empty(tastes.size), 0
    for i in range(tastes.size):
        if i == 0 or not _same_budget(budget, i, i - 1):
            count = partition(budget, i, EXACT, linear, a, b, states)
        use[i] = use_in_state(budget, i, state_of(states, count, tastes[i]), a, b, tastes[i])
    return use


@compiled
def expected_use(
    budget: np.ndarray, linear: bool, mean: np.ndarray, a: float, b: float, spreads: np.ndarray
) -> np.ndarray:
    """Use in levels, over new tastes and noise whose means and sds are the rows of ``spreads``."""
    states, total = _new_states(budget), np.zeros(mean.size)
    for i in range(mean.size):
        centre, sd, shift, noise_sd = spreads[i]
        centre += mean[i]
        for row in range(partition(budget, i, EXACT, linear, a, b, states)):
            state = int(states[row, STATE])
            level = use_in_state(budget, i, state, a, b, centre) + shift
            low, high = (states[row, LOWER] - centre) / sd, (states[row, UPPER] - centre) / sd
            slope = sd * (state % 2)  # at a kink, use does not move with taste
            if linear:
                ends = math.exp(-0.5 * low * low) - math.exp(-0.5 * high * high)
                total[i] += level * math.exp(log_normal_mass(low, high))
                total[i] += slope * ends / math.sqrt(2 * math.pi)
            else:
                mass = log_normal_mass(low - slope, high - slope)
                total[i] += math.exp(level + 0.5 * (slope**2 + noise_sd**2) + mass)
    return total


def draw_components(rng: np.random.Generator, weights: np.ndarray, size: int) -> np.ndarray:
    """Rows of a table of components, by their weights; one alone takes no random number."""
    if len(weights) == 1:
        return np.zeros(size, np.int64)
    return np.searchsorted(np.cumsum(weights[:-1]), rng.random(size))


def draw_readings(
    rng: np.random.Generator,
    budget: np.ndarray,
    meter: tuple[np.ndarray, float | None, bool],
    mean: np.ndarray,
    scale: np.ndarray,
    a: float,
    b: float,
    table: np.ndarray,
) -> np.ndarray:
    """New values of y. ``meter`` is the periods, the rounding and whether demand is linear."""
    _, rounding, linear = meter
    own = table[draw_components(rng, table[:, 0], len(mean))].T * scale
    y = choose(budget, linear, a, b, rng.normal(mean + own[1], own[2]))
    y += rng.normal(own[3], own[4])
    return y if rounding is None else response_of(use_of(y, *meter), *meter)
