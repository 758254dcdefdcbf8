"""Tabulate the IV model's likelihood over every ratio of spatial variance to noise."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from econzoo.custom_steps.kernels.iv.table import Table
from econzoo.data.adjacency import Adjacency, factorise, log_determinant

# In log(ratio) the poles lie pi off the axis, so that on a piece this wide each further node
# divides the error by 3.4: it ends near 1e-9 of the tabulated values.
NODES = 16
PIECE_WIDTH = 4.0
# Up to here one eigendecomposition is quicker than a sparse factorisation at every node.
DENSE_UNITS = 400


def tabulate(columns: np.ndarray, graph: Adjacency | None) -> Table:
    """Return the table of ``D' V^-1 D`` and ``log |V|`` for the given columns D."""
    if graph is None:
        gram = np.ascontiguousarray((columns.T @ columns)[None, None])
        return Table(gram, np.zeros((1, 1)), math.inf, math.inf, 0.0)
    low, high = graph.eigenvalue_bounds()
    places = chebyshev.chebpts1(NODES)
    unit = (places + 1) / 2
    inner = math.ceil(math.log(high / low) / PIECE_WIDTH)
    middle = [low * (high / low) ** ((piece + unit) / inner) for piece in range(inner)]
    ratios = np.concatenate([low * unit, *middle, high / unit])

    evaluate = _by_eigenvalues if len(columns) <= DENSE_UNITS else _by_factorisation
    centred = graph.centre(columns)
    grams, log_determinants = evaluate(centred, graph, ratios)
    # The components' means are beyond the effects' reach, and keep their full weight.
    means = columns - centred
    grams += means.T @ means
    log_determinants -= graph.rank * np.log1p(ratios / high)

    fit = np.linalg.inv(chebyshev.chebvander(places, NODES - 1))
    size = columns.shape[1]
    return Table(
        (fit @ grams.reshape(-1, NODES, size * size)).reshape(-1, NODES, size, size),
        log_determinants.reshape(-1, NODES) @ fit.T,
        float(low),
        float(high),
        float(graph.rank),
    )


def _by_eigenvalues(
    centred: np.ndarray, graph: Adjacency, ratios: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(graph.structure().toarray())
    rotated = vectors[:, -graph.rank :].T @ centred
    variances = 1 + ratios[:, None] / values[-graph.rank :]
    return (rotated.T / variances[:, None, :]) @ rotated, np.log(variances).sum(axis=1)


def _by_factorisation(
    centred: np.ndarray, graph: Adjacency, ratios: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Use V^-1 = Q (Q + ratio I)^-1, which holds on centred columns."""
    structure = graph.structure()
    size = len(centred)
    rough, identity = structure @ centred, sparse.eye_array(size, format="csc")
    grams, log_determinants = [], []
    for ratio in ratios:
        factor = factorise(structure + ratio * identity)
        gram = rough.T @ factor.solve(centred)
        grams.append((gram + gram.T) / 2)
        log_determinants.append(log_determinant(factor) - (size - graph.rank) * math.log(ratio))
    return np.array(grams), np.array(log_determinants) - graph.log_determinant()
