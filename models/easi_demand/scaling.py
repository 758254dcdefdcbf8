"""From a survey and its priors to the standardised problem that the graph and the step share."""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import helmert

from econzoo.custom_steps.easi.kernels.coordinates import Coordinates
from econzoo.custom_steps.easi.kernels.spread import Spread
from econzoo.custom_steps.easi.problem import Markets, OwnSlopes, Problem
from econzoo.custom_steps.kernels.mixture.components import BaseMeasure
from econzoo.data.labels import first_few
from econzoo.models.easi_demand.priors import EASIPriors
from econzoo.models.easi_demand.reference import shares_at_origin
from econzoo.models.easi_demand.specification import Specification


def share_covariance(shares: np.ndarray) -> np.ndarray:
    """diag(w) - w w': A plus this, negated, is the Slutsky matrix."""
    return np.diag(shares) - np.outer(shares, shares)


def typical_shares(spec: Specification, priors: EASIPriors) -> np.ndarray:
    """The shares on which the priors are centred."""
    if priors.typical_shares is None:
        return spec.shares.mean(axis=0)
    given = {str(good): share for good, share in priors.typical_shares.items()}
    if set(given) != set(spec.goods) or abs(sum(given.values()) - 1) > 0.02:
        raise ValueError(
            f"typical_shares must give {first_few(spec.goods, 12)} shares that sum to one."
        )
    return np.array([given[good] for good in spec.goods]) / sum(given.values())


def reference_shares(spec: Specification, priors: EASIPriors, plain_mean: bool) -> np.ndarray:
    """The shares of the reference household."""
    if spec.reference_row is not None:
        return spec.shares[spec.reference_row]
    if priors.typical_shares is not None:
        return typical_shares(spec, priors)
    if plain_mean:
        return spec.weights @ spec.shares
    households = (spec.log_prices, spec.log_expenditure, spec.demographics)
    return shares_at_origin(spec.shares, *households, spec.weights)


def _scaling_shares(spec: Specification, priors: EASIPriors) -> np.ndarray:
    """The shares that scale the priors: by default, each good's mean among those who buy it.

    Only buyers respond to a latent share, so a rarely bought good's mean share understates it.
    """
    if priors.typical_shares is not None:
        return typical_shares(spec, priors)
    bought = spec.shares.sum(axis=0) / (spec.shares > 0).sum(axis=0)
    return bought / bought.sum()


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


def choose_coordinates(
    spec: Specification, priors: EASIPriors, degree: int, interactions: list[str], symmetry: bool
) -> Coordinates:
    """Coordinates in which the prior is the same in every direction."""
    typical, traits = typical_shares(spec, priors), spec.demographics
    real = spec.log_expenditure - spec.log_prices @ typical
    if np.unique(real.round(9)).size <= degree:
        raise ValueError(f"Expenditure takes too few distinct values for degree={degree}.")
    n_goods, n_traits = typical.size, traits.shape[1]
    scales = {
        "b": [priors.engel_scale / (r + 1) ** priors.standardise for r in range(degree)],
        "D": [priors.demographic_scale] * n_traits * ("demographics" in interactions),
        "B": [priors.price_interaction_scale] * (n_goods - 1) * ("prices" in interactions),
        "C": [priors.demographic_scale] * n_traits,
        "controls": [],
        "A": [priors.price_scale] * (n_goods - 1),
    }
    if not priors.standardise:
        origin = np.eye(n_goods)[-1]
        basis, powers = np.eye(n_goods)[:, :-1] - origin[:, None], np.eye(degree + 1)[1:]
        units = (np.zeros(n_traits), np.eye(n_traits), 1.0)
        return Coordinates(origin, basis, powers, *units, scales, symmetry)
    plane = helmert(n_goods).T
    covariance = share_covariance(_scaling_shares(spec, priors))
    basis = plane @ np.linalg.cholesky(plane.T @ covariance @ plane)
    units = (traits.mean(axis=0), _decorrelator(traits), float(real.std()))
    curves = _orthonormal_polynomials(real, degree)
    return Coordinates(typical, basis, curves, *units, scales, symmetry)


def restore_coordinates(stored: dict[str, Any]) -> Coordinates:
    """The coordinates of a result, which holds them as a dict."""
    return Coordinates(**_with_arrays(stored))


