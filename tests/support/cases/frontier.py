"""What the frontier's sampler, and the paper's scheme, must prove."""

import dataclasses
import warnings
from functools import partial

import numpy as np
from scipy import special

from econzoo import data, models
from econzoo.custom_steps import FrontierGibbs
from econzoo.custom_steps.frontier.kernels.types import TRANSIENT
from econzoo.custom_steps.sampling.chain import draw_chain
from support.frontier import (
    EVERY_OPTION,
    PAPER,
    PARAMETERS,
    PRIORS,
    VARIANTS,
    filter_of,
    fitted_by,
    innovations_of,
    scales_of,
    small_model,
)
from support.joint import Trial
from support.proofs import sample
from support.references import Path, by_pm_sample


def one_sided(rng, mean, mode):
    if mode == -np.inf:
        return rng.exponential(mean)
    standard = mode - special.ndtri(special.ndtr(mode) * rng.random(mean.shape))
    ratio = np.exp(-(mode**2) / 2) / np.sqrt(2 * np.pi) / special.ndtr(mode)
    return mean * standard / (mode + ratio)


def from_the_prior(rng, spec, names):
    """Parameters and data, straight from the model's equations and with dense algebra."""
    prior, limits = spec.priors, spec.priors.constraints
    while True:
        beta = np.array([1.0, 0.0]) + 0.7 * rng.standard_normal(2)
        if np.all((limits.matrix @ beta >= limits.lower) & (limits.matrix @ beta <= limits.upper)):
            break
    values = {
        "beta": beta,
        "rho": prior.rho_bounds[0] + np.ptp(prior.rho_bounds) * rng.beta(*prior.rho_shapes),
        "psi": 2 * rng.beta(*prior.psi_shapes) - 1,
        "mean_inefficiency": prior.scale / rng.gamma(prior.shape),
        "mean_persistent": prior.persistent_scale / rng.gamma(prior.shape),
        "mode_inefficiency": rng.normal(prior.mode_mean, prior.mode_sd),
        "mode_persistent": rng.normal(prior.mode_mean, prior.mode_sd),
        "sigma_noise": max(abs(rng.normal(0, prior.noise_scale)), prior.noise_floor / rng.gamma(1)),
        "sigma_effect": abs(rng.normal(0, prior.effect_scale)),
        "sigma_shock": abs(rng.normal(0, prior.shock_scale)),
        "nu": 2 + rng.gamma(prior.nu_shape) / prior.nu_rate,
        "decay": rng.normal(0, prior.decay_sd),
        "delta": rng.normal(0, prior.delta_sd),
        "delta_persistent": rng.normal(0, prior.delta_sd[spec.persistent_columns]),
        "noise_slope": rng.normal(0, prior.noise_slope_sd),
    }
    if spec.persistent and prior.persistent_shape:
        values["mean_persistent"] = rng.gamma(prior.persistent_shape, prior.persistent_scale)
        values["sigma_effect"] = rng.gamma(prior.effect_shape, prior.effect_scale)
    values = {name: value for name, value in values.items() if name in names}
    mean, lasting, scale = scales_of(values, spec)
    mode = values.get("mode_inefficiency", spec.family.mode)
    values["inefficiency"] = one_sided(rng, mean, mode)
    if spec.persistent:
        mode = values.get("mode_persistent", spec.persistent_family.mode)
        values["persistent_inefficiency"] = one_sided(rng, lasting, mode)
    if spec.has_effects:
        values["effect"] = rng.normal(0, values["sigma_effect"], 9)
    if spec.has_shocks:
        values["shock"] = rng.normal(0, values["sigma_shock"], (3, 3) if spec.panel else 3)
    white = (
        rng.standard_t(values["nu"], spec.grid) if "nu" in values else rng.normal(size=spec.grid)
    )
    noise = np.linalg.solve(filter_of(values, spec, "psi"), scale * white)
    if "gap_noise" in names:
        values["gap_noise"] = noise.flat[spec.gaps]
    return values, fitted_by(values, spec) + noise[spec.unit, spec.time]


def statistics(values, y, spec):
    mean, lasting, _ = scales_of(values, spec)
    own, noise = values["inefficiency"] / mean, np.nan_to_num(innovations_of(values, spec, y))
    white = [own, np.log(own), np.arcsinh(noise), np.arcsinh(own.reshape(9, -1) * noise)]
    white += [values["persistent_inefficiency"] / lasting] if spec.persistent else []
    white += [values[x] / values[f"sigma_{x}"] for x in ("effect", "shock") if x in values]
    row = [np.mean(x**power) for x in white for power in (1, 2)]
    for name, value in sorted(values.items()):
        if name.startswith(("mean", "sigma", "nu")):
            row += [np.log(value), 1 / (1 + value)]
        elif name.startswith(("beta", "rho", "psi", "mode", "de", "noise")):
            row += [*np.ravel(value), *np.ravel(value) ** 2]
    return np.tanh(np.array(row) / 4)


