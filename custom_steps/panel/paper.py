"""The scheme of Mendonca and Medrano (2016), with the Jacobian that it lacks."""

from typing import Any, ClassVar

import pymc as pm

from econzoo.custom_steps.general.guided_walk import GuidedWalkMetropolis
from econzoo.custom_steps.hooks.base import ChainStep, Point, Stats
from econzoo.custom_steps.panel.chain import PanelChain
from econzoo.custom_steps.panel.gibbs import PanelGibbs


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
    # Lancaster's term, which comes with fixed effects, takes the lags out of the conjugate family.
    fixed = "effect" in model.named_vars and "effect_cov" not in model.named_vars
    names = ("phi", "psi", "gamma", "eta") if fixed else ("phi", "psi", "effect_psi")
    walked = [rv for rv in model.free_RVs if rv.name in names]
    others = [rv for rv in model.free_RVs if rv.name not in names]
    walk = [GuidedWalkMetropolis(walked, scale=0.1, model=model)] if walked else []
    return [PanelConjugate(others, model=model), *walk]
