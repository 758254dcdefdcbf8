"""Goods that households consume without a purchase in the survey's weeks.

A consumer buys a good in those weeks with the chance pi, and then 1 / pi times what it consumes
(Deaton and Irish 1984). Such a purchase adds to recorded expenditure x, whereas a taste for the
good comes out of other spending. So let r be the residual of being a buyer, regressed on x with
instruments. For the good's share w, Cov(r, x) is then (1 - pi) E[-log(1 - w)], and is zero if
buyers differ only in their tastes. Half of the prior is on that case, and the rest is even in pi.

Any other error in x adds its variance times minus the regression's slope. That would pass for
rare purchases of a good that the rich buy less often, so such a slope is not used.
"""

import numpy as np
from scipy.special import ndtr, softmax

from econzoo.equations.easi.spec import Survey
from econzoo.numerics.sandwich import cluster_sums

_GRID = 200  # values of pi


def _log_rise(shares: np.ndarray) -> np.ndarray:
    """-log(1 - w), but finite at 1."""
    return shares / (1 - shares / 2)


def consumed(shares: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Each good's share in the consumption of those that were bought."""
    return shares * chances / (shares @ chances)[:, None]


def log_recorded(survey: Survey, shares: np.ndarray) -> np.ndarray:
    """The log of recorded expenditure over consumption, for households with these shares.

    One that lacks a good is given what those who lack it consume on average.
    """
    if (chances := survey.purchase_chance) is None:
        return np.zeros(len(shares))
    lacking = np.maximum((survey.shares == 0).sum(axis=0), 1)
    unseen = (1 / chances - 1) * _log_rise(consumed(survey.shares, chances)).sum(axis=0) / lacking
    return -np.log(shares @ chances) - (shares == 0) @ unseen


def _scores(survey: Survey, instruments: np.ndarray, good: int) -> np.ndarray:
    """Each household's term in Cov(r, x), with its influence on the instruments' slope."""
    weights, root, bought = survey.weights, np.sqrt(survey.weights), survey.shares[:, good] > 0

    def fit(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return terms @ np.linalg.lstsq(root[:, None] * terms, root * values)[0]

    spending = survey.log_expenditure + log_recorded(survey, survey.shares)
    controls = np.column_stack([np.ones(survey.size), survey.log_prices, survey.demographics])
    predicted = fit(spending, np.column_stack([controls, instruments]))
    surprise, instrument = spending - predicted, predicted - fit(spending, controls)
    strength = weights @ instrument**2
    if (slope := weights @ (instrument * bought) / strength) < 0:
        return (bought - fit(bought, np.column_stack([controls, instrument]))) * surprise
    residuals = bought - spending * slope
    residuals -= fit(residuals, controls)
    return residuals * (surprise - instrument * (weights @ surprise**2 / strength))


class Chance:
    """The posterior of one good's pi, which lies between the share of buyers and one."""

    def __init__(self, survey: Survey, instruments: np.ndarray, good: int) -> None:
        scores, shares = _scores(survey, instruments, good), survey.shares[:, good]
        excess = survey.weights @ _log_rise(shares)
        estimate = 1 - survey.weights @ scores / excess
        self.errors = 1 - scores / excess - estimate
        parts = (survey.weights * self.errors)[:, None]
        levels = survey.survey_cluster, survey.market
        # Neighbours share tastes and means, so the error is the largest of those at each level.
        sums = [parts, *(cluster_sums(parts, level) for level in levels if level is not None)]
        self.sd = max(np.linalg.norm(each) for each in sums)
        self.grid = np.linspace(survey.weights @ (shares > 0), 1, _GRID + 1)
        logs = -0.5 * ((self.grid - estimate) / self.sd) ** 2
        logs[-1] += np.log(_GRID)
        self.levels = softmax(logs).cumsum()

    def at(self, weights: np.ndarray) -> float:
        """The quantile that these weights' sampling error picks; without any, the median."""
        level = ndtr(np.average(self.errors, weights=weights) / self.sd)
        return self.grid[np.searchsorted(self.levels[:-1], level)]
