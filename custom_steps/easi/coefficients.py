"""Metropolis updates of all coefficients at once.

y depends on A and B, and the Jacobian on nearly everything, so the conditional is close to the
normal of a linear system but is not that normal. ``factor`` is the lower Cholesky factor of that
normal's precision, which must not depend on the current coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from econzoo.custom_steps.kernels.bounded_normal import walk_within
from econzoo.custom_steps.moves.hamiltonian import QUARTER_TURN, Outcome, begin, finish, leap
from econzoo.custom_steps.moves.warm_up import WarmUp
from econzoo.equations.easi.regression import Position
from econzoo.equations.easi.spec import EASISpec

Density = Callable[[np.ndarray], Position]
_MOST_LEAPS = 8
# The part of its momentum that a chain keeps from draw to draw. More would slow the tails.
_PERSISTENCE = 0.5
# The length and persistence of a draw's only trajectory: latent values pull the next one back.
_PAST_THE_MEAN = (2.0, 0.25)


class Stride(NamedTuple):
    """A trajectory's step and length, and how much of the last one's momentum it keeps."""

    step: float
    length: float = QUARTER_TURN
    persistence: float = 0.0


class Tuning(WarmUp):
    """A step for the coefficients and one for the spread, in a draw of this many ``sweeps``."""

    def __init__(self, sweeps: int = 1) -> None:
        super().__init__(np.full(2, QUARTER_TURN / 2), target=0.85)
        self.sweeps = sweeps

    @property
    def strides(self) -> list[Stride]:
        """Those of the next sweep."""
        short = (QUARTER_TURN / min(self.sweeps, 4) ** 0.5, _PERSISTENCE ** (1 / self.sweeps))
        first = _PAST_THE_MEAN if self.sweeps == 1 else short
        return [Stride(self.step[0], *first), Stride(self.step[1], *short)]


def factorise(precision: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor, laid out for BLAS. It overwrites the precision."""
    # One household with wild prices can leave the others' information below rounding.
    precision.flat[:: len(precision) + 1] *= 1 + 1e-10
    factor, failed = dpotrf(precision.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("The coefficients' precision is not positive definite.")
    return factor


def rotate(
    rng: np.random.Generator,
    density: Density,
    old: Position,
    factor: np.ndarray,
    stride: Stride | None,
    momentum: np.ndarray,
    held: int = 0,
) -> tuple[Position, Outcome]:
    """A Hamiltonian move, in which the last ``held`` coefficients stay put.

    A quarter turn in one leap is the conjugate draw about a Newton step. Where labels are drawn
    between moves, short ones that keep their ``momentum`` (Horowitz 1991) go further: they follow
    the labels' average pull, and not each draw of them. The momentum is overwritten.

    Without a ``stride`` it is a Newton step, halved until it gains, which serves to find a start.
    """
    if stride is None:
        newton = cho_solve((factor, True), old.gradient)
        tries = (density(old.theta + newton / 2**halvings) for halvings in range(20))
        return next((new for new in tries if new.value > old.value), old), Outcome(True, 1.0, False)
    (step, length, kept), size, new = stride, len(factor) - held, old
    trajectory = begin(rng, size, step, min(length, _MOST_LEAPS * step))
    momentum[:size] = kept * momentum[:size] + np.sqrt(1 - kept**2) * trajectory.momentum
    trajectory.momentum[:] = momentum[:size]
    with np.errstate(all="ignore"):  # a wild trajectory is rejected
        while leap(trajectory, new.value, dtrsv(factor, new.gradient, lower=1)[:size]):
            white = np.concatenate([trajectory.position, np.zeros(held)])
            new = density(old.theta + dtrsv(factor, white, lower=1, trans=1))
    outcome = finish(rng, trajectory)
    momentum[:size] = trajectory.momentum if outcome.accepted else -momentum[:size]
    return new if outcome.accepted else old, outcome


def _walk_concave(
    rng: np.random.Generator,
    spec: EASISpec,
    density: Density,
    old: Position,
    factor: np.ndarray,
    anchor: np.ndarray,
) -> Position:
    """Propose by a long walk under a normal that touches the density at fixed price effects.

    Those are the last of ``anchor``, and the other coefficients follow them as in the walk.
    Rejecting draws that are not concave would never move when the data are far from concave.
    """
    directions = spec.coordinates.price_directions
    corner = factor[-len(directions) :, -len(directions) :]

    def moved(white: np.ndarray) -> Position:
        change = np.concatenate([np.zeros(len(factor) - white.size), white])
        return density(old.theta + dtrsv(factor, change, lower=1, trans=1))

    touch = moved(corner.T @ (anchor[-len(corner) :] - old.theta[-len(corner) :]))
    centre = touch.theta + cho_solve((factor, True), touch.gradient)
    start = corner.T @ (old.theta - centre)[-len(corner) :]
    end, slack = start.copy(), spec.ceiling - spec.coordinates.price_effects(old.theta)
    walk_within(rng, end, slack, np.tensordot(np.linalg.inv(corner), directions, 1), 40 * end.size)
    new, rise = moved(end - start), (start @ start - end @ end) / 2
    return new if new.value - old.value - rise > -rng.standard_exponential() else old


def update(
    rng: np.random.Generator,
    spec: EASISpec,
    density: Density,
    old: Position,
    factor: np.ndarray,
    stride: Stride | None,
    momentum: np.ndarray,
    anchor: np.ndarray,
) -> tuple[Position, Outcome]:
    """Move all coefficients; under concavity the price effects, which come last, move apart."""
    held = len(spec.coordinates.price_directions) * spec.regular
    new, outcome = rotate(rng, density, old, factor, stride, momentum, held)
    return _walk_concave(rng, spec, density, new, factor, anchor) if held else new, outcome
