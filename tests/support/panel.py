"""Small panels, and their algebra written out densely, for the panel's tests."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms

from econzoo import data, functionals, models
from econzoo.custom_steps import PanelGibbs
from econzoo.custom_steps.hooks.plan import attach_plan
from econzoo.custom_steps.panel.kernels.covariances import precisions_of
from econzoo.equations.panel.collapsed import Quadratic, normal_part
from econzoo.equations.panel.errors import coefficients, spillovers
from econzoo.equations.robust import RobustLevel
from econzoo.functionals.results import read_group
from econzoo.models.panel.graph import build_graph

FULL_PHI = np.array([[0.3, 0.2], [-0.15, 0.1]])
GAMMA = np.array([[0.3, 0.1], [-0.1, 0.2]])
LIKELIHOOD = {"effects": "random", "time_effects": False, "robust": False}


def plain_call(sim, formula=None, table=None, **options):
    """The default model of a simulated panel."""
    options = {"weights": sim.weights, "unit": "unit", "time": "time"} | options
    return models.spatial_panel(
        formula or sim.formula, sim.data if table is None else table, **options
    )


def build(sim, formula=None, table=None, **options):
    """The likelihood alone, by default with random effects."""
    return plain_call(sim, formula, table, **LIKELIHOOD | options)


def by_hand(spec, level=False, period_weights=False, factor=False):
    """A Spec with made-up values for what the factory would estimate, large enough to matter."""
    periods, parts = np.arange(spec.shape[1]), {}
    if level:
        count = sum(at.size for at in spec.entries.values())
        root = np.triu(np.cos(np.arange(count**2)).reshape(count, count)) / 10 + np.eye(count) / 4
        shift = np.linspace(0.1, -0.1, count)
        parts["robust"] = RobustLevel(
            shift=shift, root=root, alone=0 * shift, cluster="", n_clusters=6
        )
    if period_weights:
        parts["period_weights"] = 2.0**periods / np.mean(2.0**periods)
    if spec.priors.initial_cov is not None:
        count, scales = len(spec.priors.initial_cov), np.sqrt(spec.priors.initial_cov.diagonal())
        cov, rhos = (1 + np.eye(count)) / 2 * np.outer(scales, scales), np.linspace(0.6, 0.3, count)
        parts["priors"] = replace(spec.priors, initial_cov=cov, initial_spillovers=rhos)
    if spec.absent.whitener is not None:
        parts["absent"] = replace(spec.absent, spillover=0.7)
    if factor:
        parts["factors"] = np.sin(2.0 * periods)[:, None]
    return replace(spec, **parts)


def model_of(spec):
    return attach_plan(build_graph(spec), sampler="auto", fused=PanelGibbs, problem=spec)


def tiny_model():
    sim = data.simulate_panel(9, 4, 2, phi=FULL_PHI, gamma=GAMMA, random_seed=1)
    return build(sim, spatial="full", lags=1)


def every_functional(idata):
    panel = functionals.panel
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not stable")
        long_run = panel.impacts(idata, horizon="long")
    # Up to format 4, a column built from W had a row of impacts, which meant nothing.
    terms = [term for term in long_run["term"].to_numpy() if not term.startswith("W")]
    return {
        "impacts": panel.impacts(idata).sel(term=terms),
        "long_run": long_run.sel(term=terms),
        "impulse_response": panel.impulse_response(idata, steps=2),
        "from_one_unit": panel.impulse_response(idata, steps=2, unit=4, orthogonal=True),
        "forecast": panel.forecast(idata, steps=2, noise=False),
        "noisy_forecast": panel.forecast(idata, steps=2, random_seed=1),
        "stability": panel.stability(idata),
    }


def replaced(idata, **groups):
    names = ("posterior", "constant_data", "observed_data")
    return xr.DataTree.from_dict({name: read_group(idata, name) for name in names} | groups)


def one_way_weights(size, sink=False):
    """Each unit looks at the next two of a ring: complex eigenvalues. Unit 0 may look at none."""
    matrix = np.roll(np.eye(size), 1, axis=1) + 0.5 * np.roll(np.eye(size), 2, axis=1)
    matrix[0] *= not sink
    return pd.DataFrame(matrix)


def with_islands(sim, count=1):
    """The simulation's weights, with the first units cut off."""
    matrix = sim.weights.full()[0]
    matrix[:count] = matrix[:, :count] = 0
    return pd.DataFrame(matrix)


def without_rows(table, *cells):
    """The table without the rows at these (unit, time)."""
    return table[~pd.MultiIndex.from_frame(table[["unit", "time"]]).isin(cells)]


def with_gaps(sim, *cells):
    """The table without the responses at these (unit, time, response)."""
    table = sim.data.copy()
    for unit, time, response in cells:
        table.loc[(table["unit"] == unit) & (table["time"] == time), response] = np.nan
    return table


def log_density(model):
    """The model's own log density, as a function of values on their own scale."""
    plain = remove_value_transforms(model)
    function = plain.compile_fn(plain.logp(), inputs=plain.value_vars, mode="FAST_COMPILE")
    return lambda values: float(function({name: np.array(x) for name, x in values.items()}))


