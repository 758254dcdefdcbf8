"""The four proofs, for the exact and the duality sampler."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special

from econzoo import data, models
from econzoo.custom_steps import BlockRateGibbs, TruncatedNormalBlock
from econzoo.custom_steps.block_rate.kernels import frames, slices
from econzoo.custom_steps.block_rate.kernels.laplace import value_and_gradient
from econzoo.custom_steps.block_rate.kernels.posterior import log_posterior
from econzoo.custom_steps.block_rate.paper import LatentUseGibbs, paper_steps
from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.data.simulators.block_rate import best_use
from support import proofs
from support.block_rate import FIXED_PRIORS, build, chains

NAMES = ["price_elasticity", "income_elasticity", "beta", "sigma_taste", "sigma_noise"]
PRIORS = {
    "exact": FIXED_PRIORS | {"price_sd": 0.12},
    "duality": FIXED_PRIORS | {"price_mean": 0.0, "price_sd": 0.3},
}


def fixed(method):
    return {"method": method, "priors": models.BlockRatePriors(**PRIORS[method])}


def uncompiled():
    return pytensor.config.change_flags(mode="FAST_COMPILE")


# 1. Conditionals against the model's logp


@pytest.mark.parametrize(
    ("design", "demand", "method", "priors"),
    [
        ("mixed", "loglinear", "exact", None),
        ("rising", "linear", "exact", "paper"),
        ("falling", "loglinear", "duality", "paper"),
        ("rising", "linear", "duality", None),
        ("rising", "loglinear", "naive", "paper"),
        ("falling", "linear", "naive", None),
    ],
)
def test_kernel_density_follows_the_models(design, demand, method, priors):
    town = data.simulate_block_rate(50, design=design, demand=demand, random_seed=0)
    model = build(town, demand=demand, method=method, priors=priors)
    step, logp = BlockRateGibbs(model=model), model.compile_logp(mode="FAST_COMPILE")
    gaps = []
    for _ in range(6):
        values = step.start()
        step.load(values)
        x, log_jacobian = frames.place(step._frame, step._z)
        gaps.append(step._logp - log_jacobian - logp(step.to_point(values)))
    assert np.ptp(gaps) < 1e-7

    scale = np.append(np.linalg.norm(step._frame.roots[0, :-1], axis=1), 0.1)
    differences = [
        log_posterior(step.problem, x + h) - log_posterior(step.problem, x - h)
        for h in np.diag(1e-5 * scale)
    ]
    gradient = value_and_gradient(step.problem, x, scale)[1]
    np.testing.assert_allclose(gradient * scale, np.divide(differences, 2e-5), 1e-3, 1e-3)


@pytest.mark.parametrize("demand", ["loglinear", "linear"])
def test_papers_joint_integrates_to_the_marginal_likelihood(demand):
    town = data.simulate_block_rate(4, design="rising", demand=demand, random_seed=0)
    options = {"formula": "use ~ 1", "method": "duality", "demand": demand}
    joint, marginal = build(town, sampler="paper", **options), build(town, **options)
    step = BlockRateGibbs(model=marginal)
    point = step.to_point(step._values(step._laplace.centres.mean(axis=0)))
    expected = marginal.compile_logp([marginal["y"]], sum=False, mode="FAST_COMPILE")(point)[0]
    both = joint.logp([joint["y"], joint["latent_use"]], sum=False)
    terms = joint.compile_fn(both[0] + both[1], inputs=joint.value_vars, mode="FAST_COMPILE")
    width = np.exp(point["sigma_noise_log__"]) * 12 / 600
    grid = step.problem.y + width * np.arange(-300, 301)[:, None]
    mass = width * np.exp([terms({**point, "latent_use": use}) for use in grid])
    assert (np.abs(mass.sum(axis=0) - np.exp(expected)) < 2 * mass.max(axis=0)).all()


def test_frame_has_the_jacobian_that_it_reports():
    frame = BlockRateGibbs(model=build(data.simulate_block_rate(50, random_seed=0)))._laplace
    gaps = []
    for z in np.random.default_rng(0).normal(0, 3, (30, 7)):
        x, log_jacobian = frames.place(frame, z)
        np.testing.assert_allclose(frames.locate(frame, x), z, atol=1e-8)
        jacobian = [frames.place(frame, z + h)[0] - x for h in 1e-7 * np.eye(7)]
        gaps.append(np.linalg.slogdet(jacobian)[1] - log_jacobian)
    assert np.ptp(gaps) < 1e-3


def test_chains_cross_between_two_splits_of_the_variance():
    """Taste or noise may explain these data. Importance sampling weighs the two."""
    step = BlockRateGibbs(model=build(data.simulate_block_rate(400, random_seed=1)))
    fit = chains(step)
    noisy = fit["sigma_noise"] > fit["sigma_taste"]
    rng, frame = np.random.default_rng(0), step._laplace
    points, log_weights = [], []
    for split in rng.uniform(-4, 3, 4000):  # whatever the frame thinks of the split
        z = frames.locate(frame, np.append(np.zeros(6), split))
        z[:-1] = 1.2 * rng.standard_normal(6)
        x, log_jacobian = frames.place(frame, z)
        stretch = (frames.place(frame, z + 1e-7 * np.eye(7)[-1])[0] - x)[-1]
        points.append(split)
        log_weights.append(
            log_posterior(step.problem, x) + log_jacobian - np.log(stretch) + z[:-1] @ z[:-1] / 2.88
        )
    weights, below = special.softmax(log_weights), np.array(points) < 0
    expected = weights @ below
    (found,), (error,) = proofs.mean_and_error(noisy)
    assert expected > 0.05 and error < 0.02
    error = np.hypot(error, np.linalg.norm(weights * (below - expected)))
    assert abs(found - expected) < proofs.z_limit(1) * error


# 2. The joint distribution of parameters and data


def draw_joint(town, problem, method, count, rng):
    """Parameters from the prior, and use given them, straight from the equations."""
    prior, n = PRIORS[method], len(town.data)
    effects = rng.normal(problem.prior_mean, problem.prior_sd, (count, 3))
    medians = np.log([prior["taste_median"], prior["noise_median"]])
    taste_sd, noise_sd = rng.lognormal(medians, prior["sigma_log_sd"], (count, 2)).T
    a, b = effects[:, 0], effects[:, 1]
    mean = effects[:, 2] - effects @ problem.centre
    latent = np.empty((count, n))
    for i, (name, income) in enumerate(zip(town.data["tariff"], town.data["income"], strict=True)):
        tariff, taste = town.tariffs[name], rng.normal(mean, taste_sd)
        if method == "exact":
            latent[:, i] = np.log(best_use(tariff, np.full(count, income), taste, a, b))
            continue
        # The duality model has no mass where a taste falls between two blocks' intervals.
        edges = np.array([1e-300, *tariff.thresholds, np.inf])[:, None]
        prices = np.array(tariff.prices)[:, None]
        use = prices**a * (income - tariff.bill(edges[:-1]) + prices * edges[:-1]) ** b
        use *= np.exp(taste)
        inside = (edges[:-1] < use) & (use <= edges[1:])
        possible = inside.any(axis=0) & (np.diff(use, axis=0) <= 0).all(axis=0)
        latent[:, i] = np.where(possible, np.log(use[inside.argmax(axis=0), range(count)]), np.nan)
    x = np.column_stack([effects, np.log([np.hypot(taste_sd, noise_sd), taste_sd / noise_sd]).T])
    y = latent + noise_sd[:, None] * rng.standard_normal(latent.shape)
    kept = ~np.isnan(latent).any(axis=1)
    return x[kept], latent[kept], y[kept]


def statistics(problem, x, y):
    slope = (y * (problem.budget[:, 1, 0] - problem.centre[0])).mean(axis=1)
    spread = np.log(y.std(axis=1))
    joint = [x[:, 0] * slope, x[:, 2] * y.mean(axis=1), x[:, 3] * spread]
    return np.column_stack([x, np.abs(x - [*problem.prior_mean, -1, 0.8]), *joint])


def kernel_is_invariant(method, effort, plant=lambda problem: problem):
    design = "mixed" if method == "exact" else "falling"
    town = data.simulate_block_rate(8, design=design, n_tariffs=8, random_seed=0)
    step = BlockRateGibbs(model=build(town, formula="use ~ 1", **fixed(method)))
    problem, frame, rng = step.problem, step._laplace, np.random.default_rng(effort)
    before, _, ys = draw_joint(town, problem, method, 4000 if method == "exact" else 16000, rng)
    after = np.empty_like(before)
    for r, (x, y) in enumerate(zip(before, ys, strict=True)):
        seen, z = plant(problem._replace(y=y)), frames.locate(frame, x)
        slices.sweep(rng, seen, frame, z, slices.log_target(seen, frame, z), 4, effort)
        after[r] = frames.place(frame, z)[0]
    return proofs.is_invariant(statistics(problem, before, ys), statistics(problem, after, ys))


@pytest.mark.parametrize("method", ["exact", "duality"])
@pytest.mark.parametrize("effort", [slices.QUICK, slices.SLICE, slices.THOROUGH])
def test_sweeps_keep_the_joint_distribution(method, effort):
    assert kernel_is_invariant(method, effort)


@pytest.mark.parametrize("method", ["exact", "duality"])
def test_joint_test_catches_a_missing_jacobian(method):
    def plant(problem):  # dividing a log-normal density by sigma shifts its log by the variance
        return problem._replace(sigma_prior=problem.sigma_prior - [0.4**2, 0])

    assert not kernel_is_invariant(method, slices.SLICE, plant)


def test_papers_conditionals_keep_the_joint_distribution():
    town = data.simulate_block_rate(8, n_tariffs=8, random_seed=0)
    model = build(town, formula="use ~ 1", sampler="paper", **fixed("duality"))
    problem, rng = find_plan(model).problem, np.random.default_rng(0)
    with uncompiled():
        block, latent_step, _ = paper_steps(model)
    assert (type(block), type(latent_step)) == (TruncatedNormalBlock, LatentUseGibbs)
    for step in (block, latent_step):
        step.set_rng(rng)
        step.stop_tuning()

    def summary(point, y):
        a, b, use = point["price_elasticity"], point["income_elasticity"], point["latent_use"]
        return [a, b, abs(b), *point["beta_centred"], use.std(), np.abs(y - use).mean()]

    before, after, wrong = [], [], []
    for x, latent, y in zip(*draw_joint(town, problem, "duality", 2500, rng), strict=True):
        noise = x[3] - 0.5 * np.log1p(np.exp(2 * x[4]))
        point = dict(zip(NAMES[:2], map(np.array, x[:2]), strict=True))
        point |= {"beta_centred": x[2:3], "latent_use": latent}
        point |= {"sigma_noise_log__": np.array(noise), "sigma_taste_log__": np.array(noise + x[4])}
        before.append(summary(point, y))
        latent_step.problem = problem._replace(y=y)
        moved = block.step(point)[0]
        after.append(summary(latent_step.step(moved)[0], y))
        halved = {"sigma_noise_log__": noise - 0.5 * np.log(2)}  # the planted error
        wrong.append(summary(latent_step.step(moved | halved)[0], y))
    assert proofs.is_invariant(before, after)
    assert not proofs.is_invariant(before, wrong)


# 3. Agreement with NUTS


def nuts(model, pilot):
    """A short run of PyMC's NUTS. ``pilot`` draws spare it the search for a mass matrix."""
    free = {rv.name: pilot[rv.name][0] for rv in model.free_RVs}
    columns = [np.log(x) if name.startswith("sigma") else x for name, x in free.items()]
    with uncompiled():
        step = pm.NUTS(model=model, scaling=np.cov(np.column_stack(columns).T), is_cov=True)
        start = {name: x[-1] for name, x in free.items()}
        return proofs.sample(model, 300, 30, chains=1, step=step, initvals=start)


