"""The cross products of a weighted regression, in which each account has coefficients of its own.

A bill's row has the values ``value[i]`` in the columns ``index[i]``, and ``basis[i]`` multiplies
its account's level and wandering. Cross products have the response as their last column.
"""

import math

import numpy as np

from econzoo.equations.block_rate.bills import Bills, dense
from econzoo.numerics.compiling import kernel

_fast = kernel(error_model="numpy", fastmath={"contract", "reassoc"})


class Regression:
    """Of some bills on these ``terms``, the shared effects and, if blurred, the two prices."""

    def __init__(self, bills: Bills, terms: np.ndarray) -> None:
        self.parts = parts = [dense("terms", terms), *bills.effects]
        if bills.spec.blurred:
            parts += map(dense, ("marginal", "average"), bills.prices)
        ends = np.cumsum([part.size for part in parts])
        self.places = {p.name: slice(end - p.size, end) for p, end in zip(parts, ends, strict=True)}
        index = [self.places[part.name].start + part.index for part in parts]
        self.index, self.size = np.array(np.hstack(index), np.int32, order="C"), int(ends[-1])
        self.value = np.array(np.hstack([part.value for part in parts]), order="C")
        levels = np.ones((len(terms), int(bills.homes.accounts is not None)))
        self.basis, self.codes = np.array(np.hstack([levels, bills.waves]), order="C"), bills.codes

    def products(self, response: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `accumulate`, with both triangles of the first."""
        rows = self.index, self.value, self.basis, self.codes
        gram, own, cross = accumulate(*rows, response, weights, self.size)
        return gram + gram.T - np.diag(gram.diagonal()), own, cross


@_fast
def accumulate(
    index: np.ndarray,
    value: np.ndarray,
    basis: np.ndarray,
    codes: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray,
    size: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower triangles of the columns' and each account's products, and those between them."""
    count, depth = codes.max() + 1, basis.shape[1]
    gram, own = np.zeros((size + 1, size + 1)), np.zeros((count, depth, depth))
    cross = np.zeros((count, depth, size + 1))
    for i in range(len(index)):
        account, weight = np.uint64(codes[i]), weights[i]
        weighted = weight * response[i]
        gram[size, size] += weighted * response[i]
        for j in range(index.shape[1]):
            row, entry = np.uint64(index[i, j]), weight * value[i, j]
            gram[size, row] += weighted * value[i, j]
            for k in range(j + 1):
                gram[row, np.uint64(index[i, k])] += entry * value[i, k]
        for j in range(depth):
            entry = weight * basis[i, j]
            cross[account, j, size] += entry * response[i]
            for k in range(index.shape[1]):
                cross[account, j, np.uint64(index[i, k])] += entry * value[i, k]
            for k in range(j + 1):
                own[account, j, k] += entry * basis[i, k]
    return gram, own, cross


@_fast
def whiten(
    own: np.ndarray, cross: np.ndarray, level_sds: np.ndarray, wander_sd: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each account's Cholesky factor L of its precision, and L^-1 ``cross``.

    The third result is the log evidence for ``wander_sd``, if ``cross`` is that of the residuals.
    """
    roots, white, depth = own.copy(), cross.copy(), own.shape[1]
    evidence = -len(own) * max(depth - 1, 0) * math.log(wander_sd)
    for i in range(len(own)):
        volume = 1.0
        for j in range(depth):
            roots[i, j, j] += 1 / (wander_sd if j else level_sds[i]) ** 2
            for k in range(j + 1):
                rest = roots[i, j, k]
                for m in range(k):
                    rest -= roots[i, j, m] * roots[i, k, m]
                roots[i, j, k] = math.sqrt(rest) if k == j else rest / roots[i, k, k]
            for k in range(j):
                entry = roots[i, j, k]
                for m in range(white.shape[2]):
                    white[i, j, m] -= entry * white[i, k, m]
            per = 1 / roots[i, j, j]
            for m in range(white.shape[2]):
                white[i, j, m] *= per
            volume, evidence = volume * per, evidence + 0.5 * white[i, j, -1] ** 2
        evidence += math.log(volume)
    return roots, white, evidence
