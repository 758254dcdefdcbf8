"""The columns that a panel derives from its regressors: spatial lags, and the units' summaries."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from econzoo.data.collinearity import rounding_of
from econzoo.data.labels import first_few
from econzoo.equations.panel.multiplier import Multiplier
from econzoo.equations.panel.spec import ROUNDING, Panel
from econzoo.models.panel.checks import beyond_rounding

_UNITS_EACH = 30  # for each summary; every one adds a little of the bias of fixed effects
Durbin = bool | str | Sequence[str]


def durbin_terms(
    durbin: Durbin, regressors: np.ndarray, terms: tuple[str, ...], weights: Any
) -> tuple[int, ...]:
    """The positions of the terms named, or of all that differ from their own spatial lag."""
    if not durbin:
        return ()
    linked = weights.sum(axis=1) > 0
    apart = Multiplier(weights).spatial_lag(regressors) - regressors
    usable = beyond_rounding(apart[linked], regressors[linked])
    if durbin is True:
        if not usable.any():
            raise ValueError("durbin=True needs a regressor that differs between neighbours.")
        return tuple(np.flatnonzero(usable).tolist())
    chosen: set[int] = set()
    for name in durbin:
        # A categorical term has a column for each level, as in C(region)[T.2].
        wanted, labels = _bare(name), [_bare(term) for term in terms]
        found = [k for k, label in enumerate(labels) if wanted in (label, _without_levels(label))]
        if not found:
            raise ValueError(f"durbin names {name!r}, but the terms are {first_few(terms, 10)}.")
        if not usable[found].all():
            raise ValueError(
                f"{name!r} is the same among neighbours, so it has no spatial lag of its own. "
                "Remove it from durbin."
            )
        chosen.update(found)
    return tuple(sorted(chosen))


def _bare(term: str) -> str:
    return re.sub(r"[\s`]", "", term)


def _without_levels(term: str) -> str:
    return re.sub(r"\[[^\]]*\](?=:|$)", "", term)


def with_unit_summaries(panel: Panel, paths: bool) -> Panel:
    """The panel with the (unit, summary) values on which dynamic random effects depend.

    These are the regressors' means. With ``paths``, and units enough, their first values and trends
    follow: given the initial responses, an effect goes with those of a persistent regressor
    (Rabe-Hesketh and Skrondal 2013). Then come W and W^2 times all three, since the neighbours'
    regressors are in those responses too, and without them phi is biased however many the units.
    Each must add to the regressors and the earlier summaries.
    """
    regressors, terms = panel.exogenous(), panel.exogenous_terms
    units, periods, count = regressors.shape
    steps = np.arange(periods) - (periods - 1) / 2
    kinds = {"mean": regressors.mean(axis=1), "first": regressors[:, 0]}
    kinds["trend"] = steps / (steps @ steps) @ regressors
    for power in ("", "W ") if panel.spatial else ():
        for kind in ("mean", "first", "trend"):
            kinds[f"W {power}{kind}"] = panel.spatial_lag(kinds[power + kind])
    wanted = list(kinds)[: max(1, paths * units // (_UNITS_EACH * max(count, 1)))]
    found = np.hstack([kinds[kind] for kind in wanted])
    labels = [f"{kind}({term})" for kind in wanted for term in terms]

    lengths = np.tile(np.linalg.norm(regressors, axis=(0, 1)), 1 + len(wanted))
    errors = np.tile(rounding_of(regressors.reshape(units * periods, count)), 1 + len(wanted))
    rest = np.dstack([regressors, np.repeat(found[:, None], periods, axis=1)]) / lengths
    rest -= rest.mean(axis=0 if panel.time_effects else (0, 1))
    root, errors = np.linalg.qr(rest.reshape(units * periods, -1), mode="r"), errors / lengths
    known = list(range(count))
    for k in range(count, len(lengths)):
        loadings = np.linalg.lstsq(root[:, known], root[:, k], rcond=ROUNDING / 100)[0]
        rounding = ROUNDING + np.hypot(errors[k], np.linalg.norm(loadings * errors[known]))
        if np.linalg.norm(root[:, k] - root[:, known] @ loadings) > rounding:
            known.append(k)
    kept = [k - count for k in known[count:]]
    return replace(panel, regressor_means=found[:, kept], mean_terms=tuple(labels[k] for k in kept))
