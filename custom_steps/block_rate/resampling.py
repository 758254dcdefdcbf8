"""A jump among the shapes of noise that fit alike, as many do where the noise is nearly normal.

Those shapes lie along thin sheets, which a trajectory follows slowly. So draws from the prior
compete with the present shape, by their likelihood on a histogram of the gaps. That is reversible
for the histogram's posterior, and one pass over the bills corrects it (Christen and Fox 2005).
"""

import math

import numpy as np

from econzoo.equations.block_rate.noise import noise_scores
from econzoo.equations.block_rate.shapes import Shapes, expand
from econzoo.numerics.compiling import kernel

_BINS, _CANDIDATES = 48, 60


@kernel(error_model="numpy")
def _histogram(gaps: np.ndarray, scale: np.ndarray, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """The bins' means as a row, and their counts. Bins widen in the tails."""
    sums, counts = np.zeros((1, _BINS)), np.zeros(_BINS)
    for i in range(scale.size):
        low, high = gaps[0, i], gaps[-1, i]
        gap = (high if low == -math.inf else (low + high) / 2) / scale[i]
        place = int((_BINS - 1) * (1 + gap / (abs(gap) + 4 * sd)) / 2)
        sums[0, place] += gap
        counts[place] += 1
    return sums / np.maximum(counts, 1.0), counts


@kernel(error_model="numpy")
def resample(
    rng: np.random.Generator,
    shapes: Shapes,
    x: np.ndarray,
    first: int,
    gaps: np.ndarray,
    scale: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Coordinates with three new ones from ``first`` on, and the log ratio of the proposals."""
    centres, counts = _histogram(gaps, scale, math.exp(x[0]))
    trials, logs = np.empty((_CANDIDATES, x.size)), np.empty((2, _CANDIDATES))
    columns, ones = np.array([0, 3, 4]), np.ones(_BINS)
    for k in range(_CANDIDATES):
        for j in range(x.size):
            trials[k, j] = rng.standard_normal() if k and first <= j < first + 3 else x[j]
        table, logs[1, k] = expand(shapes, trials[k])
        noise = table[: shapes.bill_parts + 1][:, columns]
        logs[0, k] = np.sum(noise_scores(centres, ones, noise, 0)[0][0] * counts)
    running = np.cumsum(np.exp(logs[0] - logs[0].max()))
    chosen = np.sum(running < rng.random() * running[-1])
    return trials[chosen], np.sum(logs[:, 0] - logs[:, chosen])
