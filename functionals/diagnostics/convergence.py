"""Diagnostics of a single chain that rest on its spectral density at zero."""

from functools import partial

import numpy as np
import xarray as xr
from scipy import special

from econzoo.data.arguments import check_count, check_share
from econzoo.data.stored import Sampled
from econzoo.functionals.diagnostics.chains import VarNames, over_chains, read_draws
from econzoo.functionals.diagnostics.spectrum import inefficiency, long_run_variance

LEAST_DRAWS = 10  # draws in any stretch whose spectrum is estimated


def geweke(
    idata: Sampled, var_names: VarNames = None, *, first: float = 0.1, last: float = 0.5
) -> xr.Dataset:
    """The z score of the mean of a chain's start against that of its end (Geweke 1992).

    Parameters
    ----------
    idata : InferenceData, DataTree, Dataset, DataArray or array
        A sampling result, or any draws with ``chain`` and ``draw`` (first, for an array).
    var_names : str or list of str, optional
    first, last : float
        The shares of the chain to compare.

    Returns
    -------
    xarray.Dataset
        Each variable's z by chain and element, standard normal if the chain has converged.
        NaN where a chain is constant or not finite.

    Examples
    --------
    >>> import numpy as np
    >>> from econzoo.functionals import diagnostics
    >>> drifting = np.random.default_rng(0).normal(np.linspace(1, 0, 1000), size=(2, 1000))
    >>> (diagnostics.geweke(drifting)["x"] > 3).values
    array([ True,  True])
    """
    check_share("first", first)
    check_share("last", last)
    if first + last > 1:
        raise ValueError(f"first and last overlap: they add up to {first + last:g}, more than 1.")

    def z(series: np.ndarray) -> np.ndarray:
        span = series.shape[1] - 1
        early, late = (int(np.ceil(round(share * span, 9))) + 1 for share in (first, last))
        a, b = series[:, :early], series[:, -late:]
        variance = long_run_variance(a) / early + long_run_variance(b) / late
        with np.errstate(divide="ignore", invalid="ignore"):
            return (a.mean(axis=1) - b.mean(axis=1)) / np.sqrt(variance)

    return over_chains(z, read_draws(idata, var_names), round(LEAST_DRAWS / min(first, last)))


def heidelberger_welch(
    idata: Sampled, var_names: VarNames = None, *, alpha: float = 0.05, accuracy: float = 0.1
) -> xr.Dataset:
    """Tests of stationarity and of the mean's accuracy (Heidelberger and Welch 1983).

    A Cramer-von Mises test is put to the whole chain, and then to what is left without its
    first 10%, 20%, ..., 50%, until it passes.

    Parameters
    ----------
    idata, var_names
        As for :func:`geweke`.
    alpha : float
        The level of the stationarity test.
    accuracy : float
        The most that the half-width of the mean's 95% interval may be, as a share of the mean.

    Returns
    -------
    xarray.Dataset
        Each variable by chain, element and ``statistic``: ``stationary`` (1 or 0), ``discard``
        (the number of draws to drop), ``p_value`` (of the last test made), and for the draws that
        are kept ``mean``, ``halfwidth`` and ``accurate`` (1 or 0). If no test passes, all but
        ``stationary`` and ``p_value`` are NaN.
    """
    check_share("alpha", alpha)
    if not accuracy > 0:
        raise ValueError(f"accuracy must be above zero, not {accuracy!r}.")
    labels = ["stationary", "discard", "p_value", "mean", "halfwidth", "accurate"]
    test = partial(_heidelberger_welch, alpha=alpha, accuracy=accuracy)
    return over_chains(test, read_draws(idata, var_names), 2 * LEAST_DRAWS, labels)


def _heidelberger_welch(series: np.ndarray, alpha: float, accuracy: float) -> np.ndarray:
    n = series.shape[1]
    # From the second half, since a transient would inflate it and so hide itself.
    density = long_run_variance(series[:, (n - 1) // 2 :])
    out = np.full((len(series), 6), np.nan)
    out[:, 0] = 0.0
    for tenths in range(6):
        rows, discard = np.flatnonzero(out[:, 0] == 0), -(-n * tenths // 10)
        kept, length = series[rows, discard:], n - discard
        mean = kept.mean(axis=1)
        bridge = np.cumsum(kept - mean[:, None], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = (bridge**2).sum(axis=1) / (length**2 * density[rows])
        out[rows, 2] = cramer_von_mises_tail(np.nan_to_num(statistic, nan=np.inf))
        passed = out[rows, 2] > alpha
        rows, mean = rows[passed], mean[passed]
        halfwidth = special.ndtri(0.975) * np.sqrt(long_run_variance(kept[passed]) / length)
        out[rows, 0], out[rows, 1], out[rows, 3], out[rows, 4] = 1.0, discard, mean, halfwidth
        out[rows, 5] = halfwidth <= accuracy * np.abs(mean)
    return out


def cramer_von_mises_tail(statistic: np.ndarray) -> np.ndarray:
    """The chance that a squared Brownian bridge has a larger integral (Anderson, Darling 1952)."""
    # The series needs more terms as x grows, and beyond 8 the tail is below rounding.
    x, k = np.clip(statistic, 1e-3, 8.0)[..., None], np.arange(20)
    u = (4 * k + 1) ** 2 / (16 * x)
    weights = special.poch(k + 1, -0.5) * np.sqrt(4 * k + 1)
    terms = weights * np.exp(-u) * special.kv(0.25, u) / (np.pi**1.5 * np.sqrt(x))
    return np.where(statistic < 8.0, np.clip(1 - terms.sum(axis=-1), 0.0, 1.0), 0.0)


def inefficiency_factor(
    idata: Sampled, var_names: VarNames = None, *, bandwidth: int | None = None
) -> xr.Dataset:
    """How many of a chain's draws are worth one independent draw, in estimating the mean.

    It is one plus twice the sum of the autocorrelations (Chib 2001).

    Parameters
    ----------
    idata, var_names
        As for :func:`geweke`.
    bandwidth : int, optional
        Sum this many autocorrelations under Parzen's window, as many papers do. By default the
        sum is that of a fitted autoregression, which needs no such choice.

    Returns
    -------
    xarray.Dataset
        Each variable's factor by chain and element.
    """
    if bandwidth is not None:
        check_count("bandwidth", bandwidth)
    least = max(LEAST_DRAWS, (bandwidth or 0) + 1)
    return over_chains(
        partial(inefficiency, bandwidth=bandwidth), read_draws(idata, var_names), least
    )
