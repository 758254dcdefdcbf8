"""Filters for errors that are noise of variance one plus a CAR effect of variance ``ratio``."""

import numpy as np
from scipy import sparse

from econzoo.numerics.adjacency import Adjacency, factorise

# A smaller ratio is the rounding error of a zero.
_NO_EFFECT = 1e-12


def smooth(graph: Adjacency | None, ratio: float, columns: np.ndarray) -> np.ndarray:
    """The effect's mean given each column of errors: ``ratio (Q + ratio)^-1``, centred."""
    if graph is None or ratio < _NO_EFFECT:
        return np.zeros(columns.shape)
    factor = factorise(graph.structure() + ratio * sparse.eye_array(len(columns)))
    return ratio * graph.centre(factor.solve(graph.centre(columns)))


def whiten(graph: Adjacency | None, ratio: float, columns: np.ndarray) -> np.ndarray:
    """Multiply by the symmetric root of the errors' precision, to within about 0.001.

    Of all roots, this one keeps each row closest to its own unit. For an eigenvalue q of Q,
    ``sqrt(q / (q + ratio))`` is the mean of ``q / (q + ratio sin(a)**2)`` over a right angle, so
    sparse solves suffice. The trapezoid rule in ``log(tan(a))`` needs only a dozen.
    """
    if graph is None or ratio < _NO_EFFECT:
        return columns
    nodes = np.arange(-40.0, 41.0)
    kept, places = np.unique(nodes.clip(-7, 4), return_inverse=True)
    weights = np.bincount(places, 1 / np.cosh(nodes))
    white = np.array(columns, dtype=float)
    for node, weight in zip(kept, weights / weights.sum(), strict=True):
        white -= weight * smooth(graph, ratio / (1 + np.exp(-2 * node)), columns)
    return white
