"""From a survey and its priors to the standardised problem that the graph and the step share."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import helmert

from econzoo.custom_steps.kernels.easi.coordinates import Coordinates
from econzoo.custom_steps.kernels.easi.system import Problem
from econzoo.custom_steps.kernels.mixture.components import BaseMeasure
from econzoo.data.labels import first_few
from econzoo.models.easi_demand.priors import EASIPriors
from econzoo.models.easi_demand.specification import Survey


def share_covariance(shares: np.ndarray) -> np.ndarray:
    """diag(w) - w w': A plus this, negated, is the Slutsky matrix."""
    return np.diag(shares) - np.outer(shares, shares)


def typical_shares(survey: Survey, priors: EASIPriors) -> np.ndarray:
    """The shares on which the priors are centred."""
    if priors.typical_shares is None:
        return survey.shares.mean(axis=0)
    given = {str(good): share for good, share in priors.typical_shares.items()}
    if set(given) != set(survey.goods) or abs(sum(given.values()) - 1) > 0.02:
        raise ValueError(
            f"typical_shares must give {first_few(survey.goods, 12)} shares that sum to one."
        )
    return np.array([given[good] for good in survey.goods]) / sum(given.values())


def _scaling_shares(survey: Survey, priors: EASIPriors) -> np.ndarray:
    """The shares that scale the priors: by default, each good's mean among those who buy it.

    Only buyers respond to a latent share, so a rarely bought good's mean share understates it.
    """
    if priors.typical_shares is not None:
        return typical_shares(survey, priors)
    bought = survey.shares.sum(axis=0) / (survey.shares > 0).sum(axis=0)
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
    survey: Survey, priors: EASIPriors, degree: int, interactions: list[str], symmetry: bool
) -> Coordinates:
    """Coordinates in which the prior is the same in every direction."""
    typical, traits = typical_shares(survey, priors), survey.demographics
    real = survey.log_expenditure - survey.log_prices @ typical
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
    covariance = share_covariance(_scaling_shares(survey, priors))
    basis = plane @ np.linalg.cholesky(plane.T @ covariance @ plane)
    units = (traits.mean(axis=0), _decorrelator(traits), float(real.std()))
    curves = _orthonormal_polynomials(real, degree)
    return Coordinates(typical, basis, curves, *units, scales, symmetry)


def store_coordinates(coordinates: Coordinates) -> dict[str, Any]:
    """What a result must carry for :func:`restore_coordinates`."""
    return asdict(coordinates)


def restore_coordinates(stored: dict[str, Any]) -> Coordinates:
    """The coordinates of a result."""
    arrays = {key: np.array(value) for key, value in stored.items() if isinstance(value, list)}
    fields: dict[str, Any] = stored | arrays
    return Coordinates(**fields)


def _whitener(values: np.ndarray) -> np.ndarray:
    """M such that the columns of values @ M are orthogonal with mean square 1."""
    lengths = np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    _, sizes, directions = np.linalg.svd(values / lengths, full_matrices=False)
    kept = sizes > 1e-7 * sizes[0]
    return directions[kept].T / sizes[kept] / lengths[:, None] * np.sqrt(len(values))


@dataclass(frozen=True)
class FirstStage:
    """The paper's first stage: terms in x - p'w, on the same terms at typical shares.

    Both sides are whitened, so that the errors have unit covariance. Its methods take arrays
    with ``library`` NumPy, or tensors with ``pytensor.tensor``.
    """

    coordinates: Coordinates
    typical: np.ndarray
    response_map: np.ndarray | None = None
    instrument_map: np.ndarray | None = None

    def build(self, library: Any, shares: Any, prices: Any, spending: Any, traits: Any) -> tuple:
        """The responses and the instruments, with one row per household."""
        frame = self.coordinates
        plain = {"B": prices @ frame.basis}
        if frame.has("C"):
            plain["D"] = frame.standardise(traits)

        def terms(real: Any) -> Any:
            powers = library.stack([real**r for r in range(frame.polynomials.shape[1])], axis=1)
            products = [part * real[:, None] for name, part in plain.items() if frame.has(name)]
            return library.concatenate([powers @ frame.polynomials.T, *products], axis=1)

        expected = terms(spending - prices @ self.typical)
        responses = terms(spending - (prices * shares).sum(axis=1)) - expected
        constant = library.ones_like(spending)[:, None]
        instruments = library.concatenate([constant, expected, *plain.values()], axis=1)
        if self.response_map is None:
            return responses, instruments
        return responses @ self.response_map, instruments @ self.instrument_map


def _sides(survey: Survey, stage: FirstStage) -> tuple[np.ndarray, np.ndarray]:
    data = (survey.shares, survey.log_prices, survey.log_expenditure, survey.demographics)
    return stage.build(np, *data)


def fit_first_stage(survey: Survey, coordinates: Coordinates, typical: np.ndarray) -> FirstStage:
    """Whiten the first stage by least squares, and make room for its errors as regressors."""
    responses, instruments = _sides(survey, FirstStage(coordinates, typical))
    if len(responses) < 2 * (responses.shape[1] + instruments.shape[1]):
        raise ValueError(
            f"{len(responses)} households are too few for a first stage of {responses.shape[1]} "
            "equations. Use endogeneity='likelihood'."
        )
    residuals = responses - instruments @ np.linalg.lstsq(instruments, responses)[0]
    response_map = _whitener(residuals)
    scales = coordinates.scales | {"controls": [1.0] * response_map.shape[1]}
    coordinates = replace(coordinates, scales=scales)
    return FirstStage(coordinates, typical, response_map, _whitener(instruments))


def _base_measure(survey: Survey, priors: EASIPriors, frame: Coordinates) -> BaseMeasure:
    width = frame.basis.shape[1]
    if priors.taste_scale is None:
        real = survey.log_expenditure - survey.log_prices @ survey.shares.mean(axis=0)
        prices, traits = survey.log_prices @ frame.basis, survey.demographics
        design = np.column_stack([np.ones_like(real), real, prices, traits])
        residuals = survey.shares @ frame.inverse.T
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
    survey: Survey,
    priors: EASIPriors,
    frame: Coordinates,
    stage: FirstStage | None,
    stored_clusters: int | None,
    regular_at: np.ndarray | None,
) -> Problem:
    """Gather the arrays; ``stored_clusters`` is None for normal errors."""
    n_households = len(survey.shares)
    sides = [np.zeros((n_households, 0))] * 2 if stage is None else _sides(survey, stage)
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
        survey.shares,
        survey.log_prices,
        survey.log_expenditure - (survey.log_prices * survey.shares).sum(axis=1),
        frame.standardise(survey.demographics).T.copy(),
        _base_measure(survey, priors, frame),
        None if stored_clusters is None else gamma,
        min(stored_clusters or 1, n_households),
        ceiling,
        *(side.T.copy() for side in sides),
    )
