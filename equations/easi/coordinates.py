"""The map from free, standardised coefficients to those of the demand system."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

# PyMC holds the coefficients in hundredths of their prior standard deviation, so that the jitter
# which it gives to the start of NUTS stays where the system is well defined.
UNIT = 100.0


@dataclass(frozen=True)
class Coordinates:
    """How a vector ``theta`` with a standard normal prior makes A, B, Q, b, C and D.

    Latent shares are ``origin + basis @ (table.T @ regressors + error)``, and
    ``table = weight * theta[index]``. Its rows come in the blocks of :attr:`rows`: polynomials in
    y (``b``), demographics times y (``D``), prices times y (``B``), demographics (``C``),
    first-stage errors (``controls``), half the squares of relative prices (``Q``) and prices
    (``A``). The last of ``theta`` belong to ``A``. A row of ``Q`` has one coefficient, which
    raises one good's share at the cost of all, in proportion to :attr:`typical`.

    Attributes
    ----------
    origin, basis : numpy.ndarray
        Shares that sum to one, and J - 1 directions in which they can move.
    polynomials : numpy.ndarray
        One row per regressor, holding its coefficients on 1, y, ..., y^degree.
    centres, whitener : numpy.ndarray
        What is subtracted from the demographics, and the matrix that then multiplies them.
    utility_spread : float
        What y is divided by, in its products with the demographics.
    scales : dict
        Each block's prior standard deviation, for each of its rows. An absent block has none.
    symmetry : bool
    """

    origin: np.ndarray
    basis: np.ndarray
    polynomials: np.ndarray
    centres: np.ndarray
    whitener: np.ndarray
    utility_spread: float
    scales: dict[str, list[float]]
    symmetry: bool

    @cached_property
    def inverse(self) -> np.ndarray:
        """From a change in shares to its coordinates."""
        return np.linalg.pinv(self.basis)

    @cached_property
    def rows(self) -> dict[str, slice]:
        """The rows of each block in the table."""
        names = ("b", "D", "B", "C", "controls", "Q", "A")
        ends = np.cumsum([0] + [len(self.scales.get(name, ())) for name in names]).tolist()
        return {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(names)}

    def has(self, block: str) -> bool:
        """Whether the system has this block."""
        return len(self.scales.get(block, ())) > 0

    @cached_property
    def typical(self) -> np.ndarray:
        """The typical shares, to which the scales of ``Q`` are proportional."""
        return np.array(self.scales["Q"]) / sum(self.scales["Q"])

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        width, used = self.basis.shape[1], 0
        indices, weights = [], []
        for name in self.rows:
            weight = np.outer(self.scales.get(name, ()), np.ones(width))
            index = np.arange(weight.size).reshape(weight.shape)
            if name == "Q" and weight.size:
                index //= width
                weight *= (np.eye(width + 1) - self.typical) @ self.inverse.T
            if self.symmetry and name in ("A", "B") and weight.size:
                index = np.unique(np.minimum(index, index.T), return_inverse=True)[1]
                # The prior without symmetry, conditioned on it: Savage-Dickey's ratio holds.
                weight = weight * np.where(np.eye(width), 1.0, np.sqrt(0.5))
            indices.append(used + index.reshape(weight.shape))
            weights.append(weight)
            used += np.unique(index).size
        return np.vstack(indices), np.vstack(weights)

    @property
    def index(self) -> np.ndarray:
        """The entry of ``theta`` behind each entry of the table."""
        return self._layout[0]

    @property
    def weight(self) -> np.ndarray:
        """What that entry is multiplied by."""
        return self._layout[1]

    @cached_property
    def size(self) -> int:
        """The length of ``theta``."""
        return int(self.index.max()) + 1

    @cached_property
    def blocks(self) -> dict[str, np.ndarray]:
        """The entries of ``theta`` in each block, with the curves' first row apart as ``slope``."""
        rows = {"slope": slice(0, 1)} | self.rows | {"b": slice(1, self.rows["b"].stop)}
        return {name: np.unique(self.index[r]) for name, r in rows.items() if r.stop > r.start}

    @cached_property
    def block_of(self) -> np.ndarray:
        """The number of the block of each entry of ``theta``."""
        sizes = [entries.size for entries in self.blocks.values()]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def price_directions(self) -> np.ndarray:
        """What a unit of each of the last entries of ``theta`` adds to A's symmetric part."""
        index, weight = self.index[self.rows["A"]], self.weight[self.rows["A"]]
        directions = weight * (index == np.unique(index)[:, None, None])
        return np.ascontiguousarray(directions + directions.mT) / 2

    def price_effects(self, theta: np.ndarray) -> np.ndarray:
        """A's symmetric part, in coordinates and with any leading axes of ``theta``."""
        directions = self.price_directions
        return np.tensordot(theta[..., -len(directions) :], directions, 1)

    @cached_property
    def _maps(self) -> dict[str, np.ndarray]:
        pick = {name: np.eye(len(self.index))[rows] for name, rows in self.rows.items()}
        maps = {name: self.basis @ pick[name] for name in ("A", "B") if self.has(name)}
        maps["b"] = self.polynomials.T @ pick["b"]
        for power, (name, spread) in enumerate((("C", 1.0), ("D", self.utility_spread))):
            if self.has(name):
                maps[name] = self.whitener @ pick[name] / spread
                maps["b"][power] -= self.centres @ maps[name]
        return maps

    def table(self, theta: Any) -> Any:
        """One row per regressor and one column per coordinate, for arrays or tensors."""
        return theta[..., self.index] * self.weight

    @cached_property
    def tables(self) -> np.ndarray:
        """The table, with a last row for the constant, of each coefficient and intercept."""
        units = np.eye(self.size + self.basis.shape[1])
        return np.hstack([self.table(units[:, : self.size]), units[:, None, self.size :]])

    @cached_property
    def effects(self) -> np.ndarray:
        """Those tables over all goods, as columns."""
        return (self.tables @ self.basis.T).reshape(len(self.tables), -1).T

    def natural(self, theta: Any) -> dict[str, Any]:
        """A, B, Q, b, C and D over all goods; ``b[0]`` lacks the origin and the errors' mean."""
        effects = self.table(theta) @ self.basis.T
        blocks = {name: left @ effects for name, left in self._maps.items()}
        if self.has("Q"):
            blocks["Q"] = theta[..., self.blocks["Q"]] * np.array(self.scales["Q"])
        return {name: block.mT if name in "AB" else block for name, block in blocks.items()}

    def loadings(self, theta: Any) -> Any:
        """What each of the first stage's errors adds to each coordinate."""
        return self.table(theta)[..., self.rows["controls"], :]

    def standardise(self, demographics: Any) -> Any:
        """Demographics, one row per household, as the table's rows take them."""
        return (demographics - self.centres) @ self.whitener
