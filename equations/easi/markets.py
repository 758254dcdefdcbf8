"""The normal conditional of the markets' effects on the shares.

A market's effect is its own taste, plus those of its area and its period if they have some. Each
market is eliminated by itself, which leaves one sparse system for the areas and periods.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from econzoo.numerics.compiling import kernel
from econzoo.numerics.linalg import cholesky

ByLevel = dict[str, np.ndarray]  # for "market", and any of "area" and "period"


@kernel(fastmath=True)
def add_products(left: np.ndarray, right: np.ndarray, index: np.ndarray, total: np.ndarray) -> None:
    """Add the outer product of each row of ``left`` and of ``right`` to ``total[index[row]]``."""
    for i in range(index.size):
        for a in range(left.shape[1]):
            row, weight = total[index[i], a], left[i, a]
            for b in range(right.shape[1]):
                row[b] += weight * right[i, b]


@kernel(error_model="numpy")
def _inverse_factors(precisions: np.ndarray) -> np.ndarray:
    """For each matrix, the inverse R of its Cholesky factor: R'R is the matrix's inverse."""
    roots = np.zeros(precisions.shape)
    for m in range(len(precisions)):
        factor = cholesky(precisions[m])
        for a in range(len(factor)):
            roots[m, a, a] = 1.0 / factor[a, a]
            for b in range(a):
                for k in range(b, a):
                    roots[m, a, b] -= factor[a, k] * roots[m, k, b] * roots[m, a, a]
    return roots


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each market's matrix times its vector."""
    return np.einsum("mab,mb->ma", matrices, vectors)


def total_effects(levels: ByLevel, tastes: dict[str, Any]) -> Any:
    """Each market's effect, from arrays or tensors."""
    return sum(each[levels[level]] for level, each in tastes.items())


def _block_diagonal(blocks: np.ndarray) -> sparse.bsr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))


class MarketSystem:
    """The tastes' precision, where the households give each market's effect this ``information``.

    ``levels`` have each market's position at each level, and ``priors`` that level's precision.
    With P the information and S the prior's precision, V = (P + S)^-1 is the covariance of a
    market's own taste. What it tells the other levels has the precision ``passed`` = S V P.
    """

    def __init__(self, levels: ByLevel, priors: ByLevel, information: np.ndarray) -> None:
        self.levels, self.priors, self.information = levels, priors, information
        own = priors["market"]
        self._roots = _inverse_factors(information + own)
        self._covariances = self._roots.mT @ self._roots
        self._shared = {name: at.max() + 1 for name, at in levels.items() if name != "market"}
        if not self._shared:
            return
        members = [sparse.eye_array(n).tocsr()[levels[name]] for name, n in self._shared.items()]
        self._members = sparse.kron(sparse.hstack(members), sparse.eye_array(len(own)), "csr")
        self._passed = own @ self._covariances @ information
        self._priors = np.concatenate([[priors[name]] * n for name, n in self._shared.items()])
        passed = self._members.T @ _block_diagonal(self._passed) @ self._members
        self._solver = splu(sparse.csc_array(passed + _block_diagonal(self._priors)))

    def tastes(self, totals: np.ndarray, rng: np.random.Generator | None = None) -> ByLevel:
        """Their mean or a draw, from each market's sum of precisions times residuals.

        Areas and periods are drawn by adding noise of their own precision to their equations.
        """

        def noise(factors: np.ndarray) -> Any:
            return 0.0 if rng is None else times(factors, rng.standard_normal(factors.shape[:2]))

        found = {}
        if self._shared:
            passed = times(self._covariances, totals) @ self.priors["market"]
            shared: Any = 0.0
            if rng is not None:
                passed += noise(np.linalg.cholesky(self._passed))
                shared = noise(np.linalg.cholesky(self._priors)).ravel()
            solved = self._solver.solve(self._members.T @ passed.ravel() + shared)
            parts = np.split(solved.reshape(-1, totals.shape[1]), [*self._shared.values()][:1])
            found = dict(zip(self._shared, parts, strict=False))
            totals = totals - times(self.information, total_effects(self.levels, found))
        return {"market": times(self._covariances, totals) + noise(self._roots.mT)} | found

    def log_determinant(self) -> float:
        """That of the precision."""
        own = -2 * np.log(np.diagonal(self._roots, 0, 1, 2)).sum()
        return own + (np.log(np.abs(self._solver.U.diagonal())).sum() if self._shared else 0.0)

    def absorbed(self, chunks: Any) -> np.ndarray:
        """The information that the tastes take from other parameters.

        ``chunks`` yields a slice of markets, with the information between each one's effect and
        those parameters.
        """
        total: Any = 0.0
        passed: Any = 0.0
        for part, cross in chunks:
            white, (width, size) = self._roots[part] @ cross, cross.shape[1:]
            total = total + white.reshape(-1, size).T @ white.reshape(-1, size)
            if self._shared:
                members = self._members[part.start * width : part.stop * width]
                weighted = self.priors["market"] @ self._roots[part].mT @ white
                passed = passed + members.T @ weighted.reshape(-1, size)
        return total + passed.T @ self._solver.solve(passed) if self._shared else total
