"""A panel's scores, with the unit and period effects integrated out, and their covariance.

Each parameter moves one equation's errors along some column, and its score is that column times
the weighted errors, less a constant. A covariance's parameters are the entries of A in
(I + A)' cov (I + A), for a triangular A, and their columns are the errors themselves.
"""

import math

import numpy as np
from scipy import linalg

from econzoo.functionals.panel.equations import Equations, Values, average, between, within
from econzoo.functionals.progress import when_slow
from econzoo.functionals.robust import cluster_sums

_DRAWS_OF_GAPS = 20
# The probes' relative error goes as one over the root of their number times the clusters.
_PROBED_CLUSTERS, _FEWEST_PROBES, _MOST_PROBES = 1000, 4, 30


def _covariances(equations: Equations, values: Values) -> list[np.ndarray]:
    """That of the errors and, with random effects, T times that of their means."""
    lasting = [values["effect_cov"]] if "effect_cov" in values else []
    error = values["error_cov"]
    return [error, *(error + equations.periods * effect for effect in lasting)]


class Scores:
    """The scores at the posterior mean.

    Attributes
    ----------
    draws : numpy.ndarray
        (sample, parameter): the parameters in the terms in which the scores are taken.
    column, response : numpy.ndarray
        Each parameter's column and equation.
    """

    def __init__(self, equations: Equations, drawn: Values) -> None:
        self.equations, self.values = equations, average(drawn)
        self.coefficients = equations.coefficients(self.values)
        self.slopes = equations.control_slopes(self.values)
        self.psi = equations.spillovers(self.values)
        self.roots = [linalg.cholesky(cov) for cov in _covariances(equations, self.values)]
        inverses = [np.linalg.inv(root) for root in self.roots]
        self.whiteners = inverses[0], inverses[-1] * (equations.effects != "fixed")

        size, count = equations.size, equations.count
        parts = [(drawn[name], places) for name, places in equations.places.items()]
        end = self.coefficients.size
        parts.append((equations.control_slopes(drawn, (count,)), end + np.arange(self.slopes.size)))
        end += self.slopes.size
        self.first_of_errors = end // size
        for name in ("psi", "effect_psi"):
            if name in drawn:
                parts.append((drawn[name], end + np.arange(size) * (size + 1)))
            end += size * size
        rows, columns = np.triu_indices(size)
        for inverse, covariance in zip(inverses, _covariances(equations, drawn), strict=True):
            relative = inverse @ np.linalg.cholesky(covariance).swapaxes(1, 2)
            relative[:, *np.diag_indices(size)] = np.log(relative.diagonal(axis1=1, axis2=2))
            parts.append((relative[:, rows, columns], end + rows * size + columns))
            end += size * size
        self.draws = np.hstack([draws.reshape(count, -1) for draws, _ in parts])
        self.column, self.response = np.divmod(np.concatenate([p.ravel() for _, p in parts]), size)

    def _columns(
        self, responses: np.ndarray, regressors: np.ndarray, controls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and G followed by the other parameters' columns. All are linear in these."""
        equations = self.equations
        columns = equations.columns(responses, regressors)
        spilt = responses[:, equations.lags :] - columns @ self.coefficients
        controls = np.repeat(controls[:, None], equations.periods, axis=1)
        errors = equations.unspill(spilt, *self.psi) - controls @ self.slopes
        errors, near = equations.without_periods(errors), equations.near(spilt)
        by_psi = within(near) if "effect_psi" in self.values else near
        by_covariance = [within(errors), between(errors)] if len(self.roots) > 1 else [errors]
        return errors, np.dstack([columns, controls, by_psi, between(near), *by_covariance])

    def _weigh(self, errors: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Errors made uncorrelated, and what multiplies a column's two parts in its score."""
        first, second = self.whiteners
        white = within(errors) @ first + between(errors) @ second
        return white, [white @ first.T, white @ second.T]

    def _by_row(
        self, columns: np.ndarray, weighed: list[np.ndarray], chosen: np.ndarray
    ) -> np.ndarray:
        """The (row, parameter) scores of the chosen parameters."""
        column, response = self.column[chosen], self.response[chosen]
        spills = column < len(self.coefficients)
        psi, effect_psi = (values[response] * spills for values in self.psi)
        moved = self.equations.unspill(columns[..., column], psi, effect_psi)
        moved = self.equations.without_periods(moved)
        scores = within(moved) * weighed[0][..., response]
        return (scores + between(moved) * weighed[1][..., response]).reshape(-1, len(chosen))

    def _between_clusters(
        self, rng: np.random.Generator, errors: np.ndarray, numbers: np.ndarray
    ) -> np.ndarray:
        """The covariance between different clusters' scores.

        W Y holds the neighbours' errors, so the score of phi is the sum of Q[c, d], cluster c's
        errors times what cluster d's add to W Y. The scores of c and d then have the covariance
        Q[c, d] Q[d, c]. Q is dense, so that is summed between random halves of the clusters by
        Hutchinson's (1990) random signs, with sparse solves.
        """
        equations, clusters, size = self.equations, numbers.max() + 1, len(self.column)
        white, weighed = self._weigh(errors)
        exogenous = range(equations.rows["beta"].start, self.first_of_errors)
        chosen = np.flatnonzero(~np.isin(self.column, exogenous))
        regressors = np.zeros((*errors.shape[:2], len(equations.labels("term"))))
        controls = np.zeros((len(errors), len(self.slopes)))

        def times(weights: np.ndarray) -> np.ndarray:
            moved = white * weights[numbers].reshape(*errors.shape[:2], 1)
            moved = within(moved) @ self.roots[0] + between(moved) @ self.roots[-1]
            columns = self._columns(equations.respond(moved, self.values), regressors, controls)[1]
            return cluster_sums(self._by_row(columns, weighed, chosen), numbers)

        probes = int(np.clip(math.ceil(_PROBED_CLUSTERS / clusters), _FEWEST_PROBES, _MOST_PROBES))
        total, half = np.zeros((size, size)), clusters // 2
        for _ in when_slow(range(probes), "Sandwich"):
            first = rng.permutation(clusters) < half
            signs = rng.choice([-1.0, 1.0], clusters) * first
            for parameter, reached in zip(chosen, times(signs).T, strict=True):
                total[chosen, parameter] += signs @ times(reached * ~first)
        chance = half * (clusters - half) / (clusters * (clusters - 1))
        return (total + total.T) / (2 * probes * chance)

    def covariance(self, rng: np.random.Generator, numbers: np.ndarray) -> np.ndarray:
        """That of the total score, if errors in different clusters of rows are independent.

        With gaps, a score is the mean of the complete data's over their draws.
        """
        equations, sums = self.equations, []
        latent, every = equations.read(*equations.latent), np.arange(len(self.column))
        for s in rng.permutation(equations.count)[: _DRAWS_OF_GAPS if latent else 1]:
            responses, regressors = equations.filled({n: draws[s] for n, draws in latent.items()})
            errors, columns = self._columns(responses, regressors, equations.controls(responses))
            scores = self._by_row(columns, self._weigh(errors)[1], every)
            # Taking out the mean stands for the Jacobian, which all rows share.
            sums.append(cluster_sums(scores - scores.mean(axis=0), numbers))
        mean = np.mean(sums, axis=0)
        return mean.T @ mean + self._between_clusters(rng, errors, numbers)
