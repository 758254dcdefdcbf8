"""The arrays that define a panel's posterior, shared by its graph and its sampler."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from econzoo.numerics.log_determinant import SpectralRule


@dataclass(frozen=True)
class Panel:
    """A balanced panel and the options of its model.

    Attributes
    ----------
    responses : numpy.ndarray
        (unit, lags + time, response), with a rough value in each gap.
    regressors : numpy.ndarray
        (unit, time, term), for the periods after the first ``lags``.
    gaps : numpy.ndarray
        (gap, 3) positions in ``responses``, sorted by unit, then response, then period.
    regressor_means : numpy.ndarray
        (unit, any): the regressors' means, on which a dynamic model's random effects depend.
    """

    responses: np.ndarray
    regressors: np.ndarray
    gaps: np.ndarray
    regressor_means: np.ndarray
    weights: sparse.csr_array | None
    rule: SpectralRule
    effects: str
    full: bool
    spatial_error: bool
    lags: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of units, modelled periods and responses."""
        return (*self.regressors.shape[:2], self.responses.shape[2])

    @property
    def copies(self) -> int:
        """How many times the Jacobian counts: fixed effects use up one period."""
        return self.shape[1] - (self.effects == "fixed")

    @property
    def corrected(self) -> bool:
        """Whether Lancaster's term applies."""
        return self.effects == "fixed" and self.lags > 0

    @property
    def has_controls(self) -> bool:
        """Whether the effects' mean depends on the initial conditions."""
        return self.effects == "random" and self.lags > 0

    def spatial_lag(self, values: np.ndarray) -> np.ndarray:
        """W times an array whose first axis is the unit."""
        if self.weights is None:
            return np.zeros_like(values)
        return (self.weights @ values.reshape(len(values), -1)).reshape(values.shape)

    def controls(self, responses: np.ndarray) -> np.ndarray:
        """The initial responses, their spatial lags and the regressors' means, not centred."""
        if not self.has_controls:
            return np.empty((len(responses), 0))
        initial = responses[:, : self.lags].reshape(len(responses), -1)
        near = [] if self.weights is None else [self.spatial_lag(initial)]
        return np.hstack([initial, *near, self.regressor_means])

    def columns(self, responses: np.ndarray) -> np.ndarray:
        """G = [Y, W Y, each lag of Y, X], as (unit, time, column)."""
        now, end = responses[:, self.lags :], responses.shape[1]
        past = [responses[:, self.lags - lag : end - lag] for lag in range(1, self.lags + 1)]
        return np.concatenate([now, self.spatial_lag(now), *past, self.regressors], axis=2)

    def reach(self) -> tuple[sparse.csr_array, ...]:
        """I, W and W^2 as far as the model uses them: how one response enters others' errors."""
        identity = sparse.eye_array(self.shape[0], format="csr")
        if self.weights is None:
            return (identity,)
        far = [self.weights @ self.weights] if self.spatial_error else []
        return (identity, self.weights, *far)


@dataclass(frozen=True)
class Hyperparameters:
    """Every prior in the data's units. Matrices of coefficients have a column per response."""

    beta_mean: np.ndarray
    beta_sd: np.ndarray
    phi_bounds: tuple[float, float]
    phi_sd: np.ndarray
    gamma_sd: np.ndarray
    effect_slope_sd: np.ndarray
    control_centre: np.ndarray
    degrees: np.ndarray  # of the errors' covariance, then the effects'
    scales: np.ndarray
    response_sd: np.ndarray
    gap_mean: np.ndarray
    gap_sd: np.ndarray  # a prior only for gaps in the initial periods


@dataclass(frozen=True)
class PanelProblem:
    """What the factory hands to the sampler."""

    panel: Panel
    priors: Hyperparameters
