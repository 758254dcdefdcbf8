"""Whether the prior drives a panel's slopes, spillovers or error variances."""

import numpy as np
from scipy import stats

from econzoo.functionals.findings import LEVEL, Finding, too_few_draws, unanswered
from econzoo.functionals.panel.equations import Equations, Values
from econzoo.functionals.panel.residuals import Residuals, cleared, flat, quasi_demeaned
from econzoo.functionals.panel.support import clearances, phi_bounds, stable_range

_MOST_SHIFT, _MOST_SHARE = 1.0, 0.5
# That of a normal cut at its mode. Below it, the likelihood peaks beyond the edge.
_LEAST_CLEARANCE = 1.3
_FEWEST_DRAWS, _ENOUGH_FOR_EDGES = 8, 100


def normal_priors(equations: Equations, drawn: Values) -> tuple[np.ndarray, np.ndarray]:
    """The prior mean and precision of every entry: zeros where it is not normal, or not stored."""
    stored = equations.settings.get("priors", {"sd": {}})
    means, precisions = [], []
    for name, draws in drawn.items():
        normal = name in stored["sd"] and draws.ndim > 2
        mean = stored["beta_mean"] if normal and name == "beta" else 0.0
        precision = np.array(stored["sd"][name]) ** -2.0 if normal else 0.0
        means.append(np.broadcast_to(mean, draws.shape[1:]).ravel())
        precisions.append(np.broadcast_to(precision, draws.shape[1:]).ravel())
    return np.concatenate(means), np.concatenate(precisions)


def _from_priors(equations: Equations, drawn: Values) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Each entry's variable, the prior's shift of it in sds, and its share of its precision."""
    names = [name for name, draws in drawn.items() for _ in range(draws[0].size)]
    draws = np.hstack([values.reshape(equations.count, -1) for values in drawn.values()])
    (means, precisions), covariance = normal_priors(equations, drawn), np.cov(draws.T, ddof=1)
    covariance = np.atleast_2d(covariance)
    variances = np.where(np.ptp(draws, axis=0) > 0, covariance.diagonal(), np.inf)
    shifts = np.abs(covariance @ (precisions * (draws.mean(axis=0) - means))) / np.sqrt(variances)
    return names, shifts, covariance.diagonal() ** 2 * precisions / variances


def _error_share(equations: Equations) -> float:
    """The prior's largest share of the sum of squares, or of the rows, behind a variance."""
    if "error_cov" not in equations.result.posterior:
        return 0.0
    stored, (units, periods, _) = equations.settings["priors"], equations.seen.shape
    rows = units * (periods - (equations.effects != "pooled")) + stored["error_df"]
    variances = equations.read("error_cov")["error_cov"].mean(axis=0).diagonal()
    return max((stored["error_scale"] / (rows * variances)).max(), stored["error_df"] / rows)


def _least_squares(residuals: Residuals, response: int) -> tuple[np.ndarray, np.ndarray]:
    """The change in the slopes that the data alone ask for, and their sds, given all else."""
    equations, errors = residuals.equations, residuals.errors[..., response]
    columns = residuals.columns[..., equations.rows["beta"].start :]
    every = np.dstack([errors, equations.without_periods(residuals.unspill(columns, response))])
    if equations.effects == "random" and not equations.lags:
        every = quasi_demeaned(every, errors)
    else:
        every = residuals.without_units(every)
    errors, columns = every[..., 0].ravel(), flat(cleared(every[..., 1:], columns))
    lengths = np.where(columns.any(axis=0), np.linalg.norm(columns, axis=0), np.nan)
    inverse = np.linalg.pinv(np.nan_to_num(columns / lengths)) / lengths[:, None]
    return inverse @ errors, np.linalg.norm(inverse, axis=1) * np.sqrt((errors**2).mean())


def _from_data(residuals: Residuals, drawn: Values) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The same for the slopes of a result without its priors, against least squares."""
    equations, count = residuals.equations, residuals.equations.count
    if "beta" not in drawn:
        return [], np.empty(0), np.empty(0)
    slopes = equations.coefficients(drawn, (count,))[:, equations.rows["beta"].start :]
    changes, sds = np.dstack([_least_squares(residuals, q) for q in range(equations.size)])
    used = np.isfinite(sds) & (np.ptp(slopes, axis=0) > 0)
    # Least squares may have fewer periods than the fit or other values in the gaps, and the draws
    # may be few, so only what is beyond chance counts.
    level = LEVEL / max(used.sum(), 1)
    chance = stats.norm.isf(level / 2) * (
        1.0 if equations.lags or equations.latent else count**-0.5
    )
    lowest = stats.chi2.ppf(level, count - 1) / (count - 1)
    lowest *= 1 - equations.skipped / max(equations.periods + equations.skipped - 1, 1)
    shares = 1 - slopes.var(axis=0, ddof=1)[used] / sds[used] ** 2 / lowest
    return ["beta"] * used.sum(), np.abs(changes[used]) / sds[used] - chance, shares


def _edge(equations: Equations, drawn: Values) -> Finding | None:
    """A failure if the draws press on bounds that the user set, or on the edge of stability."""
    found = clearances(equations, drawn) if equations.count >= _ENOUGH_FOR_EDGES else {}
    advice = {
        "gamma": "The lags press on the edge of stability, to which fixed effects confine them: "
        'difference the responses, or pass effects="random".'
    }
    narrowed = not np.allclose(phi_bounds(equations), stable_range(equations), atol=0.01)
    if narrowed and equations.settings["spatial"] == "diagonal":
        advice["phi"] = (
            "phi presses on a bound of its prior: leave out PanelPriors(phi_bounds=...), which "
            'priors="paper" sets too.'
        )
    for name in advice:
        if found.get(name, np.inf) < _LEAST_CLEARANCE:
            return Finding(
                "prior", "distance from a bound, in sds", found[name], False, advice[name]
            )
    return None


def prior_check(equations: Equations, residuals: Residuals | None) -> Finding:
    """Fails if the prior moves a mean by an sd, gives half of a precision, or cuts off the peak."""
    if equations.count < _FEWEST_DRAWS:
        return too_few_draws("prior")
    drawn = equations.parameters(whole=False)
    if (edge := _edge(equations, drawn)) is not None:
        return edge
    names: list[str] = []
    shifts, shares = np.empty(0), np.empty(0)
    if "priors" in equations.settings:
        if drawn:
            names, shifts, shares = _from_priors(equations, drawn)
        names = [*names, "error_cov"]
        shifts, shares = np.r_[shifts, 0.0], np.r_[shares, _error_share(equations)]
    elif residuals is not None:
        names, shifts, shares = _from_data(residuals, drawn)
    if not names:
        return unanswered("prior", "This result does not hold its priors: sample the model again.")
    if shifts.max() > _MOST_SHIFT:
        measure, values, passed = "the prior's largest shift of a mean, in sds", shifts, False
    else:
        measure, values = "the prior's largest share of a precision", np.maximum(shares, 0.0)
        passed = bool(shares.max() <= _MOST_SHARE)
    name = names[values.argmax()]
    field = "error_df=..., error_scale" if name == "error_cov" else f"{name}_sd"
    advice = (
        f"The prior drives {name}: unless you mean it to, weaken it with "
        f"priors=PanelPriors({field}=...)."
    )
    return Finding("prior", measure, float(values.max()), passed, advice)