def test_exact_agrees_with_nuts():
    town = data.simulate_block_rate(80, design="mixed", random_seed=0)
    ours = chains(build(town, **fixed("exact")))
    proofs.assert_same_posterior(
        ours, nuts(build(town, sampler="nuts", **fixed("exact")), ours), NAMES
    )


def test_duality_samplers_agree_with_nuts():
    # NUTS crawls along a bound, so this prior stays clear of it. The joint tests meet the bound.
    # It also holds the sigmas, or a short run of Algorithm 1 has too few effective draws for its
    # Monte Carlo error to be estimated.
    narrow = {"price_mean": -0.4, "price_sd": 0.05, "sigma_log_sd": 0.1}
    priors = models.BlockRatePriors(**FIXED_PRIORS | narrow)
    town = data.simulate_block_rate(30, design="rising", random_seed=0)
    options = {"formula": "use ~ 1", "method": "duality", "priors": priors}
    ours = chains(build(town, **options))
    proofs.assert_same_posterior(ours, nuts(build(town, sampler="nuts", **options), ours), NAMES)
    with uncompiled():
        paper = proofs.sample(build(town, sampler="paper", **options), 500, 60, chains=1)
    assert "truncated_normal_accept" in paper.sample_stats
    assert az.ess(paper.posterior["sigma_noise"].to_numpy()) > 30
    proofs.assert_same_posterior(ours, paper, NAMES)


# 4. Outside numbers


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
