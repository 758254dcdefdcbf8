"""Draws of the frontier: the updates of ``latent``, then moves under the map of ``transport``."""

from typing import NamedTuple

import numpy as np

from econzoo.custom_steps.frontier.kernels import latent
from econzoo.custom_steps.frontier.kernels.transport import (
    BETWEEN,
    FIRST,
    LAST,
    Frame,
    differentiate,
    evaluate,
    position_of,
)
from econzoo.custom_steps.frontier.kernels.types import (
    NU,
    RECORDED,
    TRANSIENT,
    State,
    Target,
    add,
    dot,
    overwrite,
)
from econzoo.custom_steps.moves import hamiltonian, slices
from econzoo.numerics.compiling import kernel

# The Hamiltonian move holds nu, so it takes several turns with the innovations.
_TAIL_TURNS = 2
# Where there is little noise the frontier meets the data like a wall. A limit on the force, in
# standard deviations, keeps a leap into one from exploding. The move stays exact.
_MOST_FORCE = 6.0


class Tuning(NamedTuple):
    """What the moves are told. Directions are rows, over the parameters' coordinates."""

    axes: np.ndarray  # of the Hamiltonian move: the transposed root of its metric
    spreads: np.ndarray  # and that root for each score
    step: float
    length: float
    brackets: np.ndarray  # directions for slices, as wide as they may reach
    drag: np.ndarray  # in the warm-up, a step that each sweep takes whatever its density


class Sweep(NamedTuple):
    """What the warm-up learns from."""

    position: np.ndarray  # at the end
    gradient: np.ndarray  # at the start
    gain: float  # in the log density, by the drag


@kernel(error_model="numpy")
def _trajectory(
    rng: np.random.Generator,
    target: Target,
    frame: Frame,
    trial: State,
    tuning: Tuning,
    position: np.ndarray,
    density: float,
    gradient: np.ndarray,
) -> tuple[hamiltonian.Outcome, float]:
    """Move ``position`` and ``trial``; gives the last density too."""
    axes, spreads, start, force = tuning.axes, tuning.spreads, position.copy(), position.copy()
    trajectory = hamiltonian.begin(rng, position.size, tuning.step, tuning.length)
    while True:
        for j in range(force.size):
            force[j] = spreads[j] * gradient[j]
        for j in range(len(axes)):
            force[j] = dot(axes[j], gradient)
        for j in range(force.size):
            force[j] = min(max(force[j], -_MOST_FORCE), _MOST_FORCE)
        if not hamiltonian.leap(trajectory, density, force):
            return hamiltonian.finish(rng, trajectory), density
        for j in range(position.size):
            position[j] = start[j] + spreads[j] * trajectory.position[j]
        for j in range(len(axes)):
            add(trajectory.position[j], axes[j], position)
        stage = LAST if hamiltonian.at_end(trajectory) else BETWEEN
        density = evaluate(position, target, frame, trial, stage)
        gradient = differentiate(position, target, frame, trial)


@kernel(error_model="numpy")
def _slice(
    rng: np.random.Generator,
    target: Target,
    frame: Frame,
    state: State,
    direction: np.ndarray,
    position: np.ndarray,
    density: float,
) -> float:
    """Move ``position`` and ``state`` along a direction; returns the density."""
    start, prior, trial = position.copy(), target.prior, slices.on_line(rng, density, 1.0, 1)
    while not trial.taken:
        overwrite(start, position)
        add(trial.at, direction, position)
        density = evaluate(position, target, frame, state, LAST)
        for row in range(prior.lower.size):
            if not prior.lower[row] <= dot(prior.constraint[row], state.beta) <= prior.upper[row]:
                density = -np.inf
        trial = slices.judge(rng, trial, density)
    return density


@kernel(error_model="numpy")
def _sweep(
    rng: np.random.Generator,
    target: Target,
    frame: Frame,
    state: State,
    trial: State,
    tuning: Tuning,
) -> tuple[hamiltonian.Outcome, Sweep]:
    present, free = target.prior.present, tuning.drag.size == 0
    for turn in range(_TAIL_TURNS if present[TRANSIENT] and present[NU] else 1):
        if present[NU]:
            latent.draw_mixing(rng, target.design, state)
        latent.scan(rng, target.design, state)
        if present[NU] and not turn:
            latent.reflect_outliers(rng, target.design, state)
        if present[NU]:
            latent.update_tails(rng, target, state, free)
    if present[NU]:
        latent.draw_weights(rng, target.design, state)
    if present[TRANSIENT] and free:
        latent.update_mean(rng, target, state)

    position = position_of(target, state)
    density = evaluate(position, target, frame, state, FIRST)
    gradient, moved = differentiate(position, target, frame, state), position.copy()
    for field in range(len(state)):
        overwrite(state[field], trial[field])
    outcome, new = _trajectory(rng, target, frame, trial, tuning, moved, density, gradient)
    if outcome.accepted:
        position, density = moved, new
        for field in range(len(state)):
            overwrite(trial[field], state[field])

    for j in range(len(tuning.brackets)):
        density = _slice(rng, target, frame, state, tuning.brackets[j], position, density)
    add(1.0, tuning.drag, position)
    new = density if free else evaluate(position, target, frame, state, LAST)
    return outcome, Sweep(position, gradient, new - density)


@kernel(error_model="numpy")
def _settle(target: Target, frame: Frame, state: State) -> None:
    """Complete a state that was just loaded with what the model's variables imply."""
    wanted, gaps = state.gap_noise.copy(), target.design.gaps
    for _ in range(2):
        evaluate(position_of(target, state), target, frame, state, FIRST)
        for g in range(gaps.size):
            state.y[gaps[g]] += wanted[g] - state.gap_noise[g]


@kernel(error_model="numpy")
def run(
    rng: np.random.Generator,
    target: Target,
    frame: Frame,
    state: State,
    trial: State,
    tuning: Tuning,
    loaded: bool,
    sweeps: int,
    trace: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, Sweep]:
    """Fill each row of ``trace`` with the state's recorded fields.

    Returns for each draw the Hamiltonian move's chance of acceptance and whether it diverged; and
    the last sweep.
    """
    chances, diverging = np.zeros(len(trace)), np.zeros(len(trace), np.bool_)
    if loaded:
        _settle(target, frame, state)
    for draw in range(len(trace)):
        for _ in range(sweeps):
            outcome, last = _sweep(rng, target, frame, state, trial, tuning)
            chances[draw] += outcome.chance / sweeps
            diverging[draw] |= outcome.diverging
        end = 0
        for field in range(RECORDED):
            overwrite(state[field], trace[draw, end:])
            end += state[field].size
    return chances, diverging, last
