"""The frontier's priors, and how their defaults follow the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize, stats

from econzoo.data.arguments import check_positive
from econzoo.data.constraints import Constraints
from econzoo.data.inefficiency import Family
from econzoo.equations.frontier.spec import FrontierSpec, Hyperparameters, Spillover
from econzoo.models.common import by_term
from econzoo.numerics.least_squares import residuals
from econzoo.numerics.spectrum import spatial_bounds
from econzoo.numerics.two_way import means_by

_MEDIAN_EFFICIENCY = 0.875


@dataclass(frozen=True)
class FrontierPriors:
    """Priors for :func:`~econzoo.models.spatial_frontier`.

    Parameters
    ----------
    median_efficiency : float, optional
        The prior median of a unit's own efficiency, between 0 and 1. A learned mode counts as zero.
        By default 0.875. Beside lasting waste it is that of the passing kind, whose default is at
        most half the residuals' robust standard deviation within units.
    inefficiency_shape : float
        The shape of the inverse gamma prior on ``mean_inefficiency``. Larger values hold it more
        firmly to ``median_efficiency``.
    beta_mean, beta_sd : float or mapping of term to float, optional
        Independent normal priors on the coefficients. The terms without ``beta_sd`` share
        Zellner's g-prior, centred on a flat frontier at the response's mean, so that neither
        their units nor their origins matter.
    beta_spread : float
        The g-prior's width: how many standard deviations of the response a term may explain.
    noise_scale, effect_scale : float, optional
        The scales of the half-normal priors on ``sigma_noise`` and ``sigma_effect``. By default,
        the standard deviation of the response.
    noise_floor : float, optional
        ``sigma_noise`` is the larger of that half-normal and an inverse gamma of shape 1 with this
        scale, so that waste cannot pass for all the noise. By default 0.15 of the residuals' robust
        standard deviation within units; or zero, if ``noise_scale`` is given.
    median_persistent : float, optional
        The same for the lasting part. By default ``median_efficiency``, or else 0.875.
    persistent_shape, effect_shape : float
        The shapes of the gamma priors on ``mean_persistent`` and, beside it, on ``sigma_effect``.
        Below 1 either may be all but absent. Where skewness cannot tell, lasting gaps are more
        likely all waste than none of it, by the ratio of these two. ``persistent_shape=None``
        gives them the priors of ``mean_inefficiency`` and ``sigma_noise``.
    shock_scale : float, optional
        As ``noise_scale``, for ``sigma_shock``.
    delta_sd, noise_slope_sd : float
        Normal priors about zero on ``delta`` and ``noise_slope``, for a standardised term. The
        first serves ``delta_persistent`` too.
    mode_mean, mode_sd : float, optional
        The normal prior on a truncated normal's mode over its standard deviation. By default 0 and
        2. With ``spatial_error`` they are -1 and 1: inefficiency with a high mode is all but
        normal, and shared noise would pass for it.
    decay_sd : float
        The normal prior about zero on ``decay`` times the span of the periods.
    nu_shape, nu_rate : float
        The gamma prior on the Student's degrees of freedom, less two.
    rho_shape : float, optional
        ``rho`` has a beta prior on its range, with this shape at each end but zero. By default 4
        with ``spatial_error``, where the data may not bound ``rho``, and otherwise 1: uniform.
    psi_shapes : tuple of two floats
        The shapes of the beta prior of ``psi``, between -1 and 1. Shared noise is seldom negative.
    from_paper : bool
        Whether the factory's options default to the paper's.
    """

    median_efficiency: float | None = None
    inefficiency_shape: float = 1.0
    beta_mean: float | Mapping[str, float] | None = None
    beta_sd: float | Mapping[str, float] | None = None
    beta_spread: float = 10.0
    noise_scale: float | None = None
    effect_scale: float | None = None
    median_persistent: float | None = None
    shock_scale: float | None = None
    delta_sd: float = 1.0
    noise_slope_sd: float = 1.0
    persistent_shape: float | None = 0.15
    effect_shape: float = 0.075
    mode_mean: float | None = None
    mode_sd: float | None = None
    decay_sd: float = 2.0
    nu_shape: float = 2.0
    nu_rate: float = 0.1
    rho_shape: float | None = None
    psi_shapes: tuple[float, float] = (4.0, 2.0)
    noise_floor: float | None = None
    from_paper: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name not in ("beta_mean", "mode_mean", "from_paper"):
                check_positive(name, value or None if name == "noise_floor" else value)
        if np.shape(self.psi_shapes) != (2,):
            raise ValueError(f"psi_shapes must be two numbers, not {self.psi_shapes!r}.")
        if self.mode_mean is not None and not -10 <= self.mode_mean <= 10:
            raise ValueError(f"mode_mean must lie between -10 and 10, not {self.mode_mean!r}.")
        for name in ("median_efficiency", "median_persistent"):
            if (value := getattr(self, name) or 0) >= 1:
                raise ValueError(f"{name} is a share below 1, like 0.8, not {value!r}.")

    @classmethod
    def paper(cls) -> "FrontierPriors":
        """The paper's model, its prior efficiency of 80%, and all but flat coefficients.

        Its 1/h priors on the precisions each give an improper posterior, and are not used.
        """
        return cls(0.8, beta_spread=1000.0, persistent_shape=None, noise_floor=0.0, from_paper=True)


@lru_cache
def scale_per_median(shape: float, family: Family, inverse: bool = True) -> float:
    """The scale of the mean's gamma, or inverse gamma, at which inefficiency's median is one."""
    # e / scale is a member of the family over a standard gamma, or times one.
    gammas = stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, shape).clip(1e-100)
    gammas = gammas if inverse else 1 / gammas
    return float(optimize.brentq(lambda c: family.survival(gammas / c).mean() - 0.5, 1e-12, 1e12))


def _spread_within(spec: FrontierSpec) -> float:
    """A robust standard deviation of the residuals: in a panel, about their unit's mean."""
    left = residuals(spec.y, spec.x)
    count, means = means_by(spec.unit, len(spec.units), left[:, None])
    if count.max() > 1:
        left = (left - means[spec.unit, 0])[count[spec.unit] > 1]
    return float(stats.median_abs_deviation(left, scale="normal"))


