"""A fit of the demand system, as households whose tastes are known in each draw."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
import xarray as xr

from econzoo.data.labels import match_labels, storable
from econzoo.functionals.progress import when_slow
from econzoo.functionals.results import read_result
from econzoo.models.easi_demand.scaling import restore_coordinates
from econzoo.models.easi_demand.solve import System, build_system


class Households(NamedTuple):
    """Some households. ``labels`` is None for a single one, which gets no dimension.

    ``rows`` are their positions in the table, and -1 for a reference household outside it.
    ``zeros`` counts from 1 along the variable ``shortfall``, and is 0 for a good that is bought.
    """

    labels: pd.Index | None
    rows: np.ndarray
    shares: np.ndarray
    prices: np.ndarray
    spending: np.ndarray
    traits: np.ndarray
    zeros: np.ndarray


class State(NamedTuple):
    """Households in one draw: their system with their tastes in its level, their y and their s."""

    blocks: dict[str, np.ndarray]
    system: System
    utility: np.ndarray
    stretch: np.ndarray
    tastes: np.ndarray


class Fitted:
    """What the functionals read from a result. Draws are numbered through all chains."""

    def __init__(self, idata: Any, draws: int | None = None) -> None:
        self.result = result = read_result(idata, "easi", draws)
        self.settings = result.settings
        self.frame = restore_coordinates(self.settings["coordinates"])
        if "shares" not in result.observed:
            raise ValueError("This result has lost its observed_data group, which has the shares.")
        shares = result.observed["shares"].transpose("household", "good")
        self.goods, self.labels = shares.indexes["good"], shares.indexes["household"]
        incomplete = len(self.settings["price_columns"]) < len(self.goods)
        if incomplete and "index_weights" not in self.settings:
            warnings.warn(
                "econzoo 0.1 made this fit, and took price_index to be weighted by each "
                "household's own shares. If its weights are fixed, B is biased: fit it again.",
                stacklevel=3,
            )
        self._shares = shares.to_numpy()
        self.shape = (result.posterior.sizes["chain"], result.posterior.sizes["draw"])
        self.count = self.shape[0] * self.shape[1]
        self._read: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._read:
            values = self.result[name].to_numpy()
            self._read[name] = values.reshape(self.count, *values.shape[2:])
        return self._read[name]

    def blocks(self, draw: Any) -> dict[str, np.ndarray]:
        """A, b and any of B, C and D."""
        return {name: self[name][draw] for name in "ABbCD" if self.frame.has(name)}

    @property
    def demographics(self) -> pd.Index:
        """The labels of the demographics."""
        return self.result.constants.indexes.get("demographic", pd.Index([]))

    def unstored(self, draw: Any) -> np.ndarray:
        """Which households sit in clusters too small for their components to be stored."""
        if "cluster" not in self.result:
            return np.zeros(len(self.labels), bool)
        return self["cluster"][draw] >= self.settings["dim_sizes"]["component"]

    def rows(self, labels: Any) -> np.ndarray:
        """The positions of households in the table."""
        wanted = storable(list(labels))
        if wanted.empty or wanted.dtype.kind == "b" or set(wanted) <= {"True", "False"}:
            raise ValueError("Name households by their labels, as in table.index[mask].")
        return match_labels(
            wanted, self.labels, wanted_in="the selection", offered_in="the fit", allow_extra=True
        )

    def select(self, household: Any) -> Households:
        """The households that ``"reference"``, ``"all"``, a label or a list of labels names."""
        labels = None
        if isinstance(household, str) and household == "reference":
            row = self.settings["reference_row"]
            rows = np.array([-1 if row is None else row])
        elif isinstance(household, str) and household == "all":
            labels, rows = self.labels, np.arange(len(self.labels))
        elif pd.api.types.is_list_like(household) and not isinstance(household, tuple):
            rows = self.rows(household)
            labels = self.labels[rows]
        else:
            rows = self.rows([household])
        constants, inside = self.result.constants, rows >= 0
        prices = constants["log_prices"].to_numpy()[rows] * inside[:, None]
        spending = constants["log_expenditure"].to_numpy()[rows] * inside
        traits = np.zeros((rows.size, 0))
        if self.frame.has("C"):
            traits = constants["demographics"].to_numpy()[rows] * inside[:, None]
        shares = np.where(inside[:, None], self._shares[rows], self.settings["reference_shares"])
        numbers = np.cumsum(self._shares == 0).reshape(self._shares.shape)
        zeros = numbers[rows] * (shares == 0)
        return Households(labels, rows, shares, prices, spending, traits, zeros)

    def state(self, draw: int, chosen: Households) -> State:
        """Give each household the tastes under which it buys what it did."""
        blocks, shortfalls = self.blocks(draw), np.zeros(chosen.shares.shape)
        if chosen.zeros.any():
            shortfalls = np.append(0.0, self["shortfall"][draw])[chosen.zeros]
        stretch = 1.0 + shortfalls.sum(axis=1)
        system = build_system(blocks, chosen.prices, chosen.spending, chosen.traits)
        utility = system.utility(chosen.shares)
        tastes = chosen.shares * stretch[:, None] - shortfalls - system.latent(utility)
        return State(blocks, system._replace(level=system.level + tastes), utility, stretch, tastes)

    def collect(
        self,
        compute: Callable[[int], Mapping[str, np.ndarray]],
        dims: Mapping[str, tuple[str, ...]],
        along: tuple[str, Any],
        progressbar: bool,
    ) -> xr.Dataset:
        """Run ``compute`` on each draw.

        Its arrays have a first axis whose name and labels are ``along``, and which is dropped if
        those are None; then the axes in ``dims``.
        """
        first = compute(0)
        names = [name for name in dims if name in first]
        needed = self.count * sum(first[name].nbytes for name in names)
        if needed > psutil.virtual_memory().available:
            raise MemoryError(
                f"The result would take {needed / 2**30:.1f} GiB, more than is free. "
                "Ask for fewer draws with draws=, or for fewer households."
            )
        values = {name: np.empty((self.count, *first[name].shape)) for name in names}
        for draw in when_slow(range(self.count), "Draws", progressbar):
            computed = compute(draw) if draw else first
            for name in names:
                values[name][draw] = computed[name]
        dim, labels = along
        known = {"good": self.goods, "price": self.goods, "demographic": self.demographics}
        known |= {name: self.result.posterior[name] for name in ("chain", "draw")} | {dim: labels}
        output = xr.Dataset()
        for name, array in values.items():
            axes = ("chain", "draw", dim, *dims[name])
            output[name] = axes, array.reshape(*self.shape, *array.shape[1:])
        if labels is None:
            output = output.squeeze(dim)
        return output.assign_coords({str(d): np.asarray(known[str(d)]) for d in output.dims})
