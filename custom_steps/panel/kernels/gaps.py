"""Exact updates of missing values, with the unit effects integrated out.

The latent values are the responses, then the factors of an absent row's regressors. A factor moves
together with its row's responses, so that the row's own error stays put.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from econzoo.equations.panel.errors import response_slopes
from econzoo.equations.panel.initial import gap_root
from econzoo.equations.panel.spec import Panel, PanelSpec
from econzoo.numerics.compiling import kernel


class Moves(NamedTuple):
    """Sets of gaps that shift together, and the units that each unit's response reaches."""

    starts: np.ndarray  # move m shifts the gaps from starts[m] up to stops[m]
    stops: np.ndarray
    cells: np.ndarray  # the unit, period and variable of each gap
    prior_mean: np.ndarray
    prior_precision: tuple[np.ndarray, np.ndarray, np.ndarray]  # compressed by rows
    pointers: np.ndarray  # by column, into the two below
    reached: np.ndarray
    loadings: np.ndarray  # the entries of I, W and W^2


def gap_moves(panel: PanelSpec) -> Moves:
    """Each latent value alone, then all gaps in a unit's response, which moves its level."""
    gaps, (units, _, size), (count, factors) = panel.gaps, panel.shape, panel.absent.shape
    rows = np.repeat(panel.absent.cells + np.array([0, panel.lags]), factors, axis=0)
    cells = np.r_[gaps, np.c_[rows, np.tile(size + np.arange(factors), count)]]
    firsts = np.flatnonzero(np.r_[True, np.diff(gaps[:, [0, 2]], axis=0).any(axis=1)])
    ends = np.r_[firsts[1:], len(gaps)]
    several, singles = ends - firsts > 1, np.arange(len(cells))
    chosen = sparse.diags_array(np.isin(np.arange(units), gaps[:, 0]).astype(float))
    powers = [sparse.csr_array(power @ chosen) for power in panel.reach]
    pattern = sparse.csc_array(sum(powers[1:], powers[0]))
    links = pattern.indices, np.repeat(np.arange(units), np.diff(pattern.indptr))
    loadings = np.zeros((pattern.nnz, 3))
    for k, power in enumerate(powers):
        loadings[:, k] = power[links] * np.sqrt(panel.unit_weights[links[0]])
    first, second = (root.T @ root for root in (gap_root(panel), panel.absent.root(panel.weights)))
    second = sparse.kron(second, sparse.eye_array(factors), "csr")
    prior = sparse.csr_array(sparse.block_diag([first, second]))
    return Moves(
        np.r_[singles, firsts[several]],
        np.r_[singles + 1, ends[several]],
        np.ascontiguousarray(cells),
        np.r_[panel.priors.gap_mean, np.zeros(len(rows))],
        (prior.indptr.astype(np.int64), prior.indices.astype(np.int64), prior.data),
        pattern.indptr.astype(np.int64),
        pattern.indices.astype(np.int64),
        loadings,
    )


def factor_axes(panel: Panel, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A rotation of the factors, and each new axis's slopes through X and through W X.

    The prior is round, so any axes will do. These leave all that the data tell to the first few.
    """
    loadings = panel.absent.loadings
    own = loadings @ coef[panel.rows["beta"]]
    near = loadings[:, list(panel.durbin)] @ coef[panel.rows["theta"]]
    rotation = np.linalg.qr(np.c_[own, near], mode="complete")[0] if len(own) else np.eye(0)
    return rotation, rotation.T @ own, rotation.T @ near


def error_slopes(panel: Panel, coef: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """The errors' slopes, as (period, latent variable, power of W, error's period, response)."""
    (_, periods, size), lags, rows = panel.shape, panel.lags, panel.rows
    _, own, near = factor_axes(panel, coef)
    slopes = np.zeros((lags + periods, size + len(own), 3, periods, size))
    responses, factors, now = slopes[:, :size], slopes[:, size:], np.arange(periods)
    responses[:] = response_slopes(panel, coef)
    factors[:] = np.einsum("fq,tq...->tf...", own, responses)
    factors[lags + now, :, 0, now] -= own
    factors[lags + now, :, 1, now] -= near
    slopes[:, :, 1:] -= panel.projection.scale_parts(slopes[:, :, :2], psi)
    if panel.has_controls:
        powers = 1 if panel.weights is None else 2
        initial = coef[rows["effect_slope"]][: powers * lags * size]
        initial = np.r_[initial, coef[rows["effect_slope_far"]]]
        for k, slope in enumerate(initial.reshape(-1, lags, size, 1, size)):
            responses[:lags, :, k] -= slope
    return slopes


@kernel
def update_gaps(
    rng: np.random.Generator,
    values: np.ndarray,
    errors: np.ndarray,
    slopes: np.ndarray,
    weighted: np.ndarray,
    moves: Moves,
) -> None:
    """Draw each move's shift from its normal conditional, updating values and errors in place.

    A unit rise in y[i, t, q] adds sum_k (W^k)[j, i] slopes[t, q, k] to errors[j], the flattened
    errors of unit j. `weighted` is `slopes` times the precision of one unit's errors.
    """
    width, (firsts, others, entries) = errors.shape[1], moves.prior_precision
    for move in range(moves.starts.size):
        unit = moves.cells[moves.starts[move], 0]
        slope, weighed = np.zeros((3, width)), np.zeros((3, width))
        precision, gradient = 0.0, 0.0
        for gap in range(moves.starts[move], moves.stops[move]):
            t, q = moves.cells[gap, 1], moves.cells[gap, 2]
            for entry in range(firsts[gap], firsts[gap + 1]):
                other = others[entry]
                precision += entries[entry] * (moves.starts[move] <= other < moves.stops[move])
                gradient += entries[entry] * (moves.prior_mean[other] - values[other])
            for k in range(3):
                for s in range(width):
                    slope[k, s] += slopes[t, q, k, s]
                    weighed[k, s] += weighted[t, q, k, s]
        for link in range(moves.pointers[unit], moves.pointers[unit + 1]):
            own, near, far = moves.loadings[link]
            for s in range(width):
                weight = own * weighed[0, s] + near * weighed[1, s] + far * weighed[2, s]
                precision += weight * (own * slope[0, s] + near * slope[1, s] + far * slope[2, s])
                gradient -= weight * errors[moves.reached[link], s]
        shift = gradient / precision + rng.standard_normal() / math.sqrt(precision)
        for gap in range(moves.starts[move], moves.stops[move]):
            values[gap] += shift
        for link in range(moves.pointers[unit], moves.pointers[unit + 1]):
            for k in range(3):
                for s in range(width):
                    errors[moves.reached[link], s] += shift * moves.loadings[link, k] * slope[k, s]
