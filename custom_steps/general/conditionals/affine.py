"""Reads the matrix of an affine function off a few evaluations of it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from econzoo.custom_steps.general.conditionals.colouring import colour_columns

# A difference of an affine function is exact at any distance, and least rounded at a great one.
_FAR = 2.0**40
_REMEMBERED = 8


class AffineMatrix:
    """The matrix J, of known pattern, of a function ``level + J d``.

    Columns that share no row are read in one evaluation. Where that still takes many, J is
    first sought among combinations of the last few: a precision such as X'X/s + I/t changes
    at every draw, but stays in a plane.

    Attributes
    ----------
    starts, rows, columns : numpy.ndarray
        The layout, by columns, of the entries that :meth:`read` returns.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        self.shape = pattern.shape
        by_column = pattern.tocsc()
        self.starts = by_column.indptr.astype(np.int64)
        self.rows = by_column.indices.astype(np.int64)
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(self.starts))
        colours = colour_columns(pattern)
        self._probes = _groups(colours, colours.max() + 1)
        self._source = colours[self.columns] * self.shape[0] + self.rows
        # One direction fits a combination, and the other tests it.
        self._directions = np.random.default_rng(0).standard_normal((2, self.shape[1]))
        self.forget()

    def forget(self) -> None:
        """Drop the matrices seen so far, on which the rounding of later ones depends."""
        self._known = np.empty((0, self.rows.size))
        self._responses = np.empty((2, 0, self.shape[0]))
        self._size = np.ones(self.shape[0])  # of each row's responses

    def matrix(self, entries: np.ndarray) -> sparse.csc_array:
        """The entries as a sparse matrix."""
        return sparse.csc_array((entries, self.rows, self.starts), shape=self.shape)

    def read(
        self, evaluate: Callable[[], np.ndarray], x: np.ndarray, level: np.ndarray
    ) -> np.ndarray:
        """The entries of J. ``evaluate`` reads ``x``, and gives ``level`` where x is now."""
        if len(self._probes) <= 2 * _REMEMBERED:
            return self._probe(evaluate, x, level)
        origin = x.copy()
        seen = np.empty((2, level.size))
        for response, direction in zip(seen, self._directions, strict=True):
            x += _FAR * direction
            response[:] = evaluate()
            x[:] = origin
        seen = _slopes(seen, level)
        if self._known.size and np.isfinite(seen).all():
            scaled = self._responses[0] / self._size
            weights = np.linalg.lstsq(scaled.T, seen[0] / self._size, rcond=1e-12)[0]
            size = np.abs(seen).sum(axis=0)
            if (np.abs(weights @ self._responses - seen) <= 1e-9 * size).all():
                return weights @ self._known
        entries = self._probe(evaluate, x, level)
        if np.isfinite(seen).all():
            self._known = np.vstack([entries, self._known[: _REMEMBERED - 1]])
            self._responses = np.hstack([seen[:, None], self._responses[:, : _REMEMBERED - 1]])
            self._size = np.abs(self._responses).sum(axis=(0, 1))
            self._size[self._size == 0] = 1.0
        return entries

    def _probe(
        self, evaluate: Callable[[], np.ndarray], x: np.ndarray, level: np.ndarray
    ) -> np.ndarray:
        far = np.empty((len(self._probes), level.size))
        for row, columns in zip(far, self._probes, strict=True):
            origin = x[columns]
            x[columns] = origin + _FAR
            row[:] = evaluate()
            x[columns] = origin
        return _slopes(far, level).take(self._source)


def _slopes(far: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Differences per unit of distance. A row at infinity, a bound that is absent, has none."""
    absent = level == np.inf
    if absent.any():
        far[:, absent] = 0.0
        level = np.where(absent, 0.0, level)
    far -= level
    far /= _FAR
    return far


def _groups(labels: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels, minlength=count))[:-1])
