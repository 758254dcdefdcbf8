"""The shape of a constrained block: which elements hang together, and a point inside it."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph


class Groups(NamedTuple):
    """The groups of two or more linked elements, as ``joint_update`` takes them."""

    group_starts: np.ndarray
    members: np.ndarray
    limit_starts: np.ndarray
    limits: np.ndarray
    place: np.ndarray


def linked_groups(pattern: sparse.csr_array) -> Groups:
    """Group the elements that the precision (the first rows) or a constraint ties together."""
    n_rows, n = pattern.shape
    square = sparse.csr_array((pattern.data, pattern.indices, pattern.indptr), (n_rows, n_rows))
    count, labels = csgraph.connected_components(square, directed=False)
    sizes = np.bincount(labels[:n], minlength=count)
    # This order keeps the Cholesky factor of a sparse precision near its diagonal.
    banded = csgraph.reverse_cuthill_mckee(sparse.csr_array(pattern[:n])).astype(np.int64)
    place = np.zeros(n_rows, np.int64)
    parts = []
    for rows in (banded, np.arange(n, n_rows)):
        rows = rows[sizes[labels[rows]] > 1]
        rows = rows[np.argsort(labels[rows], kind="stable")]
        counts = np.bincount(labels[rows], minlength=count)[sizes > 1]
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        place[rows] = np.arange(rows.size) - np.repeat(starts[:-1], counts)
        parts += [starts, rows]
    return Groups(parts[0], parts[1], parts[2], parts[3], place)


def move_inside(C: sparse.sparray, slack: np.ndarray, sd: np.ndarray) -> np.ndarray | None:
    """A short move d that makes ``slack + C d`` positive, or None if there is none."""
    if not (slack > -np.inf).all():
        return None
    C = sparse.csr_array(C * sd)
    length = np.sqrt(C.multiply(C).sum(axis=1))
    if (slack[length == 0] < 0).any():
        return None
    kept = np.flatnonzero((length > 0) & (slack < np.inf))
    C, room = sparse.diags_array(1 / length[kept]) @ C[kept], slack[kept] / length[kept]
    n = sd.size
    # The widest margin that is on offer, up to one sd; then the nearest point with half of it.
    widest = optimize.linprog(
        np.append(np.zeros(n), -1.0),
        A_ub=sparse.hstack([-C, np.ones((kept.size, 1))]),
        b_ub=room,
        bounds=[(None, None)] * n + [(None, 1.0)],
    )
    if not widest.success or widest.x[-1] <= 0:
        return None
    nearest = optimize.linprog(
        np.ones(2 * n), A_ub=sparse.hstack([-C, C]), b_ub=room - widest.x[-1] / 2
    )
    return sd * (nearest.x[:n] - nearest.x[n:] if nearest.success else widest.x[:n])
