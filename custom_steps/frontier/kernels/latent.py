"""Conditional draws of what the Hamiltonian move holds: the gaps, and the Student's tails.

Transient inefficiency is drawn too, since the tails are tied to it. It moves along lines that
change one cell's total alone: e then changes by a column of I - rho W, and the innovations by one
of I - psi W, which keeps every line as sparse as W.
"""

import math
from typing import NamedTuple

import numpy as np

from econzoo.custom_steps.frontier.kernels.scalars import family_of, log_prior
from econzoo.custom_steps.frontier.kernels.types import (
    FAST,
    NOISE,
    NU,
    PSI,
    RHO,
    TRANSIENT,
    Design,
    State,
    Target,
    dot,
    precisions_of,
    scales_of,
    sum_of_logs,
    total_of,
)
from econzoo.custom_steps.moves import slices
from econzoo.numerics.compiling import kernel
from econzoo.numerics.truncated_normal import truncated_exponential, truncated_normal

# Rounding must not take an inefficiency to zero, so it keeps this share of its value.
_LEAST_SHARE = 1e-15
_OUTLYING = 4.0  # times a cell's mean inefficiency and noise


class Line(NamedTuple):
    """A cell, and how far its total inefficiency and its noise move. Its response follows them."""

    unit: int
    period: int
    periods: int
    waste: float
    noise: float


@kernel(error_model="numpy")
def draw_shift(
    rng: np.random.Generator, linear: float, precision: float, lowest: float, highest: float
) -> float:
    """Draw d with density exp(linear d - precision d^2 / 2) between two ends."""
    spread, width = 1.0 / precision, highest - lowest
    if not spread < np.inf:
        return truncated_exponential(rng, -linear, lowest, highest)
    centre = linear * spread
    peak = min(max(centre, lowest), highest)
    slope = linear - precision * peak
    # Most draws are of two easy kinds: almost flat, or hardly truncated. Both are exact.
    if 0.0 <= width * (abs(slope) + 0.25 * precision * width) < 1.5:
        while True:
            d = lowest + width * rng.random()
            if rng.standard_exponential() >= (d - peak) * (0.5 * precision * (d - peak) - slope):
                return d
    sd = math.sqrt(spread)
    if peak == centre:
        d = centre + sd * rng.standard_normal()
        if lowest < d < highest:
            return d
    return truncated_normal(rng, centre, sd, lowest, highest)


@kernel(error_model="numpy", forceinline=True)
def _entry(design: Design, state: State, line: Line, k: int) -> tuple[int, float, float]:
    """A cell that the line reaches, and the changes in its e and in its innovation."""
    unit, weight = design.reach.index[k], design.reach.value[k]
    cell = np.uint32(unit * line.periods + line.period)
    own = 1.0 if unit == line.unit else -state.scalars[RHO] * weight
    noise = 1.0 if unit == line.unit else -state.scalars[PSI] * weight
    return cell, line.waste * own, line.noise * noise  # type: ignore[return-value]


@kernel(error_model="numpy", forceinline=True)
def shift(design: Design, state: State, line: Line, d: float) -> None:
    """Move by d along a line."""
    for k in range(design.reach.start[line.unit], design.reach.start[line.unit + 1]):
        cell, own, noise = _entry(design, state, line, k)
        state.innovation[cell] += noise * d
        if line.waste:
            old = state.transient[cell]
            state.transient[cell] = max(old + own * d, _LEAST_SHARE * old)
    state.y[line.unit * line.periods + line.period] += (line.waste + line.noise) * d


@kernel(error_model="numpy", forceinline=True, fastmath={"contract"})
def along(
    design: Design,
    state: State,
    line: Line,
    family: tuple[float, float, float, float],
    rate: np.ndarray,
    weight: np.ndarray,
) -> tuple[float, float, float, float]:
    """`draw_shift`'s arguments for a line, given each e's rate and each innovation's precision."""
    linear, precision, lowest, highest = 0.0, 0.0, -np.inf, np.inf
    for k in range(design.reach.start[line.unit], design.reach.start[line.unit + 1]):
        cell, own, noise = _entry(design, state, line, k)
        linear -= noise * weight[cell] * state.innovation[cell]
        precision += noise * noise * weight[cell]
        if own:
            e, change = state.transient[cell], own * rate[cell]
            linear -= change * (family[0] + family[1] * e * rate[cell])
            precision += family[1] * change * change
            if own > 0.0:
                lowest = max(lowest, -e / own)
            else:
                highest = min(highest, -e / own)
    return linear, precision, lowest, highest


