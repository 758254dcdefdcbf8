"""The demand system in its own coefficients, and its solution for the shares that are bought."""

from typing import Any, NamedTuple

import numpy as np

from econzoo.numerics.compiling import kernel


class System(NamedTuple):
    """Households at given prices, as arrays or tensors with one row each.

    Their latent shares are ``level + slope * y + sum(b[r] * y**r for r >= 1)``, and
    ``y = (numerator - prices'shares) / denominator``. Except in :meth:`solve`, all but the prices
    may have a first axis of clusters.
    """

    b: Any
    level: Any
    slope: Any
    numerator: Any
    denominator: Any
    prices: Any

    def latent(self, utility: Any) -> Any:
        """The latent shares at these values of y."""
        y, curve = utility[..., None], 0.0
        for power in range(getattr(self.b, "type", self.b).shape[-2] - 1, 0, -1):
            curve = (curve + self.b[..., power, :][..., None, :]) * y
        return self.level + self.slope * y + curve

    def gradient(self, utility: Any) -> Any:
        """Their derivative in y."""
        y, curve = utility[..., None], 0.0
        for power in range(getattr(self.b, "type", self.b).shape[-2] - 1, 0, -1):
            curve = curve * y + power * self.b[..., power, :][..., None, :]
        return self.slope + curve

    def utility(self, shares: Any) -> Any:
        """y, for households that buy these shares."""
        return (self.numerator - (self.prices * shares).sum(axis=1)) / self.denominator

    def with_tastes(self, tastes: Any) -> "System":
        """The system with this added to its latent shares."""
        return self._replace(level=self.level + tastes)

    def take(self, rows: np.ndarray) -> "System":
        """Some of the households of one cluster."""
        return System(self.b, *(part[rows] for part in self[1:]))

    def holding_index(self, shares: Any) -> "System":
        """The system in which p'w stays what it is at these shares, whatever is bought."""
        index = (self.prices * shares).sum(axis=1)
        return self._replace(numerator=self.numerator - index, prices=0.0 * self.prices)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares bought and y. For arrays only."""
        columns = [np.array(np.transpose(part), float, order="C") for part in self[1:]]
        shares, utility = np.empty(columns[0].shape), columns[2].copy()
        solve_columns(np.array(self.b, float, order="C"), *columns, shares, utility, 1e-13)
        return shares.T.copy(), utility


def build_system(
    blocks: dict[str, Any], prices: Any, spending: Any, traits: Any, typical: Any = None
) -> System:
    """The system without its intercept and errors, from A, b and any of B, Q, C and D.

    Q needs the ``typical`` shares, whose price index it measures each price against.
    """
    level = prices @ blocks["A"].mT
    # Not 0 * level, whose shape PyTensor 2 gets wrong where there is an axis of clusters.
    slope = prices @ (blocks["B"] if "B" in blocks else 0.0 * blocks["A"]).mT
    numerator = spending + 0.5 * (prices * level).sum(axis=-1)
    denominator = 1.0 - 0.5 * (prices * slope).sum(axis=-1)
    if "Q" in blocks:
        bends = blocks["Q"][..., None, :] * (prices - (prices @ typical)[:, None]) ** 2 / 2
        level = level + bends - bends.sum(axis=-1)[..., None] * typical
    if "C" in blocks:
        level = level + traits @ blocks["C"]
    if "D" in blocks:
        slope = slope + traits @ blocks["D"]
    return System(blocks["b"], level, slope, numerator, denominator, prices)


def curvature_effects(curvature: np.ndarray, prices: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """What Q adds to A at these prices: the sum over goods of Q_j r_j u_j u_j'.

    Here u_j is good j's unit vector less the typical shares, and r_j = u_j'p its relative price.
    """
    units = np.eye(typical.size) - typical
    return np.tensordot(curvature * (prices @ units.T), units[:, :, None] * units[:, None], 1)


def share_covariance(shares: np.ndarray) -> np.ndarray:
    """diag(w) - w w', for each row w of the shares."""
    return shares[..., None] * np.eye(shares.shape[-1]) - shares[..., None] * shares[..., None, :]


def slutsky_matrix(blocks: dict[str, Any], shares: np.ndarray, utility: np.ndarray) -> np.ndarray:
    """A + B y + w w' - diag(w), for each value of y."""
    return blocks["A"] + blocks.get("B", 0.0) * utility[:, None, None] - share_covariance(shares)


@kernel(fastmath=True, error_model="numpy")
def solve_columns(
    b: np.ndarray,
    level: np.ndarray,
    slope: np.ndarray,
    numerator: np.ndarray,
    denominator: np.ndarray,
    prices: np.ndarray,
    shares: np.ndarray,
    utility: np.ndarray,
    tolerance: float,
) -> None:
    """Newton's method on denominator * y + p'w(y), which lies between the extreme log prices.

    It starts from ``utility``. Households are columns, so that the inner loops use vector units.
    """
    n_goods, size = level.shape
    low, high, sums = np.full(size, 1e300), np.full(size, -1e300), np.zeros((6, size))
    total, index, rise, index_rise = sums[0], sums[1], sums[2], sums[3]
    curve, change = sums[4], sums[5]
    for j in range(n_goods):
        for i in range(size):
            end = (numerator[i] - prices[j, i]) / denominator[i]
            low[i], high[i] = min(low[i], end), max(high[i], end)
    for i in range(size):
        utility[i] = min(max(utility[i], low[i]), high[i])
    for iteration in range(100):
        for i in range(size):
            total[i] = index[i] = rise[i] = index_rise[i] = 0.0
        for j in range(n_goods):
            for power in range(b.shape[0] - 1, 0, -1):
                term = b[power, j]
                for i in range(size):
                    curve[i] = curve[i] * utility[i] + term
                    change[i] = change[i] * utility[i] + power * term
            for i in range(size):
                share = max(level[j, i] + (slope[j, i] + curve[i]) * utility[i], 0.0)
                gradient = (slope[j, i] + change[i]) * (share > 0.0)
                shares[j, i], curve[i], change[i] = share, 0.0, 0.0
                total[i] += share
                index[i] += prices[j, i] * share
                rise[i] += gradient
                index_rise[i] += prices[j, i] * gradient
        unsettled = 0
        for i in range(size):
            y, mean = utility[i], index[i] / total[i]
            gap = y + (mean - numerator[i]) / denominator[i]
            below, above = (low[i], y) if gap > 0.0 else (y, high[i])
            new = y - gap / (1.0 + (index_rise[i] - rise[i] * mean) / (total[i] * denominator[i]))
            if (iteration > 20) | (new < below) | (new > above):
                new = 0.5 * (below + above)
            moves = abs(gap) > tolerance * (1.0 + abs(y))
            low[i], high[i], utility[i] = below, above, new if moves else y
            unsettled += moves
        if not unsettled:
            break
    for j in range(n_goods):
        for i in range(size):
            shares[j, i] /= total[i]
