"""The surveyed households again, with new tastes."""

import numpy as np

from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.households import Households
from econzoo.models.distributions.normal_mixture import BaseMeasure, draw_points
from econzoo.models.easi_demand.graph import UNIT
from econzoo.models.easi_demand.own_likelihood import draw_widths, scale_errors
from econzoo.models.easi_demand.solve import build_system


def _new_tastes(
    rng: np.random.Generator, fitted: Fitted, draw: int, chosen: Households, own_cluster: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each household's cost function, by number, and a fresh error for it."""
    frame, base = fitted.frame, BaseMeasure(*map(np.array, fitted.settings["base_measure"]))
    size = chosen.rows.size
    if fitted.settings["errors"] == "normal":
        errors = rng.multivariate_normal(base.mean, fitted["taste_cov"][draw], size)
        return np.zeros(size, int), errors @ frame.basis.T
    labels, components = fitted["cluster"][draw], fitted["components"][draw]
    picks = labels[chosen.rows]
    if fitted.spread is not None:
        picks = picks if own_cluster else rng.choice(labels, size)
        errors = draw_points(rng, picks, components, base) - components[picks, 0]
        errors *= draw_widths(rng, fitted.spread.odd_share, fitted.spread.odd_scale, size)[:, None]
        given = (chosen.prices, chosen.spending, chosen.traits)
        scales = np.exp(fitted.spread.logs(fitted["spread"][draw] / UNIT, *given))[
            picks, np.arange(size)
        ]
        return picks, scale_errors(errors @ frame.basis.T, scales, fitted.spread.shares)
    if not own_cluster:
        seats = rng.random(size) * (labels.size + fitted["concentration"][draw])
        picks = np.append(labels, len(components))[np.minimum(seats, labels.size).astype(int)]
    errors = draw_points(rng, picks, components, base)
    errors -= components[labels[labels < len(components)], 0].mean(axis=0)
    return np.zeros(size, int), errors @ frame.basis.T


def replicate(
    rng: np.random.Generator, fitted: Fitted, draw: int, chosen: Households, own_cluster: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The shares and y of these households with new tastes."""
    picks, tastes = _new_tastes(rng, fitted, draw, chosen, own_cluster)
    tastes += fitted.market_effects(draw, chosen.markets)
    papers = fitted.frame.has("controls") and fitted.settings.get("endogeneity") != "likelihood"
    shares, utility = np.empty(tastes.shape), np.empty(len(tastes))
    for cluster in np.unique(picks).tolist():
        places, blocks = np.flatnonzero(picks == cluster), fitted.own_blocks(draw, cluster)
        those, level = chosen.take(places), blocks["b"][0] + tastes[places]
        system = build_system(blocks, those.prices, those.spending, those.traits)
        if papers:
            loadings = fitted.loadings(draw, cluster)
            level += rng.standard_normal((places.size, len(loadings))) @ loadings
        else:
            level += fitted.control_effects(draw, cluster, those.rows)
            if fitted.settings.get("index_weights") == "fixed":
                system = system.holding_index(those.shares)
        shares[places], utility[places] = system._replace(level=system.level + level).solve()
    return shares, utility
