"""Posterior predictive tests of a frontier's errors.

The textbook tests assume independent normal errors. A frontier's are skewed, and correlated within
units and between neighbours, so each statistic is judged against data drawn from the fit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from econzoo.data.labels import first_few
from econzoo.data.periods import UNORDERED
from econzoo.equations.frontier.errors import Errors
from econzoo.equations.frontier.spec import FrontierSpec
from econzoo.functionals.findings import Finding, tested, unanswered
from econzoo.functionals.frontier.fit import Fit
from econzoo.functionals.frontier.patterns import Patterns, l_skewness, spans

_FEWEST_REPLICATES, _MOST_REPLICATES, _MOST_VALUES = 50, 400, 4_000_000
# Departures too small to matter: in a share of variance, in a correlation, and in log points.
_SMALL_SHARE, _SMALL_CORRELATION, _SMALL_SPREAD = 0.03, 0.1, 0.02
_SMALL_SHIFT = 0.05  # of the scores, by a biased slope
_CLEAR, _PLAIN = stats.norm.isf([0.05, 0.001])  # standard errors
# An outlier is this many sds beyond the replicates' extreme: Gumbel's tail then has half of 1%.
_FAR, _GROSS = 3.7, np.log(2)
_STUDENT = "It moves every score, unless you fit errors='student'."
# Above this, spillovers make up most of all inefficiency.
_STRONG_RHO = 0.5


class Comparison(NamedTuple):
    """A statistic of the data and of a replicate, in each draw."""

    data: np.ndarray
    replicates: np.ndarray

    @property
    def value(self) -> float:
        """In the data."""
        return float(self.data.mean())

    @property
    def excess(self) -> float:
        """Over what the model expects."""
        return float((self.data - self.replicates).mean())

    def p_value(self, side: int, power: float = 1.0) -> float:
        """That the data's is no larger, or with side -1 no smaller.

        A t tail reaches beyond the few replicates, after a power that makes them near normal.
        """
        gaps = side * (self.data**power - self.replicates**power)
        if not gaps.std() > 0:
            return np.nan
        return max(stats.t.sf(gaps.mean() / gaps.std(ddof=1), gaps.size - 1), (gaps <= 0).mean())

    def p_either_way(self) -> float:
        """Two-sided."""
        return 2 * min(self.p_value(1), self.p_value(-1))


class Replicates(Patterns):
    """The data's errors in evenly spaced draws, which may repeat, beside errors drawn from each."""

    def __init__(self, fit: Fit, rng: np.random.Generator) -> None:
        super().__init__(fit)
        count = np.clip(_MOST_VALUES // fit.spec.y.size, _FEWEST_REPLICATES, _MOST_REPLICATES)
        self.draws, self.rng = np.arange(count) * fit.result.count // count, rng
        observed = np.array([fit.errors[draw].observed() for draw in self.draws])
        self.pair = observed, self.replicated(self.spec)

    def replicated(self, spec: FrontierSpec) -> np.ndarray:
        """New errors for each of the draws, under these options."""
        return np.array([Errors(spec, self.fit.flat, k).replicated(self.rng) for k in self.draws])

    def compare(self, statistic: Callable[[np.ndarray], np.ndarray]) -> Comparison:
        """For a statistic with one value in each draw."""
        return Comparison(*map(statistic, self.pair))

    def compare_each(self, statistic: Callable[[np.ndarray], np.ndarray]) -> list[Comparison]:
        """For a statistic with several."""
        data, replicates = self.compare(statistic)
        return [Comparison(*both) for both in zip(data.T, replicates.T, strict=True)]


class _Test(NamedTuple):
    measure: str
    statistic: float
    p_value: float
    matters: bool
    advice: str


def _share_test(measure: str, found: Comparison, advice: str) -> _Test:
    """For a share of variance, whose cube root is near normal."""
    return _Test(measure, found.value, found.p_value(1, 1 / 3), found.excess > _SMALL_SHARE, advice)


def _together(name: str, tests: list[_Test]) -> Finding:
    """One row for several tests, by Bonferroni's bound: the first that fails, or else the first."""
    known = [test for test in tests if not np.isnan(test.p_value)] or tests
    rows = [
        tested(name, measure, statistic, p_value * len(known), advice, matters)
        for measure, statistic, p_value, matters, advice in known
    ]
    return next((row for row in rows if not row.passed), rows[0])


def skew(drawn: Replicates) -> Finding:
    """Inefficiency skews the errors towards waste, within units or between them."""
    spec, other = drawn.spec, "production" if drawn.spec.sign > 0 else "cost"
    advice = (
        f"The errors lack the skew of inefficiency: fit kind={other!r} if that is what the "
        "response is, and otherwise say that the scores rest on assumption and not on the data."
    )

    def test(where: str, found: Comparison, counts: bool = True) -> _Test:
        measure, wrong = f"L-skewness towards waste{where}", counts and found.value < 0
        return _Test(measure, found.value, found.p_value(-1), wrong, advice)

    within = drawn.compare(lambda errors: l_skewness(drawn.within(errors)))
    between = drawn.compare(lambda errors: l_skewness(drawn.between(errors)))
    if spec.panel and not spec.varies:
        return _together("skew", [test(", between units", between)])
    if not drawn.long:
        return _together("skew", [test("", within)])
    # Where only transient waste is scored and it plainly shows, the effects may have any skew.
    counts = spec.persistent or within.value < _PLAIN * within.replicates.std()
    tests = [test(", within units", within), test(", between units", between, counts)]
    if spec.persistent and within.value > 0:
        tests[1] = tests[1]._replace(
            advice="The units' means are skewed away from inefficiency, so the data show no "
            "lasting waste: fit persistent=False, and score only the transient kind."
        )
    return _together("skew", tests)


def lasting(drawn: Replicates) -> Finding:
    """Lasting waste shows as skewed effects, or without effects as any lasting difference."""
    if drawn.spec.has_effects:
        # At the mean of beta: with few units, its draws would blur their means.
        data = drawn.pair[0].mean(axis=0, keepdims=True)
        found = Comparison(*(l_skewness(drawn.between(x)) for x in (data, drawn.pair[1])))
        spread = drawn.between(data).std() * drawn.spec.log_base
        advice = (
            "The unit effects are skewed like inefficiency, so a unit that wastes alike in every "
            "period is scored as efficient: fit persistent=True."
        )
        measure, matters = "L-skewness of the units' means", spread > _SMALL_SPREAD
        return tested("lasting", measure, found.value, found.p_value(1), advice, matters)
    found = drawn.compare(drawn.units.share)
    advice = (
        "Units differ for longer than the model allows, which it takes for a run of chance: fit "
        "persistent=True to count that as waste, or effects='random' to leave it out."
    )
    return _together("lasting", [_share_test("share of variance between units", found, advice)])


def inputs(drawn: Replicates) -> Finding:
    """Mundlak's test: a term that goes with lasting waste has another slope between units."""
    errors, tests = drawn.pair[0].mean(axis=0), []
    found = drawn.compare_each(drawn.mundlak)
    for (term, left), each in zip(drawn.unit_means.items(), found, strict=True):
        column = drawn.spec.x[:, drawn.spec.terms.index(term)]
        gap = drawn.spec.log_base * (errors @ left) / (left @ left)
        advice = (
            f"Units with more {term} have lasting {'waste' if each.excess > 0 else 'advantages'} "
            "that its slope takes up: fit effects='mundlak' for the elasticities within units, and "
            "say that the scores excuse whatever goes with it."
        )
        matters = abs(gap) * drawn.between(column[None]).std() > _SMALL_SHIFT
        measure = f"t of the units' mean {term}"
        tests.append(_Test(measure, each.value, each.p_either_way(), matters, advice))
    return _together("inputs", sorted(tests, key=lambda test: test.p_value))


def outliers(drawn: Replicates) -> Finding:
    """Rows that are off by a factor of two, and by more than waste and normal noise would give."""
    spec, usual = drawn.spec, drawn.pair[1]
    if spec.errors == "student":  # whose tails would excuse any slip
        usual = drawn.replicated(replace(spec, errors="normal"))
    usual = drawn.about_medians(usual)
    [error] = drawn.about_medians(drawn.pair[0].mean(axis=0, keepdims=True))
    sizes = np.c_[error, usual.T].T / usual.std(axis=0)
    ends = sizes[1:].max(axis=1), -sizes[1:].min(axis=1)
    high, low = (end.mean() + _FAR * end.std() for end in ends)
    beyond = np.maximum(sizes[0] / high, -sizes[0] / low)
    rows = np.flatnonzero((beyond > 1) & (np.abs(error) * spec.log_base > _GROSS))
    rows = rows[np.argsort(-beyond[rows])] if (found := rows.size) else beyond.argmax(keepdims=True)
    units, periods = spec.units[spec.unit[rows]], spec.periods[spec.time[rows]]
    names = list(zip(units, periods, strict=True)) if spec.panel else list(units)
    advice = f"Look for a slip in {first_few(names, 10)}: correct it, or leave out that row. " + (
        "It may move its own unit's score and saving." if spec.errors == "student" else _STUDENT
    )
    measure = f"log of the outcome over its usual, in {first_few(names[:1])}"
    return Finding(
        "outliers", measure, spec.sign * spec.log_base * error[rows[0]], not found, advice
    )


def _spillover_is_unproven(drawn: Replicates, co_skewness: Comparison) -> bool:
    """Whether a strong rho rests on correlation alone, which shocks would give as well.

    Weather passes for the spillover of many small inefficiencies, and the fit then replicates the
    data well. So the data must show the co-skewness, and the fit must expect it.
    """
    spec = drawn.spec
    if spec.has_shocks or spec.spatial_error or (spec.panel and not spec.varies):
        return False
    shown = min(co_skewness.value, co_skewness.replicates.mean())
    return bool(
        np.median(drawn.fit["rho"]) > _STRONG_RHO and shown < _CLEAR * co_skewness.replicates.std()
    )


def shocks(drawn: Replicates) -> Finding:
    """What neighbours, or all units, share in a period beyond what the model gives them."""
    spec, tests = drawn.spec, []
    grouped = spec.groups is not None and len(spec.groups) > 1
    cure = "try other weights" if grouped else "name their groups in shocks="
    cure = cure if spec.spatial_error else f"fit spatial_error=True, or {cure}"
    if spec.spatial:
        alike, co_skewness = drawn.compare_each(drawn.neighbours)
        measure, advice = (
            "co-skewness with neighbours",
            "What neighbours share lacks the skew of inefficiency, so rho may be weather or local "
            f"prices and no spillover: {cure}.",
        )
        if _spillover_is_unproven(drawn, co_skewness):
            return Finding("shocks", measure, co_skewness.value, False, advice)
        matters = co_skewness.excess < -_SMALL_CORRELATION / 2
        tests.append(_Test(measure, co_skewness.value, co_skewness.p_value(-1), matters, advice))
        advice = f"Neighbours' errors are more alike than the model allows: {cure}."
        measure, matters = "correlation with neighbours", alike.excess > _SMALL_CORRELATION
        tests.append(_Test(measure, alike.value, alike.p_value(1), matters, advice))
    if drawn.periods.sizes.size > 1:
        found = drawn.compare(lambda errors: drawn.periods.share(drawn.transient(errors)))
        name, any_pattern = spec.time_name, np.sin(1.0 + spec.time**2)
        cure = "say that the frontier's moves and the scores' are hard to tell apart"
        if not spans(spec.x, any_pattern):
            cure = f"add C({name}) to the formula"
        elif spec.varies and not spans(drawn.determinants, any_pattern):
            term = f"C({name})" if spans(drawn.determinants, spec.time) else f"a trend in {name}"
            cure = f"add {term} to determinants=, since waste may rise or fall for all"
        advice = f"All units share good and bad periods, which distorts their scores: {cure}."
        tests.append(_share_test("share of variance common to a period", found, advice))
    return _together("shocks", tests)


def noise(drawn: Replicates) -> Finding:
    """The errors' spread against each measure of size, and from unit to unit."""
    tests = []
    if drawn.long and not drawn.spec.ordered:  # autocorrelation could not be taken out
        return unanswered("noise", f"The order of the periods is not certain. {UNORDERED}")
    options = {"noise=": drawn.spec.noise_terms}
    if drawn.spec.varies or not drawn.spec.panel:
        options["determinants="] = drawn.determinants
    spreads = drawn.compare_each(drawn.spread_by_size)
    for (name, size), found in zip(drawn.sizes.items(), spreads, strict=True):
        lacking = [option for option, terms in options.items() if not spans(terms, size)]
        term = "the units' size" if name == "the fitted frontier" else name
        advice = (
            f"The errors' spread {'grows' if found.excess > 0 else 'falls'} with {name}, which "
            f"distorts the scores: add {term if lacking else 'a curve in it'} to "
            f"{' or to '.join(lacking or options)}."
        )
        measure = f"correlation of absolute errors with {name}"
        matters = abs(found.excess) > _SMALL_CORRELATION
        tests.append(_Test(measure, found.value, found.p_either_way(), matters, advice))
    tests.sort(key=lambda test: test.p_value)
    if drawn.long:
        found = drawn.compare(lambda errors: drawn.units.share(np.abs(drawn.innovations(errors))))
        advice = (
            "Some units' errors vary more than others', which distorts the scores: add what "
            f"sets them apart to {' or to '.join(options)}."
        )
        tests.append(_share_test("share of absolute errors between units", found, advice))
    return _together("noise", tests)
