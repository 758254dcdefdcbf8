"""The parts of a panel's Spec that are records of their own."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from econzoo.equations.spec import Record, data


def fill_gaps(responses: np.ndarray) -> np.ndarray:
    """Put each unit's mean in its gaps, or the overall mean if it has none."""
    seen = ~np.isnan(responses)
    counts = seen.sum(axis=1, keepdims=True)
    means = np.nansum(responses, axis=1, keepdims=True) / np.maximum(counts, 1)
    means = np.where(counts > 0, means, np.nanmean(responses, axis=(0, 1)))
    return np.where(seen, responses, means)


def unit_filter(weights: sparse.csr_array, rho: float) -> sparse.csr_array:
    """I - rho W, scaled so that its columns have a mean square of one."""
    matrix = sparse.eye_array(weights.shape[0], format="csr") - rho * weights
    return matrix / np.sqrt((matrix.data**2).sum() / weights.shape[0])


@dataclass(frozen=True, eq=False)
class Absent(Record):
    """Absent rows, whose regressors are their prediction plus ``x_missing @ loadings``."""

    cells: np.ndarray = data("absent_position", "absent", "absent_axis")  # unit, modelled period
    loadings: np.ndarray = data("absent_loadings", "factor", "term")
    whitener: np.ndarray | None = None  # (time, time), of a unit's path of one factor
    spillover: float = 0.0  # between neighbours' paths

    @property
    def shape(self) -> tuple[int, int]:
        """That of ``x_missing``."""
        return len(self.cells), len(self.loadings)

    def root(self, weights: sparse.csr_array | None) -> sparse.csc_array:
        """A root of the prior precision of each column of ``x_missing``.

        Without the weights, it is that of each unit's rows given the other units'.
        """
        if self.whitener is None:
            return sparse.eye_array(len(self.cells), format="csc")
        (units, periods), length = self.cells.T, len(self.whitener)
        rows, values = units[:, None] * length + np.arange(length), self.whitener.T[periods]
        own = sparse.csc_array((values.ravel(), rows.ravel(), length * np.arange(len(units) + 1)))
        if weights is None or not self.spillover:
            return own
        across = sparse.kron(unit_filter(weights, self.spillover), sparse.eye_array(length), "csc")
        return across[:, : own.shape[0]] @ own


@dataclass(frozen=True, eq=False)
class Survey(Record):
    """Each unit's weight in the likelihood. They average one."""

    weights: np.ndarray = data("survey_weights", "unit")


@dataclass(frozen=True, eq=False)
class Clusters(Record):
    """The column that ``cluster=`` named, and each cell's number among its values."""

    name: str
    numbers: np.ndarray = data("cluster_number", "unit", "time")


@dataclass(frozen=True, eq=False, kw_only=True)
class Hyperparameters(Record):
    """Every prior in the data's units. Matrices of coefficients have a column per response."""

    gap_mean: np.ndarray = data("gap_mean", "gap")
    gap_sd: np.ndarray = data("gap_sd", "gap")
    beta_mean: np.ndarray
    sds: dict[str, np.ndarray]  # of each coefficient's normal; a diagonal phi has none
    phi_bounds: tuple[float, float]
    degrees: np.ndarray  # of the errors' covariance, then the effects'
    scales: np.ndarray
    response_sd: np.ndarray
    # Of the initial responses' autoregressions, by period and then response, if any is missing.
    initial_spillovers: np.ndarray | None = None
    initial_cov: np.ndarray | None = None
