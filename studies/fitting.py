"""One replication's fit: from a simulation to a table of draws beside the truth."""

import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr

from econzoo.custom_steps.fused import draw_chain
from econzoo.custom_steps.plan import find_plan
from econzoo.functionals.diagnostics.spectrum import inefficiency
from econzoo.functionals.results import read_group

Draws = dict[str, np.ndarray]


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Raise unless the argument ``name`` is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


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

    def prepare(self, rng: np.random.Generator) -> tuple[Any, Any]:
        """A simulation, and what ``build`` makes of it."""
        simulated = self.simulate(random_seed=int(rng.integers(2**62)))
        if not isinstance(getattr(simulated, "truth", None), Mapping):
            raise TypeError("simulate must return an object whose truth is a dict of true values.")
        return simulated, self.build(simulated)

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

        axes = {name: _axes(model, name, value.shape[2:]) for name, value in sampled.items()}
        truth = {n: _in_order(v, axes.get(n)) for n, v in simulated.truth.items()}
        chains = len(next(iter(sampled.values())))
        draws = {name: value.reshape(-1, *value.shape[2:]) for name, value in sampled.items()}
        pairs = {name: (draws[name], truth[name]) for name in names}
        if self.derive is not None:
            at_truth = self.derive({n: np.asarray(v)[None] for n, v in truth.items()}, simulated)
            for name, value in self.derive(draws, simulated).items():
                pairs[name] = np.asarray(value), np.asarray(at_truth[name])[0]
                axes[name] = _axes(None, name, np.shape(value)[1:])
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


def _axes(model: pm.Model | None, name: str, shape: tuple[int, ...]) -> list[list[str]]:
    """The labels along each axis of a variable: its coords, or else positions."""
    dims = model.named_vars_to_dims.get(name, ()) if model is not None else ()
    coords = [model.coords.get(dim) for dim in dims] if model is not None else []
    return [
        [str(label) for label in (range(length) if labels is None else labels)]
        for length, labels in itertools.zip_longest(shape, coords[: len(shape)])
    ]


def _in_order(value: Any, axes: list[list[str]] | None) -> Any:
    """A true value as an array, reordered along each axis on which it has the model's labels."""
    if not isinstance(value, pd.Series | pd.DataFrame | xr.DataArray):
        return value
    own = (
        [value[d].to_index() for d in value.dims] if isinstance(value, xr.DataArray) else value.axes
    )
    array = value.to_numpy()
    for axis, (index, wanted) in enumerate(zip(own, axes or [], strict=False)):
        labels = [str(label) for label in index]
        if sorted(labels) == sorted(wanted):
            array = array.take(pd.Index(labels).get_indexer(wanted), axis=axis)
    return array
