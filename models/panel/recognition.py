"""Recognising regressors that the user built from the weights, the responses or the periods."""

import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from econzoo.custom_steps.panel.problem import LaggedTerm
from econzoo.models.panel.multiplier import Multiplier

# The share of a column's spread that a match may leave, as rounding in a saved file does.
_CLOSE = 0.03
_FEWEST_CELLS = 8
_FURTHEST_LAG = 4


class SpatialTerm(NamedTuple):
    """A regressor that is ``factor`` times W times another."""

    term: int
    base: int
    factor: float


def _centred(values: np.ndarray, usable: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The usable cells of (unit, time, column) values, less their means along each axis."""
    mask = usable[..., None]
    values = np.where(mask, values, 0.0)
    sizes = np.abs(values).max(axis=(0, 1))
    for axis in axes:
        counts = np.maximum(mask.sum(axis, keepdims=True), 1)
        values = mask * (values - values.sum(axis, keepdims=True) / counts)
    return values[usable] * (np.abs(values).max(axis=(0, 1)) > 1e-10 * sizes)


def _regress(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of columns, the slope of left on right and the share of spread left over."""
    cross = left.T @ right
    own, other = (np.where(x.any(axis=0), (x**2).sum(axis=0), 1.0) for x in (left, right))
    return cross / other, np.sqrt(np.maximum(1 - cross**2 / np.outer(own, other), 0.0))


def _known_nearby(weights: sparse.csr_array, seen: np.ndarray) -> np.ndarray:
    return weights @ (1.0 * ~seen) == 0


def spatial_terms(
    regressors: np.ndarray, seen: np.ndarray, weights: sparse.csr_array
) -> tuple[SpatialTerm, ...]:
    """The terms that are a multiple of another's spatial lag."""
    usable, count = seen & _known_nearby(weights, seen), regressors.shape[2]
    if count < 2 or usable.sum() - usable.shape[1] < _FEWEST_CELLS:
        return ()
    own = _centred(regressors, usable, (0,))
    factors, rest = _regress(own, _centred(Multiplier(weights).near(regressors), usable, (0,)))
    # Smooth variables resemble each other's lags, but no more than they resemble each other.
    rest /= np.maximum(_regress(own, own)[1], 1e-12)
    np.fill_diagonal(rest, np.inf)
    bases: dict[int, int] = {}
    for term in reversed(range(count)):
        root = base = int(rest[term].argmin())
        while root in bases:
            root = bases[root]
        if rest[term, base] < _CLOSE and root != term:
            bases[term] = base
    return tuple(SpatialTerm(k, j, float(factors[k, j])) for k, j in sorted(bases.items()))


def response_terms(
    regressors: np.ndarray,
    seen: np.ndarray,
    responses: np.ndarray,
    weights: sparse.csr_array | None,
) -> dict[int, tuple[int, int, bool, bool]]:
    """The terms that are a multiple of a response, lagged in time, in space or in both.

    Each has its lag, its source, whether W is in it, and whether it is equal and no mere multiple.
    """
    (_, periods, count), end = regressors.shape, responses.shape[1]
    best, found = np.full(count, _CLOSE), {}
    lags = range(min(max(end - periods, _FURTHEST_LAG) + 1, end))
    for lag, source, near in product(lags, range(responses.shape[2]), (False, True)):
        if not count or (weights is None if near else lag == 0):
            continue
        length = min(periods, end - lag)
        values = responses[:, end - lag - length : end - lag, source]
        known = ~np.isnan(values)
        if near and weights is not None:
            values, known = weights @ np.nan_to_num(values), _known_nearby(weights, known)
        terms, usable = regressors[:, -length:], seen[:, -length:] & known
        # Any two measures of size go together across units, so changes are compared if possible.
        axes = (1, 0) if periods > 1 else (0,)
        if usable.sum() - length - (periods > 1) * usable.any(axis=1).sum() < _FEWEST_CELLS:
            continue
        centred = _centred(values[..., None], usable, axes)
        rest = _regress(_centred(terms, usable, axes), centred)[1][:, 0]
        for k in np.flatnonzero(rest < best).tolist():
            apart = np.linalg.norm((terms[..., k] - values)[usable]) / np.linalg.norm(centred)
            best[k], found[k] = rest[k], (lag, source, near, bool(apart < _CLOSE))
    return found


def spans_periods(regressors: np.ndarray) -> bool:
    """Whether the regressors can give each period a level of its own, as ``C(year)`` does."""
    units, periods, count = regressors.shape
    if not 0 < periods - 1 <= count:
        return False
    within = (regressors - regressors.mean(axis=1, keepdims=True)).reshape(-1, count)
    lengths = np.linalg.norm(within, axis=0)
    basis, sizes, _ = np.linalg.svd(within / np.where(lengths > 0, lengths, 1.0), False)
    shared = basis[:, sizes > 1e-9].reshape(units, periods, -1).sum(axis=0)
    return bool((shared**2).sum() / units > periods - 1 - 1e-6)


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=5)


def recognise_spatial_terms(
    regressors: np.ndarray,
    seen: np.ndarray,
    terms: tuple[str, ...],
    weights: sparse.csr_array,
    as_given: sparse.csr_array,
) -> tuple[SpatialTerm, ...]:
    """`spatial_terms`, with a word to the user on each, and on those made with raw weights."""
    found = spatial_terms(regressors, seen, weights)
    for term, base, _ in found:
        _warn(
            f"{terms[term]!r} is W times {terms[base]!r}, so the impacts of {terms[base]!r} "
            f"include it, and its own mean nothing apart. Prefer durbin=[{terms[base]!r}]."
        )
    for term, base, _ in spatial_terms(regressors, seen, as_given):
        if term not in {other.term for other in found}:
            _warn(
                f"{terms[term]!r} is {terms[base]!r} times the weights before they are "
                f"row-standardised. The impacts of {terms[base]!r} leave it out, and will be "
                f"wrong. Remove it, and pass durbin=[{terms[base]!r}]."
            )
    return found


def recognise_lagged_terms(
    found: dict[int, tuple[int, int, bool, bool]],
    terms: tuple[str, ...],
    responses: tuple[str, ...],
    lags: int,
    space_time: bool,
) -> tuple[LaggedTerm, ...]:
    """The `response_terms` that can stand as entries of eta. The rest get a warning."""
    kept = []
    for term, (lag, source, near, equal) in sorted(found.items()):
        what = "W times " * near + repr(responses[source]) + f" at lag {lag}" * (lag > 0)
        what = f"{terms[term]!r} is {'' if equal else 'a multiple of '}{what}"
        if near and 0 < lag <= lags and space_time:
            raise ValueError(f"{what}, which space_time=True adds. Remove it from the formula.")
        if near and 0 < lag <= lags and equal:
            kept.append(LaggedTerm(term, lag, source))
            continue
        cure = f"lags={max(lag, lags)}" + ", space_time=True" * near if lag else 'spatial="full"'
        _warn(
            f"{what}. As a plain regressor it biases the estimates, and impacts and forecasts "
            f"leave out its feedback. Remove it: the model has it with {cure}."
        )
    return tuple(kept)
