"""Many tariffs at once: matched to their consumers by label, and laid out as arrays."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from econzoo.data.labels import first_few, match_labels
from econzoo.data.tariffs import Floats, Tariff


class TariffTable(NamedTuple):
    """Several tariffs as arrays with one row each, for compiled and vectorised code.

    ``limits`` holds each block's upper limit. The last block's is infinite, and a row shorter
    than the longest repeats its last block. ``jumps`` holds what the bill rises by just past each
    limit, and is None where no bill jumps.
    """

    prices: Floats
    limits: Floats
    fixed_charges: Floats
    jumps: Floats | None = None

    @classmethod
    def stack(cls, tariffs: Sequence[Tariff]) -> "TariffTable":
        """Lay the tariffs out in the order given."""
        shape = (len(tariffs), max(tariff.n_blocks for tariff in tariffs))
        prices, limits, jumps = np.empty(shape), np.full(shape, np.inf), np.zeros(shape)
        for row, tariff in enumerate(tariffs):
            prices[row] = tariff.prices[-1]
            prices[row, : tariff.n_blocks] = tariff.prices
            limits[row, : tariff.n_blocks - 1] = tariff.thresholds
            jumps[row, : len(tariff.jumps)] = tariff.jumps
        fixed = np.array([tariff.fixed_charge for tariff in tariffs])
        return cls(prices, limits, fixed, jumps if jumps.any() else None)

    @classmethod
    def join(cls, tables: Sequence["TariffTable"]) -> "TariffTable":
        """The rows of one table after another."""
        width, pieces = max(table.prices.shape[1] for table in tables), []
        for prices, limits, fixed, jumps in (table.filled() for table in tables):
            blocks = np.minimum(np.arange(width), prices.shape[1] - 1)
            pieces.append((prices[:, blocks], limits[:, blocks], fixed, jumps[:, blocks]))
        prices, limits, fixed, jumps = map(np.concatenate, zip(*pieces, strict=True))
        return cls(prices, limits, fixed, jumps if jumps.any() else None)

    def take(self, rows: NDArray[np.int64]) -> "TariffTable":
        """The table of these rows."""
        jumps = None if self.jumps is None else self.jumps[rows]
        return TariffTable(self.prices[rows], self.limits[rows], self.fixed_charges[rows], jumps)

    def filled(self) -> tuple[Floats, ...]:
        """The four arrays as kernels take them, with zeros for no jumps."""
        jumps = np.zeros(self.prices.shape) if self.jumps is None else self.jumps
        return tuple(np.require(part, float, ["C", "W"]) for part in (*self[:3], jumps))

    def scaled(self, factor: float, fixed_factor: float = 1.0) -> "TariffTable":
        """The tariffs with prices and jumps times one factor, and fixed charges times another."""
        jumps, fixed = self.jumps, fixed_factor * self.fixed_charges
        jumps = None if jumps is None else factor * jumps
        return TariffTable(factor * self.prices, self.limits, fixed, jumps)

    def ending_at(self, reach: float) -> "TariffTable":
        """The tariffs with no upper limit to a block that ends at ``reach`` or beyond."""
        limits = np.where(self.limits >= reach, np.inf, self.limits)
        blocks = np.minimum(np.arange(limits.shape[1]), np.isinf(limits).argmax(axis=1)[:, None])
        prices = np.take_along_axis(self.prices, blocks, 1)
        jumps = None if self.jumps is None else np.where(np.isinf(limits), 0.0, self.jumps)
        return TariffTable(prices, limits, self.fixed_charges, jumps)

    def block(self, rows: NDArray[np.int64], quantity: Floats) -> NDArray[np.int64]:
        """Return the block, from 0, of each quantity; ``rows`` runs along its last axis."""
        return np.asarray((quantity[..., None] > self.limits[rows]).sum(axis=-1))

    def bill(self, rows: NDArray[np.int64], quantity: Floats) -> Floats:
        """Return the cost of each quantity; ``rows`` runs along its last axis."""
        total = self.fixed_charges[rows] + self.prices[rows, 0] * quantity
        for k, step in enumerate(np.diff(self.prices, axis=1).T):
            over = np.maximum(quantity - self.limits[rows, k], 0.0)
            total += step[rows] * over
            if self.jumps is not None:
                total += self.jumps[rows, k] * (over > 0)
        return total


def add_tables(tables: Sequence[TariffTable]) -> TariffTable:
    """Row by row, the tariff whose bill is the sum of these. It has the thresholds of them all."""
    if len(tables) == 1:
        return tables[0]
    limits = np.sort(np.hstack([table.limits for table in tables]), axis=1)
    limits[limits == np.insert(limits[:, :-1], 0, 0.0, axis=1)] = np.inf  # blocks of no width
    limits = np.sort(limits, axis=1)[:, : np.isfinite(limits).sum(axis=1).max(initial=0) + 1]
    prices, sizes, jumps = np.zeros((3, *limits.shape))
    rows = np.arange(len(limits))
    for table in tables:
        for k, limit in enumerate(limits.T):
            block = table.block(rows, limit)
            prices[:, k] += table.prices[rows, block]
            sizes[:, k] += np.abs(table.prices[rows, block])
            if table.jumps is not None:
                jumps[:, k] += table.jumps[rows, block] * (table.limits[rows, block] == limit)
    prices[np.abs(prices) < 1e-12 * sizes] = 0.0  # a credit that cancels a price leaves it free
    fixed = np.sum([table.fixed_charges for table in tables], axis=0)
    return TariffTable(prices, limits, fixed, jumps if jumps.any() else None)


def match_tariffs(
    wanted: Iterable[Any],
    tariffs: Any,
    name: str,
    kinds: tuple[type, ...] = (Tariff,),
    **matching: Any,
) -> list[tuple[Any, Any]]:
    """The key and the Tariff for each label wanted, from the mapping or Series called ``name``.

    Its values must be of these ``kinds``. The other arguments are those of ``match_labels``.
    """
    if not isinstance(tariffs, Mapping | pd.Series):
        raise TypeError(
            f"{name} must be a Tariff, or a dict or Series of them, not "
            f"{type(tariffs).__name__}. A flat price p is Tariff(p)."
        )
    pairs = list(tariffs.items())
    if wrong := [key for key, tariff in pairs if not isinstance(tariff, kinds)]:
        raise TypeError(f"{name} holds something other than a Tariff for {first_few(wrong)}.")
    return [pairs[at] for at in match_labels(wanted, [key for key, _ in pairs], **matching)]
