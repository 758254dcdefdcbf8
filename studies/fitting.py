"""One replication's fit: from a simulation to a table of draws beside the truth."""

import hashlib
import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor

from econzoo.custom_steps.fused import draw_chain
from econzoo.custom_steps.plan import find_plan
from econzoo.data.arguments import check_count
from econzoo.functionals.diagnostics.spectrum import inefficiency
from econzoo.functionals.results import read_group
from econzoo.studies.truth import axis_labels, in_order

Draws = dict[str, np.ndarray]


@dataclass(frozen=True)
class Fit:
    """The scalar parameters of one replication. ``values`` is (chain, draw, parameter)."""

    variables: list[str]
    labels: list[str]
    truth: np.ndarray
    values: np.ndarray
    draws: Draws  # every variable, with the chains joined along the first axis

    def effective_size(self) -> np.ndarray:
        """Each parameter's effective sample size over all chains; NaN if it never moved."""
        return sum(len(chain) / inefficiency(chain.T) for chain in self.values)  # type: ignore[return-value]


@dataclass(frozen=True)
class Design:
    """What is simulated and how it is fitted: the arguments that both studies share."""

    simulate: Callable[..., Any]
    build: Callable[[Any], Any]
    var_names: Sequence[str] | None
    derive: Callable[[Draws, Any], Mapping[str, Any]] | None
    draws: int
    tune: int
    chains: int
    sample_kwargs: Mapping[str, Any] | None

    def __post_init__(self) -> None:
        if not (callable(self.simulate) and callable(self.build)):
            raise TypeError("simulate and build must be functions.")
        if isinstance(self.var_names, str):
            object.__setattr__(self, "var_names", [self.var_names])
        check_count("draws", self.draws, 10)
        check_count("tune", self.tune, 0)
        check_count("chains", self.chains)

    def settings(self) -> dict[str, Any]:
        """What a saved study must share with the one that resumes it."""
        names = None if self.var_names is None else list(self.var_names)
        counts = {name: int(getattr(self, name)) for name in ("draws", "tune", "chains")}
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
        model = built if isinstance(built, pm.Model) else None
        if model is not None:
            wanted = simulated.truth if self.var_names is None or self.derive else self.var_names
            sampled = self._sample(model, list(wanted), rng, thin)
        elif isinstance(built, Mapping):
            sampled = {name: np.asarray(value)[None] for name, value in built.items()}
        else:
            sampled = _posterior(built)
        names = self.var_names
        if names is None:
            names = [name for name in simulated.truth if name in sampled]
        for name in names:
            if name not in sampled or name not in simulated.truth:
                lacking = "posterior" if name not in sampled else "simulation's truth"
                raise ValueError(f"var_names has {name!r}, but the {lacking} does not.")

        axes = {name: axis_labels(model, name, value.shape[2:]) for name, value in sampled.items()}
        dims = {} if model is None else model.named_vars_to_dims
        truth = {
            name: in_order(name, value, axes.get(name, []), dims.get(name, ()))
            for name, value in simulated.truth.items()
        }
        chains = len(next(iter(sampled.values())))
        draws = {name: value.reshape(-1, *value.shape[2:]) for name, value in sampled.items()}
        pairs = {name: (draws[name], truth[name]) for name in names}
        if self.derive is not None:
            at_truth = self.derive({n: np.asarray(v)[None] for n, v in truth.items()}, simulated)
            for name, value in self.derive(draws, simulated).items():
                pairs[name] = np.asarray(value), np.asarray(at_truth[name])[0]
                axes[name] = axis_labels(None, name, np.shape(value)[1:])
        if not pairs:
            raise ValueError("The simulation's truth names none of the model's variables.")

        variables, labels = [], []
        for name, (value, true) in pairs.items():
            if np.squeeze(true).shape != np.squeeze(value[0]).shape:
                raise ValueError(
                    f"The truth of {name!r} has shape {np.shape(true)}, "
                    f"but its draws have {value.shape[1:]}."
                )
            if not (np.isfinite(value).all() and np.isfinite(true).all()):
                raise ValueError(f"The draws or the truth of {name!r} are not finite.")
            cells = list(itertools.product(*axes[name]))
            labels += [f"{name}[{', '.join(cell)}]" if cell else name for cell in cells]
            variables += [name] * len(cells)
        values = np.hstack([value.reshape(len(value), -1) for value, _ in pairs.values()])
        truths = np.concatenate([np.ravel(true) for _, true in pairs.values()], dtype=float)
        values = values.astype(float).reshape(chains, -1, truths.size)
        return Fit(variables, labels, truths, values, draws)

    def _sample(self, model: pm.Model, names: list[str], rng: Any, thin: int) -> Draws:
        plan, tune = find_plan(model), self.tune * thin
        fused = plan is not None and plan.sampler == "auto" and plan.fits(model)
        if plan is not None and plan.fused is not None and fused and not self.sample_kwargs:
            step = plan.fused(model=model)
            runs = [
                draw_chain(step, self.draws, tune=tune, thin=thin, random_seed=seed)
                for seed in rng.spawn(self.chains)
            ]
            _add_deterministics(model, names, runs)
            return {name: np.stack([run[name] for run in runs]) for name in runs[0]}
        quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        logger = logging.getLogger("pymc")
        level = logger.level
        logger.setLevel(logging.ERROR)
        try:
            idata = pm.sample(
                self.draws * thin,
                tune=tune,
                chains=self.chains,
                model=model,
                random_seed=int(rng.integers(2**31)),
                **{**quiet, **(self.sample_kwargs or {})},
            )
        finally:
            logger.setLevel(level)
        posterior = _posterior(idata)
        if next(iter(posterior.values())).shape[:2] != (self.chains, self.draws * thin):
            raise KeyboardInterrupt  # which pm.sample swallowed, keeping the draws so far
        return {name: value[:, ::thin] for name, value in posterior.items()}


def _digest(simulated: Any) -> str | None:
    try:
        return hashlib.sha256(cloudpickle.dumps(simulated)).hexdigest()[:16]
    except Exception:  # a simulation need not pickle
        return None


def _posterior(idata: Any) -> Draws:
    try:
        posterior = read_group(idata, "posterior")
    except TypeError:
        posterior = None
    if posterior is None:
        raise TypeError(
            "build must return a pymc.Model, the result of pm.sample, or a dict of draws, "
            f"not {type(idata).__name__}."
        )
    return {str(n): v.transpose("chain", "draw", ...).to_numpy() for n, v in posterior.items()}


def _add_deterministics(model: pm.Model, names: list[str], runs: list[Draws]) -> None:
    missing = [d for d in model.deterministics if d.name in names and d.name not in runs[0]]
    if not missing:
        return
    function = pytensor.function(
        model.free_RVs, missing, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    for run in runs:
        rows = [function(*x) for x in zip(*(run[v.name] for v in model.free_RVs), strict=True)]
        for variable, column in zip(missing, zip(*rows, strict=True), strict=True):
            run[variable.name] = np.array(column)
