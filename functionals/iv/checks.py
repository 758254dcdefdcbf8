"""What can be wrong with an IV fit, for `diagnostics.check`."""

import warnings

import numpy as np
from scipy import sparse, stats

from econzoo.data.stored import Sampled
from econzoo.functionals.findings import Finding, smallest_p, tested, unanswered
from econzoo.functionals.iv.equations import NO_MAP, Equations, read_equations
from econzoo.functionals.iv.likelihood import Coefficients, Likelihood, read_likelihood
from econzoo.functionals.iv.prior_check import check_prior
from econzoo.functionals.iv.scores import Scores, cluster_scores
from econzoo.functionals.iv.whitening import whiten
from econzoo.functionals.results import read_result
from econzoo.models.iv.strength import WEAK_F, first_stage_f, residuals
from econzoo.numerics.adjacency import Adjacency

# Mikusheva and Sun's (2022) bound on (F - 1) sqrt(K / 2), for an estimator that many
# instruments do not bias.
_MANY_WEAK = 4.14
# Robust standard errors within this factor of the model's change no conclusion.
_SAME_SPREAD = 1.1
# A prior that expects spatial effects leaves a slightly negative pattern where there are none.
_NEGATIVE_MORAN = -0.1


def _weak_instruments(equations: Equations, likelihood: Likelihood) -> Finding:
    k, names = equations.n_exogenous, equations.result.settings["endogenous"]
    columns = np.c_[equations.regressors[:, k:], equations.instruments]
    values = []
    for j, mix in enumerate(equations.mix[k:]):
        # Where the first stage has spatial effects, only what varies beside them counts.
        spatial, noise = (mix @ c[1:, 1:] @ mix for c in (likelihood.spatial, likelihood.noise))
        white = whiten(equations.graph, spatial / noise, columns)
        values.append(first_stage_f(*np.hsplit(white, [len(names), len(names) + k])).conditional[j])
    weakest, spare = int(np.argmin(values)), equations.instruments.shape[1] - len(equations.terms)
    least = WEAK_F
    cure = 'find stronger ones, or publish the whole interval with point="median" in report'
    if "instrument_cov" in equations.result:
        least = 1 + _MANY_WEAK * np.sqrt(2 / (spare + 1))
    elif spare >= 2:
        form = 'form="structural" and ' if equations.reduced else ""
        cure = f'pass {form}priors=IVPriors(instrument_scale="learned"), or keep only the strongest'
    return Finding(
        "weak_instruments",
        "first-stage F" if len(names) == 1 else "least conditional F",
        float(values[weakest]),
        bool(values[weakest] >= least),
        f"The instruments move {names[weakest]} too little (F below {least:.3g}), so its slope "
        f"is poorly known and may lean towards least squares: {cure}.",
    )


def _overidentification(likelihood: Likelihood, structural: Coefficients) -> Finding:
    """The robust score test at LIML, against a reduced form without restrictions."""
    best, free = likelihood.maximum(structural), Coefficients(structural.equations, reduced=True)
    errors = likelihood.errors(structural, best)
    wide = np.linalg.qr(likelihood.design(free, np.zeros(structural.on_instruments(best).size)))[0]
    inside = np.linalg.qr(wide.T @ likelihood.design(structural, best), mode="complete")[0]
    beyond = (wide @ inside[:, best.size :]).reshape(*errors.shape, -1)
    scores = (beyond * errors[..., None]).sum(axis=0)
    statistic = len(scores) - (residuals(np.ones(len(scores)), scores) ** 2).sum()
    return tested(
        "overidentification",
        f"robust J on {scores.shape[1]} df",
        statistic,
        stats.chi2.sf(statistic, scores.shape[1]),
        "The instruments disagree about the slopes, so one is invalid or the effect differs "
        "between units: move the doubtful one out of the formula's bracket, and compare.",
    )


