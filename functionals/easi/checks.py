"""Checks of a fitted demand system against its survey."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from econzoo.data.stored import Sampled
from econzoo.equations.easi.coordinates import UNIT
from econzoo.equations.easi.reference import shares_at_origin
from econzoo.functionals import prior
from econzoo.functionals.easi.assessment import with_new_tastes
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.purchases import Purchases
from econzoo.functionals.easi.responses import elasticities, slutsky
from econzoo.functionals.findings import (
    LEVEL,
    Finding,
    attempt,
    smallest_p,
    tested,
    too_few_draws,
    unanswered,
)
from econzoo.functionals.totals import Groups
from econzoo.numerics.sandwich import cluster_sums

_REPLICATES, _BINS, _DRAWS, _MOST_HOUSEHOLDS = 40, 5, 1000, 1000
# Any model misses a large survey significantly, so a gap must also be this large to count.
_SHARE_GAP, _ZERO_GAP, _REFERENCE_GAP = 0.08, 0.02, 0.1
_FEWEST = 20  # households in a bin, and draws
_NEIGHBOURS, _MOST_ROWS, _LEAST_SIZE, _DESIGN_EFFECT = 4, 5000, 5, 1.5


def reported(idata: Sampled) -> xr.Dataset:
    """The elasticities of the reference household and of total demand.

    Sampling error is left out: being independent between draws, it would hide slow chains.
    """
    fitted = Fitted(idata)
    labels, draws = fitted.labels, -(-_DRAWS // fitted.shape[0])
    some = labels[:: -(-len(labels) // _MOST_HOUSEHOLDS)]
    found = {}
    for whose, group in (("The reference household's", None), ("Total demand's", list(some))):
        each = elasticities(
            idata,
            household="reference",
            group=group,
            sampling_error=False,
            draws=draws,
            progressbar=False,
        )
        found[f"{whose} income elasticity"] = each["income"]
        found[f"{whose} price elasticity"] = each["marshallian"]
    return xr.Dataset(found)


def _prior(fitted: Fitted) -> Finding:
    """The prior's hold on the own-price effects and the Engel curves' slopes."""
    blocks, theta = fitted.frame.natural(np.eye(fitted.frame.size)), fitted["coefficients"] / UNIT
    directions = np.hstack([np.einsum("pjj->pj", blocks["A"]), blocks["b"][:, 1]])
    names = [f"the {kind} effect on {g!r}" for kind in ("price", "income") for g in fitted.goods]
    cure = (
        "add households or variation in prices, or set price_scale and engel_scale of EASIPriors "
        "to what you believe"
    )
    effects = dict(zip(names, (theta @ directions).T, strict=True))
    return prior.check_prior([prior.normal(theta, cure)], effects)


def _gaps_by_bin(residuals: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each good's mean residual in each bin of its term, and its trend, with their p-values.

    The trend is given as half the gap that it opens between the lowest bin and the highest.
    """
    gaps, scores = [], []
    for residual, term in zip(residuals.T, terms.T, strict=True):
        members = np.eye(_BINS)[Groups.by_rank(term, np.ones(term.size), _BINS).codes]
        members = members[:, members.sum(axis=0) >= _FEWEST]
        weights = np.full((term.size, _BINS + 1), np.nan)
        if members.shape[1] > 1:
            means, centred = members / members.sum(axis=0), term - term.mean()
            weights[:, : means.shape[1]] = means
            weights[:, -1] = centred / (centred @ centred) * np.ptp(term @ means) / 2
        gaps.append(residual @ weights)
        # A bin that happens to lack a skewed share's long tail would understate its own error.
        squares = np.maximum(residual**2 @ weights**2, residual.var() * (weights**2).sum(axis=0))
        scores.append(gaps[-1] / np.sqrt(squares))
    return np.array(gaps), 2 * stats.norm.sf(np.abs(scores))


def _mean_shares(
    name: str, fitted: Fitted, residuals: np.ndarray, terms: np.ndarray, cure: str
) -> Finding:
    gaps, p_values = _gaps_by_bin(residuals, terms)
    if np.isnan(p_values).all():
        return unanswered(name, "These data are too few for this test.")
    gaps = np.abs(gaps) / fitted.everyone.shares.mean(axis=0)[:, None]
    large = np.where(gaps > _SHARE_GAP, p_values, 1.0 + 0 * p_values)
    shown = np.unravel_index(np.nanargmin(large if np.nanmin(large) < 1 else p_values), gaps.shape)
    advice = f"The fit misses the mean share of {fitted.goods[shown[0]]!r}: {cure}."
    return tested(name, "clearest gap, over the mean share", gaps[shown], smallest_p(large), advice)


