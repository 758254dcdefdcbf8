"""The arrays and priors of an IV model, as its steps and its graph both read them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from econzoo.numerics.adjacency import Adjacency


@dataclass(frozen=True)
class Hyperparameters:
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
    instrument_scale: np.ndarray  # the diagonal of instrument_cov's Wishart; empty without it
    spatial_matrix: np.ndarray | None  # the scale of spatial_cov's inverse Wishart

    @property
    def spatial_df(self) -> float:
        """The degrees of ``spatial_cov`` that leave ``sigma_spatial`` its prior."""
        return 2.0 * self.spatial_shape + len(self.stage_mean)


@dataclass(frozen=True)
class IVProblem:
    """An outcome's equation and a first stage, with correlated errors.

    The last `n_endogenous` columns of `regressors` are endogenous, and the others lead the
    columns of `instruments`. In the reduced form the outcome is regressed on the instruments.
    `modelled` are the endogenous ones with a first stage: the rest follow from them exactly.
    """

    response: np.ndarray
    regressors: np.ndarray
    instruments: np.ndarray
    n_endogenous: int
    modelled: tuple[int, ...]
    reduced: bool
    graph: Adjacency | None
    prior: Hyperparameters

    @property
    def n_exogenous(self) -> int:
        """The number of regressors that are their own instruments."""
        return self.regressors.shape[1] - self.n_endogenous

    @property
    def n_stages(self) -> int:
        """The number of first-stage equations."""
        return len(self.modelled)

    @property
    def endogenous(self) -> np.ndarray:
        """The endogenous regressors that have a first stage."""
        return self.regressors[:, self.n_exogenous :][:, self.modelled]

    @cached_property
    def identities(self) -> tuple[np.ndarray, np.ndarray]:
        """Every endogenous regressor's weights on the modelled ones and on the instruments."""
        m, every = self.n_stages, self.regressors[:, self.n_exogenous :]
        if m == self.n_endogenous:
            return np.eye(m), np.zeros((m, self.instruments.shape[1]))
        basis, triangle = np.linalg.qr(np.c_[self.endogenous, self.instruments])
        weights = np.linalg.solve(triangle, basis.T @ every).T
        return weights[:, :m], weights[:, m:]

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

    @cached_property
    def excluded_split(self) -> tuple[np.ndarray, np.ndarray]:
        """The excluded instruments' regression on the exogenous, and R of its residuals' QR."""
        k, triangle = self.n_exogenous, np.linalg.qr(self.instruments, mode="r")
        return np.linalg.solve(triangle[:k, :k], triangle[:k, k:]), triangle[k:, k:]

    def recover(self, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the structural ``beta`` and ``error_cov`` of draws of the reduced form.

        ``beta`` is the regression of the fitted outcome on the fitted regressors, which is exact
        when the model is just identified.
        """
        k, stage, reduced = self.n_exogenous, draws["first_stage"], draws["reduced_form"][..., None]
        (explained, root), (mix, offset) = self.excluded_split, self.identities
        stage = mix @ stage + offset
        basis, triangle = np.linalg.qr(root @ stage[..., k:].mT)
        slopes = np.linalg.solve(triangle, basis.mT @ root @ reduced[:, k:])
        rest = reduced - stage.mT @ slopes
        beta = np.concatenate([rest[:, :k] + explained @ rest[:, k:], slopes], axis=1)
        substitute = np.tile(np.eye(self.n_stages + 1), (len(beta), 1, 1))
        substitute[:, 0, 1:] = -slopes[..., 0] @ mix
        return {
            "beta": beta[..., 0],
            "error_cov": substitute @ draws["reduced_cov"] @ substitute.mT,
        }


def split_covariance(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the first error's regression on the others, and its remaining variance."""
    control = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    return control, float(covariance[0, 0] - covariance[0, 1:] @ control)


def join_covariance(control: np.ndarray, noise: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Undo `split_covariance`, given the other errors' covariance; with any leading axes."""
    size = control.shape[-1] + 1
    cross = (others * control[..., None, :]).sum(axis=-1)
    covariance = np.empty((*control.shape[:-1], size, size))
    covariance[..., 0, 0] = noise + (cross * control).sum(axis=-1)
    covariance[..., 0, 1:] = covariance[..., 1:, 0] = cross
    covariance[..., 1:, 1:] = others
    return covariance
