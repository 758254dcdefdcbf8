"""The spatial panel's joint-distribution trials, planted errors and sampler paths."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from econzoo import data, models
from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.custom_steps.panel.chain import PanelChain
from econzoo.equations.panel.initial import gap_root
from support import panel as support
from support.joint import Trial
from support.references import Path, by_plain_nuts, by_pm_sample

UNITS, PERIODS, SIZE = 6, 3, 2
PRIORS = models.PanelPriors(
    beta_sd=1.0,
    phi_sd=0.4,
    gamma_sd=0.3,
    effect_slope_sd=0.3,
    theta_sd=0.7,
    eta_sd=0.2,
    error_df=6,
    error_scale=[3.0, 1.0],
    effect_df=6,
    effect_scale=[[1.0, 0.5], [0.5, 2.0]],
)
GAPS = [(0, 2, "y1"), (0, 3, "y1"), (4, 1, "y2")]
# One Jacobian too many, the faintest planted error, then scores about 8 where the limit is 5.
REPLICATIONS = 1200
WEIGHTED = {"survey_weights": "w", "period_weights": True}
CASES = {
    "default": {
        "effects": "fixed",
        "time_effects": True,
        "durbin": True,
        "gaps": GAPS,
        "level": True,
    },
    "common factors": {
        "effects": "fixed",
        "spatial_error": True,
        "time_effects": True,
        "factor": True,
    }
    | WEIGHTED,
    "pooled": {"effects": "pooled", "spatial": "full", "lags": 1, "level": True},
    "everything": {"spatial": "full", "spatial_error": True, "lags": 1}
    | {"gaps": [*GAPS, (2, 0, "y2"), (1, 0, "y1")]},
    "two-way Durbin": {"durbin": True, "time_effects": True, "space_time": True, "lags": 1}
    | {"spatial_error": True, "absent": [(1, 2), (3, 0)], "level": True}
    | WEIGHTED,
    # With few parameters, since effects and lags would absorb a badly drawn row.
    "absent rows": {"effects": "pooled", "durbin": True, "absent": [(1, 2), (3, 0), (5, 1)]},
}


def _normal(rng, root, shape):
    factor = np.linalg.cholesky((root.T @ root).toarray())
    return np.linalg.solve(factor.T, rng.normal(size=shape))


def _prior_draw(rng, panel):
    priors = panel.priors
    lower, upper = priors.phi_bounds
    values = {"beta": rng.normal(0, priors.sds["beta"])}
    if panel.spatial:
        values["phi"] = rng.uniform(lower, upper, SIZE)
    if panel.durbin:
        values["theta"] = rng.normal(0, priors.sds["theta"])
    if panel.space_time:
        values["eta"] = rng.normal(0, priors.sds["eta"])[None]
    if panel.spatial_effects:
        values["effect_psi"] = rng.uniform(lower, upper, SIZE)
        values["effect_slope_far"] = rng.normal(0, priors.sds["effect_slope_far"])
    if len(panel.absent.cells):
        values["x_missing"] = _normal(rng, panel.absent.root(panel.weights), panel.absent.shape)
    while panel.full:
        values["phi"] = rng.normal(0, priors.sds["phi"])
        if np.abs(2 * np.linalg.eigvals(values["phi"]) - upper - lower).max() < upper - lower:
            break
    if panel.spatial_error:
        values["psi"] = rng.uniform(lower, upper, SIZE)
    if panel.lags:
        values["gamma"] = rng.normal(0, priors.sds["gamma"])[None]
    if panel.has_controls:
        values["effect_slope"] = rng.normal(0, priors.sds["effect_slope"])
    for k, name in enumerate(["error_cov", "effect_cov"][: 1 + (panel.effects == "random")]):
        values[name] = stats.invwishart.rvs(priors.degrees[k], priors.scales[k], random_state=rng)
    return values


def _stable_draw(rng, panel):
    """The level is cut to the values at which the likelihood's spillovers are stable too."""
    while True:
        values = _prior_draw(rng, panel)
        if (level := panel.robust) is None:
            return values
        values["robust_weight"] = weight = rng.chisquare(level.degrees) / level.degrees
        values["robust_error"] = rng.normal(0, weight**-0.5, level.shift.shape)
        phi, psi, _ = support.matrices(support.in_likelihood(values, panel), SIZE)
        roots = np.linalg.eigvals([phi, psi])
        if np.abs(2 * roots - 1 - panel.lower).max() < 1 - panel.lower:
            return values


