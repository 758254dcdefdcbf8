"""Hamiltonian Monte Carlo with a dense metric, whose trajectories suit the reported parameters.

A mixture's shape is vague and slow, and matters only as far as the elasticities follow it. The
No-U-Turn sampler would wait for it in every draw.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from econzoo.custom_steps.block_rate.marginal import Evaluation

Density = Callable[[np.ndarray], Evaluation]

_FIRST_WINDOW, _REVIEW, _MOST_STEPS, _MOST_REPEATS = 30, 20, 100, 3


def curvature_root(density: Density, x: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """A root of the inverse curvature, which is nowhere wider than the sds in ``widest``."""
    slope = density(x).gradient
    rows = np.array([slope - density(x + 1e-4 * step).gradient for step in np.diag(widest)])
    values, vectors = np.linalg.eigh(0.5e4 * (rows * widest + (rows * widest).T))
    return widest[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1.0))


def climb(density: Density, x: np.ndarray, widest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some way towards the nearest mode; returns the point, and the root that guided it."""
    root = curvature_root(density, x, widest)

    def downhill(z: np.ndarray) -> tuple[float, np.ndarray]:
        found = density(x + root @ z)
        return min(-found.value, 1e100), -found.gradient @ root

    limits = {"maxfun": 30, "gtol": 0.2, "ftol": 0}
    return x + root @ optimize.minimize(
        downhill, 0 * x, jac=True, method="L-BFGS-B", options=limits
    ).x, root


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**power @ vectors.T


class Hamiltonian:
    """A chain's move, and what it learns in warm-up.

    Parameters
    ----------
    root : numpy.ndarray
        Of a guess at the posterior's covariance.
    watched : int
        How many of the first coordinates are reported.

    Attributes
    ----------
    repeats : int
        How many moves should make a draw. More than one only where no length of move serves.
    """

    def __init__(self, root: np.ndarray, watched: int) -> None:
        self.root, self.watched = root, watched
        self.step, self.steps, self.repeats = 0.3, 8.0, 1
        self._window, self._seen = _FIRST_WINDOW, list[tuple[np.ndarray, np.ndarray]]()
        self._moves = list[np.ndarray]()

    def move(
        self, rng: np.random.Generator, density: Density, x: np.ndarray, old: Evaluation, tune: bool
    ) -> tuple[np.ndarray, Evaluation, float]:
        """Returns the next point, its evaluation, and the chance of acceptance."""
        # Now and then short steps, which get through where the posterior narrows.
        careful = rng.random() < 0.1
        step = self.step * (0.3 if careful else rng.uniform(0.7, 1.2))
        count, root = math.ceil(self.steps * rng.uniform(0.6, 1.3)), step * self.root
        momentum = rng.standard_normal(x.size)
        before, point, halfway, new = old.value - 0.5 * momentum @ momentum, x, x, old
        for done in range(count):
            momentum += (1.0 if done else 0.5) * (new.gradient @ root)
            new = density(point := point + root @ momentum)
            if not new.value > before - 1000.0:
                break
            halfway = point if 2 * done < count else halfway
        momentum += 0.5 * (new.gradient @ root)
        gain = float(new.value - 0.5 * momentum @ momentum - before)
        chance = math.exp(min(gain, 0.0)) if gain > -1000.0 else 0.0
        if not rng.random() < chance:
            point, halfway, new = x, x, old
        if tune:
            self._learn(None if careful else chance, np.array([x, halfway, point]), new.gradient)
        return point, new, chance

    def _learn(self, chance: float | None, path: np.ndarray, gradient: np.ndarray) -> None:
        self._seen.append((path[-1], gradient))
        if chance is not None:
            change = math.exp((chance - 0.8) * max(1.5 / (len(self._seen) + 2) ** 0.6, 0.04))
            self.step = min(self.step * change, 1.5)
        self._moves.append(path[:, : self.watched])
        if len(self._moves) == max(_REVIEW, self._window // 6):
            self._fit_length()
        if len(self._seen) == self._window:
            self._fit_metric()

    def _fit_length(self) -> None:
        """Go further while the slowest coordinate is slow, and was still on its way at the end."""
        starts, middles, ends = np.transpose(self._moves, (1, 0, 2))
        half, whole = (((points - starts) ** 2).mean(axis=0) for points in (middles, ends))
        jumps = whole / np.maximum(2 * ends.var(axis=0), 1e-300)
        slowest, self._moves = np.argmin(jumps), []
        if jumps[slowest] < 0.45 and whole[slowest] > 1.5 * half[slowest]:
            self.steps = min(1.4 * self.steps, _MOST_STEPS)
        elif jumps[slowest] > 0.7 or whole[slowest] < 1.2 * half[slowest]:
            self.steps = max(self.steps / 1.25, 3.0)

    def _fit_metric(self) -> None:
        """The geometric mean of the points' covariance and the inverse of the gradients'.

        It fits a normal exactly, however little of it was visited (Seyboldt, in nutpie).
        """
        points, gradients = np.transpose(self._seen[self._window // 6 :], (1, 2, 0))
        count, identity = points.shape[1], np.eye(len(points))
        spreads = (np.cov(np.linalg.solve(self.root, points)), np.cov(self.root.T @ gradients))
        wide, steep = ((count * spread + 3 * identity) / (count + 3) for spread in spreads)
        half = _power(wide, 0.5)
        self.root = self.root @ half @ _power(half @ steep @ half, -0.25)
        if count > 100:
            batches = points[: self.watched, : count // 10 * 10].reshape(self.watched, -1, 10)
            # The share of the variance that the means of ten moves keep.
            kept = batches.mean(axis=2).var(axis=1) / np.maximum(batches.var(axis=(1, 2)), 1e-300)
            self.repeats = int(np.clip(10 * kept.max() - 2.0, 1, _MOST_REPEATS))
        self._seen, self._window = [], 2 * self._window if self._window > _FIRST_WINDOW else 40
