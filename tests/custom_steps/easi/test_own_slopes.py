"""The conditionals and starts of the sampler for own slopes, markets and instruments."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import gammaln, log_expit

from econzoo import data, models
from econzoo.custom_steps import EASIGibbs
from econzoo.custom_steps.easi import allocation, search
from econzoo.custom_steps.easi import chain as moves
from econzoo.custom_steps.easi.conditionals import move_roots, move_weights
from econzoo.custom_steps.general.labels import LabelMetropolis
from econzoo.custom_steps.sampling.chain import draw_chain
from econzoo.equations.easi import regression
from econzoo.equations.easi.likelihood import fit_system
from econzoo.equations.easi.spread import spread_score
from support import proofs
from support.easi import (
    BY_PERIOD,
    EVERYTHING,
    FIXED_PRIORS,
    NORMAL_MARKETS,
    PLAIN,
    own_model,
)

WITH_FLOORS = replace(FIXED_PRIORS, taste_scale=None)


def widths_given_the_rest(chain):
    """The log probability of the chain's outliers, which the model sums out."""
    total = 0.0
    for group in chain.groups() if chain.spec.spread else ():
        k, widths = group.label, chain.widths[group.rows]
        errors = chain.errors(group)
        white = np.linalg.solve(chain.roots[k], chain.standard_errors(group, errors)) * widths
        odds = chain.spec.spread.outlier_log_odds((white**2).sum(axis=0), len(white))
        total += log_expit(np.where(widths > 1, odds, -odds)).sum()
    return total


def tastes_precision(markets):
    members = [np.eye(places.max() + 1)[places] for places in markets.levels.values()]
    priors = [
        np.kron(np.eye(m.shape[1]), p)
        for m, p in zip(members, markets.priors.values(), strict=True)
    ]
    design = np.kron(np.hstack(members), np.eye(2))
    return design.T @ block_diag(*markets.information) @ design + block_diag(*priors)


def settled(**options):
    """A step in a typical state, and the model's log density at whatever state it is then in."""
    step = EASIGibbs(model=own_model(**options), rng=1)
    step.load(step.start())
    values = step.draw_one()
    density = step.model.compile_logp(jacobian=False, **PLAIN)

    def joint():
        step.rng = np.random.default_rng(0)  # for the departures' centre, which is drawn afresh
        step.chain.set_spread(step.chain.spread)
        return density(step.to_point(step._values())) + widths_given_the_rest(step.chain)

    return step, values, joint


# Conditionals against the model's logp


@pytest.mark.parametrize(
    "options",
    [
        EVERYTHING | {"max_clusters": 3, "symmetry": False, "priors": WITH_FLOORS},
        {"endogeneity": "instruments", "regular": True, "interactions": ()},
        NORMAL_MARKETS | BY_PERIOD | {"instruments": "income"},
    ],
    ids=["everything", "the paper's instruments", "one normal"],
)
def test_each_conditional_follows_the_joint_density(options):
    step, values, joint = settled(**options)
    proofs.assert_yields_the_graphs_summaries(step, values)
    chain, problem, rng = step.chain, step.problem, np.random.default_rng(1)
    density = chain.conditional(chain.groups())
    point, factor = density.pack(chain.thetas, chain.means), chain.factor(density)
    gaps = []
    for length in (0.0, 0.05):
        found = density(point + length * np.linalg.solve(factor.T, rng.normal(size=point.size)))
        chain.thetas, chain.means = density.unpack(found.theta)
        if problem.market is not None:
            chain.tastes = density.markets.tastes(density.market_totals(found.found))
        gaps.append(found.value - joint())
    assert np.ptp(gaps) < 1e-7
    numeric = [
        density(point + h).value - density(point - h).value for h in 1e-6 * np.eye(point.size)
    ]
    np.testing.assert_allclose(density(point).gradient, np.divide(numeric, 2e-6), 1e-4, 1e-4)

    precision, shift = chain.first_stage_conditional()
    gaps = []
    for flat in chain.first_stage.ravel() + rng.normal(0, 0.1, (3, shift.size)):
        chain.set_first_stage(flat.reshape(chain.first_stage.shape))
        gaps.append(flat @ (shift - precision @ flat / 2) - joint())
    assert np.ptp(gaps) < 1e-7


def test_no_cluster_takes_a_household_whose_denominator_is_near_zero():
    step, _, joint = settled()
    chain, frame = step.chain, step.problem.coordinates
    entries, density = frame.blocks["B"], chain.conditional(chain.groups())
    chain.thetas[:] = 0.0
    chain.thetas[:, entries] = 1.0
    reach = 1 - fit_system(step.problem, chain.thetas[0], chain.exogenous).denominator
    for least in (0.3, 0.2):
        chain.thetas[:, entries] = (1 - least) / reach[np.abs(reach).argmax()]
        # Without the Jacobian, which has a bound of its own.
        flat = replace(
            density, groups=[g._replace(leverage=0 * g.leverage) for g in density.groups]
        )
        assert np.isfinite(flat(flat.pack(chain.thetas, chain.means)).value) == (least > 0.25)
    assert joint() == -np.inf


