"""The PyMC graph of the IV model: whole, and right, without any step of ours."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from econzoo.custom_steps.hooks.deferred import deferred
from econzoo.custom_steps.hooks.pointwise import pointwise
from econzoo.custom_steps.iv.problem import IVProblem
from econzoo.models.common import new_model, stamp, store_sparse
from econzoo.models.distributions.intrinsic_car import IntrinsicCAR, component_sums
from econzoo.models.distributions.inverse_wishart import InverseWishart
from econzoo.models.iv.distributions import shared_scale_normal, stage_effects, widest_wishart
from econzoo.models.iv.specification import Specification
from econzoo.numerics.adjacency import Adjacency

_SQUARE = ("equation", "equation_bis")


def _root_inverse_gamma(shape: Any, scale: Any, size: Any) -> Any:
    return pt.sqrt(pm.InverseGamma.dist(shape, scale, size=size))


def _outcome(mean: Any, sd: Any, stage: Any, effect: Any, sigma: Any, size: Any) -> Any:
    return pm.Normal.dist(mean + effect, sd, size=size)


def _outcome_logp(graph: Adjacency | None, value: Any, *parameters: Any) -> Any:
    return deferred(partial(_outcome_terms, graph), value, *parameters, ndim=value.ndim)


def _outcome_terms(
    graph: Adjacency | None, value: Any, mean: Any, sd: Any, stage: Any, effect: Any, sigma: Any
) -> Any:
    mean = mean + effect
    own = held_out = _normal(value, mean, sd)
    if graph is not None:
        pull, stiffness = _pull(graph, effect) / sigma**2, graph.degree / sigma**2
        # From the value, and not the factory's response, which pm.observe may have replaced.
        shift, variance = _held_out(graph, value - mean, sd**2, pull, stiffness)
        held_out = _normal(value, mean + shift, pt.sqrt(sd**2 + variance))
    return pointwise(own + stage, held_out)


def _given_first_stage(mean: Any, cov: Any, fitted: Any, endogenous: Any) -> tuple[Any, Any, Any]:
    """Return the outcome's mean and variance given the first stage's errors, and their density."""
    root = pt.linalg.cholesky(cov[1:, 1:])
    errors = endogenous.T - fitted
    white = pt.linalg.solve_triangular(root, errors, lower=True, check_finite=False)
    loading = pt.linalg.solve_triangular(root, cov[1:, 0], lower=True, check_finite=False)
    density = _normal(white, 0.0, 1.0).sum(axis=0) - pt.log(pt.diagonal(root)).sum()
    return mean + loading @ white, cov[0, 0] - loading @ loading, density


def _normal(value: Any, mean: Any, sd: Any) -> Any:
    return -0.5 * ((value - mean) / sd) ** 2 - pt.log(sd) - 0.5 * np.log(2 * np.pi)


def _pull(graph: Adjacency, effect: Any) -> Any:
    """Return Q times the effects."""
    flows = graph.weight * (effect[graph.first] - effect[graph.second])
    return (effect * (graph.share == 0))[graph.first].inc(flows)[graph.second].inc(-flows)


def _held_out(
    graph: Adjacency, errors: Any, noise: Any, pull: Any, stiffness: Any
) -> tuple[Any, Any]:
    """Return the mean and variance of a unit's effect, less its value, given the other units.

    The constraint pins an effect given the others, so what is integrated out is a move that
    raises this unit by s and lowers its whole component by s / size. Along it, the CAR's log
    density has slope ``-pull`` and curvature ``-stiffness``.
    """
    others = component_sums(errors, graph.component, graph.degree.size)[..., graph.component]
    others -= errors
    own = 1 - graph.share
    precision = stiffness + graph.share * own / noise
    shift = -pull - graph.share * others / noise
    return own * shift / precision, own**2 / precision


def _excluded_split(problem: IVProblem, instruments: Any) -> tuple[Any, Any]:
    """Return `IVProblem.excluded_split`, following the instruments through ``pm.set_data``."""
    k = problem.n_exogenous
    if problem.instruments.shape == problem.regressors.shape:
        # Just identified, the projection is exact whatever its weights.
        explained, root = problem.excluded_split
        return pt.as_tensor_variable(explained), pt.as_tensor_variable(root)
    # Whitened as the factory saw them, their cross-products lose no digits.
    known = np.linalg.qr(problem.instruments, mode="r")
    white = instruments @ np.linalg.inv(known)
    triangle = pt.linalg.cholesky(white.T @ white).T @ known
    explained = triangle[:k, k:]
    if k:
        explained = pt.linalg.solve_triangular(triangle[:k, :k], explained, lower=False)
    return explained, triangle[k:, k:]


def _recover(problem: IVProblem, instruments: Any, reduced: Any, stage: Any, cov: Any) -> None:
    """Add the structural coefficients and covariance, as `IVProblem.recover` finds them."""
    k, m = problem.n_exogenous, problem.n_endogenous
    (explained, root), (mix, offset) = _excluded_split(problem, instruments), problem.identities
    if problem.n_stages < m:
        stage = mix @ stage + offset
    effects, target = root @ stage[:, k:].T, root @ reduced[k:]
    # PyMC evaluates this at its initial point too, where the effects are zero: no plain solve.
    if m == 1:
        slopes = (target @ effects) / pt.maximum((effects**2).sum(), np.finfo(float).tiny)
    else:
        slopes = pt.linalg.pinv(effects) @ target
    rest = reduced - slopes @ stage
    exogenous = rest[:k] + explained @ rest[k:] if k else rest[:k]
    pm.Deterministic("beta", pt.concatenate([exogenous, slopes]), dims="term")
    substitute = pt.eye(problem.n_stages + 1)[0, 1:].set(-slopes @ mix)
    pm.Deterministic("error_cov", substitute @ cov @ substitute.T, dims=_SQUARE)


def _first_stage(problem: IVProblem) -> Any:
    prior, dims = problem.prior, ("endogenous", "instrument")
    if not prior.instrument_scale.size:
        return pm.MvNormal("first_stage", prior.stage_mean, chol=prior.stage_root, dims=dims)
    square = ("endogenous", "endogenous_bis")
    cov = widest_wishart("instrument_cov", prior.instrument_scale, square)
    return shared_scale_normal("first_stage", problem, cov, dims)


def _effects(problem: IVProblem) -> tuple[Any, Any]:
    """Return the response's effects and their scale, in a model where only it has any."""
    if problem.graph is None:
        return 0.0, 1.0
    sigma = pm.CustomDist(
        "sigma_spatial",
        problem.prior.spatial_shape,
        problem.prior.spatial_scale,
        dist=_root_inverse_gamma,
        default_transform=pm.distributions.transforms.log,
    )
    return IntrinsicCAR("spatial_effect", problem.graph, sigma, dims="unit"), sigma