def _simulate(rng, panel, values):
    """Adds the effects and gaps to ``values``; returns the responses."""
    priors = panel.priors
    responses = panel.responses.copy()
    if (early := panel.gaps[:, 1] < panel.lags).any():
        away = _normal(rng, gap_root(panel)[:, early], early.sum())
        responses[*panel.gaps[early].T] = priors.gap_mean[early] + away
    if panel.effects != "pooled":
        root = np.linalg.cholesky(values.get("effect_cov", np.eye(SIZE)))
        values["effect"] = (
            rng.normal(size=(UNITS, SIZE)) @ root.T / panel.unit_weights[:, None] ** 0.5
        )
    if panel.factors is not None:
        values["loading"] = rng.normal(size=(UNITS, 1, SIZE))
    if panel.has_controls:
        values["effect"] += panel.controls(responses) @ support.slopes_of_controls(values, SIZE)
    if panel.groups:
        shocks = rng.normal(size=(PERIODS, SIZE))
        values["time_effect"] = shocks - panel.projection.between(shocks) * (
            panel.effects == "fixed"
        )
    initial, effect = responses[:, : panel.lags], values.get("effect", 0.0)
    given, regressors = support.in_likelihood(values, panel), support.regressors_of(values, panel)
    mean, loading = support.reduced_form(
        given, panel.weights.toarray(), initial, regressors, effect
    )
    errors = rng.normal(size=(UNITS * PERIODS, SIZE)) @ np.linalg.cholesky(values["error_cov"]).T
    errors /= np.sqrt(support.row_weights(panel))[:, None]
    responses[:, panel.lags :] = support.unstack(mean + loading @ errors.ravel(), UNITS, SIZE)
    if len(panel.gaps):
        values["y_missing"] = responses[*panel.gaps.T]
    return responses


def _statistics(values, panel, responses):
    responses = responses.copy()
    responses[*panel.gaps.T] = values.get("y_missing", 0.0)
    initial, y = responses[:, : panel.lags], support.stack(responses[:, panel.lags :])
    mean, loading = support.reduced_form(
        support.in_likelihood(values, panel),
        panel.weights.toarray(),
        initial,
        support.regressors_of(values, panel),
        values.get("effect", 0.0),
    )
    errors = np.linalg.solve(loading, y - mean).reshape(-1, SIZE)
    errors *= np.sqrt(support.row_weights(panel))[:, None]
    white = np.linalg.solve(np.linalg.cholesky(values["error_cov"]), errors.T)
    parts = [(white @ white.T / len(errors)).ravel()]
    if panel.groups:  # the periods' mean errors are what the draw of their effects decides
        parts.append((white.reshape(SIZE, PERIODS, UNITS).mean(axis=2) * 2).ravel())
    units, periods, _ = panel.gaps[panel.gaps[:, 1] >= panel.lags].T
    if len(units):  # so few rows would be lost in the mean over all
        filled = white.reshape(SIZE, PERIODS, UNITS)[:, periods - panel.lags, units]
        parts.append([np.log(np.mean(filled**2))])
    # Fixed and period effects have no prior: only what is free of them has a joint distribution.
    skipped = ["time_effect", "loading"] + ["effect"] * (panel.effects == "fixed")
    skipped += ["y_missing"] * (panel.effects == "fixed" or bool(panel.groups))
    parts += [np.ravel(values[name]) for name in sorted(values) if name not in skipped]
    bounded = np.tanh(np.concatenate(parts))
    return np.r_[bounded, bounded**2]