@kernel(error_model="numpy")
def scan(rng: np.random.Generator, design: Design, state: State) -> None:
    """Draw each cell's e against its noise, and then each gap's noise and e against nothing."""
    family, rate = family_of(state.scalars, TRANSIENT), 1.0 / scales_of(design, state, TRANSIENT)
    weight, periods = precisions_of(design, state), state.y.size // design.units
    for unit in range(rate.size // periods):
        for period in range(periods):
            line = Line(unit, period, periods, 1.0, -1.0)
            d = draw_shift(rng, *along(design, state, line, family, rate, weight))
            shift(design, state, line, d)
    for gap in design.gaps:
        for waste in range(2 if rate.size else 1):
            line = Line(gap // periods, gap % periods, periods, float(waste), 1.0 - waste)
            d = draw_shift(rng, *along(design, state, line, family, rate, weight))
            shift(design, state, line, d)


@kernel(error_model="numpy")
def reflect_outliers(rng: np.random.Generator, design: Design, state: State) -> None:
    """Let a large e and its cell's innovation trade places, under the Student's own density.

    A wild cost is either waste or noise, and little lies between.
    """
    own, noise, nu = state.transient, state.innovation, state.scalars[NU]
    mean, scale = scales_of(design, state, TRANSIENT), scales_of(design, state, NOISE)
    family, periods = family_of(state.scalars, TRANSIENT), noise.size // design.units
    rate, no_weight = 1.0 / mean, np.zeros(noise.size)
    for c in range(own.size):
        if noise[c] <= 0.0 or own[c] + noise[c] < _OUTLYING * (mean[c] + scale[c]):
            continue
        line, d = Line(c // periods, c % periods, periods, 1.0, -1.0), noise[c] - own[c]
        linear, precision, lowest, highest = along(design, state, line, family, rate, no_weight)
        gain = d * (linear - 0.5 * precision * d)
        for k in range(design.reach.start[line.unit], design.reach.start[line.unit + 1]):
            cell, _, change = _entry(design, state, line, k)
            room, old = nu * scale[cell] ** 2, noise[cell]
            ratio = (room + (old + change * d) ** 2) / (room + old**2)
            gain -= design.counted[cell] * 0.5 * (nu + 1.0) * math.log(ratio)
        if lowest < d < highest and gain > -rng.standard_exponential():
            shift(design, state, line, d)


@kernel(error_model="numpy")
def update_mean(rng: np.random.Generator, target: Target, state: State) -> None:
    """Draw the mean of e given its values, which pin it less than its scores if noise is small."""
    ratios, mean = (
        state.transient / scales_of(target.design, state, TRANSIENT),
        state.scalars[TRANSIENT],
    )
    linear, quadratic, _, _ = family_of(state.scalars, TRANSIENT)
    first, second = linear * total_of(ratios), 0.5 * quadratic * dot(ratios, ratios)
    density = log_prior(target.prior, TRANSIENT, mean) - first - second
    trial = slices.on_line(rng, density, 8.0 / math.sqrt(ratios.size), 1)
    while not trial.taken:
        rate = math.exp(-trial.at)
        density = log_prior(target.prior, TRANSIENT, mean / rate) - ratios.size * trial.at
        trial = slices.judge(rng, trial, density - rate * (first + second * rate))
    state.scalars[TRANSIENT] *= math.exp(trial.at)


@kernel(error_model="numpy", fastmath=FAST)
def _squares(design: Design, state: State) -> np.ndarray:
    """The squares of the innovations over their scales, or zero where they have no density."""
    squares = scales_of(design, state, NOISE)
    for c in range(squares.size):
        squares[c] = design.counted[c] * (state.innovation[c] / squares[c]) ** 2
    return squares


@kernel(error_model="numpy")
def draw_mixing(rng: np.random.Generator, design: Design, state: State) -> None:
    """The gamma factors of the precisions, given which Student noise is normal."""
    nu, squares = state.scalars[NU], _squares(design, state)
    for c in range(squares.size):
        state.mixing[c] = 2.0 * rng.standard_gamma(0.5 * (nu + 1.0)) / (nu + squares[c])


@kernel(error_model="numpy")
def draw_weights(rng: np.random.Generator, design: Design, state: State) -> None:
    """Factors that tell the transport map which cells are wild, and hold the rest less than gammas.

    Let k be exponential with a cell's gamma factor for its rate. Given k alone, the innovation is
    Student with nu + 2 degrees of freedom, and (nu + 2) / (nu + 2 k) times its precision. Given the
    innovation alone, 2 k + nu + square is nu + square times a Pareto of shape (nu + 1) / 2.
    """
    nu, squares = state.scalars[NU], _squares(design, state)
    for c in range(squares.size):
        excess = math.exp(2.0 * rng.standard_exponential() / (nu + 1.0)) - 1.0
        state.mixing[c] = (nu + 2.0) / (nu + (nu + squares[c]) * excess)


@kernel(error_model="numpy", fastmath=FAST)
def _tails(
    step: float, target: Target, scalars: np.ndarray, squares: np.ndarray, free: bool
) -> tuple[float, float, float]:
    """The log density, nu and sigma after a step in log(nu - 2) that holds sigma (1 + 1 / nu)."""
    excess, prior = (scalars[NU] - 2.0) * math.exp(step), target.prior
    nu, terms = 2.0 + excess, np.empty(squares.size)
    ratio = (1.0 + 1.0 / scalars[NU]) / (1.0 + 1.0 / nu) if free else 1.0
    sigma, per_square = scalars[NOISE] * ratio, 1.0 / (nu * ratio * ratio)
    for c in range(squares.size):
        terms[c] = 1.0 + squares[c] * per_square
    each = math.lgamma(0.5 * (nu + 1.0)) - math.lgamma(0.5 * nu) + 0.5 * math.log(per_square)
    density = total_of(target.design.counted) * each - 0.5 * (nu + 1.0) * sum_of_logs(terms)
    return density + log_prior(prior, NU, excess) + log_prior(prior, NOISE, sigma), nu, sigma


@kernel(error_model="numpy")
def update_tails(rng: np.random.Generator, target: Target, state: State, free: bool) -> None:
    """Draw nu without the mixing factors. If ``free``, sigma follows so as to stay orthogonal."""
    squares = _squares(target.design, state)
    density, nu, sigma = _tails(0.0, target, state.scalars, squares, free)
    trial = slices.on_line(rng, density, 3.0, 1)
    while not trial.taken:
        density, nu, sigma = _tails(trial.at, target, state.scalars, squares, free)
        trial = slices.judge(rng, trial, density)
    state.scalars[NU], state.scalars[NOISE] = nu, sigma
