"""The arrays and priors of an IV model, as its steps and its graph both read them."""

from dataclasses import dataclass

import numpy as np

from econzoo.data.adjacency import Adjacency


@dataclass(frozen=True)
class IVHyperparameters:
    """Normal priors on the coefficients, and inverse Wishart and gamma ones on the variances.

    A root is the lower Cholesky factor of a covariance matrix.
    """

    outcome_mean: np.ndarray
    outcome_root: np.ndarray
    stage_mean: np.ndarray
    stage_root: np.ndarray
    error_df: float
    error_scale: np.ndarray
    spatial_shape: float
    spatial_scale: float


@dataclass(frozen=True)
class IVProblem:
    """An outcome's equation and a first stage, with correlated errors.

    The last `n_endogenous` columns of `regressors` are endogenous, and the others lead the
    columns of `instruments`. In the reduced form the outcome is regressed on the instruments.
    """

    response: np.ndarray
    regressors: np.ndarray
    instruments: np.ndarray
    n_endogenous: int
    reduced: bool
    graph: Adjacency | None
    prior: IVHyperparameters

    @property
    def n_exogenous(self) -> int:
        """The number of regressors that are their own instruments."""
        return self.regressors.shape[1] - self.n_endogenous

    @property
    def endogenous(self) -> np.ndarray:
        """The endogenous regressors."""
        return self.regressors[:, self.n_exogenous :]

    @property
    def design(self) -> np.ndarray:
        """What the outcome is regressed on."""
        return self.instruments if self.reduced else self.regressors

    @property
    def outcome_name(self) -> str:
        """The free variable that multiplies `design`."""
        return "reduced_form" if self.reduced else "beta"

    @property
    def covariance_name(self) -> str:
        """The free variable that is the errors' covariance."""
        return "reduced_cov" if self.reduced else "error_cov"


def split_covariance(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the first error's regression on the others, and its remaining variance."""
    control = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    return control, float(covariance[0, 0] - covariance[0, 1:] @ control)