def _build(sim, formula, gaps=(), absent=(), **options):
    table = support.without_rows(support.with_gaps(sim, *gaps), *absent)
    table = table.assign(w=2.0 ** (table["unit"] % 3))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rows are absent")
        return support.build(sim, formula, table, **options)


def _with_responses(panel, responses):
    """The same model of other data. The controls' centre is part of the prior, so it stays."""
    other = replace(panel, y=responses[:, panel.lags :][panel.seen])
    vars(other)["control_centre"] = panel.control_centre
    return other


def _trial(plant=lambda chain: None, level=False, period_weights=False, factor=False, **options):
    gamma = 0.3 if options.get("lags") else None
    sim = data.simulate_panel(UNITS, PERIODS, SIZE, gamma=gamma, random_seed=1)
    panel = find_plan(_build(sim, "y1 + y2 ~ x1", priors=PRIORS, **options)).problem
    panel = support.by_hand(panel, level, period_weights, factor)

    def simulate(rng):
        values = _stable_draw(rng, panel)
        return values, _simulate(rng, panel, values)

    def update(rng, values, responses):
        chain = PanelChain(_with_responses(panel, responses))
        plant(chain)
        chain.load(values)
        for _ in range(1 + bool(panel.missing)):
            drawn = {name: value[-1] for name, value in chain.advance(rng, 2, 2)[0].items()}
        return drawn

    def statistics(values, responses):
        return _statistics(values, panel, responses)

    return Trial(simulate, update, statistics, REPLICATIONS, seed=1)


def _one_jacobian_too_many(chain):
    chain.spectrum = chain.spectrum._replace(copies=float(PERIODS))


def _forget_the_students_tails(chain):
    chain.level = chain.level._replace(degrees=1e3)


def _halve_the_precision_of_gaps(chain):
    terms = chain.gap_terms

    def halved():
        errors, slopes, weighted = terms()
        return errors, slopes, weighted / 2

    chain.gap_terms = halved


JOINT = {name: partial(_trial, **options) for name, options in CASES.items()}
PLANTED = {
    "one Jacobian too many": partial(_trial, _one_jacobian_too_many, effects="fixed"),
    "a normal level": partial(_trial, _forget_the_students_tails, effects="pooled", level=True),
    "absent rows drawn too widely": partial(
        _trial, _halve_the_precision_of_gaps, **CASES["absent rows"]
    ),
}

TWO = data.simulate_panel(9, 4, 2, error_cov=[[1, 0.4], [0.4, 1]], random_seed=1)
ONE = data.simulate_panel(16, 5, 1, error_cov=1, gamma=0.2, time_effect_sd=1, random_seed=1)
TWO_WAY = {"durbin": ["x1"], "time_effects": True, "absent": [(3, 2)]}


def _every_variable(posterior):
    return dict(posterior.data_vars)


def _path(sim, paper_of=None, **options):
    def build(sampler):
        return _build(sim, sim.formula, sampler=sampler, **options)

    if paper_of:
        return Path(build, _every_variable, 1000, 200, "paper", by_pm_sample, paper_of)
    return Path(build, _every_variable, 1000, 100, reference=partial(by_plain_nuts, draws=2500))


DEFAULT = {"effects": None, "time_effects": None, "robust": None}
# A slope that the prior pins down, and bounds on which phi presses.
TIGHT = models.PanelPriors(beta_mean={"x1": -0.3}, beta_sd={"x1": 0.03}, phi_bounds=(0.3, 0.9))
PATHS = {
    "default, weighted, tight priors": _path(ONE, survey_weights="w", priors=TIGHT, **DEFAULT),
    "random": _path(TWO),
    "the paper's scheme": _path(TWO, paper_of="random"),
    "random, dynamic two-way Durbin": _path(ONE, lags=1, space_time=True, **TWO_WAY),
    "fixed, two-way Durbin": _path(ONE, effects="fixed", **TWO_WAY),
    "fixed, one lag": _path(ONE, effects="fixed", lags=1),
    "pooled, full, spatial errors, gaps": _path(
        TWO, effects="pooled", spatial="full", spatial_error=True, gaps=GAPS
    ),
}