def _zeros(fitted: Fitted, chances: np.ndarray, cure: str) -> Finding:
    zeros = fitted.everyone.shares == 0
    seen, expected = zeros.mean(axis=0), chances.mean(axis=0)
    pooled, gaps = (seen + expected) / 2, np.abs(seen - expected)
    errors = np.sqrt(np.maximum(pooled * (1 - pooled), 1e-12) / len(zeros))
    p_values = np.where(gaps > _ZERO_GAP, 2 * stats.norm.sf(gaps / errors), 1.0)
    good = p_values.argmin() if p_values.min() < 1 else gaps.argmax()
    advice = (
        f"{seen[good]:.1%} of households buy no {fitted.goods[good]!r}, and the fit expects "
        f"{expected[good]:.1%}: {cure}."
    )
    return tested("zeros", "gap in the share of zeros", gaps[good], smallest_p(p_values), advice)


def _first_stage(fitted: Fitted) -> Iterator[Finding]:
    """Whether the shares move the regression of expenditure away from its own best fit."""
    if not fitted.instrumented:
        return
    terms, responses = fitted.spec.stage_regressors, fitted.spec.stage_responses
    gaps = terms @ (fitted["first_stage"].mean(axis=0) - np.linalg.lstsq(terms, responses)[0])
    squares, cure = float((gaps**2).sum()), "drop the doubtful one from instruments="
    if fitted.spread is None:
        cure = "fit with the default errors='dp' and slopes='cluster', or " + cure
    advice = f"The shares contradict the instruments, so income elasticities may be wrong: {cure}."
    p_value = stats.chi2.sf(squares, terms.shape[1])
    yield tested("first_stage", "chi-squared from least squares", squares, p_value, advice)
    if (chances := fitted.spec.purchase_chance) is not None:  # so that the user sees what was found
        label = f"a consumer's chance of buying {fitted.goods[chances.argmin()]!r}"
        yield Finding("rare_purchases", label, chances.min(), True, "")