def log_likelihood(model, values):
    """The responses' term of the log density."""
    plain = remove_value_transforms(model)
    function = plain.compile_fn(
        plain.observedlogp, inputs=plain.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    return float(function(values))


def slopes_of_controls(values, size):
    """The rows of effect_slope, then those of effect_slope_far."""
    parts = [values.get(name, ()) for name in ("effect_slope", "effect_slope_far")]
    return np.vstack([np.reshape(part, (-1, size)) for part in parts])


def matrices(values, size):
    """Phi, Psi and the Gammas of one draw, with zeros for those that it lacks."""
    phi = np.asarray(values.get("phi", np.zeros(size)))
    psi = np.diag(values.get("psi", np.zeros(size)))
    return (
        phi if phi.ndim == 2 else np.diag(phi),
        psi,
        values.get("gamma", np.zeros((0, size, size))),
    )


def stacked_system(values, weights, periods, size):
    """A and F with F (A y - x beta - initial terms) = effects + innovations.

    Here y is stacked by period, then unit, then response.
    """
    phi, psi, gamma = matrices(values, size)
    units = len(weights)
    system = np.kron(np.eye(periods), np.eye(units * size) - np.kron(weights, phi.T))
    for lag, matrix in enumerate(gamma, start=1):
        system -= np.kron(np.eye(periods, k=-lag), np.kron(np.eye(units), matrix.T))
    for lag, matrix in enumerate(values.get("eta", ()), start=1):
        system -= np.kron(np.eye(periods, k=-lag), np.kron(weights, matrix.T))
    spread = np.kron(np.eye(periods), np.eye(units * size) - np.kron(weights, psi))
    if "effect_psi" in values:
        beyond = np.kron(weights, np.diag(values["effect_psi"]) - psi)
        spread -= (
            np.kron(np.ones((periods, 1)) * values.get("period_weights", np.ones(periods)), beyond)
            / periods
        )
    return system, spread


def regressors_of(values, panel):
    """The regressors, with one draw's values in the absent rows."""
    regressors = panel.regressors.copy()
    if "x_missing" in values:
        regressors[*panel.absent.cells.T] += values["x_missing"] @ panel.absent.loadings
    return regressors


def reduced_form(values, weights, initial, regressors, effect):
    """The mean of the stacked responses, and the matrix that takes errors to them."""
    (units, periods, _), size = regressors.shape, initial.shape[2]
    system, spread = stacked_system(values, weights, periods, size)
    drive = regressors @ values.get("beta", np.zeros((0, size)))
    if "theta" in values:  # of the last terms
        near = regressors[..., -len(values["theta"]) :] @ values["theta"]
        drive += np.tensordot(weights, near, 1)
    islands = ~weights.any(axis=1) & ("island_time_effect" in values)
    drive[~islands] += values.get("time_effect", 0.0)
    drive[islands] += values.get("island_time_effect", 0.0)
    for lag, matrix in enumerate(matrices(values, size)[2], start=1):
        for t in range(min(lag, periods)):
            drive[:, t] += initial[:, t - lag] @ matrix
            if "eta" in values:
                drive[:, t] += weights @ initial[:, t - lag] @ values["eta"][lag - 1]
    loading = np.linalg.inv(spread @ system)
    mean = np.linalg.solve(system, stack(drive))
    lasting = np.broadcast_to(effect, (units, size))[:, None] + np.zeros((periods, 1))
    if "loading" in values and np.any(effect):
        lasting += values["factors"] @ values["loading"]
    return mean + loading @ stack(lasting), loading


def in_likelihood(values, panel):
    """One draw's values as the likelihood has them, with the panel's fixed series."""
    found = values | {"period_weights": panel.projection.weights[:, 0]}
    if panel.robust is not None:
        offsets = panel.robust.shift + values["robust_error"] @ panel.robust.root
        found |= {name: values[name] + offsets[at] for name, at in panel.entries.items()}
    return found | {"factors": panel.projection.basis[:, 1:]}


def row_weights(panel):
    """Each row's precision, stacked by period and then unit."""
    return (panel.projection.weights * panel.unit_weights).ravel()


def stack(grid):
    return grid.transpose(1, 0, 2).ravel()


def unstack(vector, units, size):
    return vector.reshape(-1, units, size).transpose(1, 0, 2)


def with_every_option(effects, **more):
    """Two responses with islands, gaps and an absent row, under nearly all options at once."""
    sim = data.simulate_panel(16, 5, 2, gamma=GAMMA, random_seed=1)
    table = without_rows(with_gaps(sim, (3, 0, "y1"), (4, 3, "y2")), (5, 4))
    options = {"spatial": "full", "spatial_error": True, "durbin": ["x2"], "time_effects": True}
    options |= {"effects": effects, "lags": 1, "space_time": True} | more
    table = table.assign(w=1 + table["unit"] % 3)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return build(sim, table=table, weights=with_islands(sim, 2), **options)


def _saved(formula="y1 ~ x1 + x2", gaps=((3, 0, "y1"), (4, 5, "y1")), islands=0, **options):
    sim = data.simulate_panel(16, 5, 2, gamma=GAMMA, random_seed=1)
    table = without_rows(with_gaps(sim, *gaps), (5, 3))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return build(sim, formula, table, weights=with_islands(sim, islands), **options)


SAVED = {
    "random": partial(
        _saved, islands=2, spatial_error=True, durbin=["x2"], time_effects=True, lags=1
    ),
    "fixed": partial(
        _saved, "y1 + y2 ~ x1", effects="fixed", spatial="full", lags=1, space_time=True
    ),
    "dummies": partial(_saved, "y1 ~ x1 + C(time)", gaps=(), priors="paper"),
}


def kernel_arguments(chain, values, free=None):
    """Loads the values; returns coef, psi and the quadratic terms."""
    chain.load(values)
    panel, now = chain.panel, chain.values
    precisions = precisions_of((now["error_cov"], now["effect_cov"]), chain.wisharts)
    terms = Quadratic(precisions, chain.roots, chain.free if free is None else free)
    return coefficients(panel, now), spillovers(panel, now), terms


def quadratic(*arguments):
    """The quadratic terms of the log density, at the coefficients themselves."""
    peak, _, shift = normal_part(*arguments)
    return peak - shift @ shift / 2
