"""The surveyed households with new tastes, and posterior predictive checks by them."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from econzoo.data.arguments import Seed, check_flag
from econzoo.data.stored import Sampled
from econzoo.equations.easi.coordinates import UNIT
from econzoo.equations.easi.spec import LEAST_DENOMINATOR
from econzoo.equations.easi.spread import draw_buyers, draw_errors, scale_errors
from econzoo.equations.easi.system import build_system, slutsky_matrix
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.households import Households
from econzoo.numerics.mixture import draw_points

_MOST_UNSTORED = 0.05


def _new_tastes(
    rng: np.random.Generator, fitted: Fitted, draw: int, chosen: Households, own_cluster: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each household's cost function, by number, and a fresh error for it."""
    frame, base = fitted.frame, fitted.spec.base
    size = chosen.rows.size
    if fitted.spec.errors == "normal":
        errors = rng.multivariate_normal(base.mean, fitted["taste_cov"][draw], size)
        return np.zeros(size, int), errors @ frame.basis.T
    labels, components = fitted["cluster"][draw], fitted["components"][draw]
    picks = labels[chosen.rows]
    if (spread := fitted.spread) is not None:
        if not own_cluster:
            # A cluster takes only households for which its 1 - p'Bp/2 is above a bound.
            own = fitted["cluster_B"][draw] if frame.has("B") else 0 * fitted["cluster_A"][draw]
            room = 1 - (chosen.prices @ own * chosen.prices).sum(axis=2) / 2 > LEAST_DENOMINATOR
            others = rng.choice(labels, size)
            picks = np.where(room[others, np.arange(size)], others, picks)
        roots = frame.basis @ np.linalg.cholesky(components[:, 1:])
        errors = draw_errors(rng, roots[picks], spread.outlier_share, spread.outlier_scale)
        slopes = fitted["spread"][draw] / UNIT
        logs = spread.logs(slopes, chosen.prices, chosen.spending, chosen.traits)
        return picks, scale_errors(errors, np.exp(logs[picks, np.arange(size)]), spread.shares)
    if not own_cluster:
        seats = rng.random(size) * (labels.size + fitted["concentration"][draw])
        picks = np.append(labels, len(components))[np.minimum(seats, labels.size).astype(int)]
    errors = draw_points(rng, picks, components, base)
    errors -= components[labels[labels < len(components)], 0].mean(axis=0)
    return np.zeros(size, int), errors @ frame.basis.T


def with_new_tastes(
    rng: np.random.Generator, fitted: Fitted, draw: int, chosen: Households, own_cluster: bool
) -> np.ndarray:
    """The shares and last the y of these households, whether or not they buy the necessities."""
    picks, tastes = _new_tastes(rng, fitted, draw, chosen, own_cluster)
    tastes += fitted.market_effects(draw, chosen.markets)
    shares, utility = np.empty(tastes.shape), np.empty(len(tastes))
    for cluster in np.unique(picks).tolist():
        places, blocks = np.flatnonzero(picks == cluster), fitted.own_blocks(draw, cluster)
        those, level = chosen.take(places), blocks["b"][0] + tastes[places]
        system = build_system(blocks, those.prices, those.spending, those.traits, fitted.typical)
        if fitted.spec.endogeneity == "instruments":
            loadings = fitted.loadings(draw, cluster)
            level += rng.standard_normal((places.size, len(loadings))) @ loadings
        else:
            level += fitted.control_effects(draw, cluster, those.rows)
            if fitted.spec.index_weights == "fixed":
                system = system.holding_index(those.shares)
        shares[places], utility[places] = system.with_tastes(level).solve()
    return np.column_stack([shares, utility])


def replicate(
    rng: np.random.Generator, fitted: Fitted, draw: int, chosen: Households, own_cluster: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The shares and y of these households with new tastes."""

    def some(rows: np.ndarray) -> np.ndarray:
        return with_new_tastes(rng, fitted, draw, chosen.take(rows), own_cluster)

    found = draw_buyers(some, chosen.rows.size, fitted.spec.necessities)
    return found[:, :-1], found[:, -1]


def predictive_p_values(
    idata: Sampled,
    *,
    household: Any = "reference",
    own_cluster: bool = False,
    draws: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """How often a replicated household exceeds the observed one (Gelman, Meng and Stern 1996).

    Each draw replicates the household with new tastes. Values below 0.05 or above 0.95 point to
    a discrepancy. Ties count half, so that a zero share is not one by itself. With own
    slopes, both Slutsky matrices have the households' average ``A`` and ``B``.

    Parameters
    ----------
    idata, draws, progressbar
        As for :func:`elasticities`.
    household : "reference", "all", label or list of labels
    own_cluster : bool
        Draw the tastes from the household's own cluster, and not from the whole mixture.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        The p-values of the ``shares``; of each entry of ``A + B y + w w' - diag(w)`` against the
        observed one of the same draw (``slutsky``); and against its posterior mean
        (``slutsky_average``).
    """
    check_flag("own_cluster", own_cluster)
    fitted, rng = Fitted(idata, draws), np.random.default_rng(random_seed)
    chosen = fitted.select(household)
    if own_cluster and (chosen.rows < 0).any():
        raise ValueError("own_cluster=True needs a household of the survey: give household=.")
    if (missed := fitted.unstored(slice(None)).mean()) > _MOST_UNSTORED:
        warnings.warn(
            f"{missed:.0%} of households sit in clusters that were not stored, and the prior "
            "stands in for those. Fit again with more stored_clusters.",
            stacklevel=2,
        )

    def compute(draw: int) -> dict[str, np.ndarray]:
        blocks = fitted.blocks(draw)
        system = build_system(blocks, chosen.prices, chosen.spending, chosen.traits, fitted.typical)
        shares, utility = replicate(rng, fitted, draw, chosen, own_cluster)
        return {
            "gap": shares - chosen.shares,
            "replicated": slutsky_matrix(blocks, shares, utility),
            "observed": slutsky_matrix(blocks, chosen.shares, system.utility(chosen.shares)),
        }

    dims = {"gap": ("good",), "replicated": ("good", "price"), "observed": ("good", "price")}
    drawn = fitted.collect(compute, dims, ("household", chosen.labels), progressbar)
    sample = ("chain", "draw")
    gaps = {
        "shares": drawn["gap"],
        "slutsky": drawn["replicated"] - drawn["observed"],
        "slutsky_average": drawn["replicated"] - drawn["observed"].mean(sample),
    }
    return xr.Dataset(
        {name: ((gap > 0) + (gap == 0) / 2).mean(sample) for name, gap in gaps.items()}
    )
