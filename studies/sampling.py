"""Samples one replication's model: by its fused step directly if it can, or else by pm.sample."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors

from econzoo.custom_steps.hooks.fused import FusedStep, draw_chain
from econzoo.custom_steps.hooks.memory import check_kept
from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.data.arguments import check_count
from econzoo.studies.estimates import of_estimator

Draws = dict[str, np.ndarray]

_RESERVED = {
    "draws": "Give draws= to the study itself.",
    "tune": "Give tune= to the study itself.",
    "chains": "Give chains= to monte_carlo itself; calibrate runs one chain.",
    "random_seed": "Give random_seed= to the study itself, which seeds each fit from it.",
    "model": "The model is what build returns.",
}


@dataclass(frozen=True)
class Sampler:
    """How long each fit runs, and with which arguments of ``pm.sample``."""

    draws: int
    tune: int
    chains: int
    sample_kwargs: Mapping[str, Any] | None

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 10)
        check_count("tune", self.tune, 0)
        check_count("chains", self.chains)
        given = self.sample_kwargs or {}
        if not isinstance(given, Mapping):
            raise TypeError(f"sample_kwargs must be a dict, not {type(given).__name__}.")
        for name, advice in _RESERVED.items():
            if name in given:
                raise ValueError(f"sample_kwargs cannot set {name!r}. {advice}")
        if not given.get("return_inferencedata", True):
            raise ValueError("sample_kwargs cannot turn off 'return_inferencedata'.")

    def sample(
        self, model: pm.Model, names: list[str], keep_all: bool, rng: Any, thin: int
    ) -> Draws:
        """Draws as (chain, draw, ...) of those ``names`` that the model has, or of more."""
        plan = find_plan(model)
        fused = plan is not None and plan.sampler == "auto" and plan.fits(model)
        if plan is not None and plan.fused is not None and fused and not self.sample_kwargs:
            return self._directly(plan.fused(model=model), names, keep_all, rng, thin)
        options: dict[str, Any] = {
            "cores": 1,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        known = [variable.name for variable in model.unobserved_RVs if variable.name in names]
        # Other options, such as a log-likelihood or a callback, may need any variable.
        if known and not keep_all and not self.sample_kwargs:
            options["var_names"] = known
        logger = logging.getLogger("pymc")
        level = logger.level
        logger.setLevel(logging.ERROR)
        try:
            idata = pm.sample(
                self.draws * thin,
                tune=self.tune * thin,
                chains=self.chains,
                model=model,
                random_seed=int(rng.integers(2**31)),
                **{**options, **(self.sample_kwargs or {})},
            )
        finally:
            logger.setLevel(level)
        posterior = {name: variable.values for name, variable in of_estimator(idata).items()}
        if next(iter(posterior.values())).shape[:2] != (self.chains, self.draws * thin):
            raise KeyboardInterrupt  # which pm.sample swallowed, keeping the draws so far
        return {name: value[:, ::thin] for name, value in posterior.items()}

    def _directly(
        self, step: FusedStep, names: list[str], keep_all: bool, rng: Any, thin: int
    ) -> Draws:
        model = step.model
        missing = [d for d in model.deterministics if d.name in names and d.name not in step.yields]
        used = set(ancestors(missing, blockers=model.free_RVs))
        inputs = [rv for rv in model.free_RVs if rv in used]
        needed = {*names, *(rv.name for rv in inputs)}
        kept = [name for name in step.yields if keep_all or name in needed]
        check_kept(model, [*kept, *(d.name for d in missing)], self.chains, self.draws)
        tune = self.tune * thin
        runs = [
            draw_chain(step, self.draws, tune=tune, thin=thin, random_seed=seed, var_names=kept)
            for seed in rng.spawn(self.chains)
        ]
        if missing:
            function = pytensor.function(
                inputs, missing, mode="FAST_COMPILE", on_unused_input="ignore"
            )
            for run in runs:
                rows = [function(*(run[rv.name][i] for rv in inputs)) for i in range(self.draws)]
                for variable, column in zip(missing, zip(*rows, strict=True), strict=True):
                    run[variable.name] = np.array(column)
        return {name: np.stack([run[name] for run in runs]) for name in runs[0]}
