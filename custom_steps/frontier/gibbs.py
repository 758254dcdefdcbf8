"""The fused step of the spatial stochastic frontier."""

from copy import deepcopy
from typing import Any

import numpy as np

from econzoo.custom_steps.frontier.kernels import types as at
from econzoo.custom_steps.frontier.kernels.scalars import locate
from econzoo.custom_steps.frontier.kernels.sweep import Sweep, Tuning, run
from econzoo.custom_steps.frontier.kernels.transport import new_frame
from econzoo.custom_steps.frontier.problem import by_cell, names_of, target_of, whiten
from econzoo.custom_steps.frontier.tuner import DRAGGED, Tuner
from econzoo.custom_steps.hooks.fused import HAMILTONIAN_STATS, Draws, FusedStep, Values
from econzoo.data.arguments import check_count
from econzoo.numerics.truncated_normal import constrained_normal_sweep

_SPATIAL = [at.RHO, at.PSI]
# What varies most may be waste that spills over, waste beside shared noise, or noise with long
# tails. The posterior can have a peak for each, found from these values of the noise over
# the mean waste, the mode, rho and psi.
_GUESSES = (0.2, 0.0, 0.75, 0.05), (0.1, -4.0, 0.05, 0.75), (3.0, 0.0, 0.05, 0.75)
# Sweeps: before the peaks are compared, on the way to one, free upon it, and between two.
_BEFORE, _APPROACH, _FREE, _BETWEEN = 10, 15, 25, (10, 30, 90, 270)
_SMALL_LOSS = 8.0  # in log density, there and back