def restore_spread(stored: dict[str, Any]) -> Spread:
    """The same for the errors' spread."""
    return Spread(**_with_arrays(stored))


def _with_arrays(stored: dict[str, Any]) -> dict[str, Any]:
    return stored | {k: np.array(value) for k, value in stored.items() if isinstance(value, list)}


def _own_slopes(spec: Specification, priors: EASIPriors) -> OwnSlopes:
    households = (spec.log_prices, spec.log_expenditure, spec.demographics)
    centres = (spec.log_prices.mean(axis=0), float(spec.log_expenditure.mean()))
    traits = (spec.demographics.mean(axis=0), _decorrelator(spec.demographics) / 4)
    sizes = map(float, (priors.spread_scale, priors.odd_share, priors.odd_scale))
    spread = Spread(_scaling_shares(spec, priors), *centres, *traits, *sizes)
    relative, real, standard = spread.terms(*households)
    variance = (priors.slope_degrees / 2, priors.slope_degrees * priors.slope_scale**2 / 2)
    terms = np.ascontiguousarray(np.vstack([real, standard.T]))
    return OwnSlopes(spec.weights, variance, spread, relative.T.copy(), terms)


def _markets(spec: Specification, priors: EASIPriors, base: BaseMeasure) -> Markets | None:
    if spec.market_codes is None:
        return None
    # Four times the errors' covariance gives each effect a half-t with two degrees of freedom.
    scale, rate = 8 * base.scale / priors.taste_degrees, 0.5 / priors.market_scale**2
    return Markets(spec.market_codes, len(spec.markets), len(scale) + 1.0, scale, rate)


def _base_measure(spec: Specification, priors: EASIPriors, frame: Coordinates) -> BaseMeasure:
    width = frame.basis.shape[1]
    if priors.taste_scale is None:
        real = spec.log_expenditure - spec.log_prices @ spec.shares.mean(axis=0)
        prices, traits = spec.log_prices @ frame.basis, spec.demographics
        design = np.column_stack([np.ones_like(real), real, prices, traits])
        residuals = spec.shares @ frame.inverse.T
        residuals = residuals - design @ np.linalg.lstsq(design, residuals)[0]
        expected = residuals.T @ residuals / (len(real) - design.shape[1]) / 2
        if np.linalg.eigvalsh(expected)[0] < 1e-12:
            raise ValueError(
                "Some shares are fixed, or are exact functions of other shares or of the "
                "regressors. Merge those goods, or leave the fixed one out."
            )
    else:
        expected = priors.taste_scale**2 * np.eye(width)
    nu, scale = width + 1.0 + priors.taste_degrees, priors.taste_degrees * expected
    return BaseMeasure(np.zeros(width), float(priors.mean_strength), nu, scale)


def build_problem(
    spec: Specification,
    priors: EASIPriors,
    frame: Coordinates,
    sides: tuple[np.ndarray, np.ndarray] | None,
    regular_at: np.ndarray | None,
) -> Problem:
    """Gather the arrays; ``sides`` are the first stage's responses and instruments."""
    options, n_households = spec.options, len(spec.shares)
    responses, instruments = sides or (np.zeros((n_households, 0)),) * 2
    own, base = options.slopes == "cluster", _base_measure(spec, priors, frame)
    stored = options.max_clusters if own else min(options.stored_clusters, n_households)
    ceiling = None
    if regular_at is not None:
        if not regular_at.all():
            raise ValueError(
                "regular=True needs a reference household that buys every good. "
                "Choose another, or reference='median'."
            )
        ceiling = frame.inverse @ share_covariance(regular_at) @ frame.inverse.T
    gamma = (float(priors.concentration_shape), float(priors.concentration_rate))
    return Problem(
        frame,
        spec.shares,
        spec.log_prices,
        spec.log_expenditure - (spec.log_prices * spec.shares).sum(axis=1),
        options.endogeneity == "likelihood" and spec.index_weights != "fixed",
        frame.standardise(spec.demographics).T.copy(),
        base,
        gamma if options.errors == "dp" else None,
        int(stored) if options.errors == "dp" else 1,
        ceiling,
        responses.T.copy(),
        instruments.T.copy(),
        _own_slopes(spec, priors) if own else None,
        _markets(spec, priors, base),
    )
