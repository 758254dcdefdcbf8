"""The checks of a frontier, for ``diagnostics.check``."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import xarray as xr
from scipy import stats

from econzoo.data.stored import Sampled
from econzoo.equations.frontier.errors import BETTER_IN_LOGS, error_in_logs
from econzoo.functionals import prior
from econzoo.functionals.diagnostics.draws import parameter_draws
from econzoo.functionals.findings import Finding, attempt, too_few_draws
from econzoo.functionals.frontier import predictive
from econzoo.functionals.frontier.efficiencies import measured, time_mean
from econzoo.functionals.frontier.fit import Fit

_FEWEST_DRAWS, _MOST_DRAWS, _MOST_VALUES = 100, 2000, 10_000_000
# Two points of a published score matter, however wide its interval is.
_SCORE_UNIT = 0.02
_LEAST_RANK_CORRELATION, _LEAST_AGREEMENT, _PLAUSIBLE = 0.5, 0.7, 0.05


def _published(fit: Fit) -> np.ndarray:
    """What `scores` publishes: in each draw, the mean total efficiency of each observed unit."""
    by_unit = time_mean(fit.where_observed(measured(fit, "total", progressbar=True)))
    return by_unit.to_numpy().reshape(fit.result.count, -1)[:, np.unique(fit.spec.unit)]


def _prior(fit: Fit, published: Callable[[], np.ndarray]) -> Finding:
    """The priors' hold on the coefficients, on the mean inefficiencies and on the mean score."""
    spec, beta = fit.spec, fit.flat("beta")
    given, limits = spec.priors, spec.priors.constraints
    combined = beta @ limits.matrix.T
    rooms = np.c_[combined - limits.lower, limits.upper - combined]
    priors = [
        prior.normal(
            (beta - given.beta_mean) @ given.beta_root.T,
            "say so, or raise beta_sd in FrontierPriors and see whether it moves",
        ),
        prior.bound(
            rooms[:, np.isfinite(rooms[0])], "say that a constraint binds, or fit without it too"
        ),
    ]
    quantities = prior.coefficients(spec.terms, beta, spec.x.mean(axis=0))
    cure = (
        "publish scores against a benchmark=, or state the {} that suits the industry in "
        "FrontierPriors, and publish under another too"
    ).format
    mean = fit.flat("mean_inefficiency")
    priors.append(prior.inverse_gamma(mean, given.shape, given.scale, cure("median_efficiency=")))
    if not spec.persistent:  # beside lasting waste it may be too small to matter
        quantities["mean_inefficiency"] = np.log(mean)
    elif given.persistent_shape is None:
        lasting, scale = fit.flat("mean_persistent"), given.persistent_scale
        priors.append(prior.inverse_gamma(lasting, given.shape, scale, cure("median_persistent=")))
    else:
        # A gamma's draws come near zero, where their logs differ and the scores do not.
        gammas = [("mean_persistent", given.persistent_shape, given.persistent_scale)]
        gammas += [("sigma_effect", given.effect_shape, given.effect_scale)] * spec.has_effects
        for name, shape, scale in gammas:
            draws = fit.flat(name)[:, None]
            logs, gradient = np.log(draws * spec.log_base + _SCORE_UNIT), shape - draws / scale
            priors.append(prior.Prior(logs, gradient, cure("median_persistent=")))
    quantities["the mean score"] = published().mean(axis=1)
    return prior.check_prior(priors, quantities, {"the mean score": _SCORE_UNIT})