def _unequal_variances(likelihood: Likelihood, structural: Coefficients, scores: Scores) -> Finding:
    """Koenker's test, on the fitted regressors and on the squares that weigh in each variance."""
    from statsmodels.stats.diagnostic import het_breuschpagan

    equations = structural.equations
    stage, beta = structural.split(structural.centre())
    back = equations.substitution(-beta)[0]
    errors = back @ likelihood.by_equation(scores.errors)
    fitted = equations.instruments @ equations.projection(stage).T
    basis, triangle = np.linalg.qr(fitted)
    squares = (basis @ np.linalg.inv(triangle).T) ** 2
    k, p_values = equations.n_exogenous, []
    for columns in (fitted, squares[:, :k], squares[:, k:]):
        columns = columns[:, np.ptp(columns, axis=0) > 1e-9 * abs(columns).max(axis=0)]
        if 0 < columns.shape[1] < len(errors) - 1:
            design = np.c_[np.ones(len(errors)), stats.zscore(columns)]
            # The test counts columns, and the squares of dummies repeat each other.
            left, values, _ = np.linalg.svd(design[:, 1:], full_matrices=False)
            design = np.c_[design[:, 0], left[:, values > 1e-7 * values[0]]]
            p_values.append(het_breuschpagan(errors / errors.std(), design)[1])
    ratios = structural.split(scores.spread(scores.rows) / scores.spread())[1]
    # A variance that the prior got wrong is another check's to report.
    spare = len(errors) - len(equations.terms)
    ratios *= np.sqrt(back @ likelihood.noise @ back * spare / (errors @ errors))
    worst = int(abs(np.log(ratios)).argmax())
    return tested(
        "unequal_variances",
        "robust over plain standard error",
        ratios[worst],
        smallest_p(p_values) if p_values else 1.0,
        f"The errors' variance differs between units, which misstates the spread of "
        f"{equations.terms[worst]} most: report diagnostics.sandwich(idata).",
        matters=abs(np.log(ratios[worst])) > np.log(_SAME_SPREAD),
    )


def _moran(graph: Adjacency, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moran's I of each row of errors, and its z under randomisation."""
    from esda import Moran
    from libpysal.weights import WSP

    links = sparse.csr_matrix(sparse.diags_array(graph.degree) - graph.structure())
    with warnings.catch_warnings(action="ignore"):  # of islands
        weights = WSP(links).to_W(silence_warnings=True)
        found = [Moran(row, weights, transformation="O", permutations=0) for row in errors]
    return np.array([each.I for each in found]), np.array([each.z_rand for each in found])


def _spatial_patterns(
    equations: Equations, likelihood: Likelihood, scores: Scores
) -> list[Finding]:
    names = ["spatial_outcome", "spatial_first_stage"][: 1 + bool(equations.staged)]
    if equations.graph is None:
        return [unanswered(name, NO_MAP) for name in names]
    errors = likelihood.by_equation(scores.errors)
    # Given the first stage's errors, so that a pattern in those is reported once.
    errors[0] = np.linalg.inv(likelihood.noise)[0] @ errors
    moran, z = _moran(equations.graph, errors)
    regions = "try other weights=, or report diagnostics.sandwich(idata, cluster=regions)"
    advice = (
        f"Neighbours' errors are related in a way that the CAR effect cannot follow: {regions}."
    )
    matters = not _NEGATIVE_MORAN < moran[0] < 0
    p_value = 2 * stats.norm.sf(abs(z[0]))
    findings = [tested(names[0], "Moran's I", moran[0], p_value, advice, matters)]
    if equations.staged:
        worst = int(z[1:].argmax())
        cure = "pass spatial_first_stage=True" + ' and form="structural"' * equations.reduced
        advice = (
            f"What the instruments leave of {equations.staged[worst]} is smooth on the map, so "
            "the intervals are too narrow if the instruments are smooth too: "
            f"{regions if 'spatial_cov' in equations.result else cure}."
        )
        p_value = smallest_p(stats.norm.sf(z[1:]))
        findings.append(tested(names[1], "Moran's I", moran[1 + worst], p_value, advice))
    return findings


def checks(idata: Sampled, rng: np.random.Generator) -> list[Finding]:
    """The checks that apply to the fit's options. None of them simulates."""
    equations = read_equations(read_result(idata, "spatial_iv"))
    likelihood, structural = read_likelihood(equations), Coefficients(equations, reduced=False)
    scores = cluster_scores(likelihood, structural, np.arange(len(equations.outcomes)))
    findings = [check_prior(equations, likelihood)]
    if equations.staged:
        findings.append(_weak_instruments(equations, likelihood))
    if equations.instruments.shape[1] > len(equations.terms):
        findings.append(_overidentification(likelihood, structural))
    findings.append(_unequal_variances(likelihood, structural, scores))
    if equations.result.settings["spatial"]:
        findings += _spatial_patterns(equations, likelihood, scores)
    return findings
