"""The sandwich spread of the effects, the terms' coefficients and the sigmas.

A regression of the draws of each bill's or account's log-likelihood on those of the parameters
gives its score, with the mixtures' shapes integrated out: the infinitesimal jackknife of Giordano
and Broderick (2023), with less noise.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from econzoo.data.stored import Sampled
from econzoo.data.tables import read_labels
from econzoo.equations.block_rate.response import tier_name
from econzoo.functionals.block_rate.fit import Fit, read_fit
from econzoo.functionals.block_rate.held_out import refuse_biased
from econzoo.functionals.results import Result, thin
from econzoo.functionals.robust import Adjusted, Estimates, adjust_draws, read_clusters
from econzoo.numerics.sandwich import Scores, cluster_sums

_DRAWS = 150  # besides three for each parameter
_NODES = 5
_SIGMAS = ("sigma_taste", "sigma_noise")


def _unbounded(fit: Fit, result: Result) -> dict[str, np.ndarray]:
    """The main parameters that were sampled, with a row for each draw, on scales without bounds."""
    names = (*fit.spec.effects, "beta", *_SIGMAS)
    found = {n: result.flat(n).reshape(result.count, -1) for n in names if n in result.posterior}
    return {n: np.log(v) if n in _SIGMAS else v for n, v in found.items()}


def _bill_terms(fit: Fit, result: Result) -> np.ndarray:
    """The log-likelihood of each bill or account, with a column for each draw of ``result``."""
    readings, terms = np.array(fit.spec.readings[:, fit.spec.fitted], order="C"), []
    for _, draw in replace(fit, result=result).draws(np.random.default_rng(0), "Scores", True):
        logs, codes = draw.log_likelihood(readings), draw.customers.fitted.codes
        terms.append(logs.copy() if fit.homes.accounts is None else np.bincount(codes, logs))
    return np.transpose(terms)


def _account_terms(fit: Fit, result: Result) -> np.ndarray:
    """Each account's, with its taste integrated out on nodes that follow the taste's posterior."""
    tastes, old = fit.result["account_taste"], result["account_taste"]
    centres, spreads = (f(tastes.to_numpy(), axis=(0, 1)) for f in (np.mean, np.std))
    sigma = result.flat("sigma_account")
    parts = np.stack([np.ones_like(sigma), np.zeros_like(sigma), sigma], axis=1)[:, None]
    if fit.spec.options.tastes == "mixture":
        parts = result.flat("account_components")
    total = np.full((centres.size, sigma.size), -np.inf)
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(_NODES), strict=True):
        at = centres + node * spreads
        moved = result.posterior.assign(account_taste=old.copy(data=np.broadcast_to(at, old.shape)))
        terms = _bill_terms(fit, replace(result, posterior=moved))
        each = [
            np.log(w) + stats.norm.logpdf(at[:, None], m, s) for w, m, s in parts.transpose(1, 2, 0)
        ]
        total = np.logaddexp(total, terms + logsumexp(each, axis=0) + np.log(weight) + node**2 / 2)
    return total


def _scores(fit: Fit, numbers: np.ndarray, draws: int) -> Scores:
    """Of each account, or else each bill, whose clusters are ``numbers``; from so many draws."""
    result = replace(fit.result, posterior=thin(fit.result.posterior, -(-draws // fit.shape[0])))
    terms = (_bill_terms if fit.homes.accounts is None else _account_terms)(fit, result)
    points = np.hstack(list(_unbounded(fit, result).values()))
    scales = points.std(axis=0)
    points = (points - points.mean(axis=0)) / scales
    terms -= terms.mean(axis=1, keepdims=True)
    terms -= terms.mean(axis=0)  # what all share is the prior's gradient
    inverse = np.linalg.pinv(points.T @ points, hermitian=True)
    rows = terms @ points @ inverse
    # What the other parameters add to the draws passes in part for a score.
    unexplained = cluster_sums(terms - rows @ points.T, numbers)
    noise = (unexplained**2).sum() / (len(points) - len(scales) - 1)
    rows /= scales
    # The scores' own squares stand for the information. The two sigmas come last.
    return Scores(rows, rows[:, :-2], extra=-noise * inverse / np.outer(scales, scales))


def _read_clusters(fit: Fit, cluster: Any) -> tuple[str, np.ndarray]:
    homes, rows = fit.homes, np.arange(len(fit.homes.rows))
    named = {"row": rows} if homes.accounts is None else {"account": homes.accounts}
    if isinstance(cluster, pd.Series):
        given = cluster.iloc[homes.places_in(cluster.index, rows, "cluster")]
        cluster = pd.Series(read_labels(given.to_frame("cluster"), "cluster")[0], name=cluster.name)
    named["tariff"] = homes.groups
    return read_clusters(cluster, named, pd.Index(rows), whole="account")


def _followers(fit: Fit, new: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The variables that are computed from the adjusted ones."""
    posterior, count = fit.result.posterior, len(new["beta"])

    def old(name: str) -> np.ndarray:
        return fit.result.flat(name).copy()

    found, taste, noise = {}, *(new[n][:, 0] / old(n) for n in ("sigma_taste", "sigma_noise"))
    if "sigma_account" in posterior:
        found["sigma_account"] = old("sigma_account") * taste
    if "sigma_wander" in posterior and fit.spec.blurred:
        found["sigma_wander"] = old("sigma_wander") * taste
    if (tier := tier_name(fit.linear)) in posterior:
        found[tier] = old(tier) * new[price := fit.spec.effects[0]][:, 0] / old(price)
    if "account_components" in posterior:
        found["account_components"] = table = old("account_components")
        table[:, :, 1:] *= taste[:, None, None]
    if "taste_components" in posterior:
        found["taste_components"] = table = old("taste_components")
        table[:, :, 1:3] *= taste[:, None, None]
        table[:, :-1, 3:] *= noise[:, None, None]  # outliers have a size of their own
    if "beta_centred" in posterior:  # a fixed linear function, which the draws give away
        names = [name for name in new if name.startswith(("price", "income", "beta"))]
        before = np.hstack([old(name).reshape(count, -1) for name in names])
        scales, after = before.std(axis=0), np.hstack([new[name] for name in names])
        slopes = np.linalg.lstsq(before / scales, old("beta_centred"))[0]
        found["beta_centred"] = after / scales @ slopes
    return found


