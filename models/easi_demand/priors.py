"""Priors of the EASI demand system, and the numbers that they become for a survey."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import helmert

from econzoo.data.arguments import check_flag, check_positive
from econzoo.data.labels import first_few
from econzoo.equations.easi.coordinates import Coordinates
from econzoo.equations.easi.reference import shares_at_origin
from econzoo.equations.easi.spec import Hyperparameters, Survey
from econzoo.equations.easi.spread import Spread
from econzoo.equations.easi.system import share_covariance
from econzoo.models.common import by_term
from econzoo.numerics.sandwich import cluster_sums

_DEMOGRAPHIC_SCALE = 0.25


@dataclass(frozen=True)
class EASIPriors:
    """Priors that treat all goods alike, so that their order does not matter.

    An effect on a good with typical share w has the prior standard deviation
    ``scale * sqrt(w * (1 - w))``, and all are centred on zero.

    Parameters
    ----------
    engel_scale : float
        For the orthonormal polynomials in real expenditure; that of degree r gets 1/r of it.
    demographic_scale : float or mapping
        For a standard deviation of a demographic, alone or times one of real expenditure. The
        demographics are decorrelated first, so the way in which they are coded does not matter.
        A mapping gives some by name, and those are not mixed with the others.
    price_scale : float
        For ``A``. It is about the prior standard deviation of an own-price elasticity.
    price_interaction_scale : float
        The same for ``B``, per unit of log expenditure; and for ``Q``, over w.
    typical_shares : mapping, optional
        A share for each good. They are also those of the reference household, unless that is a
        row of the table. By default that household has the shares of those like it, and the
        priors are scaled by each good's mean share among its buyers, rescaled to sum to one.
    taste_scale : float, optional
        The errors' expected spread within a cluster, in the units above. By default their
        expected covariance is half that of the residuals of a regression of the shares.
    taste_degrees : float
        A covariance is inverse Wishart with this many degrees of freedom more than there are goods.
    mean_strength : float
        A cluster's mean has the cluster's covariance divided by this.
    concentration_shape, concentration_rate : float
        The gamma prior of the Dirichlet process's concentration.
    standardise : bool
        If false, the scales are plain standard deviations of the coefficients of all goods but
        the last, and the errors' means are centred on zero, as in the paper.
    slope_scale, slope_degrees : float
        How far the clusters' own coefficients lie from the average, as a multiple of the scales
        above, is learned for each block. Its square is scaled inverse chi-squared with these.
    spread_scale : float
        For the elasticity of a good's errors in its price and in expenditure. A standard
        deviation of a demographic gets a quarter of it.
    market_scale : float
        The half-normal scale of the size of market effects, relative to that of the errors. With
        own slopes and no ``taste_scale``, that is beyond the size which those residuals show.
    odd_share, odd_scale : float
        With own slopes, the prior probability that a household is an outlier, and how many times
        as wide its errors then are. That weakens one household's pull on the fit.
    from_paper : bool
        Whether the factory's options default to the paper's, as :meth:`paper` has it.
    """

    engel_scale: float = 0.25
    demographic_scale: float | Mapping[str, float] = _DEMOGRAPHIC_SCALE
    price_scale: float = 2.0
    price_interaction_scale: float = 1.0
    typical_shares: Mapping[str, float] | None = None
    taste_scale: float | None = None
    taste_degrees: float = 4.0
    mean_strength: float = 0.25
    concentration_shape: float = 1.0
    concentration_rate: float = 1.0
    standardise: bool = True
    slope_scale: float = 0.3
    slope_degrees: float = 2.0
    spread_scale: float = 1.0
    market_scale: float = 0.5
    odd_share: float = 0.001
    odd_scale: float = 4.0
    from_paper: bool = False

    def __post_init__(self) -> None:
        check_flag("standardise", self.standardise)
        if not (isinstance(self.odd_share, Real) and 0 <= self.odd_share < 0.5):
            raise ValueError(f"odd_share must be at least 0 and below 0.5, not {self.odd_share!r}.")
        if not (isinstance(self.odd_scale, Real) and self.odd_scale > 1):
            raise ValueError(f"odd_scale must be one number above 1, not {self.odd_scale!r}.")
        for name, value in vars(self).items():
            if name in ("standardise", "from_paper", "odd_share"):
                continue
            if name == "typical_shares":
                if value is not None and not isinstance(value, Mapping):
                    raise ValueError("typical_shares must be a dict from each good to its share.")
            elif name == "demographic_scale" and isinstance(value, Mapping):
                pass
            elif not isinstance(value, Real) and (name, value) != ("taste_scale", None):
                raise ValueError(f"{name} must be one number above zero, not {value!r}.")
            check_positive(name, value)

    @classmethod
    def paper(cls) -> "EASIPriors":
        """The priors of Ramirez-Hassan and Lopez-Vera, whose identity scale swamps small shares."""
        return cls(
            engel_scale=10.0,
            demographic_scale=10.0,
            price_scale=10.0,
            price_interaction_scale=10.0,
            taste_scale=1.0,
            taste_degrees=1.0,
            mean_strength=0.01,
            concentration_shape=0.1,
            concentration_rate=0.1,
            standardise=False,
            from_paper=True,
        )


def _decorrelator(traits: np.ndarray) -> np.ndarray:
    """M such that the columns of traits @ M are uncorrelated with unit variance.

    Independent priors on a year and its square would forbid the large, opposed coefficients
    that make a curve of them.
    """
    spreads = traits.std(axis=0)
    standard = (traits - traits.mean(axis=0)) / spreads / np.sqrt(len(traits))
    _, sizes, directions = np.linalg.svd(standard, full_matrices=False)
    return directions.T / sizes @ directions / spreads[:, None]


def _orthonormal_polynomials(points: np.ndarray, degree: int) -> np.ndarray:
    standard = Polynomial([-points.mean(), 1.0]) / points.std()
    triangle = np.linalg.qr(np.vander(standard(points), degree + 1, increasing=True), mode="r")
    rows = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]).T * np.sqrt(points.size)
    curves = [Polynomial(row)(standard).coef for row in rows[1:]]
    return np.array([np.pad(curve, (0, degree + 1 - curve.size)) for curve in curves])


def _market_floors(survey: Survey, errors: np.ndarray, design: np.ndarray) -> dict[str, np.ndarray]:
    """At each level, a root of the covariance of effects that the analysis of variance finds.

    A mixture alone finds half of their size, since it takes the rest for households' clusters.
    ``errors`` are residuals from the orthonormal ``design``.
    """
    assert survey.market is not None
    means = cluster_sums(errors, survey.market) / np.bincount(survey.market)[:, None]
    found = {}
    for level, places in survey.levels.items():
        # A market is made of households, and an area or a period of markets.
        units, codes = (errors, survey.market) if level == "market" else (means, places)
        sizes, members = np.bincount(codes), places[survey.market]
        free = 1 - (cluster_sums(design, members) ** 2).sum(axis=1) / np.bincount(members)
        sums = cluster_sums(units, codes)
        between = sums.T / sizes @ sums
        within = (units.T @ units - between) / max(codes.size - sizes.size, 1)
        found[level] = (between - within * free.sum()) / max(sizes @ free, sizes.mean())
    root, floors = np.linalg.cholesky(errors.T @ errors), dict[str, np.ndarray]()
    for level in reversed(found):  # the markets' own come last, and are what the others leave
        left = found[level] - sum(each @ each.T for each in floors.values()) * (level == "market")
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, left).T))
        floors[level] = root @ vectors * np.sqrt(values.clip(0)) @ vectors.T
    return floors


class ScaledPriors:
    """The priors as numbers, for one survey.

    Attributes
    ----------
    typical : numpy.ndarray
        The shares on which they are centred.
    scaling : numpy.ndarray
        The shares that scale them: by default each good's mean among those who buy it, since only
        they respond to its latent share.
    """

    def __init__(self, survey: Survey, priors: EASIPriors) -> None:
        self.survey, self.priors, self.typical = survey, priors, survey.shares.mean(axis=0)
        self.buying = (survey.shares > 0).mean(axis=0)
        self.scaling = self.typical / self.buying / (self.typical / self.buying).sum()
        if priors.typical_shares is not None:
            given = {str(good): share for good, share in priors.typical_shares.items()}
            if set(given) != set(survey.goods) or abs((total := sum(given.values())) - 1) > 0.02:
                raise ValueError(
                    f"typical_shares must give {first_few(survey.goods, 12)} shares summing to one."
                )
            self.typical = self.scaling = np.array([given[good] for good in survey.goods]) / total
        self.real = survey.log_expenditure - survey.log_prices @ self.typical

    @cached_property
    def reference_shares(self) -> np.ndarray:
        """The shares of the reference household."""
        if self.survey.reference_row is not None:
            return self.survey.shares[self.survey.reference_row]
        return self.typical if self.priors.typical_shares else shares_at_origin(self.survey)

    def coordinates(self, degree: int, interactions: Any, symmetry: bool, own: bool) -> Coordinates:
        """Those in which the prior is the same in every direction; ``own`` slopes have ``Q``."""
        priors, traits, n_goods = self.priors, self.survey.demographics, self.typical.size
        if np.unique(self.real.round(9)).size <= degree:
            raise ValueError(f"Expenditure takes too few distinct values for degree={degree}.")
        given, names = priors.demographic_scale, list(self.survey.demographic_names)
        by_trait = by_term("demographic_scale", given, names, _DEMOGRAPHIC_SCALE).tolist()
        curved = own and "prices" in interactions
        scales = {
            "b": [priors.engel_scale / (r + 1) ** priors.standardise for r in range(degree)],
            "D": by_trait * ("demographics" in interactions),
            "B": [priors.price_interaction_scale] * (n_goods - 1) * ("prices" in interactions),
            "C": by_trait,
            "controls": [],
            "Q": (priors.price_interaction_scale * self.scaling).tolist() * curved,
            "A": [priors.price_scale] * (n_goods - 1),
        }
        if not priors.standardise:
            origin = np.eye(n_goods)[-1]
            basis, powers = np.eye(n_goods)[:, :-1] - origin[:, None], np.eye(degree + 1)[1:]
            units = (np.zeros(len(names)), np.eye(len(names)), 1.0)
            return Coordinates(origin, basis, powers, *units, scales, symmetry)
        mixed = np.isnan(by_term("demographic_scale", given, names)) | isinstance(given, Real)
        whitener, plane = np.diag(1 / traits.std(axis=0)), helmert(n_goods).T
        whitener[np.ix_(mixed, mixed)] = _decorrelator(traits[:, mixed])
        basis = plane @ np.linalg.cholesky(plane.T @ share_covariance(self.scaling) @ plane)
        units = (traits.mean(axis=0), whitener, float(self.real.std()))
        curves = _orthonormal_polynomials(self.real, degree)
        return Coordinates(self.typical, basis, curves, *units, scales, symmetry)

    def spread(self) -> Spread:
        """The terms of the errors' spread, centred on the survey's means."""
        survey, priors = self.survey, self.priors
        return Spread(
            shares=self.scaling,
            price_centres=survey.log_prices.mean(axis=0),
            spending_centre=float(survey.log_expenditure.mean()),
            centres=survey.demographics.mean(axis=0),
            whitener=_decorrelator(survey.demographics) / 4,
            scale=float(priors.spread_scale),
            outlier_share=float(priors.odd_share),
            outlier_scale=float(priors.odd_scale),
        )

    def hyperparameters(self, frame: Coordinates, own_slopes: bool) -> Hyperparameters:
        """All the others."""
        survey, priors, width, floors = self.survey, self.priors, frame.basis.shape[1], None
        if priors.taste_scale is None:
            terms = (np.ones(survey.size), self.real, survey.log_prices @ frame.basis)
            design = np.linalg.qr(np.column_stack([*terms, survey.demographics]))[0]
            gaps = survey.shares - design @ (design.T @ survey.shares)
            errors = gaps @ frame.inverse.T
            expected = errors.T @ errors / (survey.size - design.shape[1]) / 2
            if np.linalg.eigvalsh(expected)[0] < 1e-12:
                raise ValueError(
                    "Some shares are fixed, or are exact functions of other shares or of the "
                    "regressors. Merge those goods, or leave the fixed one out."
                )
            if own_slopes and survey.market is not None:
                latent = gaps / self.buying  # only buyers pass on an effect on the latent shares
                latent -= np.outer(latent.sum(axis=1), self.scaling)
                floors = _market_floors(survey, latent @ frame.inverse.T, design)
        else:
            expected = priors.taste_scale**2 * np.eye(width)
        degrees = priors.slope_degrees
        return Hyperparameters(
            kappa=float(priors.mean_strength),
            nu=width + 1.0 + priors.taste_degrees,
            scale=priors.taste_degrees * expected,
            concentration=(float(priors.concentration_shape), float(priors.concentration_rate)),
            slope_variance=(degrees / 2, degrees * priors.slope_scale**2 / 2),
            # Four times the errors' covariance gives each effect a half-t with two degrees.
            market_scale=8 * expected,
            market_rate=0.5 / priors.market_scale**2,
            market_floors=floors,
        )