@pytest.mark.parametrize(
    "options",
    [{"market": "region"}, {"degree": 1, "interactions": (), "demographics": ()}],
    ids=["markets", "no interactions"],
)
def test_the_graph_has_a_gradient(options):
    step, values, _ = settled(n=12, **options)
    model, point = step.model, step.to_point(values)
    along = {v.name: 1e-7 * np.ones(point[v.name].shape) for v in model.continuous_value_vars}
    logp = model.compile_logp(**PLAIN)
    ends = [
        logp(point | {name: point[name] + side * h for name, h in along.items()})
        for side in (1, -1)
    ]
    slope = model.compile_dlogp(**PLAIN)(point).sum()
    assert (ends[0] - ends[1]) / 2e-7 == pytest.approx(slope, rel=1e-4)


def test_the_precision_is_the_curvature_where_the_system_is_linear(monkeypatch):
    monkeypatch.setattr(regression, "CHUNK", 16)
    step, _, _ = settled(**EVERYTHING, time="year", max_clusters=3)
    chain = step.chain
    chain.linearise()
    chain.thetas[:] = chain.anchor
    groups = [g._replace(leverage=0 * g.leverage, prices=0 * g.prices) for g in chain.groups()]
    density, chain.utility, chain.kept = chain.conditional(groups), step.problem.stone, None
    point, factor = density.pack(chain.thetas, chain.means), chain.factor(density)
    slopes = [density(point - h).gradient - density(point + h).gradient for h in np.eye(point.size)]
    np.testing.assert_allclose(factor @ factor.T, np.divide(slopes, 2), 1e-7, 1e-7)


def test_the_spreads_conditional(monkeypatch):
    step, _, joint = settled()
    chain, given = step.chain, []
    monkeypatch.setattr(moves, "spread_score", lambda *a: given.append(a) or spread_score(*a))
    chain.move_parameters(step._tuning.strides)
    (_, spread, *rest), label, gaps = given[0], chain.groups()[0].label, []
    for coefficients in np.random.default_rng(0).normal(0, 0.2, (3, *spread.shape)):
        chain.spread[label] = coefficients
        value, gradient = spread_score(coefficients.ravel(), spread, *rest)
        gaps.append(value - joint())
    assert np.ptp(gaps) < 1e-7
    steps = coefficients.ravel() + 1e-6 * np.eye(gradient.size)
    numeric = [(spread_score(each, spread, *rest)[0] - value) / 1e-6 for each in steps]
    np.testing.assert_allclose(gradient, numeric, 1e-3, 1e-3)


def test_overrelaxed_weights_keep_their_distribution():
    rng, sizes, prior = np.random.default_rng(1), np.array([6, 40]), (2.0, 1.0)
    grid = np.linspace(0, 25, 2501)[1:]
    logs = gammaln(grid / 2 + sizes[:, None]).sum(axis=0) - 2 * gammaln(grid / 2)
    odds = np.exp(logs + gammaln(grid) - gammaln(grid + 46)) * stats.gamma.pdf(grid, prior[0])
    old, others = rng.choice(grid, (2, 2000), p=odds / odds.sum())
    before = np.log(rng.gamma(old[:, None] / 2 + sizes))
    after = before.copy()
    new = [move_weights(rng, x, sizes, c, prior, 0.8) for x, c in zip(after, old, strict=True)]
    assert stats.ks_2samp(new, others).pvalue > proofs.FALSE_ALARM
    for column in stats.gamma.cdf(np.exp(after), np.c_[new] / 2 + sizes).T:
        assert stats.kstest(column, "uniform").pvalue > proofs.FALSE_ALARM
    assert np.corrcoef(before[:, 1], after[:, 1])[0, 1] < -0.7


@pytest.mark.parametrize("centre", [-0.5, 3.0])
def test_a_shortfall_crosses_its_median_and_keeps_its_distribution(centre):
    rng, law = np.random.default_rng(1), stats.truncnorm(-centre, np.inf, centre)
    before = law.rvs(4000, rng)
    after = [allocation._cross(rng, each, centre) for each in before]
    assert stats.kstest(after, law.cdf).pvalue > proofs.FALSE_ALARM
    assert np.corrcoef(before, after)[0, 1] < -0.3