def adjust(idata: Sampled, cluster: Any, rng: np.random.Generator) -> Adjusted:
    """New draws, which are in no direction narrower than the old.

    Where the prior holds the price effect, as on one tariff, the scores are all near zero, and a
    plain sandwich would turn that ignorance into certainty.
    """
    fit = read_fit(idata, "observed", None).only_fitted()
    refuse_biased(fit)
    if fit.spec.summary is not None:
        raise ValueError(
            "A sandwich needs every account's score, and most of this file was fitted by its "
            "summary. Fit accounts with under 100,000 bills in all."
        )
    name, numbers = _read_clusters(fit, cluster)
    if fit.homes.accounts is not None:
        numbers = numbers[np.unique(fit.homes.accounts, return_index=True)[1]]
    parts = _unbounded(fit, fit.result)
    points = np.hstack(list(parts.values()))
    names = np.repeat(list(parts), [part.shape[1] for part in parts.values()])
    if len(points) < (needed := 50 + 3 * names.size):
        raise ValueError(f"A sandwich needs {needed} draws in all here, not {len(points)}.")

    def restore(moved: np.ndarray) -> dict[str, np.ndarray]:
        new = {n: moved[:, names == n] for n in parts}
        new |= {n: np.exp(v) for n, v in new.items() if n in _SIGMAS}
        return new | _followers(fit, new)

    scores = [_scores(fit, numbers, _DRAWS + 3 * names.size)]
    estimates = Estimates(points, names.tolist(), scores, restore, floored=True)
    return adjust_draws(rng, estimates, name, numbers)
