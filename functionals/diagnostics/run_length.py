"""The length of chain that a quantile needs (Raftery and Lewis 1992)."""

import math

import numpy as np
import xarray as xr
from scipy import special

from econzoo.data.arguments import check_share
from econzoo.data.stored import Sampled
from econzoo.functionals.diagnostics.chains import VarNames, over_chains, read_draws

_LABELS = ["thin", "burn_in", "total", "minimum", "dependence_factor"]


def raftery_lewis(
    idata: Sampled,
    var_names: VarNames = None,
    *,
    quantile: float = 0.025,
    accuracy: float = 0.005,
    prob: float = 0.95,
    tolerance: float = 0.001,
) -> xr.Dataset:
    """How long a chain must be to estimate a quantile (Raftery and Lewis 1992).

    Whether a draw is at or below the quantile is a series of zeros and ones. It is thinned until
    BIC prefers a first-order Markov chain to a second-order one, whose theory gives the lengths.

    Parameters
    ----------
    idata, var_names
        As for :func:`geweke`. Each chain needs at least ``minimum`` draws: 3,746 by default.
    quantile, accuracy, prob : float
        The posterior probability below the estimate is to be ``quantile``, give or take
        ``accuracy``, with probability ``prob``.
    tolerance : float
        How near the burn-in must bring the chain to its stationary probabilities.

    Returns
    -------
    xarray.Dataset
        Each variable by chain, element and ``statistic``: ``thin``, ``burn_in``, ``total`` (with
        the burn-in), ``minimum`` (for independent draws) and ``dependence_factor`` (total over
        minimum). NaN where a chain does not cross the quantile in both directions.
    """
    shares = {"quantile": quantile, "accuracy": accuracy, "prob": prob, "tolerance": tolerance}
    for name, value in shares.items():
        check_share(name, value)
    precision = (special.ndtri((1 + prob) / 2) / accuracy) ** 2
    minimum = math.ceil(quantile * (1 - quantile) * precision)
    draws = read_draws(idata, var_names)
    if draws.sizes["draw"] < minimum:
        raise ValueError(
            f"Even independent draws would need {minimum} in each chain for this accuracy, and "
            f"there are {draws.sizes['draw']}. Sample more, or give a larger accuracy=."
        )

    def lengths(series: np.ndarray) -> np.ndarray:
        below = series <= np.quantile(series, quantile, axis=1, keepdims=True)
        thin, burn_in, total = np.array([_lengths(row, precision, tolerance) for row in below]).T
        return np.column_stack([thin, burn_in, total, np.full_like(thin, minimum), total / minimum])

    return over_chains(lengths, draws, 10, _LABELS)


def _lengths(below: np.ndarray, precision: float, tolerance: float) -> tuple[float, float, float]:
    for thin in range(1, below.size // 4):
        z = below[::thin].astype(np.int64)
        if _is_first_order(z):
            break
    else:
        return math.nan, math.nan, math.nan
    pairs = np.bincount(2 * z[:-1] + z[1:], minlength=4).reshape(2, 2)
    if not (pairs[0, 1] and pairs[1, 0]):
        return math.nan, math.nan, math.nan
    up, down = pairs[0, 1] / pairs[0].sum(), pairs[1, 0] / pairs[1].sum()
    decay = abs(1 - up - down)
    if decay == 1:  # strict alternation never forgets its start
        return math.nan, math.nan, math.nan
    steps = math.log(tolerance * (up + down) / max(up, down)) / math.log(decay) if decay else 1
    burn_in = max(math.ceil(steps), 0) * thin
    kept = math.ceil((2 - up - down) * up * down / (up + down) ** 3 * precision) * thin
    return thin, burn_in, burn_in + kept


def _is_first_order(z: np.ndarray) -> bool:
    """Whether BIC finds each value independent of the one two back, given the one between."""
    triples = np.bincount(4 * z[:-2] + 2 * z[1:-1] + z[2:], minlength=8).reshape(2, 2, 2)
    middle = np.maximum(triples.sum(axis=(0, 2), keepdims=True), 1)
    fitted = triples.sum(axis=2, keepdims=True) * triples.sum(axis=0, keepdims=True) / middle
    return bool(2 * special.rel_entr(triples, fitted).sum() < 2 * math.log(z.size - 2))
