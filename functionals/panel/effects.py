"""How a panel's unit and period effects follow its parameters."""

import numpy as np

from econzoo.functionals.panel.equations import Equations, Values, average


def _conditional_means(equations: Equations, drawn: Values) -> Values:
    """The effects' means given each draw of the parameters, with the gaps at their own means."""
    leading = (equations.count,)
    responses, regressors = equations.filled(average(equations.read(*equations.latent)))
    data = np.dstack([responses[:, equations.lags :], equations.columns(responses, regressors)])
    identity = np.broadcast_to(equations.identity, (*leading, *equations.identity.shape))
    to_errors = np.concatenate([identity, -equations.coefficients(drawn, leading)], axis=1)
    psi, effect_psi = (np.reshape(x, (-1, 1, equations.size)) for x in equations.spillovers(drawn))

    def errors(own: np.ndarray, near: np.ndarray, spillover: np.ndarray) -> np.ndarray:
        return own @ to_errors - near @ to_errors * spillover

    near, found = equations.near(data), {}
    prior = equations.controls(responses) @ equations.control_slopes(drawn, leading)
    lasting = errors(data.mean(axis=1), near.mean(axis=1), effect_psi) - prior
    for (name, members), eigenvalue in zip(equations.groups.items(), (1.0, 0.0), strict=False):
        path = errors(data[members].mean(axis=0), near[members].mean(axis=0), psi)
        found[name] = (path - path.mean(axis=1, keepdims=True)) / (1 - eigenvalue * psi)
        if equations.effects != "fixed":  # or else the unit effects have the level
            level = lasting[:, members].mean(axis=1, keepdims=True)
            found[name] += level / (1 - eigenvalue * effect_psi)
            lasting[:, members] -= level
    if equations.effects == "random":
        signal = equations.periods * drawn["effect_cov"]
        lasting = prior + lasting @ np.linalg.solve(drawn["error_cov"] + signal, signal)
    return found | {"effect": lasting}


def moved_effects(equations: Equations, old: Values, new: Values) -> Values:
    """The stored effects, moved as far as their means move from the old draws to the new."""
    names = [name for name in ("effect", *equations.groups) if name in equations.result.posterior]
    if not names:
        return {}
    before, after = (_conditional_means(equations, drawn) for drawn in (old, new))
    return {n: draws + after[n] - before[n] for n, draws in equations.read(*names).items()}
