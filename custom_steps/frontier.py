"""The fused step of the spatial stochastic frontier."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from econzoo.custom_steps.base import Stats
from econzoo.custom_steps.fused import FusedStep, Values
from econzoo.custom_steps.kernels.frontier.groups import Groups
from econzoo.custom_steps.kernels.frontier.hamiltonian import Tuning
from econzoo.custom_steps.kernels.frontier.sweep import sweep
from econzoo.custom_steps.kernels.frontier.types import FLOOR, Cells, Directions, Prior, State
from econzoo.custom_steps.kernels.truncated_normal import constrained_normal_sweep
from econzoo.data.spillovers.pattern import Pattern
from econzoo.data.spillovers.solver import new_factors, solve

_SCALARS = ("rho", "mean_inefficiency", "sigma_noise", "sigma_effect")
_SMALLEST_GROUP = 4
_FEWEST_SWEEPS, _USUAL_SWEEPS, _MOST_SWEEPS = 2, 4, 12
_DRAWS_PER_EFFECTIVE = 2.5


@dataclass(frozen=True)
class FrontierProblem:
    """A frontier's data, by observation, and its priors."""

    y: np.ndarray
    x: np.ndarray
    unit: np.ndarray
    slot: np.ndarray
    shape: tuple[int, ...]  # of the variable "inefficiency"
    sign: float  # +1 for cost, -1 for production
    weights: sparse.csr_array
    pattern: Pattern
    prior: Prior
    beta_start: np.ndarray  # near least squares, and strictly inside the constraints


