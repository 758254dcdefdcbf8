"""Which units share period effects, and the eigenvalues of W that those effects take away."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse

from econzoo.custom_steps.panel.problem import Group
from econzoo.data.labels import first_few
from econzoo.data.layout import Layout
from econzoo.numerics.log_determinant import SpectralRule


def _dead_ends(weights: sparse.csr_array) -> np.ndarray:
    """Units that are neighbours and have none. With them, W has no constant eigenvector."""
    return (weights.sum(axis=1) == 0) & (weights.sum(axis=0) > 0)


def period_groups(weights: sparse.csr_array | None, layout: Layout) -> tuple[Group, ...]:
    """The linked units, and apart from them the islands.

    A shock to all is multiplied among linked units alone. Were the effects shared, an island that
    follows the common trend would pass for proof that nothing spills over.
    """
    if weights is None:
        return (Group("time_effect", np.arange(len(layout.units)), 0.0),)
    if (ends := _dead_ends(weights)).any():
        raise ValueError(
            f"Units {first_few(layout.units[ends])} are others' neighbours but have none of their "
            "own, so period effects cannot be taken out. Give them neighbours, or none at all."
        )
    linked = weights.sum(axis=1) > 0
    groups = [Group("time_effect", np.flatnonzero(linked), 1.0)]
    if not linked.all():
        groups.append(Group("island_time_effect", np.flatnonzero(~linked), 0.0))
    if (~linked).sum() == 1:
        warnings.warn(
            f"Islands have period effects of their own, and {first_few(layout.units[~linked])} is "
            "the only one, so it adds nothing to the estimates. Give it a neighbour to use it.",
            UserWarning,
            stacklevel=4,
        )
    return tuple(groups)


def lost_to_dummies(weights: sparse.csr_array | None, layout: Layout) -> dict[float, float]:
    """How much of each eigenvalue goes with dummies that all units share.

    The score for phi is biased by 1'W(I - phi W)^-1 1 / N, which is the linked units' share of
    what one unit eigenvalue adds.
    """
    if weights is None:
        return {0.0: 1.0}
    linked = weights.sum(axis=1) > 0
    if not linked.all():
        warnings.warn(
            f"Period dummies are shared by units with neighbours and by "
            f"{first_few(layout.units[~linked])}, without. A common trend then biases phi towards "
            "zero. Give those units neighbours, or pass time_effects=True in place of the dummies.",
            UserWarning,
            stacklevel=4,
        )
    if _dead_ends(weights).any():
        return {}
    return {1.0: float(linked.mean()), 0.0: float(1 - linked.mean())}


def remove_eigenvalues(
    rule: SpectralRule, lost: dict[float, float]
) -> tuple[SpectralRule, np.ndarray]:
    """The rule, with a node at 0 if that is needed, and its counts without ``lost``."""
    if lost.get(0.0) and not (rule.nodes == 0).any():
        rule = replace(rule, nodes=np.r_[rule.nodes, 0.0], counts=np.r_[rule.counts, 0.0])
    counts = rule.counts.copy()
    counts[np.abs(rule.nodes).argmin()] -= lost.get(0.0, 0.0)
    # A negative count near 1 would put a pole at phi = 1, so the nearest nodes give what they have.
    order = np.argsort(np.abs(rule.nodes - 1))
    taken = np.minimum(np.cumsum(rule.counts[order]), lost.get(1.0, 0.0))
    counts[order] -= np.diff(taken, prepend=0.0)
    return rule, counts
