"""The sampler, against the graph and outside numbers."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from econzoo import data
from econzoo.custom_steps import BlockRateGibbs
from econzoo.custom_steps.block_rate import kernels
from econzoo.custom_steps.block_rate.gibbs import climb
from econzoo.data.simulators.block_rate import best_use
from econzoo.equations.block_rate import summary
from econzoo.equations.block_rate.regression import whiten
from support import proofs
from support.block_rate import DEFAULT, billed, build, chains

NAMES = ["price_elasticity", "income_elasticity", "beta", "sigma_taste", "sigma_noise"]


# Conditionals against the model's logp


@pytest.mark.parametrize(
    "options",
    [
        DEFAULT
        | {
            "account": "customer",
            "time": "t",
            "rounding": 1,
            "period": "months",
            "elasticity": "floor",
        },
        DEFAULT | {"account": "customer", "demand": "linear", "deflator": "months"},
        DEFAULT | {"account": "customer", "time": "t", "thresholds": "known"},
        DEFAULT | {"time": "t", "rounding": 1, "income": None},
        {"priors": "paper", "method": "duality"},
        {"priors": "paper", "method": "naive", "demand": "linear"},
    ],
    ids=["accounts", "linear", "known", "choice", "duality", "naive"],
)
def test_the_density_and_both_gradients_follow_the_models(options):
    demand, rng = options.get("demand", "loglinear"), np.random.default_rng(0)
    town = data.simulate_block_rate(42, design="rising", n_tariffs=4, demand=demand, random_seed=0)
    model = build(town, billed(town, options.get("rounding"), 6), **options)
    step = BlockRateGibbs(model=model, rng=0)
    terms = model.compile_logp(mode="FAST_COMPILE", sum=False)

    def logp(point):  # uncompiled, PyTensor 2 cannot add more than 32 terms
        return sum(term.sum() for term in terms(point))

    step.load(step.start())
    density, start, gaps = step.density, step._x, []
    for _ in range(3):
        step._x = x = start + 0.01 * step._widest * rng.standard_normal(start.size)
        point = step.to_point(values := step._current())
        gaps.append(density(x).value - logp(point) - x[0] * (density.walls is not None))
    assert np.ptp(gaps) < 1e-7 + 1e-14 * abs(logp(point))
    proofs.assert_yields_the_graphs_summaries(step, values)
    slopes = [density(x + h).value - density(x - h).value for h in np.diag(1e-6 * step._widest)]
    np.testing.assert_allclose(
        density(x).gradient * step._widest, np.divide(slopes, 2e-6), 1e-4, 1e-3
    )
    if "rounding" in options:
        along = {name: 1e-7 * value * rng.normal(size=value.shape) for name, value in point.items()}
        ends = [
            logp({name: point[name] + side * along[name] for name in point}) for side in (1, -1)
        ]
        gradient = model.compile_dlogp(mode="FAST_COMPILE")(point)
        expected = gradient @ np.concatenate([along[v.name].ravel() for v in model.value_vars])
        assert (ends[0] - ends[1]) / 2 == pytest.approx(expected, rel=1e-4)


def test_the_summarys_cross_products_follow_the_graphs_likelihood_of_it(monkeypatch):
    monkeypatch.setattr(summary, "_SAMPLED_BILLS", 100)
    town = data.simulate_block_rate(1200, design="rising", n_tariffs=4, random_seed=0)
    options = {"account": "customer", "time": "t", "elasticity": "floor"}
    model = build(town, billed(town, None, 6), **DEFAULT, **options)
    step, gaps = BlockRateGibbs(model=model, rng=0), []
    logp, effects = (
        model.compile_logp([model["summary"]], mode="FAST_COMPILE"),
        step.density.effects,
    )
    for _ in range(3):
        step.load(values := step.start())
        vector, terms = effects._coefficients(effects.scores), effects.places["terms"]
        vector[terms] = step.density.settle(step._x)[1:] - step.spec.priors.mean[1:]
        vector = np.append(vector, -1.0)
        gaps.append(logp(step.to_point(values)) + vector @ effects.others @ vector / 2)
    assert np.ptp(gaps) < 1e-6


def test_the_scales_density_is_the_graphs_with_all_that_is_normal_integrated_out():
    """The graph's log density is quadratic in those variables, so Laplace's integral is exact."""
    town = data.simulate_block_rate(24, design="rising", n_tariffs=3, random_seed=0)
    options = {"account": "customer", "time": "t", "income": None, "tariff_effects": True}
    model = build(town, billed(town, None, 8), "use ~ 1", **options)
    step = BlockRateGibbs(model=model, rng=0)
    logp = model.compile_logp(mode="FAST_COMPILE", jacobian=False)
    names = [rv.name for rv in model.free_RVs if rv.ndim or rv.name == "trend"]
    slope = model.compile_dlogp([model[name] for name in names], mode="FAST_COMPILE")
    effects, priors, fixed, gaps = step.density.effects, step.spec.priors, step.start(), []
    for _ in range(2):
        fixed |= {
            n: v for n, v in step.start().items() if n not in ("sigma_noise", "sigma_account")
        }
        step.load(fixed)
        point = step.to_point(fixed)
        ends = np.cumsum([point[name].size for name in names])

        def at(x, point=point, ends=ends):
            parts = zip(names, np.split(x, ends[:-1]), strict=True)
            return point | {name: part.reshape(point[name].shape) for name, part in parts}

        first = slope(at(np.zeros(ends[-1])))
        curvature = [first - slope(at(unit)) for unit in np.eye(ends[-1])]
        theirs = logp(at(np.linalg.solve(curvature, first))) - np.linalg.slogdet(curvature)[1] / 2
        scalars = [rv for rv in model.free_RVs if rv.name not in names]
        theirs -= sum(pm.logp(rv, fixed[rv.name]).eval(mode="FAST_COMPILE") for rv in scalars)
        response, weights = step.spec.y - priors.mean[1], np.full(24, fixed["sigma_noise"] ** -2)
        sds = np.full(3, fixed["sigma_account"])
        gram, own, cross = effects._products(response, weights, sds)
        _, white, evidence = whiten(own, cross, sds, effects.wander)
        flat = white.reshape(-1, len(gram))
        evidence += kernels.evidence(effects.prior, effects.scales, gram - flat.T @ flat)
        gaps.append(evidence - flat[:, -1] @ flat[:, -1] / 2 - theirs)
    assert np.ptp(gaps) < 1e-6


def test_the_graphs_choice_of_block_is_that_of_a_search_over_tastes():
    town = data.simulate_block_rate(6, design="mixed", n_tariffs=6, random_seed=0)
    model = build(town, formula="use ~ 1", **DEFAULT | {"tariff_effects": False})
    step = BlockRateGibbs(model=model, rng=0)
    step.load(
        step.start() | {"price_elasticity": -0.6, "income_elasticity": 0.3, "sigma_noise": 0.2}
    )
    values, grid = step._current(), np.linspace(-4, 4, 16_001)
    found = model.compile_logp([model["y"]], sum=False, mode="FAST_COMPILE")(step.to_point(values))
    weights, centres, sds, shifts, noises = values["taste_components"].T[:, :, None]
    for bill, ours in zip(town.data.itertuples(), found[0], strict=True):
        given = town.tariffs[bill.tariff], np.full(grid.size, bill.income), values["beta"] + grid
        gaps = np.log(bill.use / best_use(*given, -0.6, 0.3))
        terms = weights * stats.norm.pdf(grid, centres, sds) * stats.norm.pdf(gaps, shifts, noises)
        assert ours == pytest.approx(np.log(terms.sum() * (grid[1] - grid[0])), abs=0.01)


@pytest.mark.parametrize("demand", ["loglinear", "linear"])
def test_papers_joint_integrates_to_the_marginal_likelihood(demand):
    town = data.simulate_block_rate(4, design="rising", demand=demand, random_seed=0)
    options = {"formula": "use ~ 1", "method": "duality", "demand": demand}
    joint, marginal = build(town, sampler="paper", **options), build(town, **options)
    step = BlockRateGibbs(model=marginal, rng=0)
    point = step.to_point(step.start())
    expected = marginal.compile_logp([marginal["y"]], sum=False, mode="FAST_COMPILE")(point)[0]
    both = joint.logp([joint["y"], joint["latent_use"]], sum=False)
    terms = joint.compile_fn(both[0] + both[1], inputs=joint.value_vars, mode="FAST_COMPILE")
    width = np.exp(point["sigma_noise_log__"]) * 12 / 600
    grid = step.spec.y + width * np.arange(-300, 301)[:, None]
    mass = width * np.exp([terms({**point, "latent_use": use}) for use in grid])
    assert (np.abs(mass.sum(axis=0) - np.exp(expected)) < 2 * mass.max(axis=0)).all()


def test_chains_cross_between_two_splits_of_the_variance():
    """Taste or noise may explain these data. Importance sampling weighs the two."""
    step = BlockRateGibbs(model=build(data.simulate_block_rate(400, random_seed=1)))
    fit = chains(step, 4000)
    noisy = fit["sigma_noise"] > fit["sigma_taste"]
    rng, points, log_weights = np.random.default_rng(0), [], []
    for split in np.linspace(-4, 3, 57):  # a normal about the mode at each split

        def density(x, split=split):
            found = step.density(np.append(x, split))
            return found._replace(gradient=found.gradient[:-1])

        mode = step._x[:-1]
        for _ in range(3):
            mode, root = climb(density, mode, step._widest[:-1])
        for z in rng.standard_normal((50, 6)):
            points.append(split)
            volume = np.linalg.slogdet(root)[1]
            log_weights.append(density(mode + 1.2 * root @ z).value + volume + z @ z / 2)
    weights, below = special.softmax(log_weights), (1 - np.sign(points)) / 2
    expected = weights @ below
    (found,), (error,) = proofs.mean_and_error(noisy)
    assert expected > 0.05 and error < 0.02
    error = np.hypot(error, np.linalg.norm(weights * (below - expected)))
    assert abs(found - expected) < proofs.z_limit(1) * error


# Outside numbers


def test_three_methods_on_consumers_with_a_known_elasticity():
    """The paper finds 0.02 by duality and -0.90 by regression: one is pinned, the other steep."""
    town = data.simulate_block_rate(2000, random_seed=0)
    exact, duality, naive = (
        chains(build(town, method=method), 200, 100, 1) for method in ("exact", "duality", "naive")
    )
    for name, truth in town.truth.items():
        z = (exact[name][0].mean(axis=0) - truth) / exact[name][0].std(axis=0)
        assert np.abs(z).max() < proofs.z_limit(7)
    assert exact["price_elasticity"].std() < 0.05
    assert np.abs(duality["price_elasticity"]).max() < 0.02
    assert naive["price_elasticity"].max() < -0.8


def test_duality_on_the_papers_design_gives_its_table():
    """Table 1 is one sample of 100 households and this is another, so both have their errors."""
    town = data.simulate_block_rate(design="paper", random_seed=0)
    fit = chains(build(town, method="duality", priors="paper"), count=1)
    table = {
        "price_elasticity": (0.23, 0.23),
        "income_elasticity": (0.82, 0.41),
        "sigma_noise": (0.40, 0.030),
        "sigma_taste": (0.087, 0.024),
    }
    for name, (mean, sd) in table.items():
        assert abs(fit[name].mean() - mean) < proofs.z_limit(4) * np.hypot(sd, fit[name].std())


def test_naive_regression_equals_its_closed_form():
    """Equations 44 and 45 of the paper are conjugate."""
    town = data.simulate_block_rate(60, random_seed=0)
    rows = [(town.tariffs[r.tariff], r) for r in town.data.itertuples()]
    p = np.array([t.marginal_price(r.use) for t, r in rows])
    q = np.array([r.income - t.bill(r.use) for t, r in rows]) + p * town.data["use"]
    x = np.column_stack([np.log(p), np.log(q), np.ones(60), town.data[["members", "floor"]]])
    y = np.log(town.data["use"].to_numpy())
    mean = np.linalg.solve(x.T @ x + np.eye(5) / 100, x.T @ y)
    variance = (0.01 + y @ (y - x @ mean) / 2) / (0.01 + 30 - 1)
    fit = chains(build(town, method="naive", priors="paper"))
    draws = np.dstack([*(fit[name] for name in NAMES[:3]), fit["sigma_noise"] ** 2])
    found, error = proofs.mean_and_error(draws)
    assert (np.abs(found - [*mean, variance]) < proofs.z_limit(6) * error).all()
