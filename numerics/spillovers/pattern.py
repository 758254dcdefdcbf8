"""What the factors of I - rho W have in common for every rho: their order and their pattern."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from econzoo.numerics.spectrum import symmetric_form

# About 1 GiB of indices and values.
_MOST_ENTRIES = 25_000_000


class Links(NamedTuple):
    """A sparse matrix by rows. Unsigned indices spare numba its checks for negative ones."""

    start: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    value: np.ndarray


class Pattern(NamedTuple):
    """W, its transpose, and the pattern shared by L' and U in I - rho W = L D U.

    Unit ``order[k]`` is eliminated k-th. Entries ``start[k]:start[k + 1]`` belong to it, and
    ``later`` names the units, eliminated after it, that they refer to. ``upper`` and ``lower``
    hold W and W' in that pattern. ``earlier`` lists, for each k, the entries that refer to
    ``order[k]``: its ``index`` is the unit they belong to, and its ``value`` their position.

    If W only averages over the other members of each unit's group, as with villages or industries,
    ``cliques`` lists each group's members, with their one weight in ``value``. I - rho W then has
    an inverse in closed form, and the factors' pattern is empty. Otherwise there are no cliques.
    """

    weights: Links
    transposed: Links
    units: np.ndarray
    order: np.ndarray
    start: np.ndarray
    later: np.ndarray
    upper: np.ndarray
    lower: np.ndarray
    earlier: Links
    factor_cost: float
    symmetric: bool  # whether W was standardised from a symmetric matrix
    cliques: Links


def _links(matrix: sparse.sparray, dtype: type = float) -> Links:
    rows = sparse.csr_array(matrix)
    return Links(
        rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(dtype)
    )


def _cliques(weights: sparse.csr_array) -> Links:
    component = connected_components(weights, directed=False)[1]
    sizes, links = np.bincount(component), np.diff(weights.indptr)
    complete = weights.nnz > 0 and np.array_equal(links, sizes[component] - 1)
    if not (complete and np.allclose(weights.data * np.repeat(links, links), 1, 0, 1e-14)):
        component = sizes = np.zeros(0, int)
    start, members = np.r_[0, np.cumsum(sizes)], np.argsort(component, kind="stable")
    weight = (sizes > 1) / np.maximum(sizes - 1, 1)
    return Links(start.astype(np.uint32), members.astype(np.uint32), weight)


def _fill_reducing_order(linked: sparse.csr_array) -> np.ndarray:
    dominant = sparse.csc_array(sparse.diags_array(linked.sum(axis=1) + 1.0) - linked)
    options = {"SymmetricMode": True}
    factors = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    return np.argsort(factors.perm_c)


def _filled_rows(linked: sparse.csr_array) -> list[np.ndarray]:
    """Eliminating a unit links all its later neighbours; the first of them inherits the rest."""
    above = sparse.triu(linked, k=1, format="csr")
    inherited: list[list[np.ndarray]] = [[] for _ in range(linked.shape[0])]
    rows, entries = [], 0
    for k, parts in enumerate(inherited):
        row = np.unique(
            np.concatenate([above.indices[above.indptr[k] : above.indptr[k + 1]], *parts])
        )
        rows.append(row)
        if row.size:
            inherited[row[0]].append(row[1:])
        if (entries := entries + row.size) > _MOST_ENTRIES:
            raise ValueError(
                "These weights link too many distant units to be factorised in memory. "
                "Use sparser weights, such as contiguity or the k nearest neighbours."
            )
    return rows


def analyse(weights: sparse.csr_array) -> Pattern:
    """Prepare to solve with I - rho W, for row-standardised W with an empty diagonal."""
    size, cliques = weights.shape[0], _cliques(weights)
    linked = sparse.csr_array((size, size) if cliques.value.size else abs(weights) + abs(weights.T))
    order = _fill_reducing_order(linked)
    rows = _filled_rows(linked[order][:, order])
    counts = np.array([row.size for row in rows])
    start, columns = np.r_[0, np.cumsum(counts)], np.concatenate(rows)
    own, later = np.repeat(order, counts), order[columns]
    positions = sparse.csr_array((np.arange(columns.size), columns, start), shape=(size, size))
    upper, lower = (
        np.asarray(weights[ends], dtype=float) if columns.size else np.zeros(0)
        for ends in ((own, later), (later, own))
    )
    earlier = _links(positions.T, np.uint32)
    return Pattern(
        weights=_links(weights),
        transposed=_links(weights.T),
        units=np.arange(size, dtype=np.uint32),
        order=order.astype(np.uint32),
        start=start.astype(np.uint32),
        later=later.astype(np.uint32),
        upper=upper,
        lower=lower,
        earlier=earlier._replace(index=order[earlier.index].astype(np.uint32)),
        factor_cost=float((counts.astype(float) ** 2).sum()),
        symmetric=symmetric_form(weights) is not None,
        cliques=cliques,
    )