class FrontierGibbs(FusedStep):
    """Sample a model from :func:`~econzoo.models.spatial_frontier` in compiled code.

    Plain ``pm.sample`` picks this step by itself. Each sweep draws the transient inefficiencies
    from their conditionals. It then moves everything together, by a Hamiltonian trajectory under a
    transport map. ``acceptance_rate`` and ``diverging`` are that move's.

    Parameters
    ----------
    vars : list, optional
        All the model's free variables.
    sweeps : int, optional
        Sweeps per draw. More give draws that are closer to independent, in proportionate time.
        By default warm-up aims at two effective draws in five, with up to 4 sweeps, or up to 23
        on small data.
    model : pymc.Model, optional
    """

    name = "frontier_gibbs"
    stays_compiled = True
    stats_dtypes_shapes = HAMILTONIAN_STATS

    def __init__(self, vars: Any = None, *, sweeps: int | None = None, **kwargs: Any) -> None:
        if sweeps is not None:
            check_count("sweeps", sweeps)
        self._asked_sweeps = int(sweeps or 0)
        super().__init__(vars, **kwargs)

    def prepare(self) -> None:
        spec, origin = self.spec, self.origin = self.problem
        self.names, (self.basis, self.free) = names_of(spec), whiten(spec, origin)
        self.target = target_of(spec, self.names, origin, self.basis, self.free)
        self.y = by_cell(spec, spec.sign * (spec.y - spec.x @ origin)[:, None])[0]
        self._signs = 1.0, spec.sign, spec.sign, 1.0  # of the layers

    def reset_tuning(self) -> None:
        self.tuner, self.sweeps = Tuner(self.target, self.free), self._asked_sweeps or 1
        self.tuning = self.tuner.tuning()

    def stop_tuning(self) -> None:
        super().stop_tuning()
        needed = self.tuner.finish()
        self.sweeps, self.tuning = self._asked_sweeps or needed, self.tuner.tuning()

    def start(self) -> Values:
        (design, prior, *_), rng = self.target, self.rng
        # Three times the standard errors of a regression, and scales over a sevenfold range.
        beta, bounds = np.zeros(len(design.x)), (prior.constraint, prior.lower, prior.upper)
        constrained_normal_sweep(rng, beta, beta.copy(), np.eye(beta.size) / 3, *bounds)
        scalars, spread = np.zeros(at.NU + 1), self.y[self.spec.place].std()
        scalars[: at.NOISE + 1] = spread / 2 * np.exp(rng.uniform(-1.5, 0.5, at.NOISE + 1))
        scalars[[at.LASTING_MODE, at.MODE]] = rng.uniform(-1.5, 0.5, 2)
        scalars[_SPATIAL] = rng.uniform(np.maximum(prior.powers[_SPATIAL, 0], -0.3), 0.6)
        scalars[at.NU] = rng.uniform(4, 30)
        laws = rng.exponential, rng.normal, rng.normal, rng.exponential
        sizes = np.diff(design.first_score)
        layers = [law(scale=scalars[k], size=sizes[k]) for k, law in enumerate(laws)]
        slopes = 0.2 * prior.slope_sd * rng.standard_normal(prior.slope_sd.size)
        return self._named(*layers, scalars, slopes, beta, np.zeros(design.gaps.size))

    def load(self, values: Values) -> None:
        names, spec, limits = self.names, self.spec, self.spec.priors.constraints
        reach = limits.matrix @ values["beta"]
        if np.any((reach < limits.lower) | (reach > limits.upper)):
            raise ValueError("The starting value of beta breaks the constraints.")
        values = spec.absent | values
        layers = [values[names.layers[k]] if k in names.layers else () for k in range(at.LAYERS)]
        self.state = at.State._make(
            [
                *(sign * np.ravel(layer) for sign, layer in zip(self._signs, layers, strict=True)),
                np.array([values[name] for name in names.scalars], float),
                np.concatenate([(), *(values[name] for name in names.slopes.values())]),
                np.linalg.solve(self.basis, values["beta"] - self.origin),
                spec.sign * np.ravel(values["gap_noise"]),
                self.y.copy(),
                np.zeros(self.y.size),
                np.ones(self.y.size),
            ]
        )
        self.frame, self._trial, self._loaded = new_frame(self.target), deepcopy(self.state), True

    def values(self) -> Values:
        """The chain's state, by variable."""
        return self._named(*self.state[: at.RECORDED])

    def _named(self, *fields: np.ndarray) -> Values:
        """From the state's recorded fields, which may have a first axis of draws."""
        (*layers, scalars, slopes, beta, gap_noise), spec, names = fields, self.spec, self.names
        first, draws = self.target.design.first_slope, beta.shape[:-1]
        values = {"beta": self.origin + beta @ self.basis.T, "gap_noise": spec.sign * gap_noise}
        values |= {name: scalars[..., k] for k, name in enumerate(names.scalars)}
        values |= {name: slopes[..., first[k] : first[k + 1]] for k, name in names.slopes.items()}
        for k, name in names.layers.items():
            shape = (-1, spec.grid[1]) if k >= at.SHOCK and spec.panel else (-1,)
            values[name] = (self._signs[k] * layers[k]).reshape(*draws, *shape)
        return {name: value for name, value in values.items() if name not in spec.absent}

    def _run(self, tuning: Tuning, draws: int) -> tuple[Draws, Sweep]:
        ends = np.cumsum([field.size for field in self.state[: at.RECORDED]])
        chain = self.target, self.frame, self.state, self._trial, tuning, self._loaded
        trace, self._loaded = np.empty((draws, ends[-1])), False
        chances, diverging, last = run(self.rng, *chain, 1 if self.tune else self.sweeps, trace)
        if self.tune:
            self.tuner.learn(chances[0], last, self.state.scalars[at.NU])
        values = self._named(*np.split(trace, ends[:-1], axis=1))
        return (values, {"acceptance_rate": chances, "diverging": diverging}), last

    def draw(self, draws: int) -> Draws:
        if not self.tune:
            return self._run(self.tuning, draws)[0]
        if self.tuner.count == _BEFORE:
            self._choose_peak()
            self.tuner.forget()
        return self._run(self.tuner.tuning(), 1)[0]

    def _drag(self, to: np.ndarray, sweeps: int) -> float:
        """Take the coordinates ``DRAGGED`` to these while all else follows; returns the gain."""
        step = (to - self._coordinates(self.state.scalars)) / sweeps
        return sum(self._run(self.tuner.tuning(step), 1)[1].gain for _ in range(sweeps))

    def _coordinates(self, scalars: np.ndarray) -> np.ndarray:
        locate(self.target.prior, scalars, position := np.zeros(at.NU))
        return position[DRAGGED]

    def _climb(self, ratio: float, *others: float) -> tuple[np.ndarray, at.State]:
        """The peak that the chain finds from a guess, and a state upon it."""
        guess = self.state.scalars.copy()
        guess[DRAGGED] = ratio * guess[at.TRANSIENT], *others
        self._drag(self._coordinates(guess), _APPROACH)
        for _ in range(_FREE):
            self._run(self.tuner.tuning(), 1)
        return self._coordinates(self.state.scalars), deepcopy(self.state)

    def _outweighs(self, new: np.ndarray, old: np.ndarray) -> bool:
        """Whether the peak on which the chain stands has more mass than another.

        The gain of a drag from one to the other is the log of their marginal densities' ratio, less
        a loss to haste. It is positive with a chance below that ratio (Jarzynski 1997), so a gain
        decides. Failing one, the drags are slowed until their losses are small enough to cancel.
        """
        for sweeps in _BETWEEN:
            there, back = self._drag(old, sweeps), self._drag(new, sweeps)
            if max(there, back) > 0 or there + back > -_SMALL_LOSS:
                break
        return back > there

    def _choose_peak(self) -> None:
        """Climb each peak, and stay on the one with the most mass."""
        spec = self.spec
        if not (self.state.transient.size and (spec.spatial_error or spec.errors == "student")):
            return
        first, *others = _GUESSES if spec.spatial_error else _GUESSES[1:]
        peak, state = self._climb(*first)
        for guess in others:
            rival, upon = self._climb(*guess)
            if self._outweighs(rival, peak):
                peak, state = rival, upon
        self.state = state
