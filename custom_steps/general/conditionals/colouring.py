"""Finds the elements of a block that one evaluation of a function can serve together."""

import numpy as np
from scipy import sparse


def colour_columns(pattern: sparse.csr_array) -> np.ndarray:
    """Give each column a colour, so that columns of one colour have no row in common."""
    width = pattern.shape[1]
    if np.diff(pattern.indptr).max(initial=0) == width:
        return np.arange(width)
    by_column = pattern.tocsc()
    taken = [0] * pattern.shape[0]  # a bit for each colour that a row has met
    colours = np.zeros(width, np.int64)
    for column in range(width):
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]].tolist()
        met = 0
        for row in rows:
            met |= taken[row]
        free = ~met & (met + 1)
        colours[column] = free.bit_length() - 1
        for row in rows:
            taken[row] |= free
    return colours
