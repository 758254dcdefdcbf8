"""The data of an IV fit, and the passage between its structural and reduced forms."""

from dataclasses import dataclass

import numpy as np

from econzoo.functionals.results import Result
from econzoo.numerics.adjacency import Adjacency, read_adjacency

NO_MAP = (
    "This result was saved before results held their weights: build the model and sample it again."
)


def pooled(result: Result, name: str) -> np.ndarray:
    """A variable's draws, with the chains end to end."""
    values = result[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


@dataclass(frozen=True)
class Equations:
    """The columns of a fit. Its methods take parameters with any leading axes.

    Attributes
    ----------
    outcomes : numpy.ndarray
        The response, then each endogenous regressor that has a first stage.
    regressors, instruments : numpy.ndarray
        Both begin with the exogenous terms.
    mix, offset : numpy.ndarray
        Each regressor's exact weights on ``outcomes[:, 1:]`` and on the instruments.
    graph : Adjacency or None
        None without weights, and in a result too old to hold them.
    """

    result: Result
    terms: list[str]
    staged: list[str]
    outcomes: np.ndarray
    regressors: np.ndarray
    instruments: np.ndarray
    mix: np.ndarray
    offset: np.ndarray
    graph: Adjacency | None

    @property
    def n_exogenous(self) -> int:
        """The number of regressors that are their own instruments."""
        return len(self.terms) - len(self.result.settings["endogenous"])

    @property
    def reduced(self) -> bool:
        """Whether the reduced form was fitted."""
        return bool(self.result.settings["form"] == "reduced")

    @property
    def lacks_map(self) -> bool:
        """Whether the model has weights that the result does not hold."""
        return self.result.settings["spatial"] and self.graph is None

    def stage_draws(self) -> np.ndarray:
        """The first stage's coefficients, with no equations if nothing is endogenous."""
        if self.staged:
            return pooled(self.result, "first_stage")
        return np.empty((len(pooled(self.result, "beta")), 0, self.instruments.shape[1]))

    def spatial_draws(self) -> np.ndarray:
        """The covariance of the equations' spatial effects, zero for those without any."""
        if "spatial_cov" in self.result:
            return pooled(self.result, "spatial_cov")
        covariance = np.zeros_like(pooled(self.result, "error_cov"))
        if self.result.settings["spatial"]:
            covariance[:, 0, 0] = pooled(self.result, "sigma_spatial") ** 2
        return covariance

    def effect_draws(self) -> np.ndarray:
        """The spatial effects, by draw, equation and unit."""
        own = pooled(self.result, "spatial_effect")[:, None]
        if "spatial_cov" in self.result:
            return np.concatenate([own, pooled(self.result, "stage_effect")], axis=1)
        return np.pad(own, ((0, 0), (0, len(self.staged)), (0, 0)))

    def projection(self, stage: np.ndarray) -> np.ndarray:
        """Each regressor's coefficients on the instruments."""
        return self.mix @ stage + self.offset

    def substitution(self, beta: np.ndarray) -> np.ndarray:
        """The matrix that turns structural errors into reduced ones; at ``-beta``, its inverse."""
        matrix = np.tile(np.eye(len(self.staged) + 1), (*beta.shape[:-1], 1, 1))
        matrix[..., 0, 1:] = beta @ self.mix
        return matrix

    def recover(self, reduced: np.ndarray, stage: np.ndarray) -> np.ndarray:
        """``beta``, as the regression of the fitted response on the fitted regressors."""
        root = np.linalg.qr(self.instruments, mode="r")
        basis, triangle = np.linalg.qr(root @ self.projection(stage).mT)
        return np.linalg.solve(triangle, basis.mT @ root @ reduced[..., None])[..., 0]


def read_equations(result: Result) -> Equations:
    """The columns that a result of `spatial_iv` was fitted to."""
    table = result.constants["regressors"].transpose("unit", "term")
    terms, regressors = [str(term) for term in table["term"].values], table.to_numpy()
    k = len(terms) - len(result.settings["endogenous"])
    instruments, staged = regressors[:, :k], []
    if k < len(terms):
        excluded = result.constants["instruments"].transpose("unit", "excluded").to_numpy()
        instruments = np.c_[instruments, excluded]
        staged = [str(term) for term in result["error_cov"]["equation"].values[1:]]
    if "y" not in result.observed:
        raise ValueError("This needs the result's observed_data group, which holds the response.")
    endogenous = regressors[:, [terms.index(term) for term in staged]]
    basis, triangle = np.linalg.qr(np.c_[endogenous, instruments])
    mix, offset = np.hsplit(np.linalg.solve(triangle, basis.T @ regressors).T, [len(staged)])
    mix[:k], offset[:k] = 0.0, np.eye(k, instruments.shape[1])
    graph = None
    if "weights_value" in result.constants:
        graph = read_adjacency(result.sparse("weights", len(regressors)))
    outcomes = np.c_[result.observed["y"].to_numpy(), endogenous]
    return Equations(result, terms, staged, outcomes, regressors, instruments, mix, offset, graph)