def trial(options, spoil=lambda step: None):
    step = FrontierGibbs(model=small_model(**options), sweeps=3)
    names, spec = list(draw_chain(step, 1, tune=30, random_seed=7)), step.spec
    spoil(step)  # it was tuned once, on other data, and is now fixed

    def update(rng, values, y):
        step.rng, step.y[spec.place] = rng, spec.sign * (y - spec.x @ step.origin)
        step.load(values)
        return step.draw_one()

    simulate = partial(from_the_prior, spec=spec, names=names)
    return Trial(simulate, update, partial(statistics, spec=spec), 2000)


def forget_the_jacobian_of_log_lambda(step):
    step.target.prior.powers[TRANSIENT, 0] -= 1


def forget_the_determinants(step):
    spectrum = step.target.spectrum
    step.target = step.target._replace(spectrum=spectrum._replace(counts=0 * spectrum.counts))


SHAPES = {"persistent_shape": 0.15, "effect_shape": 0.075, "median_persistent": 0.998}
JOINT = {name: partial(trial, options) for name, options in VARIANTS.items()}
JOINT["default"] = partial(trial, {"priors": dataclasses.replace(PRIORS, **SHAPES)})
PLANTED = {
    "no Jacobian of log lambda": partial(trial, PAPER, forget_the_jacobian_of_log_lambda),
    "no log-determinants": partial(trial, {}, forget_the_determinants),
}


def noisy_model(sampler, **options):
    """Large scales and a firm prior keep the centred model's funnels out of NUTS's way."""
    world = {"units": 9, "periods": 4, "rho": 0.4, "sigma_noise": 0.3, "sigma_effect": 0.6}
    firms = data.simulate_frontier(**world, kind="production", random_seed=5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The least-squares residuals")
        return models.spatial_frontier(
            "y ~ x",
            firms.data,
            kind="production",
            unit="unit",
            time="time",
            priors=models.FrontierPriors(
                inefficiency_shape=10, beta_sd={"Intercept": 1.0}, noise_floor=0
            ),
            sampler=sampler,
            **{"weights": firms.weights} | options,
        )


def by_nuts(model):
    """A dense metric follows the ridge of the intercept and the inefficiencies."""
    options = {"nuts_sampler": "nutpie", "nuts": {"adaptation": "low_rank", "target_accept": 0.9}}
    return sample(model, 2000, 500, **options)


def plain_call(sampler):
    firms = data.simulate_frontier(periods=4, rho=0.5, sigma_noise=0.15, random_seed=1)
    layout = {"weights": firms.weights, "unit": "unit", "time": "time"}
    return models.spatial_frontier("y ~ x", firms.data, kind="cost", **layout)


def by_the_peer(model):
    """NUTS cannot enter the default priors' funnels in the model's own variables."""
    from benchmarks.frontier import peer

    return sample(peer(model), 6000, 700, nuts_sampler="nutpie", target_accept=0.9)


constrained = partial(noisy_model, constraints=["x <= 0.95"], **PAPER)
NO_FLOOR = dataclasses.replace(PRIORS, noise_floor=0)
LATENT = ["effect", "inefficiency"]
MORE_LATENT = ["shock", "persistent_inefficiency"]
ADDED = ["psi", "nu", "mode_inefficiency", "mean_persistent", "delta", "delta_persistent"]
PATHS = {
    "the plain call": Path(plain_call, [*PARAMETERS, *ADDED[:4]], 500, reference=by_the_peer),
    "constrained": Path(constrained, [*PARAMETERS, *LATENT], reference=by_nuts),
    "paper's scheme": Path(
        constrained, PARAMETERS, 2000, sampler="paper", ours=by_pm_sample, reference="constrained"
    ),
    "time-invariant": Path(
        partial(noisy_model, time_varying=False, spillover="positive", **PAPER),
        [*PARAMETERS, *LATENT],
        reference=by_nuts,
    ),
    "every option": Path(
        lambda sampler: small_model(
            sampler=sampler, spillover="positive", priors=NO_FLOOR, **EVERY_OPTION
        ),
        # NUTS mixes too slowly in sigma_noise and sigma_shock to be their reference.
        [*ADDED, "beta", "rho", "mean_inefficiency", "sigma_effect", "noise_slope", *MORE_LATENT],
        reference=by_nuts,
    ),
}