def _means(index: np.ndarray, size: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = np.bincount(index, minlength=size).astype(float)
    sums = np.column_stack([np.bincount(index, column, size) for column in values.T])
    means = np.where(count[:, None] > 0, sums / np.maximum(count, 1)[:, None], values.mean(axis=0))
    return count, means


def summarise(problem: FrontierProblem) -> Cells:
    """The observations as the kernels read them: by cell, and signed as for a cost frontier."""
    units = problem.shape[0]
    slots = int(np.prod(problem.shape)) // units
    values = problem.sign * np.column_stack([problem.x, problem.y])
    cell = problem.unit * slots + problem.slot
    count, means = _means(cell, units * slots, values)
    unit_count, unit_means = _means(problem.unit, units, values[:, :-1])
    about_cell, about_unit = values - means[cell], values[:, :-1] - unit_means[problem.unit]
    return Cells(
        count=count.reshape(units, slots),
        y=means[:, -1].reshape(units, slots).copy(),
        x=means[:, :-1].T.reshape(-1, units, slots).copy(),
        unit_count=unit_count,
        unit_x=unit_means.copy(),
        within_cell=about_cell.T @ about_cell,
        within_unit=about_unit.T @ about_unit,
        observations=float(len(values)),
    )


def _directions(problem: FrontierProblem, cells: Cells) -> Directions:
    x, constraint = problem.x, problem.prior.constraint
    lengths = np.linalg.norm(x, axis=0)
    basis = linalg.null_space(constraint / lengths) if len(constraint) else np.eye(len(lengths))
    basis = basis / lengths[:, None]
    # Scaled so that the columns of x @ basis are orthonormal.
    basis = np.ascontiguousarray(basis @ np.linalg.inv(np.linalg.qr(x @ basis, mode="r")))
    intercept = basis @ (problem.sign * x @ basis).sum(axis=0)
    linked = float(np.mean(np.diff(problem.weights.indptr) > 0))
    return Directions(basis, intercept, np.tensordot(intercept, cells.x, 1), linked)


def _groups(weights: sparse.csr_array) -> Groups:
    _, component = connected_components(weights, directed=False)
    sizes = np.bincount(component)
    large = sizes >= _SMALLEST_GROUP
    member = np.where(large, np.cumsum(large) - 1, large.sum())[component].astype(np.int64)
    return Groups(member, sizes[large].astype(float))


def _sweeps_needed(warm_up: list[np.ndarray]) -> int:
    """From the slowest scalar's autocorrelation time, in the settled part of warm-up."""
    if len(warm_up) < 100:
        return _USUAL_SWEEPS
    settled = np.array(warm_up[len(warm_up) // 4 :])
    away = (settled - settled.mean(axis=0))[:, np.ptp(settled, axis=0) > 0]
    # As for a first-order autoregression, but judged at lag 2, where the fast part has died out.
    lagged = ((away[2:] * away[:-2]).sum(axis=0) / (away**2).sum(axis=0)).max(initial=0.0)
    time = _FEWEST_SWEEPS * (1 + np.sqrt(lagged)) / (1 - np.sqrt(lagged))
    return int(np.clip(np.ceil(time / _DRAWS_PER_EFFECTIVE), _FEWEST_SWEEPS, _MOST_SWEEPS))


class FrontierGibbs(FusedStep):
    """Sample a model from :func:`~econzoo.models.spatial_frontier` in compiled code.

    Plain ``pm.sample`` picks this step by itself. Each sweep draws the inefficiencies from their
    truncated normal conditionals, the coefficients, effects and scales from theirs, and then
    moves all the parameters at once with the inefficiencies carried along. The statistic
    ``acceptance_rate`` is that last move's.

    Parameters
    ----------
    vars : list, optional
        All the model's free variables.
    sweeps : int, optional
        Sweeps per draw. More give draws that are closer to independent, in proportionate time.
        By default warm-up chooses from 2 to 12, aiming at two effective draws in five.
    model : pymc.Model, optional
    """

    name = "frontier_gibbs"

    def __init__(self, vars: Any = None, *, sweeps: int | None = None, **kwargs: Any) -> None:
        if sweeps is not None and (not isinstance(sweeps, int | np.integer) or sweeps < 1):
            raise ValueError(f"sweeps must be a whole number above zero, not {sweeps!r}.")
        self._asked_sweeps = int(sweeps or 0)
        super().__init__(vars, **kwargs)

    def prepare(self) -> None:
        problem = self.problem
        self.cells = summarise(problem)
        self.directions = _directions(problem, self.cells)
        self.groups = _groups(problem.weights)
        self.factors = new_factors(problem.pattern)
        self.spread = float(np.std(problem.y - problem.x @ problem.beta_start))

    def reset_tuning(self) -> None:
        curvature = np.r_[
            np.full(self.directions.basis.shape[1], 4 / self.spread**2),
            np.full(4, self.cells.count.size / 2),
        ]
        self.tuning = Tuning(np.diag(curvature), np.array([0.5, self.spread / 10, 0.0]))
        self.sweeps = self._asked_sweeps or _FEWEST_SWEEPS
        self._warm_up: list[np.ndarray] = []

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self.sweeps = self._asked_sweeps or _sweeps_needed(self._warm_up)

    def start(self) -> Values:
        problem, prior, rng = self.problem, self.problem.prior, self.rng
        # Three times the standard errors of least squares, and scales over a twentyfold range.
        root = np.linalg.cholesky(problem.x.T @ problem.x) / (3 * self.spread)
        beta, bounds = problem.beta_start.copy(), (prior.constraint, prior.lower, prior.upper)
        constrained_normal_sweep(rng, beta, problem.beta_start.copy(), root, *bounds)
        mean, noise, effect = self.spread / 2 * np.exp(rng.uniform(-2, 1, 3))
        return {
            "beta": beta,
            "rho": 0.9 * rng.uniform(max(prior.rho_lower, -0.5), prior.rho_upper),
            "mean_inefficiency": mean,
            "sigma_noise": noise,
            "sigma_effect": effect,
            "effect": effect * rng.standard_normal(problem.shape[0]),
            "inefficiency": rng.exponential(mean, problem.shape),
        }

    def load(self, values: Values) -> None:
        problem, prior = self.problem, self.problem.prior
        beta = np.array(values["beta"], dtype=float)
        reach = prior.constraint @ beta
        if np.any((reach < prior.lower) | (reach > prior.upper)):
            raise ValueError("The starting value of beta breaks the constraints.")
        has_effects = prior.effect_scale > 0
        present = (prior.rho_upper > prior.rho_lower, True, True, has_effects)
        scalars = np.array(
            [
                float(values[name]) if there else 0.0
                for name, there in zip(_SCALARS, present, strict=True)
            ]
        )
        effect = problem.sign * values["effect"] if has_effects else np.zeros(problem.shape[0])
        own = np.maximum(values["inefficiency"], FLOOR).reshape(self.cells.count.shape).copy()
        total = solve(problem.pattern, self.factors, scalars[0], own, False)
        self.state = State(beta, scalars, effect, own, total)

    def values(self) -> Values:
        """The chain's state, by variable. What the model lacks is there too, as zeros."""
        problem, state = self.problem, self.state
        return {
            "beta": state.beta,
            **dict(zip(_SCALARS, state.scalars, strict=True)),
            "effect": problem.sign * state.effect,
            "inefficiency": state.own.reshape(problem.shape),
        }

    def advance(self) -> tuple[Values, Stats]:
        problem = self.problem
        fixed = (self.cells, problem.pattern, self.factors, self.groups, self.directions)
        accepted = sweep(
            self.rng, *fixed, problem.prior, self.state, self.tuning, self.sweeps, bool(self.tune)
        )
        if self.tune:
            self._warm_up.append(self.state.scalars.copy())
        return self.values(), {"acceptance_rate": accepted}
