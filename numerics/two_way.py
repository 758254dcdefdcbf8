"""Least squares on the rows and columns of a grid with holes."""

import numpy as np


def two_way_fit(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Least squares of (unit, time, column) values on unit and period effects, in every cell."""
    mask, counts = 1.0 * seen, np.maximum(seen.sum(axis=1), 1)[:, None]
    level = values[seen].mean(axis=0)
    values = np.where(seen[..., None], values - level, 0.0)
    means = values.sum(axis=1) / counts
    normal = np.diag(mask.sum(axis=0)) - mask.T @ (mask / counts)
    periods = np.linalg.lstsq(normal, values.sum(axis=0) - mask.T @ means, rcond=1e-10)[0]
    return level + (means - mask @ periods / counts)[:, None] + periods