def _concavity(idata: Sampled, fitted: Fitted) -> Finding:
    """The reference household's Slutsky matrix, in the direction where it is least concave."""
    if fitted.count < _FEWEST:
        return too_few_draws("concavity")
    shares = Purchases(fitted, fitted.select("reference")).consumed[0]
    bought, draws = np.flatnonzero(shares), slutsky(idata, draws=_DRAWS // 5, progressbar=False)
    if bought.size < 2:
        return unanswered("concavity", "The reference household buys one good: choose another.")
    # Over the roots of the shares, an eigenvalue is a compensated elasticity.
    roots = np.sqrt(shares[bought])
    plane = np.linalg.svd(roots[None])[2][1:] / roots
    matrices = draws.to_numpy().reshape(-1, shares.size, shares.size)[:, *np.ix_(bought, bought)]
    matrices = plane @ (matrices + matrices.mT) @ plane.T / 2
    direction = np.linalg.eigh(matrices.mean(axis=0))[1][:, -1]
    values = matrices @ direction @ direction
    # The direction was chosen for its sign, which Scheffé's bound allows for.
    passed = values.mean() < values.std() * np.sqrt(stats.chi2.isf(2 * LEVEL, len(plane)))
    advice = (
        "Compensated demand rises with its price, so welfare and deadweight loss may mislead: "
        "look for prices that go with tastes (market=), or impose concavity with regular=True."
    )
    return Finding(
        "concavity", "largest compensated elasticity", values.mean(), bool(passed), advice
    )


def _reference(fitted: Fitted) -> Iterator[Finding]:
    if (spec := fitted.spec).reference_row is not None:
        return
    given, alike = spec.reference_shares, shares_at_origin(spec)
    gaps = np.abs(given - alike) / np.maximum(given, alike)
    if gaps.max() > 1e-6:  # the default has just those shares
        advice = (
            f"No buyer like the reference one has its share of {fitted.goods[gaps.argmax()]!r}"
            ", which distorts its elasticities: fit without typical_shares, or report total demand."
        )
        passed = bool(gaps.max() < _REFERENCE_GAP)
        yield Finding("reference", "gap from like households' shares", gaps.max(), passed, advice)


def _equal(prices: np.ndarray) -> list[np.ndarray]:
    """For each good, a number that rows with the same price of it share."""
    return [np.unique(column.round(9), return_inverse=True)[1] for column in prices.T]


def _nearly_equal(prices: np.ndarray) -> np.ndarray:
    """A number that rows share if a chain of nearest neighbours in prices joins them.

    Prices that vary freely make one group, which shows nothing. A large survey is cut across its
    first price, so that markets stay whole, and the rest of it is one more group.
    """
    rows = np.argsort(prices[:, 0])[:_MOST_ROWS]
    near = KDTree(prices[rows]).query(prices[rows], min(_NEIGHBOURS + 1, rows.size))[1]
    starts = np.arange(0, near.size + 1, near.shape[1])
    links = sparse.csr_array((np.ones(near.size), near.ravel(), starts), (rows.size,) * 2)
    count, found = connected_components(links, directed=False)
    numbers = np.full(len(prices), count)
    numbers[rows] = found
    return numbers


def _telling(groupings: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Those with several groups that are not tiny, and the groups' sizes."""
    for numbers in groupings:
        if (sizes := np.bincount(numbers)).size > 1 and sizes[numbers].mean() >= _LEAST_SIZE:
            yield numbers, sizes


def _shared_tastes(
    residuals: np.ndarray, groupings: list[np.ndarray], advice: str
) -> Iterator[Finding]:
    """Whether the rows of a group also share their residuals."""
    effects, p_values, counts = [], [], []
    for numbers, sizes in _telling(groupings):
        # Taking a group's variance as at least the survey's keeps small ones from false alarms.
        least = sizes[:, None] * residuals.var(axis=0)
        squares = np.maximum(cluster_sums(residuals**2, numbers), least)
        ratios = cluster_sums(residuals, numbers) ** 2 / squares
        effects.append((sizes @ ratios).max() / sizes.sum())
        p_values.append(smallest_p(stats.chi2.sf(ratios.sum(axis=0), sizes.size)))
        counts.append(sizes.size)
    if effects:
        worst = int(np.argmin(p_values))
        matters, advice = effects[worst] > _DESIGN_EFFECT, advice.format(counts[worst])
        p_value = smallest_p(p_values)
        yield tested("markets", "design effect", effects[worst], p_value, advice, matters)


def _unit_values(
    fitted: Fitted, prices: np.ndarray, groupings: list[np.ndarray]
) -> Iterator[Finding]:
    """Whether a price that is mostly each household's own has a part that a group shares."""
    own = np.array([numbers.max() > len(prices) / 4 for numbers in _equal(prices)])
    found: list[Any] = []
    for numbers, sizes in _telling(groupings if own.any() else []):
        means = cluster_sums(prices[:, own], numbers) / sizes[:, None]
        parts = 1 - means[numbers].var(axis=0) / prices[:, own].var(axis=0)
        free, left = sizes.size - 1, len(prices) - sizes.size
        p_values = stats.beta.cdf(parts, left / 2, free / 2)
        # Under a twentieth of its variance, an error does little harm.
        found += zip(np.where(parts > 0.05, p_values, 1.0), parts, np.flatnonzero(own), strict=True)
    if found:
        _, part, good = min(found)
        advice = (
            f"The price of {fitted.goods[good]!r} varies about one that neighbours share, as a "
            "unit value does, which biases its elasticities: name their areas in market=."
        )
        p_value = smallest_p([each[0] for each in found])
        yield tested("unit_values", "a price's variance within groups", part, p_value, advice)


def _markets(fitted: Fitted, residuals: np.ndarray) -> Iterator[Finding]:
    """Group households, or else their markets, by equal or nearly equal prices."""
    spec = fitted.spec
    prices = spec.log_prices[:, : len(spec.price_columns)]
    advice = (
        "Prices fall into {} groups that share tastes too, so the intervals of price effects are "
        "too narrow: name those areas in market=, or periods in time=."
    )
    if spec.market is None:
        groupings = _equal(prices) + ([] if spec.survey_cluster is None else [spec.survey_cluster])
        yield from _shared_tastes(residuals, [*groupings, _nearly_equal(prices)], advice)
        yield from _unit_values(fitted, prices, groupings)
    elif "market_tastes" in fitted.result.posterior:
        prices = cluster_sums(prices, spec.market) / np.bincount(spec.market)[:, None]
        tastes = fitted["market_tastes"].mean(axis=0) @ fitted.frame.basis.T
        yield from _shared_tastes(tastes, [*_equal(prices), _nearly_equal(prices)], advice)


def checks(idata: Sampled, rng: np.random.Generator) -> list[Finding]:
    """Set the survey beside copies of it in which every household has new tastes."""
    fitted = Fitted(idata)
    everyone, spec = fitted.everyone, fitted.spec
    means, chances = np.zeros((2, *everyone.shares.shape))
    for draw in fitted.evenly(_REPLICATES):
        shares = with_new_tastes(rng, fitted, draw, everyone, False)[:, :-1]
        means += shares / _REPLICATES
        chances += (shares == 0) / _REPLICATES
    if spec.necessities is not None:  # predictive draws have no zeros of these
        chances[:, spec.necessities] = 0.0
    residuals = everyone.shares - means
    # Real expenditure at a household's own shares would go with its errors.
    index = everyone.prices @ everyone.shares.mean(axis=0)
    real = np.broadcast_to((everyone.spending - index)[:, None], residuals.shape)
    if fitted.spread is None:
        by_spending = by_price = by_zeros = "fit with the default errors='dp' and slopes='cluster'"
    else:
        by_spending = "raise degree=, or add the demographics that go with expenditure"
        by_price = "name the areas that share prices in market=, or add their demographics"
        by_zeros = (
            "merge small goods, or do not predict who buys from this fit; elasticities and "
            "welfare start from what each household did buy"
        )
    relative = everyone.prices - index[:, None]
    return [
        attempt("prior", _prior, fitted),
        _mean_shares("shares_by_expenditure", fitted, residuals, real, by_spending),
        _mean_shares("shares_by_price", fitted, residuals, relative, by_price),
        _zeros(fitted, chances, by_zeros),
        *_markets(fitted, residuals),
        *([] if spec.regular else [_concavity(idata, fitted)]),
        *_first_stage(fitted),
        *_reference(fitted),
    ]