def _coefficient_prior(priors: FrontierPriors, spec: FrontierSpec) -> tuple[np.ndarray, np.ndarray]:
    x, y = spec.x, spec.y
    given_mean = by_term("beta_mean", priors.beta_mean, spec.terms)
    given_sd = by_term("beta_sd", priors.beta_sd, spec.terms)
    given, mean = ~np.isnan(given_sd), np.nan_to_num(given_mean)
    # A g-prior, since one by term would be tight across terms as alike as a year and its square.
    fitted, spread = np.where(given, 0.0, x), np.sqrt(np.mean(y**2))
    for k in np.flatnonzero((np.ptp(x, axis=0) == 0) & ~given & np.isnan(given_mean)):
        fitted, spread = np.where(given, x.mean(axis=0), x), y.std()
        mean[k] = (y.mean() - x.mean(axis=0) @ mean) / x[0, k]
    rows = [
        fitted / (priors.beta_spread * spread * np.sqrt(len(y))),
        np.diag(np.nan_to_num(1 / given_sd)),
    ]
    return mean, np.linalg.qr(np.vstack(rows), mode="r")


def _rho_bounds(spec: FrontierSpec, spillover: Spillover) -> tuple[float, float]:
    if spec.weights is None or spillover == "positive":
        return 0.0, float(spec.spatial)
    # Shared noise hides what would rule out a rho far below -1.
    return (-1.0, 1.0) if spec.spatial_error or spec.has_shocks else spatial_bounds(spec.weights)


def scale_priors(
    priors: FrontierPriors, spec: FrontierSpec, spillover: Spillover, constraints: Constraints
) -> Hyperparameters:
    """Fill in the defaults from the data."""
    shape, spread = float(priors.inefficiency_shape), float(spec.y.std())
    within, median = _spread_within(spec), priors.median_efficiency or _MEDIAN_EFFICIENCY
    passing = -np.log(median) / spec.log_base
    if spec.persistent and within and not priors.median_efficiency:
        passing = min(passing, within / 2)  # more could hide only as a constant, by a high mode
    floor = 0.0 if priors.noise_scale else 0.15 * within
    lasting = priors.persistent_shape or shape, spec.persistent_family, not priors.persistent_shape
    per_lasting_median, determinants = scale_per_median(*lasting) / spec.log_base, spec.determinants
    mode_mean, mode_sd, rho_shape = (-1.0, 1.0, 4.0) if spec.spatial_error else (0.0, 2.0, 1.0)
    rho_shape, rho_bounds = float(priors.rho_shape or rho_shape), _rho_bounds(spec, spillover)
    return Hyperparameters(
        *_coefficient_prior(priors, spec),
        shape=shape,
        scale=float(passing * scale_per_median(shape, spec.family)),
        noise_scale=float(priors.noise_scale or spread),
        noise_floor=float(floor if priors.noise_floor is None else priors.noise_floor),
        effect_scale=float(priors.effect_scale or spread) if spec.has_effects else 0.0,
        persistent_scale=float(-np.log(priors.median_persistent or median) * per_lasting_median),
        shock_scale=float(priors.shock_scale or spread),
        delta_sd=priors.delta_sd / determinants.std(axis=tuple(range(determinants.ndim - 1))),
        noise_slope_sd=priors.noise_slope_sd / spec.noise_terms.std(axis=0),
        rho_bounds=rho_bounds,
        constraints=constraints,
        persistent_shape=priors.persistent_shape and float(priors.persistent_shape),
        effect_shape=float(priors.effect_shape),
        mode_mean=float(mode_mean if priors.mode_mean is None else priors.mode_mean),
        mode_sd=float(priors.mode_sd or mode_sd),
        decay_sd=float(priors.decay_sd / (spec.age[0] if spec.age else 1.0)),
        nu_shape=float(priors.nu_shape),
        nu_rate=float(priors.nu_rate),
        psi_shapes=(float(priors.psi_shapes[0]), float(priors.psi_shapes[1])),
        rho_shapes=(rho_shape if rho_bounds[0] < 0 else 1.0, rho_shape),
    )
