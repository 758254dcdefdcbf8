"""Simulated data with their truth, and a simulator made from a model's own prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes, reseed_rngs


@dataclass(frozen=True)
class Simulation:
    """What a study's ``simulate`` may return. Any object with a ``truth`` will do.

    Attributes
    ----------
    data : object
        Whatever ``build`` needs.
    truth : dict
        The true values, by the names of the model's variables.
    """

    data: Any
    truth: dict[str, Any]


class PriorSimulator:
    """Draws parameters from a model's prior, and data given them.

    Called with ``random_seed=``, it returns a :class:`Simulation` whose ``data`` is a dict of
    the observed variables, and whose ``truth`` has the free variables and the deterministics.

    Parameters
    ----------
    model : pymc.Model
        With proper priors and no potentials.
    """

    def __init__(self, model: pm.Model) -> None:
        if model.potentials:
            raise ValueError(
                "Draws from the prior would ignore this model's potentials. "
                "Write a simulate function that honours them."
            )
        if not model.observed_RVs:
            raise ValueError("This model has no observed variable to simulate.")
        self.model = model
        self._compiled: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "_compiled": None}

    def __call__(self, random_seed: Any = None) -> Simulation:
        unknown = self.model.free_RVs + self.model.deterministics
        outputs = unknown + self.model.observed_RVs
        if self._compiled is None:
            # One call per fit does not repay compiling to machine code.
            self._compiled = compile_graph([], outputs, mode="FAST_COMPILE")
        reseed_rngs(
            find_rng_nodes(outputs), int(np.random.default_rng(random_seed).integers(2**62))
        )
        drawn = {v.name: np.array(x) for v, x in zip(outputs, self._compiled(), strict=True)}
        truth = {variable.name: drawn.pop(variable.name) for variable in unknown}
        return Simulation(drawn, truth)

    def observe(self, simulated: Simulation) -> pm.Model:
        """A copy of the model that has observed the simulated data."""
        return pm.observe(self.model, simulated.data)