@pytest.mark.parametrize("options", [{"instruments": "income"}, BY_PERIOD], ids=str)
def test_the_rescaling_of_a_latent_share_follows_the_joint_density(options):
    step, _, joint = settled(**options)
    chain, gaps = step.chain, []
    k = int(chain.sizes.argmax())

    def state():
        covariance = np.tril(chain.roots[k] @ chain.roots[k].T)
        return np.r_[chain.thetas[k], chain.means[k], covariance.ravel(), chain.shortfall]

    for factor in (1.0, 1.2):
        before, log_jacobian = state(), chain._stretch(k, 0, factor)
        density, position = chain._situation()
        gaps.append(chain._log_density(k, density, position))
        if step.problem.levels:  # a normal's integral is its top over the root of its curvature
            totals = density.market_totals(position.found)
            chain.tastes = density.markets.tastes(totals)
            gaps[-1] += np.linalg.slogdet(tastes_precision(density.markets))[1] / 2
        gaps[-1] -= joint()
    assert np.ptp(gaps) < 1e-7
    # One power for each row of coefficients, the intercept and each shortfall; three for 2 x 2.
    moved, frame = state() != before, step.problem.coordinates
    count = moved[: frame.size].sum() / 2 + 1 + 3 + moved[-chain.shortfall.size :].sum()
    assert log_jacobian == pytest.approx(count * np.log(1.2))


def test_overrelaxed_covariances_keep_their_distribution():
    rng, scale = np.random.default_rng(1), np.array([[2.0, 0.9, 0.0], [0.9, 1.0, 0.2], [0, 0.2, 3]])
    before, others = stats.invwishart.rvs(7, scale, (2, 2000), rng)
    given = (np.tile(scale, (2000, 1, 1)), np.full(2000, 7.0))
    roots = move_roots(rng, np.linalg.cholesky(before), *given, 0.8)
    after = roots @ roots.mT
    p_values = stats.ks_2samp(after.reshape(-1, 9), others.reshape(-1, 9)).pvalue
    assert p_values.min() > proofs.FALSE_ALARM
    assert np.corrcoef(*np.linalg.slogdet([before, after])[1])[0, 1] < -0.7


def test_a_copy_gets_nuts_and_the_general_step():
    copy = own_model(12, degree=1, interactions=(), demographics=()).copy()
    assert set(assign_step_methods(copy)[1]) == {pm.NUTS, LabelMetropolis}
    drawn = proofs.sample(
        copy, 3, 0, 1, nuts={"max_treedepth": 2}, compile_kwargs={**PLAIN}
    ).posterior
    assert np.isfinite(drawn["cluster_A"]).all()


# Starts


def test_a_household_that_the_search_did_not_see_cannot_trap_the_chain(monkeypatch):
    monkeypatch.setattr(search, "_FEWEST_SHARES", 100)
    monkeypatch.setattr(search, "_MOST_HOUSEHOLDS", 150)
    monkeypatch.setattr(search, "_ROUNDS", ((1, 5),))
    survey = data.simulate_easi(1500, random_seed=1)
    for row, price in enumerate(survey.columns["prices"]):  # in the wrong units
        survey.data.loc[survey.data.index[row], price] *= 1e5
    step = EASIGibbs(model=models.easi(survey.data, **survey.columns), rng=1)
    step.start()
    density = step.chain.conditional(step.chain.groups())
    assert np.isfinite(density(density.pack(step.chain.thetas, step.chain.means)).value)


def test_a_search_on_part_of_a_large_survey_finds_its_two_groups(monkeypatch):
    monkeypatch.setattr(search, "_FEWEST_SHARES", 1000)
    monkeypatch.setattr(search, "_MOST_HOUSEHOLDS", 400)
    monkeypatch.setattr(search, "_ROUNDS", ((3, 10), (2, 20)))
    survey = data.simulate_easi(900, random_seed=1)
    table = survey.data.assign(area=np.arange(900) % 9)
    model = models.easi(table, **survey.columns, market="area", unit_values=False)
    for shared in (True, False):
        step = EASIGibbs(model=model, shared_start=shared, rng=1)
        first, again, other = (draw_chain(step, 1, tune=20, random_seed=s) for s in (1, 1, 2))
        assert (first["A"] == again["A"]).all() and (first["A"] != other["A"]).all()
        # The groups lie 5.7 standard deviations apart.
        assert (first["cluster"][0] == survey.truth["cluster"]).mean() > 0.97


def test_no_chain_loses_a_taste_group_of_a_small_survey():
    survey = data.simulate_easi(500, random_seed=6)
    step = EASIGibbs(model=models.easi(survey.data, **survey.columns))
    for seed in range(3):
        labels = draw_chain(step, 1, tune=10, random_seed=seed)["cluster"][0]
        assert (labels == survey.truth["cluster"]).mean() > 0.95


def test_information_is_found_again_when_a_remote_household_joins_a_cluster():
    survey = data.simulate_easi(300, random_seed=1)
    survey.data.loc[0, "expenditure"] *= 20
    chain = moves.Chain(
        EASIGibbs(model=models.easi(survey.data, **survey.columns)).problem,
        np.random.default_rng(1),
    )
    chain.labels[100:] = 1
    design = chain.spec.design(chain.utility, chain.exogenous)
    kept = moves.Kept(chain.conditional(chain.groups()), design, chain.shrink)
    chain.labels[np.abs(chain.utility[:100]).argmin()] = 1
    assert kept.serves(chain.conditional(chain.groups()))
    chain.labels[0] = 1
    assert not kept.serves(chain.conditional(chain.groups()))
