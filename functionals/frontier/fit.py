"""A frontier's sampling result, as inefficiencies in natural logs on the units' own periods."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from econzoo.data.inefficiency import log_base
from econzoo.data.stored import Sampled
from econzoo.functionals.progress import when_slow
from econzoo.functionals.results import read_result
from econzoo.numerics.spillovers.factors import Factors, new_factors
from econzoo.numerics.spillovers.pattern import Pattern, analyse
from econzoo.numerics.spillovers.solver import solve


def score(inefficiency: xr.DataArray) -> xr.DataArray:
    """exp(-inefficiency)."""
    return xr.apply_ufunc(np.exp, -inefficiency)


class Fit:
    """An open result of `spatial_frontier`."""

    def __init__(self, idata: Sampled, draws: int | None) -> None:
        self.result = read_result(idata, "spatial_frontier", draws)
        self.settings = settings = self.result.settings
        self.spatial, self.persistent = settings["spatial"], settings.get("persistent", False)
        self.panel = settings["time"] is not None
        self.varies = self.panel and settings["time_varying"]
        self.sign = 1.0 if settings["kind"] == "cost" else -1.0
        self.log_base = log_base(settings["response"])

    @cached_property
    def rho(self) -> np.ndarray:
        """Each draw's, flat; one zero without weights."""
        return self.result["rho"].to_numpy().ravel() if self.spatial else np.zeros(1)

    @property
    def response(self) -> np.ndarray:
        """The observed logs."""
        if "y" not in self.result.observed:
            raise ValueError(
                "This result has lost its observed_data group, which holds the response."
            )
        return self.result.observed["y"].to_numpy()

    @cached_property
    def algebra(self) -> tuple[Pattern, Factors]:
        """What solves with I - rho W need."""
        pattern = analyse(self.result.sparse("weights", self.result.constants.sizes["unit"]))
        return pattern, new_factors(pattern)

    def on_grid(self, values: np.ndarray, **leading: Any) -> xr.DataArray:
        """Values whose last axis is the observation, by unit and period, with NaN in the gaps."""
        constants, dims = self.result.constants, ["unit", "time"][: 1 + self.panel]
        grid = np.full((*values.shape[:-1], *(constants.sizes[dim] for dim in dims)), np.nan)
        cells: Any = (..., *(constants[f"{dim}_index"].to_numpy() for dim in dims))
        grid[cells] = values
        return xr.DataArray(
            grid, leading | {dim: constants[dim] for dim in dims}, [*leading, *dims]
        )

    @cached_property
    def observed(self) -> xr.DataArray:
        """Whether each unit has an observation in each period."""
        return self.on_grid(np.ones(self.result.constants["unit_index"].size)).notnull()

    def where_observed(self, values: xr.DataArray) -> xr.DataArray:
        """NaN outside each unit's own periods. A unit that was never observed keeps them all."""
        if "time" not in values.dims or self.observed.all():
            return values
        return values.where(self.observed | ~self.observed.any("time"))

    def over_own_periods(self, values: xr.DataArray) -> xr.DataArray:
        """The mean over each unit's own periods."""
        return self.where_observed(values).mean("time") if "time" in values.dims else values

    def own(self, part: str = "total") -> xr.DataArray:
        """Own inefficiency: its ``"persistent"`` or its ``"transient"`` part, or their sum."""
        names = {"transient" if self.varies else "persistent": "inefficiency"}
        names |= {"persistent": "persistent_inefficiency"} if self.persistent else {}
        if part != "total" and not (self.panel and part in names):
            cure = "persistent=True" if part == "persistent" else "time_varying=True"
            raise ValueError(
                f"This model has no {part} inefficiency: that takes a panel and {cure}."
            )
        first, *others = (
            self.result[name] for kind, name in names.items() if part in ("total", kind)
        )
        return (sum(others, first) * self.log_base).transpose("chain", "draw", "unit", ...)

    def spilt(self, values: xr.DataArray, progressbar: bool) -> xr.DataArray:
        """(I - rho W)^-1 times values over (chain, draw, unit, ...)."""
        if not self.spatial:
            return values
        given = values.to_numpy().reshape(self.rho.size, values.sizes["unit"], -1)
        solved = np.empty(given.shape)
        for draw in when_slow(range(self.rho.size), "Spillovers", progressbar):
            solved[draw] = solve(*self.algebra, self.rho[draw], given[draw])
        return values.copy(data=solved.reshape(values.shape))
