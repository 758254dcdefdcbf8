"""The arrays that define a panel's posterior, shared by its graph and its sampler."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from econzoo.numerics.log_determinant import SpectralRule


class Group(NamedTuple):
    """Units that share period effects. Their indicator is an eigenvector of W."""

    name: str  # of the variable that holds the effects
    members: np.ndarray
    eigenvalue: float


class LaggedTerm(NamedTuple):
    """A regressor of the user's that is W times a lagged response."""

    term: int
    lag: int  # from 1
    source: int


class Absent(NamedTuple):
    """Absent rows, whose regressors are their prediction plus ``x_missing @ loadings``."""

    cells: np.ndarray  # unit, modelled period
    sds: np.ndarray  # of each row's x_missing
    loadings: np.ndarray  # factor, term

    @property
    def shape(self) -> tuple[int, int]:
        """That of ``x_missing``."""
        return len(self.cells), len(self.loadings)


def spill(values: Any, within: Any, between: Any) -> Any:
    """Scale the mean over axis 1, which is time, by ``between`` and the rest by ``within``."""
    if between is within:
        return values * within
    return values * within + values.mean(axis=1, keepdims=True) * (between - within)


@dataclass(frozen=True)
class Panel:
    """A balanced panel and the options of its model.

    Attributes
    ----------
    responses : numpy.ndarray
        (unit, lags + time, response), with a rough value in each gap.
    regressors : numpy.ndarray
        (unit, time, term), for the periods after the first ``lags``, predicted in absent rows.
    gaps : numpy.ndarray
        (gap, 3) positions in ``responses``, sorted by unit, then response, then period.
    regressor_means : numpy.ndarray
        (unit, any): the regressors' means, on which a dynamic model's random effects depend.
    counts : numpy.ndarray
        The rule's counts, less the eigenvalues that period effects or dummies take away.
    durbin : tuple of int
        The terms whose spatial lags are regressors too.
    groups : tuple of Group
        Empty without period effects.
    """

    responses: np.ndarray
    regressors: np.ndarray
    gaps: np.ndarray
    absent: Absent
    regressor_means: np.ndarray
    weights: sparse.csr_array | None
    rule: SpectralRule
    counts: np.ndarray
    effects: str
    spatial: str | None
    spatial_error: bool
    spatial_effects: bool
    lags: int
    space_time: bool
    durbin: tuple[int, ...]
    lagged_terms: tuple[LaggedTerm, ...]
    groups: tuple[Group, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of units, modelled periods and responses."""
        return (*self.regressors.shape[:2], self.responses.shape[2])

    @property
    def full(self) -> bool:
        """Whether a response depends on every response's spatial lag."""
        return self.spatial == "full"

    @property
    def filtered(self) -> bool:
        """Whether any part of the errors spills over."""
        return self.spatial_error or self.spatial_effects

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

    @property
    def rows(self) -> dict[str, slice]:
        """Where each variable's coefficients are, among `columns` followed by `controls`."""
        size, past = self.shape[2], self.lags * self.shape[2]
        initial = past * (1 + (self.weights is not None))
        heights = {
            "phi": size,
            "gamma": past,
            "eta": past * self.space_time,
            "beta": self.regressors.shape[2],
            "theta": len(self.durbin),
            "effect_slope": (initial + self.regressor_means.shape[1]) * self.has_controls,
            "effect_slope_far": past * self.spatial_effects,
        }
        edges = list(accumulate(heights.values(), initial=size))
        return {name: slice(edges[k], edges[k + 1]) for k, name in enumerate(heights)}

    @property
    def eta_rows(self) -> np.ndarray:
        """The row of each (lag, source) of W Y's lags, or -1 for one that the model lacks."""
        rows, size = self.rows, self.shape[2]
        if self.space_time:
            return np.arange(rows["eta"].start, rows["eta"].stop)
        found = np.full((self.lags, size), -1)
        for term, lag, source in self.lagged_terms:
            found[lag - 1, source] = rows["beta"].start + term
        return found.ravel()

    def spatial_lag(self, values: np.ndarray) -> np.ndarray:
        """W times an array whose first axis is the unit."""
        if self.weights is None:
            return np.zeros_like(values)
        return (self.weights @ values.reshape(len(values), -1)).reshape(values.shape)

    def controls(self, responses: np.ndarray) -> np.ndarray:
        """[Y0, W Y0, the regressors' means, W^2 Y0] for the initial responses Y0, not centred."""
        if not self.has_controls:
            return np.empty((len(responses), 0))
        initial = responses[:, : self.lags].reshape(len(responses), -1)
        near = [] if self.weights is None else [self.spatial_lag(initial)]
        far = [self.spatial_lag(near[0])] if self.spatial_effects else []
        return np.hstack([initial, *near, self.regressor_means, *far])

    def columns(self, responses: np.ndarray, regressors: np.ndarray | None = None) -> np.ndarray:
        """G = [Y, W Y, each lag of Y, each lag of W Y, X, W X], as (unit, time, column)."""
        regressors = self.regressors if regressors is None else regressors
        near, end = self.spatial_lag(responses), responses.shape[1]
        now, *past = (slice(self.lags - lag, end - lag) for lag in range(self.lags + 1))
        parts = [responses[:, now], near[:, now], *(responses[:, when] for when in past)]
        parts += [near[:, when] for when in past if self.space_time]
        parts += [regressors, self.spatial_lag(regressors[..., list(self.durbin)])]
        columns = np.concatenate(parts, axis=2)
        for term, lag, source in self.lagged_terms:  # these move with the gaps
            columns[..., self.rows["beta"].start + term] = near[:, past[lag - 1], source]
        return columns

    def period_means(self, values: np.ndarray) -> list[np.ndarray]:
        """What each group's period effects absorb of (unit, time, ...) values.

        Fixed effects have the level already, so their period effects add up to zero.
        """
        means = [values[group.members].mean(axis=0) for group in self.groups]
        return [mean - mean.mean(axis=0) * (self.effects == "fixed") for mean in means]

    def without_periods(self, values: np.ndarray) -> np.ndarray:
        """(unit, time, ...) values less their `period_means`."""
        rest = values.copy() if self.groups else values
        for group, mean in zip(self.groups, self.period_means(values), strict=True):
            rest[group.members] -= mean
        return rest

    def reach(self) -> tuple[sparse.csr_array, ...]:
        """I, W and W^2 as far as the model uses them: how one response enters others' errors."""
        identity = sparse.eye_array(self.shape[0], format="csr")
        if self.weights is None:
            return (identity,)
        far = [self.weights @ self.weights] if self.filtered else []
        return (identity, self.weights, *far)


@dataclass(frozen=True)
class Hyperparameters:
    """Every prior in the data's units. Matrices of coefficients have a column per response."""

    beta_mean: np.ndarray
    beta_sd: np.ndarray
    theta_sd: np.ndarray
    phi_bounds: tuple[float, float]
    phi_sd: np.ndarray
    gamma_sd: np.ndarray
    eta_sd: np.ndarray
    effect_slope_sd: np.ndarray
    effect_slope_far_sd: np.ndarray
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
