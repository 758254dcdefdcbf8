"""The steps that sample `models.spatial_panel`."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from econzoo.custom_steps.base import ChainStep, Point, Stats
from econzoo.custom_steps.fused import FusedStep, Values
from econzoo.custom_steps.guided_walk import GuidedWalkMetropolis
from econzoo.custom_steps.panel.chain import PanelChain

# Effects in a batch of draws: few enough to stay in the processor's cache.
_BATCH_VALUES = 2**16


class PanelGibbs(FusedStep):
    """Samples a spatial panel with its unit effects integrated out, and then draws them.

    Plain ``pm.sample`` picks it for a model from `econzoo.models.spatial_panel`. A sweep
    works on small cross-product matrices, so its cost does not grow with the units. It needs
    no tuning. ``acceptance_rate`` is that of ``psi``, and 1 in a model without it.

    Parameters
    ----------
    vars : list of variables, optional
        All the model's free variables, which is the default.
    sweeps : int, optional
        Sweeps over the parameters per draw. By default 2, or 6 with spatial errors.
    model : pymc.Model, optional
    """

    name = "panel_gibbs"

    def __init__(self, vars: Any = None, *, sweeps: int | None = None, **kwargs: Any) -> None:
        if sweeps is not None and (not isinstance(sweeps, int | np.integer) or sweeps < 1):
            raise ValueError(f"sweeps must be a whole number above zero, not {sweeps!r}.")
        self._asked_sweeps = sweeps
        super().__init__(vars, **kwargs)

    def prepare(self) -> None:
        self.chain = PanelChain(self.problem)
        self.sweeps = int(self._asked_sweeps or (6 if self.problem.panel.spatial_error else 2))
        units, _, size = self.problem.panel.shape
        self._largest_batch = int(np.clip(_BATCH_VALUES // (units * size), 1, 64))

    def start(self) -> Values:
        panel, priors, rng = self.problem.panel, self.problem.priors, self.rng
        size = panel.shape[2]
        lower, upper = priors.phi_bounds
        lower = max(lower, min(-1.0, upper - 1.0))
        phi = lower + (upper - lower) * rng.uniform(0.1, 0.9, size)
        # Each lag gets a share of what phi leaves of the stationary region.
        gamma = rng.uniform(-0.5, 0.5, size) * (1 - np.maximum(phi, phi / panel.rule.lower))
        spread = np.exp(rng.normal(size=(2, 1, 1)))
        candidates = {
            "beta": priors.beta_mean,
            "phi": np.diag(phi) if panel.full else phi,
            "psi": rng.uniform(-0.8, 0.8, size),
            "gamma": np.tile(np.diag(gamma) / max(panel.lags, 1), (panel.lags, 1, 1)),
            "effect_slope": np.zeros_like(priors.effect_slope_sd),
            "error_cov": priors.scales[0] * spread[0],
            "effect_cov": priors.scales[1] * spread[1],
            "effect": np.zeros((panel.shape[0], size)),
            "y_missing": rng.normal(priors.gap_mean, priors.gap_sd),
        }
        return {rv.name: candidates[rv.name] for rv in self.model.free_RVs}

    def load(self, values: Values) -> None:
        self.chain.load(values)
        self._accepted: list[float] = []
        self._served = 0

    def advance(self) -> tuple[Values, Stats]:
        # Calling a kernel costs as much as a sweep, so draws are made ahead, in growing batches.
        if self._served == len(self._accepted):
            draws = min(max(2 * self._served, 1), self._largest_batch)
            self._batch, accepted = self.chain.advance(self.rng, self.sweeps, draws)
            self._accepted, self._served = accepted.tolist(), 0
            self._points: Point | None = None
        index, self._served = self._served, self._served + 1
        self._latest = {name: value[index] for name, value in self._batch.items()}
        return self._latest, {"acceptance_rate": self._accepted[index]}

    def to_point(self, values: Values) -> Point:
        if values is not self._latest:
            return super().to_point(values)
        if self._points is None:
            self._points = super().to_point(self._batch)
        return {key: value[self._served - 1].copy() for key, value in self._points.items()}


class PanelConjugate(ChainStep):
    """The Gibbs half of the paper's scheme: all that is conjugate given the walked variables."""

    name = "panel_conjugate"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(self, vars: Any, *, model: pm.Model) -> None:
        super().__init__(vars, model)
        own = {model.values_to_rvs[value].name for value in self.vars}
        self._walked = tuple(rv.name for rv in model.free_RVs if rv.name not in own)
        self._fused = PanelGibbs(model=model)  # for its transforms, starts and check on edits
        self._chain = PanelChain(self._fused.problem, self._walked)
        self._first = True

    def reset_chain(self) -> None:
        self._fused.set_rng(self.rng)
        self._first = True

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        if self._first and self.tune:
            # The walk has no start of its own, so the fused step disperses the chains.
            point, _ = self._fused.step(point)
        self._first = False
        self._chain.load(self._fused.from_point(point))
        values, _ = self._chain.advance(self.rng, 1)
        drawn = self._fused.to_point({name: value[0] for name, value in values.items()})
        return {**point, **{value.name: drawn[value.name] for value in self.vars}}, [{}]


def paper_steps(model: pm.Model) -> list[Any]:
    """Gibbs draws of the conjugate blocks, and Metropolis for the spillovers given them."""
    # Lancaster's term, which comes with fixed effects, takes gamma out of the conjugate family.
    fixed = "effect" in model.named_vars and "effect_cov" not in model.named_vars
    names = ("phi", "psi", "gamma") if fixed else ("phi", "psi")
    walked = [rv for rv in model.free_RVs if rv.name in names]
    others = [rv for rv in model.free_RVs if rv.name not in names]
    walk = [GuidedWalkMetropolis(walked, scale=0.1, model=model)] if walked else []
    return [PanelConjugate(others, model=model), *walk]
