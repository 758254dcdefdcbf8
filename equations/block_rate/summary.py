"""A large file: a random sample of its accounts, and a normal likelihood for all the others.

The sample is enough for the mixtures' shapes. What more accounts add is precision in the
coefficients, and that is in their cross products, once their levels and wandering are integrated
out. Outliers are pulled in first, as in Huber's estimator.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from econzoo.equations.block_rate.bills import Bills
from econzoo.equations.block_rate.regression import Regression, whiten
from econzoo.equations.block_rate.shapes import spread_terms
from econzoo.equations.block_rate.spec import BlockRateSpec, Sample, Summary
from econzoo.equations.block_rate.usual import means_by, within
from econzoo.numerics.least_squares import residuals

_SAMPLED_BILLS, _SAMPLED_ACCOUNTS = 50_000, 100
_AT_ONCE = 400_000  # bills
_NEWTON_STEPS = 3
_UNCLIPPED = 0.85  # the share of residuals; under normal noise that keeps 96% of the information
# Readings of fewer steps than this are too often zero to be taken as exact.
_FEWEST_STEPS = 2.0


def _projected(products: tuple[np.ndarray, ...], wander: float) -> np.ndarray:
    """The cross products that are left by each account's free level and normal wandering."""
    gram, own, cross = products
    white = whiten(own, cross, np.full(len(own), np.inf), wander)[1].reshape(-1, len(gram))
    return gram - white.T @ white


def _whitened(gram: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R and z such that z ~ N(R c, I) has these cross products, and the least-squares c.

    ``squares`` are the columns' before any projection, by which rounding errors are known.
    """
    units = np.sqrt(np.where(squares > 0, squares, 1.0))[:-1]
    values, vectors = np.linalg.eigh(gram[:-1, :-1] / np.outer(units, units))
    roots, vectors = np.sqrt(values[values > 1e-9]), vectors[:, values > 1e-9]
    z = gram[:-1, -1] / units @ vectors / roots
    return (vectors * roots).T * units, z, vectors @ (z / roots) / units


def _huber(bills: Bills, regression: Regression) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The products and fit of y with its residuals clipped, and stretched to follow a shift.

    A bill's weight follows its account's size, and is about one.
    """
    codes, spec = bills.codes, bills.spec
    sizes = spread_terms(spec.usual.sizes(spec.usual.levels[bills.accounts]))
    response = y = within(codes, spec.y[bills.rows])
    scale = np.ones(y.size)
    for _ in range(1 + _NEWTON_STEPS):
        products = regression.products(response, scale**-2)
        fit = _whitened(_projected(products, 1e-6), products[0].diagonal())[2]
        fitted = (regression.value * fit[regression.index]).sum(axis=1)
        left = y - response + within(codes, response - fitted)
        logs = np.log(means_by(codes, np.abs(left)) / np.abs(left).mean() + 0.1)
        scale = np.exp(logs - residuals(logs, sizes, intercept=True))[codes]
        reach = scale * np.quantile(np.abs(left) / scale, _UNCLIPPED)
        response = y - left + left.clip(-reach, reach) / _UNCLIPPED
    return products, fit


def _cross_products(spec: BlockRateSpec, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `_whitened` for some whole accounts.

    The variances of noise and of wandering are at their restricted maximum likelihood.
    """
    bills = Bills(spec, rows)
    terms = bills.homes.design @ spec.priors.basis
    if spec.homes.n_effects == 2:
        terms = np.column_stack([bills.offer.income, terms])
    products, fit = _huber(bills, Regression(bills, terms - spec.priors.centre[1:]))
    (gram, own, cross), fit = products, np.append(-fit, 1.0)
    left, squares, freedom = cross @ fit[:, None], fit @ gram @ fit, len(rows) - len(own)

    def profile(log_ratio: float) -> tuple[float, float]:
        """Minus the log evidence for wandering over noise, and the noise's variance."""
        _, white, evidence = whiten(own, left, np.full(len(own), np.inf), np.exp(log_ratio))
        variance = (squares - (explained := np.sum(white**2))) / freedom
        return (freedom * np.log(variance) + explained) / 2 - evidence, variance

    best = minimize_scalar(lambda x: profile(x)[0], bounds=(-5, 4), options={"xatol": 0.01}).x
    variance = profile(best)[1]
    return _projected(products, np.exp(best)) / variance, gram.diagonal() / variance


def summarised(spec: BlockRateSpec) -> BlockRateSpec:
    """The model with a sample and a summary, if it has blurred thresholds and the file is large."""
    homes, size = spec.homes, len(spec.y)
    if size < 2 * _SAMPLED_BILLS or not spec.blurred:
        return spec
    ranks = np.random.default_rng(0).permutation(len(homes.account_names))[homes.codes]
    sampled = ranks < max(_SAMPLED_BILLS / size * len(homes.account_names), _SAMPLED_ACCOUNTS)
    use = spec.usual.levels if spec.linear else np.exp(spec.usual.levels)
    use = use * means_by(homes.codes, homes.periods)
    others = ~sampled & (use >= _FEWEST_STEPS * (spec.options.rounding or -np.inf))[homes.codes]
    if others.sum() < max(_SAMPLED_BILLS / 2, 0.8 * (~sampled).sum()):
        return spec
    batches = np.where(others, ranks % (count := -(-size // _AT_ONCE)), -1)
    found = [_cross_products(spec, np.flatnonzero(batches == k)) for k in range(count)]
    design, z, _ = _whitened(*(np.sum(each, axis=0) for each in zip(*found, strict=True)))
    sample = Sample(np.flatnonzero(sampled), spec.y)
    summary = Summary(design, z) if z.size else None  # unless nothing varies within accounts
    return replace(spec, observed=spec.y[sampled], sample=sample, summary=summary)
