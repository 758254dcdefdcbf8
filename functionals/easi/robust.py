"""The sandwich spread of the households' average coefficients.

Latent values add as much to the scores' variance as to the information (Louis 1982). So the excess
of the one over the other can be found with them in place, where the system is a linear regression.
All taste clusters then move together.
"""

from typing import Any

import numpy as np
from scipy import sparse

from econzoo.data.stored import Sampled
from econzoo.equations.easi.coordinates import UNIT
from econzoo.equations.easi.draw import Draw, cluster_thetas
from econzoo.equations.easi.likelihood import fit_system
from econzoo.equations.easi.regression import Conditional
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.robust import Adjusted, Estimates, adjust_draws, read_clusters
from econzoo.numerics.sandwich import Scores

# Draws of the latent values: fewer serve on a larger survey.
_LEAST, _MOST, _ROWS = 8, 40, 200_000


def _refuse(fitted: Fitted) -> None:
    if fitted.spec.errors == "dp" and fitted.spread is None:
        raise ValueError(
            "Common slopes are biased where the model is wrong, and no spread mends that. "
            "Fit with the default slopes='cluster', or with errors='normal'."
        )
    if fitted.spec.regular:
        raise ValueError(
            "Under regular=True the edge of the restriction shapes the draws, and a sandwich "
            "does not hold there. Fit with regular=False."
        )


def _averages(fitted: Fitted, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each draw, the taste clusters' portions, and their average coefficients and intercept."""
    if fitted.spread is None:
        points = np.hstack([fitted["coefficients"] / UNIT, fitted["taste_mean"]])
        return np.ones((fitted.count, 1)), points
    count = fitted.spec.n_components
    portions = np.array([np.bincount(k.astype(int), weights, count) for k in fitted["cluster"]])
    thetas = [cluster_thetas(fitted.spec, fitted.values(draw)) for draw in range(fitted.count)]
    return portions, np.einsum("dk,dkp->dp", portions, np.dstack([thetas, fitted["cluster_mean"]]))


def _weighted(system: Conditional, gaps: list[np.ndarray]) -> np.ndarray:
    """Each household's precision times its residual, by taste cluster: zero but in its own."""
    if system.spec.market is not None:
        gaps = system.less_markets(gaps, system.markets.tastes(system.market_totals(gaps)))
    weighted = np.zeros((system.spec.size, *system.precisions.shape[:2]))
    for group, gap in zip(system.groups, gaps, strict=True):
        weighted[group.rows, group.label] = group.weigh(gap).T
    return weighted


def _scores(rng: np.random.Generator, fitted: Fitted, draw: int, portions: np.ndarray) -> Scores:
    """The scores of the average coefficients and intercept, given one draw's latent values."""
    spec, state = fitted.spec, Draw(fitted.spec)
    state.load(fitted.values(draw))
    utility, squares = np.empty((2, spec.size))
    for group in state.groups():
        utility[group.rows] = fit_system(group, state.thetas[group.label], group.exogenous).utility
        standard = state.standard_errors(group, state.errors(group))
        squares[group.rows] = (np.linalg.solve(state.roots[group.label], standard) ** 2).sum(axis=0)
    if spec.spread is not None and spec.spread.outlier_share:
        state.widths = spec.spread.draw_widths(rng, squares)
    system = state.conditional(state.groups())
    design = spec.design(utility, state.exogenous).T
    information = system.information(design.T)
    covariance = np.linalg.inv(information + system.prior_precision)
    # By taste cluster, equation and regressor: what a point adds to that coefficient.
    effects = spec.coordinates.tables.T @ system.jacobians[:, None]

    # The correction for leverage is for residuals about the best fit, and not about a draw.
    gaps = system(system.pack(state.thetas, state.means)).found
    gradient = np.tensordot(np.tensordot(_weighted(system, gaps), design, (0, 0)), effects, 3)
    fits = effects @ (covariance @ gradient)
    pairs = zip(system.groups, gaps, strict=True)
    weighted = _weighted(system, [gap - fits[g.label] @ design[g.rows].T for g, gap in pairs])
    by_equation = weighted.reshape(spec.size, -1)
    blocks = (weighted.sum(axis=1)[:, :, None] * design[:, None]).reshape(spec.size, 1, -1)
    shape = (spec.size, len(portions) * blocks.shape[2])

    # How a point follows the average, when the rest of it is free to.
    averaging = np.tensordot(portions, system.jacobians, 1)
    influence = averaging @ covariance
    follows = np.linalg.solve(influence @ averaging.T, influence).T
    return Scores(
        sparse.bsr_array((blocks, state.labels, np.arange(spec.size + 1)), shape).tocsr(),
        design,
        residual_cov=by_equation.T @ by_equation / spec.size,
        loadings=effects.reshape(-1, len(follows)) @ follows,
        information=follows.T @ information @ follows,
    )


def _shifted(fitted: Fitted, shifts: np.ndarray) -> dict[str, np.ndarray]:
    """Every variable that follows, when all clusters' coefficients and intercepts move alike."""
    frame = fitted.frame
    theta, mean = shifts[:, : frame.size], shifts[:, frame.size :]
    changes = frame.natural(theta)
    changes["b"][:, 0] += mean @ frame.basis.T
    changes |= {f"cluster_{name}": change[:, None] for name, change in changes.items()}
    changes |= {"coefficients": UNIT * theta, "taste_mean": mean, "cluster_mean": mean[:, None]}
    changes["components"] = np.zeros((len(mean), 1, mean.shape[1] + 1, mean.shape[1]))
    changes["components"][:, 0, 0] = mean
    changes["control_effect"] = frame.loadings(theta)[:, :1].sum(axis=1) @ frame.basis.T
    present = fitted.result.posterior
    return {name: fitted[name] + change for name, change in changes.items() if name in present}


def adjust(idata: Sampled, cluster: Any, rng: np.random.Generator) -> Adjusted:
    """New draws of the coefficients. Covariances, labels and shortfalls stay as they are."""
    fitted = Fitted(idata)
    _refuse(fitted)
    market = fitted.spec.market
    named = {"row": fitted.everyone.rows} if market is None else {"market": market}
    name, numbers = read_clusters(cluster, named, fitted.labels, whole="market")
    # Elasticities follow the coefficients of those who buy, and hardly those of the others.
    weights = fitted.spec.counts * ((fitted.everyone.shares > 0).sum(axis=1) - 1)
    portions, points = _averages(fitted, weights / weights.sum())
    used = int(np.clip(_ROWS // numbers.size, _LEAST, _MOST))
    scores = (_scores(rng, fitted, draw, portions[draw]) for draw in fitted.evenly(used))
    names = [block for block, entries in fitted.frame.blocks.items() for _ in entries]
    names += ["Intercept"] * (points.shape[1] - len(names))
    estimates = Estimates(points, names, scores, lambda moved: _shifted(fitted, moved - points))
    return adjust_draws(rng, estimates, name, numbers)
