"""The starting values that a user chose, and whether a chain can begin there."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from econzoo.custom_steps.hooks.base import Point
from econzoo.data.labels import first_few


def _by_chain(initvals: Any) -> list[Mapping[Any, Any]]:
    chains = [initvals] if initvals is None or isinstance(initvals, Mapping) else initvals
    return [given or {} for given in chains]


def _names(model: pm.Model, given: Mapping[Any, Any]) -> set[str]:
    """The variables that ``given`` or ``model.set_initval`` sets, on either scale."""
    keys = {getattr(key, "name", key) for key, value in given.items() if value is not None}
    return {
        rv.name
        for rv in model.free_RVs
        if model.rvs_to_initial_values.get(rv) is not None
        or not keys.isdisjoint((rv.name, model.rvs_to_values[rv].name))
    }


def chosen_names(model: pm.Model, initvals: Any) -> set[str]:
    """The variables whose start the user chose for every chain."""
    return set.intersection(*(_names(model, given) for given in _by_chain(initvals)))


def zero_densities(model: pm.Model) -> Callable[[Point], list[str]]:
    """A function that names the factors of the density that rule a point out."""
    factors = model.basic_RVs + model.potentials
    logps = [logp.sum() for logp in model.logp(factors, sum=False)]
    function = model.compile_fn(
        logps, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )

    def ruled_out(point: Point) -> list[str]:
        with np.errstate(all="ignore"):
            values = function({value.name: point[value.name] for value in model.value_vars})
        return [f.name for f, value in zip(factors, values, strict=True) if not np.isfinite(value)]

    return ruled_out


def check_finite(model: pm.Model, point: Point) -> None:
    """Raise if a value is missing, or on or beyond a bound that its transform stands for."""
    for rv in model.free_RVs:
        if not np.isfinite(point[model.rvs_to_values[rv].name]).all():
            raise ValueError(
                f"A chain cannot start at this value of {rv.name!r}: it must be finite, and "
                "strictly inside the variable's range. Change or remove it in initvals or "
                "model.set_initval."
            )


def check_starts(model: pm.Model, initvals: Any) -> None:
    """Raise if the user chose a start at which the posterior has no density."""
    ruled_out = None
    for given in _by_chain(initvals):
        if not (names := _names(model, given)):
            continue
        with np.errstate(all="ignore"):
            point = make_initial_point_fn(model=model, overrides=given)(0)
        check_finite(model, point)
        ruled_out = ruled_out or zero_densities(model)
        if factors := ruled_out(point):
            raise ValueError(
                f"A chain cannot start at these values of {first_few(sorted(names))}: the density "
                f"of {first_few(factors)} is zero there. Change or remove them in initvals or "
                "model.set_initval."
            )
