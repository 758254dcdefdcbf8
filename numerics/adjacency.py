"""The undirected graph of neighbours on which a conditional autoregression lives."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu


class Adjacency(NamedTuple):
    """Each link once, with what follows from the links.

    The structure matrix is ``Q = D - W``, with a one on the diagonal for each island.

    Attributes
    ----------
    first, second, weight : numpy.ndarray
        The two ends of each link, and its weight.
    degree : numpy.ndarray
        The diagonal of ``Q``.
    component : numpy.ndarray
        Each unit's connected component, numbered from zero.
    share : numpy.ndarray
        One over the size of the unit's component, or zero for an island: what the unit's
        value is multiplied by in the mean that the constraint sets to zero.
    """

    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray
    degree: np.ndarray
    component: np.ndarray
    share: np.ndarray

    @property
    def rank(self) -> int:
        """The rank of ``Q``: the units, less one for each component that is no island."""
        return self.degree.size - round(self.share.sum())

    def structure(self) -> sparse.csc_array:
        """Return ``Q``."""
        size = self.degree.size
        links = sparse.coo_array((self.weight, (self.first, self.second)), shape=(size, size))
        return sparse.csc_array(sparse.diags_array(self.degree) - links - links.T)

    def centre(self, columns: np.ndarray) -> np.ndarray:
        """Subtract each component's mean from the rows of a matrix; islands keep theirs."""
        sums = np.zeros((self.component.max() + 1, columns.shape[1]))
        np.add.at(sums, self.component, columns)
        return columns - self.share[:, None] * sums[self.component]

    def log_determinant(self) -> float:
        """Return the sum of the logs of the nonzero eigenvalues of ``Q``."""
        # Kirchhoff: a component contributes its size times any of its principal cofactors.
        sizes = np.bincount(self.component)
        return float(np.log(sizes).sum() + log_determinant(self._grounded()))

    def eigenvalue_bounds(self) -> tuple[float, float]:
        """Return an interval that holds every nonzero eigenvalue of ``Q``."""
        # The grounded matrix interlaces Q and has a positive inverse, bounded by its row sums.
        grounded = self._grounded()
        return 1 / grounded.solve(np.ones(grounded.shape[0])).max(), 2 * self.degree.max()

    def _grounded(self) -> SuperLU:
        """Factorise ``Q`` without one unit of each component that is no island."""
        keep = np.ones(self.degree.size, dtype=bool)
        # The best linked, since the rest would be singular to rounding without a remote unit.
        order = np.argsort(-self.degree, kind="stable")
        leaders = order[np.unique(self.component[order], return_index=True)[1]]
        keep[leaders] = self.share[leaders] == 0
        with suppress(RuntimeError):  # a pivot of exactly zero
            factor = factorise(self.structure()[keep][:, keep])
            if (factor.U.diagonal() > 0).all():
                return factor
        raise ValueError(
            "A group of units is linked to the others only by weights that are lost in rounding "
            "beside its own. Set such weights to zero, or widen the kernel."
        )


def factorise(matrix: Any) -> SuperLU:
    """Factorise a sparse positive definite matrix, keeping its symmetry."""
    matrix = sparse.csc_array(matrix)
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    options = {"SymmetricMode": True}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)


def log_determinant(factor: SuperLU) -> float:
    """Return the log determinant of a matrix that `factorise` has factorised."""
    return float(np.log(factor.U.diagonal()).sum())


def read_adjacency(matrix: Any) -> Adjacency:
    """Read a symmetric, dense or sparse, weights matrix exactly as it is."""
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(f"The weights must be a square matrix, not of shape {matrix.shape}.")
    links = _links(matrix)
    if not np.all(np.isfinite(links.data) & (links.data > 0)):
        raise ValueError("The weights must be finite and not negative.")
    if links.diagonal().any():
        raise ValueError("The weights must have a zero diagonal: no unit is its own neighbour.")
    if not _is_symmetric(links):
        raise ValueError("The weights of a conditional autoregression must be symmetric.")
    upper = sparse.triu(links, k=1, format="coo")
    first, second = upper.row.astype(np.int64), upper.col.astype(np.int64)
    size = links.shape[0]
    degree = np.bincount(first, upper.data, size) + np.bincount(second, upper.data, size)
    component = connected_components(links, directed=False)[1].astype(np.int64)
    return Adjacency(
        first,
        second,
        upper.data.astype(float),
        np.where(degree > 0, degree, 1.0),
        component,
        np.where(degree > 0, 1 / np.bincount(component)[component], 0.0),
    )


def symmetric_weights(matrix: Any) -> sparse.csr_array:
    """Return a copy of the weights that a conditional autoregression can use.

    Symmetric weights are scaled to average one per link. Otherwise, where each unit weighs
    its neighbours alike (row-standardised contiguity, k nearest neighbours), two units are
    neighbours if either lists the other.
    """
    links = _links(matrix)
    if links.nnz == 0:
        raise ValueError("No unit has a neighbour. Pass weights=None for a model without a map.")
    if _is_symmetric(links):
        return links / links.data.mean()
    counts = np.diff(links.indptr)
    row_means = np.repeat(links.sum(axis=1) / np.maximum(counts, 1), counts)
    if not np.allclose(links.data, row_means, rtol=1e-6, atol=0):
        raise ValueError(
            "The weights are neither symmetric nor equal among each unit's neighbours, and a "
            "CAR effect needs one weight per pair. Pass them before row-standardising, or as "
            "(W + W.T) / 2, or as binary neighbours."
        )
    return sparse.csr_array((links + links.T) > 0, dtype=float)


def _links(matrix: Any) -> sparse.csr_array:
    links = sparse.csr_array(matrix, dtype=float, copy=True)
    links.sum_duplicates()
    links.eliminate_zeros()
    return links


def _is_symmetric(links: sparse.csr_array) -> bool:
    return (abs(links - links.T) > 1e-8 * (links + links.T)).nnz == 0
