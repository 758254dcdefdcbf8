"""The data of an IV fit as the straight lines that identify it."""

from typing import NamedTuple

import numpy as np

from econzoo.data.stored import Sampled
from econzoo.functionals.iv.equations import pooled, read_equations
from econzoo.functionals.iv.likelihood import Coefficients, read_likelihood
from econzoo.functionals.results import read_result
from econzoo.models.iv.strength import residuals


class Line(NamedTuple):
    """``up`` should be a draw of ``slopes`` times ``across``, plus normal noise of sd ``noise``.

    ``term`` is the endogenous regressor whose instrumented part lies across, if there is one.
    """

    outcome: str
    term: str | None
    across: np.ndarray
    up: np.ndarray
    slopes: np.ndarray
    noise: float


def partial_lines(idata: Sampled) -> list[Line]:
    """For each endogenous regressor, it and the response against what the instruments move of it.

    The other terms are taken out, and the spatial effects filtered out. With nothing endogenous
    there is one line, of the response against its fit.
    """
    result = read_result(idata, "spatial_iv")
    equations, response = read_equations(result), result.settings["response"]
    likelihood = read_likelihood(equations)
    coefficients = Coefficients(equations, equations.reduced)
    errors = likelihood.by_equation(likelihood.errors(coefficients, coefficients.centre()))
    beta, stages = pooled(result, "beta"), equations.stage_draws()
    stage = coefficients.split(coefficients.centre())[0]
    fitted = equations.instruments @ equations.projection(stage).T

    def line(
        name: str, term: str | None, x: np.ndarray, slopes: np.ndarray, mix: np.ndarray
    ) -> Line:
        up = np.median(slopes) * x + mix @ errors
        return Line(name, term, x, up, slopes, float(np.sqrt(mix @ likelihood.noise @ mix)))

    own = np.eye(len(errors))[0]
    if not equations.staged:
        mean = fitted @ beta.mean(axis=0)
        return [line(response, None, mean, np.ones(1), own)]
    lines = []
    for j in range(equations.n_exogenous, len(equations.terms)):
        term, moved = equations.terms[j], residuals(fitted[:, j], np.delete(fitted, j, axis=1))
        weights = equations.instruments.T @ moved / (moved @ moved)
        first = equations.projection(stages)[:, j] @ weights
        # The response's line is the reduced form's, whose slope is the product of the two.
        second = coefficients.on_instruments(coefficients.draws())[:, 0] @ weights
        lines.append(line(term, term, moved, first, np.r_[0.0, equations.mix[j]]))
        lines.append(line(response, term, moved, second, own))
    return lines
