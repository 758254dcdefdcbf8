"""First stages: that of ``instruments=``, and the one that the paper has for a Jacobian."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from econzoo.equations.easi.coordinates import Coordinates
from econzoo.equations.easi.purchases import Chance, log_recorded
from econzoo.equations.easi.spec import Survey
from econzoo.numerics.least_squares import residuals

Sides = tuple[Any, Any]  # the responses and the regressors, with a row per household
# From NumPy or pytensor.tensor, and log prices, log expenditure and demographics in its kind.
PaperStage = Callable[[Any, Any, Any, Any], Sides]

_WEAK = 10.0
# The probability that a good is bought rarely must exceed this. Purchases that show less clearly
# in expenditure do little harm there.
_SURE = 0.95


def _whitener(values: np.ndarray) -> np.ndarray:
    """M such that the columns of values @ M are orthogonal with mean square 1."""
    lengths = np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    _, sizes, directions = np.linalg.svd(values / lengths, full_matrices=False)
    directions *= np.sign(directions.sum(axis=1, keepdims=True))  # or rounding would choose
    kept = sizes > 1e-7 * sizes[0]
    return directions[kept].T / sizes[kept] / lengths[:, None] * np.sqrt(len(values))


def _paper_stage(survey: Survey, frame: Coordinates, typical: np.ndarray) -> PaperStage:
    """The terms in x - p'w, on the same terms at typical shares. Least squares whitens both."""

    def raw(library: Any, prices: Any, spending: Any, traits: Any) -> Sides:
        plain = {"B": prices @ frame.basis}
        if frame.has("C"):
            plain["D"] = frame.standardise(traits)

        def terms(real: Any) -> Any:
            powers = library.stack([real**r for r in range(frame.polynomials.shape[1])], axis=1)
            products = [part * real[:, None] for name, part in plain.items() if frame.has(name)]
            return library.concatenate([powers @ frame.polynomials.T, *products], axis=1)

        expected = terms(spending - prices @ typical)
        responses = terms(spending - (prices * survey.shares).sum(axis=1)) - expected
        constant = library.ones_like(spending)[:, None]
        return responses, library.concatenate([constant, expected, *plain.values()], axis=1)

    left, right = raw(np, survey.log_prices, survey.log_expenditure, survey.demographics)
    if survey.size < 2 * (left.shape[1] + right.shape[1]):
        raise ValueError(
            f"{survey.size} households are too few for a first stage of {left.shape[1]} "
            "equations. Use endogeneity='likelihood'."
        )
    maps = _whitener(residuals(left, right)), _whitener(right)
    return lambda *given: tuple(side @ each for side, each in zip(raw(*given), maps, strict=True))


def _expenditure_stage(survey: Survey, instruments: np.ndarray) -> Sides:
    """Log expenditure over its least-squares error, and the whitened terms that explain it."""
    size, spending = survey.size, survey.log_expenditure - survey.log_expenditure.mean()

    def fit(*parts: np.ndarray) -> tuple[np.ndarray, float]:
        terms = np.column_stack(parts)
        terms = terms[:, np.ptp(terms, axis=0) > 1e-9 * np.abs(terms).max(axis=0)]
        terms = np.column_stack([np.ones(size), terms - terms.mean(axis=0)])
        terms = terms @ _whitener(terms)
        return terms, float(np.sum((spending - terms @ (terms.T @ spending) / size) ** 2))

    known, before = fit(survey.log_prices, survey.demographics)
    terms, after = fit(survey.log_prices, survey.demographics, instruments)
    added, left = terms.shape[1] - known.shape[1], size - terms.shape[1]
    if not added:
        raise ValueError(
            "The instruments add nothing to the prices and demographics. They must move "
            "expenditure without moving the shares otherwise, as income does."
        )
    if left < 1 or after < 1e-10 * before:
        raise ValueError(
            "The instruments explain expenditure exactly, so they hold its errors of measurement "
            "too. Use another measure of means, such as income."
        )
    if (strength := (before - after) / added / (after / left)) < _WEAK:
        raise ValueError(
            f"The instruments are weak: their F statistic in the first stage is {strength:.1f}, "
            f"and intervals mislead below {_WEAK:.0f}. Keep only the strongest, such as income."
        )
    return spending[:, None] / np.sqrt(after / left), terms


def net_of_rare_purchases(survey: Survey, instruments: np.ndarray) -> Survey:
    """The survey with consumption for expenditure, if the instruments show rare purchases.

    Otherwise the first stage's error would give each purchase away. The fit would take it for the
    cause of buying, and find little left for prices and means to explain.
    """
    terms, chances = _expenditure_stage(survey, instruments)[1], np.ones(len(survey.goods))
    plain = replace(survey, survey_weights=None)  # as in the likelihood
    for good in np.flatnonzero(~survey.shares.all(axis=0)).tolist():
        if (chance := Chance(plain, terms, good)).levels[-2] > _SURE:
            chances[good] = chance.at(plain.counts)
    if chances.min() == 1:
        return survey
    survey, row = replace(survey, purchase_chance=chances), survey.reference_row
    spending = survey.log_expenditure - log_recorded(survey, survey.shares)
    origin = 0.0 if row is None else spending[row]
    reference = float(survey.reference_expenditure * np.exp(origin))
    return replace(survey, log_expenditure=spending - origin, reference_expenditure=reference)


def first_stage(
    survey: Survey, frame: Coordinates, typical: np.ndarray, endogeneity: str, instruments: Any
) -> tuple[Coordinates, Sides, PaperStage | None]:
    """The coordinates with room for any first stage's errors, its sides, and the paper's stage."""
    stage, sides = None, (np.zeros((survey.size, 0)),) * 2
    if instruments is not None:
        sides = _expenditure_stage(survey, instruments)
    elif endogeneity == "instruments":
        stage = _paper_stage(survey, frame, typical)
        sides = stage(np, survey.log_prices, survey.log_expenditure, survey.demographics)
    scales = frame.scales | {"controls": [1.0] * sides[0].shape[1]}
    return replace(frame, scales=scales), sides, stage
