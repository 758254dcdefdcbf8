"""The long-run variance of many series at once. Time runs along the last axis."""

import numpy as np
from scipy import fft


def autocovariance(series: np.ndarray, lags: int) -> np.ndarray:
    """The autocovariances at 0, ..., ``lags``, with divisor n."""
    n = series.shape[-1]
    centred = series - series[..., :1]  # exactly zero for a constant series
    centred = centred - centred.mean(axis=-1, keepdims=True)
    size = fft.next_fast_len(n + lags, real=True)
    transform = fft.rfft(centred, size)
    return fft.irfft(transform.real**2 + transform.imag**2, size)[..., : lags + 1] / n


def long_run_variance(series: np.ndarray) -> np.ndarray:
    """The limit of n times the variance of the mean: the spectral density at zero.

    It is that of an autoregression fitted by the Yule-Walker equations, whose order, of at most
    10 log10(n), has the least AIC. Zero for a constant series.
    """
    n = series.shape[-1]
    most = min(n - 2, int(10 * np.log10(n)))
    gamma = autocovariance(series, most)
    coefficients = np.zeros((*series.shape[:-1], most))
    with np.errstate(divide="ignore", invalid="ignore"):
        innovation = gamma[..., 0]
        least_aic, best = n * np.log(innovation), innovation * n / (n - 1)
        for order in range(1, most + 1):  # the recursion of Levinson and Durbin
            earlier = coefficients[..., : order - 1]
            explained = (earlier * gamma[..., order - 1 : 0 : -1]).sum(axis=-1)
            partial = (gamma[..., order] - explained) / innovation
            earlier -= partial[..., None] * earlier[..., ::-1]
            coefficients[..., order - 1] = partial
            innovation = innovation * (1 - partial**2)
            aic = n * np.log(innovation) + 2 * order
            density = innovation * n / (n - order - 1) / (1 - coefficients.sum(axis=-1)) ** 2
            best = np.where(aic < least_aic, density, best)
            least_aic = np.fmin(aic, least_aic)
    return best


def inefficiency(series: np.ndarray, bandwidth: int | None = None) -> np.ndarray:
    """The long-run variance over the variance; NaN for a constant series.

    With a ``bandwidth``, it is the sum of the autocorrelations under Parzen's window.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if bandwidth is None:
            return long_run_variance(series) / (series - series[..., :1]).var(axis=-1, ddof=1)
        z = np.arange(1, bandwidth + 1) / bandwidth
        window = np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)
        gamma = autocovariance(series, bandwidth)
        return 1 + 2 * (gamma[..., 1:] @ window) / gamma[..., 0]
