"""One replication's fit: from a simulation to a table of draws beside the truth."""

import hashlib
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm

from econzoo.functionals.diagnostics.spectrum import inefficiency
from econzoo.studies.estimates import Variable, axis_labels, mixture_labels, of_estimator, of_model
from econzoo.studies.sampling import Draws, Sampler
from econzoo.studies.truth import in_order

_ONE_DRAW = "Draws go on the first axis, so give a point estimate as one draw: [estimate]."


@dataclass(frozen=True)
class Fit:
    """The scalar parameters of one replication. ``values`` is (chain, draw, parameter)."""

    variables: list[str]
    labels: list[str]
    truth: np.ndarray
    values: np.ndarray
    draws: Draws  # every kept variable, with the chains joined along the first axis

    def effective_size(self) -> np.ndarray:
        """Each parameter's effective sample size over all chains; NaN if it never moved."""
        if self.values.shape[1] == 1:
            return np.full(self.truth.size, np.nan)
        return sum(len(chain) / inefficiency(chain.T) for chain in self.values)  # type: ignore[return-value]


@dataclass(frozen=True)
class Design:
    """What is simulated and how it is fitted: the arguments that both studies share."""

    simulate: Callable[..., Any]
    build: Callable[[Any], Any]
    var_names: Sequence[str] | None
    derive: Callable[[Draws, Any], Mapping[str, Any]] | None
    sampler: Sampler
    keep_all: bool = False  # even without derive, for a measure
    score_labels: bool = True  # whether the default names include a mixture's labels

    def __post_init__(self) -> None:
        if not (callable(self.simulate) and callable(self.build)):
            raise TypeError("simulate and build must be functions.")
        if isinstance(self.var_names, str):
            object.__setattr__(self, "var_names", [self.var_names])

    def settings(self) -> dict[str, Any]:
        """What a saved study must share with the one that resumes it."""
        names = None if self.var_names is None else list(self.var_names)
        counts = {name: int(getattr(self.sampler, name)) for name in ("draws", "tune", "chains")}
        return {**counts, "var_names": names}

    def prepare(self, rng: np.random.Generator) -> tuple[Any, Any, str | None]:
        """A simulation, what ``build`` makes of it, and its digest."""
        simulated = self.simulate(random_seed=int(rng.integers(2**62)))
        if not isinstance(getattr(simulated, "truth", None), Mapping):
            raise TypeError("simulate must return an object whose truth is a dict of true values.")
        digest = _digest(simulated)
        return simulated, self.build(simulated), digest

    def fit(self, simulated: Any, built: Any, rng: np.random.Generator, thin: int = 1) -> Fit:
        """Sample, with a warm-up and a chain ``thin`` times as long, and line up the truth."""
        sampled = self._read(simulated, built, rng, thin)
        names = self.var_names
        if names is None:
            shared = [name for name in simulated.truth if name in sampled]
            names = [name for name in shared if self.score_labels or not sampled[name].nominal]
        for name in names:
            if name not in sampled or name not in simulated.truth:
                lacking = "posterior" if name not in sampled else "simulation's truth"
                raise ValueError(f"var_names has {name!r}, but the {lacking} does not.")
            if sampled[name].values.ndim < 2:
                raise ValueError(f"build returned a single number for {name!r}. {_ONE_DRAW}")

        axes = {name: variable.axes for name, variable in sampled.items()}
        dims = {name: variable.dims for name, variable in sampled.items()}
        truth = {
            name: in_order(name, value, axes.get(name, []), dims.get(name, ()))
            for name, value in simulated.truth.items()
            if name in names or self.derive is not None
        }
        draws = {name: _joined(variable.values) for name, variable in sampled.items()}
        pairs = {name: (draws[name], truth[name]) for name in names}
        if self.derive is not None:
            at_truth = self.derive({n: np.asarray(v)[None] for n, v in truth.items()}, simulated)
            for name, value in self.derive(draws, simulated).items():
                if not np.ndim(value):
                    raise ValueError(f"derive returned one number for {name!r}, not one per draw.")
                pairs[name] = np.asarray(value), np.asarray(at_truth[name])[0]
                axes[name] = axis_labels(np.shape(value)[1:])
        _check_pairs(pairs)

        variables, labels = [], []
        for name in pairs:
            cells = list(itertools.product(*axes[name]))
            labels += [f"{name}[{', '.join(cell)}]" if cell else name for cell in cells]
            variables += [name] * len(cells)
        values = np.hstack([value.reshape(len(value), -1) for value, _ in pairs.values()])
        truths = np.concatenate([np.ravel(true) for _, true in pairs.values()], dtype=float)
        chains = max((len(sampled[name].values) for name in names or sampled), default=1)
        values = values.astype(float).reshape(chains, -1, truths.size)
        return Fit(variables, labels, truths, values, draws)

    def _read(self, simulated: Any, built: Any, rng: Any, thin: int) -> dict[str, Variable]:
        if not isinstance(built, pm.Model):
            return of_estimator(built)
        wanted = simulated.truth if self.var_names is None or self.derive else self.var_names
        if self.var_names is None and not self.score_labels:
            labels = mixture_labels(built)
            wanted = [name for name in wanted if name not in labels]
        keep_all = self.keep_all or self.derive is not None
        return of_model(built, self.sampler.sample(built, list(wanted), keep_all, rng, thin))


def _joined(values: np.ndarray) -> np.ndarray:
    return values.reshape(math.prod(values.shape[:2]), *values.shape[2:])


def _check_pairs(pairs: Mapping[str, tuple[np.ndarray, Any]]) -> None:
    """Refuse draws that cannot be scored against their truth, or beside each other."""
    if not pairs:
        raise ValueError("The simulation's truth names none of the model's variables.")
    for name, (value, true) in pairs.items():
        if not len(value):
            raise ValueError(f"There are no draws of {name!r}.")
        if np.squeeze(true).shape != np.squeeze(value[0]).shape:
            advice = _ONE_DRAW if value.shape == np.shape(true) else "Draws go on the first axis."
            raise ValueError(
                f"The truth of {name!r} has shape {np.shape(true)}, "
                f"but its draws have {value.shape[1:]}. {advice}"
            )
        if not (np.isfinite(value).all() and np.isfinite(true).all()):
            raise ValueError(f"The draws or the truth of {name!r} are not finite.")
    counts = {name: len(value) for name, (value, _) in pairs.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"Every variable needs the same number of draws, but they have {counts}.")


def _digest(simulated: Any) -> str | None:
    try:
        return hashlib.sha256(cloudpickle.dumps(simulated)).hexdigest()[:16]
    except Exception:  # a simulation need not pickle
        return None
