"""A frontier's composed errors, draw by draw: as the data have them, and as the model would."""

from functools import cached_property

import numpy as np
from scipy import sparse

from econzoo.data.inefficiency import FAMILIES
from econzoo.functionals.frontier.fit import Fit
from econzoo.numerics.spillovers.solver import solve


class Errors:
    """y - x'beta and its parts, in the response's units and signed as for a cost frontier.

    A ``draw`` counts through the chains. Inefficiencies are by unit and slot, which is the period
    if they vary, and all else is by observation.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self.family = fit, FAMILIES[fit.settings["inefficiency"]]
        constants, sizes = fit.result.constants, fit.result.posterior.sizes
        self.count = sizes["chain"] * sizes["draw"]
        self.x, self.y = constants["design"].to_numpy(), fit.response
        self.unit, self.time = (constants[f"{dim}_index"].to_numpy() for dim in ("unit", "time"))
        self.units, self.periods = constants.sizes["unit"], constants.sizes.get("time", 1)
        self.shape = (self.units, self.periods if fit.varies else 1)
        self.cell = self.unit * self.periods + self.time if fit.varies else self.unit
        self.has_effects = fit.panel and fit.settings["effects"] not in ("none", "pooled")
        self.has_shocks = fit.settings.get("shocks") is not None
        stored = [name for name in ("determinants", "noise_terms") if name in constants]
        self._terms = {name: constants[name].to_numpy() for name in stored}
        self._flat: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        """A variable's draws, along one axis."""
        if name not in self._flat:
            values = self.fit.result[name].to_numpy()
            self._flat[name] = values.reshape(self.count, *values.shape[2:])
        return self._flat[name]

    @cached_property
    def weights(self) -> sparse.csr_array:
        """W, which is empty in a model without it."""
        if not self.fit.spatial:
            return sparse.csr_array((self.units, self.units))
        return self.fit.result.sparse("weights", self.units)

    @cached_property
    def _shock_index(self) -> np.ndarray:
        group = self.fit.result.constants["group_index"].to_numpy()
        return group[self.unit] * self.periods + self.time

    def _scaled(self, scale: str, slopes: str, terms: str, draw: int) -> np.ndarray:
        if terms not in self._terms:
            return self[scale][draw]
        return self[scale][draw] * np.exp(self._terms[terms] @ self[slopes][draw]).ravel()

    def mean(self, draw: int) -> np.ndarray:
        """The mean of each ``inefficiency``."""
        mean = self._scaled("mean_inefficiency", "delta", "determinants", draw)
        return (mean * np.ones(np.prod(self.shape))).reshape(self.shape)

    def noise(self, draw: int) -> np.ndarray:
        """The noise's standard deviation."""
        noise = self._scaled("sigma_noise", "noise_slope", "noise_terms", draw)
        return noise * np.ones(self.y.size)

    def effect_sd(self, draw: int) -> float:
        """Zero in a model without effects."""
        return self["sigma_effect"][draw] if self.has_effects else 0.0

    def rho(self, draw: int) -> float:
        """Zero in a model without weights."""
        return self.fit.rho[draw] if self.fit.spatial else 0.0

    def own(self, draw: int) -> np.ndarray:
        """The draw's ``inefficiency``."""
        return self["inefficiency"][draw].reshape(self.shape)

    def all_own(self, draw: int) -> np.ndarray:
        """With any ``persistent_inefficiency``."""
        lasting = self["persistent_inefficiency"][draw][:, None] if self.fit.persistent else 0.0
        return self.own(draw) + lasting

    def _spilt(self, own: np.ndarray, draw: int) -> np.ndarray:
        total = solve(*self.fit.algebra, self.rho(draw), own) if self.fit.spatial else own
        return total.ravel()[self.cell]

    def observed(self, draw: int) -> np.ndarray:
        """The composed errors of the data."""
        return self.fit.sign * (self.y - self.x @ self["beta"][draw])

    def remainder(self, draw: int) -> np.ndarray:
        """What the draw leaves to the noise and the effects."""
        left = self.observed(draw) - self._spilt(self.all_own(draw), draw)
        if self.has_shocks:
            left -= self.fit.sign * self["shock"][draw].ravel()[self._shock_index]
        return left

    def replicated(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        """The composed errors of new data, in which every latent value is new too."""
        own = self.mean(draw) * self.family.draw(rng, self.shape)
        if self.fit.persistent:
            own += self["mean_persistent"][draw] * self.family.draw(rng, (self.units, 1))
        errors = self._spilt(own, draw) + rng.normal(0, self.noise(draw))
        errors += rng.normal(0, self.effect_sd(draw), self.units)[self.unit]
        if self.has_shocks:
            index = self._shock_index
            errors += rng.normal(0, self["sigma_shock"][draw], index.max() + 1)[index]
        return errors

    def pairs(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Observed and replicated errors in that many evenly spaced draws, which may repeat."""
        draws = [k * self.count // count for k in range(count)]
        return (
            np.array([self.observed(draw) for draw in draws]),
            np.array([self.replicated(draw, rng) for draw in draws]),
        )
