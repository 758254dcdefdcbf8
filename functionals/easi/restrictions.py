"""Bayes factors for the restrictions of consumer theory."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import expit

from econzoo.data.arguments import Seed
from econzoo.data.stored import Sampled
from econzoo.equations.easi.system import build_system, curvature_effects, slutsky_matrix
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.households import Households

_BLOCKS = 10
_PARTICLES, _MOVES, _KEPT = 4000, 10, 0.3
_FEWEST = 10


def _log_ratio_at_zero(gaps: np.ndarray) -> float:
    """The log density at zero of a normal fitted to the draws, over that of a standard normal."""
    mean, covariance = gaps.mean(axis=0), np.atleast_2d(np.cov(gaps.T))
    return -0.5 * float(mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1])


def symmetry_test(idata: Sampled, *, draws: int | None = None) -> xr.Dataset:
    """The Bayes factor for Slutsky symmetry, by the ratio of Savage and Dickey.

    The posterior of the asymmetries in ``A`` and ``B`` is taken as normal, which suits a survey
    of hundreds or more. The factor grows with the priors' scales, so it comes with them. With
    own slopes, the average cost function is tested.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi`` with ``symmetry=False``.
    draws : int, optional
        Use this many evenly spaced draws of each chain.

    Returns
    -------
    xarray.Dataset
        ``log_bayes_factor`` (positive favours symmetry) and its Monte Carlo error ``mcse``; the
        ``probability`` of symmetry at even prior odds; the number of ``restrictions``;
        ``price_scale`` and ``price_interaction_scale``; and ``tail_probability``, the posterior
        mass further from the mean than symmetry is, which hardly depends on those scales.
    """
    fitted = Fitted(idata, draws)
    frame = fitted.frame
    if frame.symmetry:
        raise ValueError("This fit imposes symmetry. To test it, fit with symmetry=False.")
    if len(fitted.goods) == 2:
        raise ValueError("With two goods, symmetry follows from adding-up and homogeneity.")
    upper, parts, scales = np.triu_indices(len(fitted.goods) - 1, 1), [], {}
    for block, name in (("A", "price_scale"), ("B", "price_interaction_scale")):
        if frame.has(block):
            scales[name] = frame.scales[block][0]
            inner = frame.inverse @ fitted[block] @ frame.inverse.T
            parts.append((inner - inner.mT)[:, *upper] / (np.sqrt(2) * scales[name]))
    gaps = np.hstack(parts)
    count = gaps.shape[1]
    if fitted.count < (needed := 10 * max(count, _BLOCKS)):
        raise ValueError(f"{count} restrictions need {needed} draws in all, not {fitted.count}.")
    # The jackknife over runs of draws removes the fitted normal's bias, and gives its error.
    runs = np.arange(fitted.count) * _BLOCKS // fitted.count
    without = np.array([_log_ratio_at_zero(gaps[runs != run]) for run in range(_BLOCKS)])
    log_factor = _BLOCKS * _log_ratio_at_zero(gaps) - (_BLOCKS - 1) * without.mean()
    mean = gaps.mean(axis=0)
    distance = mean @ np.linalg.solve(np.atleast_2d(np.cov(gaps.T)), mean)
    found = {
        "log_bayes_factor": log_factor,
        "mcse": without.std() * np.sqrt(_BLOCKS - 1),
        "probability": expit(log_factor),
        "restrictions": count,
        "tail_probability": stats.chi2.sf(distance, count),
    }
    return xr.Dataset(found | scales)


def _margins(fitted: Fitted, blocks: dict[str, np.ndarray], one: Households) -> np.ndarray:
    """By how much monotonicity, concavity and both hold, with a column for each draw."""
    system = build_system(blocks, one.prices, one.spending, one.traits, fitted.typical)
    utility, inverse = system.utility(one.shares), fitted.frame.inverse
    rise = (system.denominator + system.gradient(utility) @ one.prices[0])[:, 0]
    matrix = slutsky_matrix(blocks, one.shares, utility[:, 0])
    if fitted.spread is not None and "Q" in blocks:
        matrix += curvature_effects(blocks["Q"], one.prices, fitted.spread.shares)
    slack = -np.linalg.eigvalsh(inverse @ (matrix + matrix.mT) @ inverse.T / 2)[:, -1]
    return np.array([rise, slack, np.minimum(rise, slack)])


def positive_probability(
    rng: np.random.Generator, margin: Callable[[np.ndarray], np.ndarray], size: int
) -> float:
    """P(margin > 0) under a standard normal, by subset simulation (Au and Beck 2001).

    With nine goods, plain sampling would not meet one concave matrix in a million.
    """
    particles = rng.standard_normal((_PARTICLES, size))
    margins, probability, step = margin(particles), 1.0, 0.6
    while probability > 1e-300:
        level = min(float(np.quantile(margins, 1 - _KEPT)), 0.0)
        above = np.flatnonzero(margins > level)
        probability *= above.size / _PARTICLES
        if level == 0.0 or not above.size:
            break
        picks = np.resize(rng.permutation(above), _PARTICLES)
        particles, margins = particles[picks], margins[picks]
        for _ in range(_MOVES):
            moved = np.sqrt(1 - step**2) * particles + step * rng.standard_normal(particles.shape)
            proposed = margin(moved)
            inside = proposed > level
            particles[inside], margins[inside] = moved[inside], proposed[inside]
            step = min(step * np.exp(inside.mean() - 0.4), 1.0)
    return probability


def regularity_test(
    idata: Sampled,
    *,
    household: Any = "reference",
    draws: int | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Bayes factors for monotonicity and concavity, by the encompassing prior.

    Each is the posterior probability of the restriction over its prior probability (Klugkist and
    Hoijtink 2007). At the reference household log cost equals y, so monotonicity holds there for
    any coefficients and its factor is 1. With own slopes, the average cost function is tested.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi`` with ``regular=False``.
    household : "reference" or label
        Where to test. It must buy every good.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    random_seed : int or numpy.random.Generator, optional
        For the simulation of the prior probabilities.

    Returns
    -------
    xarray.Dataset
        ``bayes_factor``, ``posterior`` and ``prior`` over ``restriction`` (monotonicity, concavity,
        both), with the ``price_scale`` on which they depend.
    """
    fitted, rng = Fitted(idata, draws), np.random.default_rng(random_seed)
    frame, one = fitted.frame, fitted.select(household)
    if fitted.spec.regular:
        raise ValueError("This fit imposes regularity. To test it, fit with regular=False.")
    if one.labels is not None or one.zeros.any():
        raise ValueError("Regularity is tested at one household, which must buy every good.")
    held = (_margins(fitted, fitted.blocks(slice(None)), one) > 0).sum(axis=1)

    def prior_of(row: int) -> float:
        def margin(theta: np.ndarray) -> np.ndarray:
            return _margins(fitted, frame.natural(theta), one)[row]

        return positive_probability(rng, margin, frame.size)

    prior = np.array([prior_of(0), prior_of(1), 0.0])
    prior[2] = prior_of(2) if prior[0] < 1 else prior[1]
    if held.min() < _FEWEST:
        warnings.warn(
            f"Only {held.min()} of {fitted.count} draws are regular, too few to estimate the Bayes "
            f"factor. For both restrictions it is probably below "
            f"{stats.gamma.ppf(0.95, held[2] + 1) / fitted.count / prior[2]:.3g}.",
            stacklevel=2,
        )
    posterior = held / fitted.count
    found = {"bayes_factor": posterior / prior, "posterior": posterior, "prior": prior}
    return xr.Dataset(
        {name: ("restriction", values) for name, values in found.items()},
        {"restriction": ["monotonicity", "concavity", "both"]},
    ).assign(price_scale=frame.scales["A"][0])