def _joint_effects(problem: IVProblem) -> tuple[Any, Any, Any, Any]:
    """Return the first stage's effects, their part of the response's, the rest and its scale."""
    prior = problem.prior
    cov = InverseWishart("spatial_cov", prior.spatial_df, prior.spatial_matrix, dims=_SQUARE)
    sigma = pm.Deterministic("sigma_spatial", pt.sqrt(cov[0, 0]))
    effect = IntrinsicCAR("spatial_effect", problem.graph, sigma, dims="unit")
    others = stage_effects("stage_effect", problem, cov, effect, ("endogenous", "unit"))
    explained, variance, _ = _given_first_stage(0.0, cov, 0.0, others.T)
    return others, explained, effect - explained, pt.sqrt(variance)


def build_graph(spec: Specification, problem: IVProblem) -> pm.Model:
    """Return the model, whose one observed variable also carries the first stage's density."""
    prior, graph = problem.prior, problem.graph
    k, m = problem.n_exogenous, problem.n_endogenous
    equations = [spec.response.name, *spec.staged]
    coords = {"unit": spec.units, "term": list(spec.regressors)} | dict.fromkeys(_SQUARE, equations)
    if m:
        coords["endogenous"], coords["excluded"] = list(spec.staged), list(spec.excluded)
        coords["instrument"] = list(spec.instruments)
    if prior.instrument_scale.size:
        coords["endogenous_bis"] = coords["endogenous"]

    with new_model(coords) as model:
        design = regressors = pm.Data("regressors", problem.regressors, dims=("unit", "term"))
        if m:
            excluded = pm.Data("instruments", spec.excluded.to_numpy(), dims=("unit", "excluded"))
            instruments = pt.concatenate([regressors[:, :k], excluded], axis=1)
            design = instruments if problem.reduced else regressors
        coefficients = pm.MvNormal(
            problem.outcome_name,
            prior.outcome_mean,
            chol=prior.outcome_root,
            dims="instrument" if problem.reduced else "term",
        )
        cov = InverseWishart(
            problem.covariance_name, nu=prior.error_df, scale=prior.error_scale, dims=_SQUARE
        )
        mean, noise, stage_logp = design @ coefficients, cov[0, 0], pt.zeros(())
        if m:
            stage = _first_stage(problem)
            fitted = stage @ instruments.T
            if problem.reduced:
                _recover(problem, instruments, coefficients, stage, cov)
        if prior.spatial_matrix is None:
            effect, sigma = _effects(problem)
        else:
            others, explained, effect, sigma = _joint_effects(problem)
            mean, fitted = mean + explained, fitted + others
        if m:
            staged = (
                regressors[:, k:]
                if problem.n_stages == m
                else regressors[:, k + np.array(problem.modelled)]
            )
            mean, noise, stage_logp = deferred(
                _given_first_stage, mean, cov, fitted, staged, ndim=(1, 0, 1)
            )
        pm.CustomDist(
            "y",
            mean,
            pt.sqrt(noise),
            stage_logp,
            effect,
            sigma,
            dist=_outcome,
            logp=partial(_outcome_logp, graph),
            observed=problem.response,
            dims="unit",
        )
        if graph is not None:
            store_sparse("weights", sparse.diags_array(graph.degree) - graph.structure())
        stamp(
            "spatial_iv",
            form="reduced" if problem.reduced else "structural",
            spatial=graph is not None,
            response=spec.response.name,
            endogenous=list(spec.endogenous),
            prior_sd=np.linalg.norm(prior.outcome_root, axis=1),
        )
    return model
