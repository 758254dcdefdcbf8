"""Each of the frontier's densities changes as the model's own does."""

from copy import deepcopy

import numpy as np
import pytest
from scipy import special, stats

from econzoo.custom_steps import FrontierGibbs
from econzoo.custom_steps.frontier.kernels import latent, quantiles, scalars, transport
from econzoo.custom_steps.frontier.kernels.types import (
    NU,
    PSI,
    RHO,
    TRANSIENT,
    precisions_of,
    scales_of,
)
from econzoo.custom_steps.sampling.chain import draw_chain
from support.frontier import VARIANTS, clique_weights, density_of, innovations_of, small_model

CASES = VARIANTS | {"cliques": {"weights": clique_weights(), "determinants": "z"}}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """A step somewhere in the posterior, and the log density of its state by the graph."""
    model = small_model(**CASES[request.param])
    step, logp = FrontierGibbs(model=model, sweeps=1), density_of(model)
    draw_chain(step, 1, tune=5, random_seed=2)
    if step.target.pattern.cliques.value.size:  # where their totals are shrunk
        step.state.scalars[[RHO, PSI]] = 0.8, 0.1 * step.spec.spatial_error

    def density(weighted=False):
        """With the gamma factors of `draw_mixing`, or the weights of `draw_weights`."""
        values = step.values()
        if "nu" not in values:
            return logp(values)
        squares = innovations_of(values, step.spec, step.spec.y).ravel() ** 2
        nu, factors = values["nu"], step.state.mixing
        if weighted:
            terms = stats.lomax.logpdf((nu + 2) / factors - nu, (nu + 1) / 2, 0, nu + squares)
        else:
            terms = stats.gamma.logpdf(factors, (nu + 1) / 2, 0, 2 / (nu + squares))
        return logp(values) + np.nansum(terms)

    return step, density


def evaluate(step, position, stage=transport.LAST):
    return transport.evaluate(position, step.target, step.frame, step.state, stage)


def fix_frame(step):
    """The position, the density there, and which coordinates the model has."""
    position = transport.position_of(step.target, step.state)
    free = np.r_[step.target.prior.present[:NU], np.ones(position.size - NU, bool)]
    return position, evaluate(step, position, transport.FIRST), free


def log_jacobian(step, position, free):
    """Of the map from the position and the gaps' responses to the model's variables."""
    gaps = step.target.design.gaps

    def variables(inputs):
        moved = position.copy()
        moved[free], step.state.y[gaps] = np.split(inputs, [free.sum()])
        evaluate(step, moved)
        return np.concatenate([np.ravel(x) for name, x in step.values().items() if name != "nu"])

    at = np.r_[position[free], step.state.y[gaps]]
    columns = [(variables(at + h) - variables(at - h)) / 2e-5 for h in 1e-5 * np.eye(at.size)]
    variables(at)
    return np.linalg.slogdet(columns)[1]


def test_the_transported_density_is_the_models_with_its_jacobian(case):
    step, density = case
    before, (position, first, free) = deepcopy(step.values()), fix_frame(step)
    for name, value in step.values().items():
        np.testing.assert_allclose(value, before[name], atol=1e-9)
    start = log_jacobian(step, position, free) + density(weighted=True)
    change = 0.3 * free * np.random.default_rng(0).normal(size=position.size)
    end = step.target.design.first_score[0]
    change[end - step.state.beta.size + step.free : end] = 0  # within the constraints
    moved = evaluate(step, position + change)
    assert moved - first == pytest.approx(
        log_jacobian(step, position + change, free) + density(weighted=True) - start, abs=1e-4
    )


def test_its_gradient(case):
    step, _ = case
    position, _, free = fix_frame(step)
    position += 0.1 * free
    step.target = step.target._replace(pattern=step.target.pattern._replace(factor_cost=0.0))
    numeric = [
        (evaluate(step, position + h) - evaluate(step, position - h)) / 2e-6
        for h in 1e-6 * np.eye(position.size)[free]
    ]
    evaluate(step, position)
    gradient = transport.differentiate(position, step.target, step.frame, step.state)
    np.testing.assert_allclose(gradient[free], numeric, rtol=1e-3, atol=1e-3)
    fix_frame(step)


def test_the_density_along_each_line(case):
    step, density = case
    design, state, periods = step.target.design, step.state, step.spec.grid[1]
    family, rate = (
        scalars.family_of(state.scalars, TRANSIENT),
        1 / scales_of(design, state, TRANSIENT),
    )
    lines = [(cell, 1.0, -1.0) for cell in range(0, rate.size, 2)]
    lines += [(gap, w, 1 - w) for gap in design.gaps for w in (0.0, 1.0)[: 1 + (rate.size > 0)]]
    for cell, *changes in lines:
        fix_frame(step)
        line, start = latent.Line(*divmod(int(cell), periods), periods, *changes), density()
        weight = precisions_of(design, state)
        linear, precision, low, high = latent.along(design, state, line, family, rate, weight)
        d = np.clip((-1) ** cell * 0.1, low / 2, high / 2)
        latent.shift(design, state, line, d)
        moved = deepcopy(state)
        fix_frame(step)
        np.testing.assert_allclose(state.innovation, moved.innovation, atol=1e-10)
        state.transient[:] = moved.transient  # which the table of quantiles returns inexactly
        assert d * (linear - precision * d / 2) == pytest.approx(density() - start, 1e-7, 1e-8)


@pytest.mark.parametrize("t", [-1e4, -30.0, -3.0, -0.4, 0.0, 1.0, 2.5, 8.0, 500.0])
def test_the_table_of_quantiles_is_close_and_has_an_exact_inverse(t):
    for z in (-40.0, -6.5, -2.0, 0.0, 0.3, 2.0, 5.99, 9.0):
        w = quantiles.value_of(z, t)[0]
        assert quantiles.score_of(w, t) == pytest.approx(z, abs=1e-8)
        if abs(z) < 3:
            tail = special.log_ndtr(t - w) - special.log_ndtr(t)
            assert -special.ndtri_exp(tail) == pytest.approx(z, abs=0.05)
