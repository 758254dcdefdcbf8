"""A chain of the extended frontier's kernels, with the directions that its warm-up learns."""

import numpy as np
from scipy import linalg

from econzoo.custom_steps.frontier.kernels.extended.sweep import Tuning, sweep
from econzoo.custom_steps.frontier.kernels.extended.types import Extras, Grid, State
from econzoo.custom_steps.frontier.kernels.types import Prior
from econzoo.numerics.spillovers.factors import Factors
from econzoo.numerics.spillovers.pattern import Pattern

_FIRST_WINDOW = 60  # each later window is twice as long
_FIRST_STEP = 2.0


class Walker:
    """Sweeps a state. `spread` is the residuals' rough sd, from which the first steps are sized."""

    def __init__(
        self, grid: Grid, pattern: Pattern, factors: Factors, extras: Extras, spread: float
    ) -> None:
        self.grid, self.extras, self._algebra = grid, extras, (pattern, factors)
        few, many = 2.0 / len(grid.y), 4.0 / grid.seen.sum()
        scales = np.array([5 * many, many, 5 * many, few, few, few]) * extras.present
        columns = [*grid.determinants + grid.lasting_determinants, *grid.noise_terms]
        x = grid.x.reshape(len(grid.x), -1)
        self._covariance = linalg.block_diag(
            np.diag(np.r_[scales, [many / column.var() for column in columns]]),
            spread**2 * np.linalg.inv(x @ x.T),
        )
        self._moving = np.flatnonzero(self._covariance.diagonal())
        self.tuning = Tuning(self._directions(), np.full((2, self._moving.size), _FIRST_STEP), 0.5)
        self._window, self._positions = _FIRST_WINDOW, list[np.ndarray]()

    def _directions(self) -> np.ndarray:
        """Triangular, so that only the first changes rho, which costs a factorisation."""
        directions = np.zeros((self._moving.size, len(self._covariance)))
        block = self._covariance[np.ix_(self._moving, self._moving)]
        directions[:, self._moving] = np.linalg.cholesky(block).T
        return directions

    def _review(self) -> None:
        settled, steps = np.array(self._positions[self._window // 4 :]), self.tuning.steps
        trust = len(settled) / (len(settled) + 3 * self._moving.size)
        self._covariance = trust * np.cov(settled.T) + (1 - trust) * self._covariance
        # The order that allows the longer steps gets more turns.
        odds = np.exp(4 * np.log(steps[1] / steps[0]).mean())
        self.tuning = Tuning(self._directions(), steps, float(np.clip(odds / (1 + odds), 0.1, 0.9)))
        self._window, self._positions = 2 * self._window, []

    def advance(
        self, rng: np.random.Generator, prior: Prior, state: State, sweeps: int, tune: bool
    ) -> tuple[np.ndarray, float]:
        """Update `state` in place; return its position, and the share of walks accepted."""
        rate = 2.0 * (len(self._positions) + 5.0) ** -0.6 if tune else 0.0
        given = self.grid, *self._algebra, prior, self.extras
        position, accepted = sweep(rng, *given, state, self.tuning, sweeps, rate)
        if tune:
            self._positions.append(position)
            if len(self._positions) == self._window:
                self._review()
        return position, accepted
