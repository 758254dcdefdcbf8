"""The checks of a frontier, for ``diagnostics.check``."""

import numpy as np
import xarray as xr
from scipy import stats

from econzoo.data.stored import Sampled
from econzoo.functionals.diagnostics.table import parameters
from econzoo.functionals.findings import Finding, too_few_draws, unanswered
from econzoo.functionals.frontier import predictive, priors
from econzoo.functionals.frontier.errors import Errors
from econzoo.functionals.frontier.fit import Fit, score
from econzoo.models.frontier.pitfalls import BETTER_IN_LOGS, error_in_logs

_FEWEST_DRAWS, _MOST_DRAWS, _MOST_VALUES = 100, 2000, 10_000_000
_MOST_SHIFT, _MOST_PRIOR_SHARE = 0.02, 0.5
_LEAST_RANK_CORRELATION = 0.5


def _lacks(fit: Fit, *names: str) -> list[str]:
    """Those of these latent values that the model has, and that var_names= left out."""
    absent = {
        "persistent_inefficiency": not fit.persistent,
        "shock": not fit.settings.get("shocks"),
    }
    return [name for name in names if not absent.get(name) and name not in fit.result]


def _not_kept(check: str, names: list[str]) -> Finding:
    return unanswered(check, f"This needs draws of {' and '.join(names)}: add to var_names=.")


def _prior(errors: Errors, scores: np.ndarray) -> Finding:
    if lacking := _lacks(errors.fit, "shock"):
        return _not_kept("prior", lacking)
    if errors.count < _FEWEST_DRAWS:
        return too_few_draws("prior")
    shares = priors.prior_shares(errors)
    if shares.max() > _MOST_PRIOR_SHARE:
        name = str(shares.idxmax())
        cure = "raise beta_sd" if name.startswith("beta") else "lower inefficiency_shape"
        advice = (
            f"{name} owes more to its prior or a constraint than to the data: say so, or {cure} "
            "in FrontierPriors and see whether it moves."
        )
        return Finding("prior", "prior's share of precision", min(shares.max(), 1), False, advice)
    shift = priors.shift_under_gloomier_prior(errors, scores.mean(axis=1))
    advice = (
        "The level of the scores rests on the prior: state the one that suits the industry in "
        "FrontierPriors(median_efficiency=, inefficiency_shape=), and publish under another too."
    )
    measure = "change in the mean score under a gloomier prior"
    return Finding("prior", measure, shift, abs(shift) <= _MOST_SHIFT, advice)


def _signal(fit: Fit, scores: np.ndarray) -> Finding:
    """The truth is like one more draw, so two draws' ranks correlate as the square of this."""
    if len(scores) < 2:
        return too_few_draws("signal")
    ranks = stats.zscore(stats.rankdata(scores, axis=1), axis=1)
    correlation = np.sqrt((ranks * np.roll(ranks, len(ranks) // 2, axis=0)).mean().clip(0))
    cure = "add periods (time=), or terms that explain the noise"
    if fit.varies and not fit.persistent:
        cure = "count lasting waste with persistent=True, or add terms that explain the noise"
    elif fit.panel and fit.settings["effects"] != "none":
        cure = "count every lasting gap as waste with effects='none', if you believe that"
    elif fit.panel:
        cure = "add terms to the formula that explain the noise"
    advice = f"The data can hardly order the units: publish no ranks, or {cure}."
    measure, passed = "correlation of ranks with the truth", correlation >= _LEAST_RANK_CORRELATION
    return Finding("signal", measure, correlation, bool(passed), advice)


def _of_the_scores(errors: Errors) -> list[Finding]:
    """The checks of what `scores` publishes: each unit's mean total efficiency."""
    fit = errors.fit
    if lacking := _lacks(fit, "inefficiency", "persistent_inefficiency"):
        return [_not_kept(check, lacking) for check in ("prior", "signal")]
    by_unit = fit.over_own_periods(score(fit.spilt(fit.own(), progressbar=True)))
    scores = by_unit.to_numpy().reshape(errors.count, -1)[:, np.unique(errors.unit)]
    return [_prior(errors, scores), _signal(fit, scores)]


def _logarithm(errors: Errors) -> list[Finding]:
    """Only for a response that could be a level."""
    response = errors.fit.settings["response"]
    ratio = error_in_logs(response, errors.x, errors.y)
    if np.isnan(ratio):
        return []
    advice = f"Scores need a response in logs, and this looks like a level: write log({response})."
    measure = "squared error of its log over the response's"
    return [Finding("logarithm", measure, ratio, ratio >= BETTER_IN_LOGS, advice)]


def checks(idata: Sampled, rng: np.random.Generator) -> list[Finding]:
    """Those that apply to this fit's options."""
    result = Fit(idata, None).result
    cells = result.constants.sizes["unit"] * result.constants.sizes.get("time", 1)
    wanted = np.clip(_MOST_VALUES // cells, _FEWEST_DRAWS, _MOST_DRAWS)
    fit = Fit(idata, int(np.ceil(wanted / result.posterior.sizes["chain"])))
    errors = Errors(fit)
    drawn = predictive.Replicates(errors, rng)
    patterns, repeated = drawn.patterns, drawn.patterns.units.sizes.max() > 1
    applies = {
        predictive.skew: True,
        predictive.lasting: fit.varies and repeated and not fit.persistent,
        predictive.shocks: fit.spatial or patterns.periods.sizes.size > 1,
        predictive.noise: patterns.long or bool(patterns.sizes),
    }
    tests = [test(drawn) for test, wanted in applies.items() if wanted]
    prior, signal = _of_the_scores(errors)
    return [prior, *_logarithm(errors), *tests, signal]


def reported(idata: Sampled) -> xr.Dataset:
    """The parameters, and the mean of own efficiency."""
    fit, found = Fit(idata, None), parameters(idata).drop_vars("shock", errors="ignore")
    if _lacks(fit, "inefficiency", "persistent_inefficiency"):
        return found
    # A draw at a time, since the inefficiencies may fill the memory already.
    errors = Errors(fit)
    means = [np.exp(-fit.log_base * errors.all_own(draw)).mean() for draw in range(errors.count)]
    shape = found.sizes["chain"], found.sizes["draw"]
    return found.assign(mean_efficiency=(("chain", "draw"), np.reshape(means, shape)))
