"""The region to which a panel's priors confine its spillovers."""

import numpy as np

from econzoo.functionals.panel.equations import Equations, Values
from econzoo.functionals.panel.system import largest_root


def stable_range(equations: Equations) -> tuple[float, float]:
    """The interval on which I - psi W can be inverted."""
    lowest = float(equations.nodes.real.min())
    return (1 / max(lowest, -1.0) if lowest < -1e-8 else -1.0), 1.0


def phi_bounds(equations: Equations) -> tuple[float, float]:
    """Those of the prior, or the default ones for a result that does not hold them."""
    if "priors" in equations.settings:
        return tuple(equations.settings["priors"]["phi_bounds"])
    in_unit_disc = equations.settings["spatial"] == "full" and np.iscomplexobj(equations.nodes)
    return (-1.0, 1.0) if in_unit_disc else stable_range(equations)


def margins(equations: Equations, drawn: Values) -> Values:
    """For each confined variable, how far inside its edges it is, as (sample, edge)."""
    found = {}
    for name in drawn.keys() & {"phi", "psi", "effect_psi"}:
        low, high = phi_bounds(equations) if name == "phi" else stable_range(equations)
        if drawn[name].ndim == 2:
            found[name] = np.hstack([drawn[name] - low, high - drawn[name]])
        else:
            distances = np.abs(np.linalg.eigvals(drawn[name]) - (high + low) / 2)
            found[name] = (high - low) / 2 - distances.max(axis=1, keepdims=True)
    if equations.effects == "fixed" and equations.lags:
        phi, gamma, eta = equations.matrices(drawn, drawn["gamma"].shape[:1])
        found["gamma"] = 1 - largest_root(phi, gamma, eta, equations.nodes)[:, None]
    return found


def clearances(equations: Equations, drawn: Values) -> dict[str, float]:
    """For each confined variable that moves, its mean distance from the nearest edge, in sds."""
    found = {}
    for name, room in sorted(margins(equations, drawn).items()):
        if (moving := np.ptp(room, axis=0) > 0).any():
            found[name] = float((room.mean(axis=0)[moving] / room.std(axis=0)[moving]).min())
    return found