def _undecided(fit: Fit, scores: np.ndarray) -> Finding | None:
    """A failure if the effects may well be waste, and the ranks would then be others."""
    spec, seen = fit.spec, np.unique(fit.spec.unit)
    waste, effect = (fit.flat(name)[:, seen] for name in ("persistent_inefficiency", "effect"))
    strict = scores * np.exp(-spec.sign * spec.log_base * effect)
    agreement = stats.spearmanr(scores.mean(axis=0), strict.mean(axis=0)).statistic
    if agreement >= _LEAST_AGREEMENT or (waste.var(1) > effect.var(1)).mean() < _PLAUSIBLE:
        return None
    advice = (
        "The data cannot tell whether lasting gaps are waste or effects, and the ranks hinge on "
        "it: rank by measure='persistent', or count them all as waste with effects='none'."
    )
    return Finding(
        "signal", "correlation of ranks with and without effects", agreement, False, advice
    )


def _signal(fit: Fit, published: Callable[[], np.ndarray]) -> Finding:
    """The truth is like one more draw, so two draws' ranks correlate as the square of this."""
    if len(scores := published()) < 2:
        return too_few_draws("signal")
    if fit.spec.persistent and fit.spec.has_effects and (failure := _undecided(fit, scores)):
        return failure
    ranks = stats.zscore(stats.rankdata(scores, axis=1), axis=1)
    correlation = np.sqrt((ranks * np.roll(ranks, len(ranks) // 2, axis=0)).mean().clip(0))
    cure = "add periods (time=), or terms that explain the noise"
    if fit.spec.varies and not fit.spec.persistent:
        cure = "count lasting waste with persistent=True, or add terms that explain the noise"
    elif fit.spec.panel and fit.spec.has_effects:
        cure = "count every lasting gap as waste with effects='none', if you believe that"
    elif fit.spec.panel:
        cure = "add terms to the formula that explain the noise"
    advice = f"The data can hardly order the units: publish no ranks, or {cure}."
    measure, passed = "correlation of ranks with the truth", correlation >= _LEAST_RANK_CORRELATION
    return Finding("signal", measure, correlation, bool(passed), advice)


def _logarithm(fit: Fit) -> list[Finding]:
    """Only for a response that could be a level."""
    if np.isnan(ratio := error_in_logs(fit.spec)):
        return []
    response, measure = fit.spec.response, "squared error of its log over the response's"
    advice = f"Scores need a response in logs, and this looks like a level: write log({response})."
    return [Finding("logarithm", measure, ratio, ratio >= BETTER_IN_LOGS, advice)]


def checks(idata: Sampled, rng: np.random.Generator) -> list[Finding]:
    """Those that apply to this fit's options."""
    result = Fit(idata, None).result
    cells = len(result.spec.units) * len(result.spec.periods)
    wanted = np.clip(_MOST_VALUES // cells, _FEWEST_DRAWS, _MOST_DRAWS)
    fit = Fit(idata, int(np.ceil(wanted / result.posterior.sizes["chain"])))
    drawn = predictive.Replicates(fit, rng)
    repeated = drawn.units.sizes.max() > 1
    applies = {
        predictive.skew: True,
        predictive.lasting: fit.spec.varies and repeated and not fit.spec.persistent,
        predictive.inputs: bool(drawn.unit_means),
        predictive.outliers: True,
        predictive.shocks: fit.spec.spatial or drawn.periods.sizes.size > 1,
        predictive.noise: drawn.long or bool(drawn.sizes),
    }
    tests = [test(drawn) for test, wanted in applies.items() if wanted]
    published = cache(partial(_published, fit))
    return [
        attempt("prior", _prior, fit, published),
        *_logarithm(fit),
        *tests,
        attempt("signal", _signal, fit, published),
    ]


def reported(idata: Sampled) -> xr.Dataset:
    """The parameters, and the mean of own efficiency."""
    fit, found = Fit(idata, None), parameter_draws(idata)
    if not all(name in fit.result for name in fit.parts.values()):
        return found
    # A draw at a time, since the inefficiencies may fill the memory already.
    means = [np.exp(-fit.spec.log_base * errors.own()).mean() for errors in fit.errors]
    shape = found.sizes["chain"], found.sizes["draw"]
    return found.assign(mean_efficiency=(("chain", "draw"), np.reshape(means, shape)))
