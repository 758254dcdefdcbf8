"""A consumer solved by numerical optimisation, from the indirect utility function alone."""

import numpy as np
from scipy import optimize
from scipy.special import boxcox

from econzoo.data.tariffs import Tariff


def indirect(p, income, s, a, b, linear=False):
    if linear:
        return np.exp(-b * p) * (income + (a * p + a / b + s) / b)
    return boxcox(income, 1 - b) - s * boxcox(p, 1 + a)


def utility(x, other, s, a, b, linear=False):
    """Direct utility: indirect utility on the budget line whose demand is this bundle."""
    x, other = np.broadcast_arrays(np.asarray(x, dtype=float), other)
    if linear:
        p = (x - s - b * other) / (a + b * x)
        return indirect(p, other + p * x, s, a, b, True)
    low, high = np.full(x.shape, -80.0), np.full(x.shape, 40.0)
    if a + b > 0:  # stay below the budget share at which the Slutsky condition fails
        high = np.log(-a / (a + b) * other / x)
    for _ in range(45):
        middle = (low + high) / 2
        more = np.log(s) + a * middle + b * np.log(other + np.exp(middle) * x) > np.log(x)
        low, high = np.where(more, middle, low), np.where(more, high, middle)
    return indirect(np.exp(low), other + np.exp(low) * x, s, a, b)


def best(tariff, income, s, a, b, linear=False):
    """The best quantity and its utility, by a grid on each block that zooms in."""
    top = min(float(tariff.quantity(0.9 * income)), 1e3)
    edges = np.array([0.0 if linear else 1e-3, *(t for t in tariff.thresholds if t < top), top])
    low, high, rows = edges[:-1], edges[1:], np.arange(len(edges) - 1)
    for _ in range(5):
        x = np.linspace(low, high, 41, axis=1)
        u = utility(x, income - tariff.bill(x), s, a, b, linear)
        k = u.argmax(axis=1)
        low, high = x[rows, np.maximum(k - 1, 0)], x[rows, np.minimum(k + 1, 40)]
    winner = u.max(axis=1).argmax()
    return x[winner, k[winner]], u.max()


def equivalent_variation(before, after, income, s, a, b, linear=False):
    target = best(after, income, s, a, b, linear)[1]
    return optimize.brentq(
        lambda extra: best(before, income + extra, s, a, b, linear)[1] - target,
        -0.5 * income,
        0.5 * income,
        xtol=1e-7,
    )


def random_tariff(rng, shape="mixed", blocks=None):
    blocks = blocks or rng.integers(1, 7)
    prices = np.exp(rng.normal(0.5, 0.5, blocks))
    if shape != "mixed":
        prices = np.sort(prices)[:: 1 if shape == "rising" else -1]
    return Tariff(prices, np.cumsum(rng.uniform(2, 12, blocks - 1)), rng.uniform(0, 10))
