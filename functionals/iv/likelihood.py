"""The likelihood of an IV fit's coefficients as least squares, spatial effects integrated out.

In the reduced form the coefficients set only the outcomes' mean, so their information is apart
from the covariances', which are held at their posterior means.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, stats

from econzoo.functionals.iv.equations import Equations, pooled
from econzoo.functionals.iv.whitening import whiten

# The share of the draws that make the centre. Weak instruments give the rest no mean.
_CENTRAL = 0.8


@dataclass(frozen=True)
class Coefficients:
    """The first stage's coefficients and then the response's, as one vector.

    The response's are ``reduced_form`` if ``reduced``, and otherwise ``beta``.
    """

    equations: Equations
    reduced: bool

    @property
    def name(self) -> str:
        """The variable that holds the response's coefficients."""
        return "reduced_form" if self.reduced else "beta"

    @property
    def labels(self) -> list[str]:
        """The terms of the response's coefficients."""
        draws = self.equations.result[self.name]
        return [str(label) for label in draws[draws.dims[-1]].values]

    def draws(self) -> np.ndarray:
        """The vector in each draw."""
        own = pooled(self.equations.result, self.name)
        return np.c_[self.equations.stage_draws().reshape(len(own), -1), own]

    def centre(self) -> np.ndarray:
        """The mean of the draws with central slopes: medians would ignore collinear terms."""
        slopes = pooled(self.equations.result, "beta")[:, self.equations.n_exogenous :]
        away = abs(stats.rankdata(slopes, axis=0) - (len(slopes) + 1) / 2).max(axis=1, initial=0)
        return self.draws()[away <= np.quantile(away, _CENTRAL)].mean(axis=0)

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first stage's coefficients, by equation and instrument, and the response's."""
        m, width = len(self.equations.staged), self.equations.instruments.shape[1]
        stage, own = np.split(vector, [m * width], axis=-1)
        return stage.reshape(*vector.shape[:-1], m, width), own

    def on_instruments(self, vector: np.ndarray) -> np.ndarray:
        """The reduced form's coefficients, by equation and instrument."""
        stage, own = self.split(vector)
        own = own[..., None, :]
        first = own if self.reduced else own @ self.equations.projection(stage)
        return np.concatenate([first, stage], axis=-2)

    def jacobian(self, vector: np.ndarray) -> np.ndarray:
        """The derivative of `on_instruments`, with the vector along the last axis."""
        stage, own = self.split(vector)
        m, width = stage.shape
        rest = np.eye(stage.size, vector.size).reshape(m, width, vector.size)
        if self.reduced:
            return np.r_[np.eye(width, vector.size, stage.size)[None], rest]
        first = np.tensordot(own @ self.equations.mix, rest, 1)
        first[:, stage.size :] = self.equations.projection(stage).T
        return np.r_[first[None], rest]


@dataclass(frozen=True)
class Likelihood:
    """Combinations of the reduced form's equations, filtered to have standard normal errors.

    Attributes
    ----------
    noise, spatial : numpy.ndarray
        The covariances of the reduced form's errors and of its spatial effects.
    rotation : numpy.ndarray
        A row for each combination: its weights on the equations.
    ratios : numpy.ndarray
        Each combination's ratio of spatial variance to noise.
    outcomes, instruments : numpy.ndarray
        Filtered, by combination and unit.
    """

    noise: np.ndarray
    spatial: np.ndarray
    rotation: np.ndarray
    ratios: np.ndarray
    outcomes: np.ndarray
    instruments: np.ndarray

    def errors(self, coefficients: Coefficients, vector: np.ndarray) -> np.ndarray:
        """By combination and unit."""
        rotated = self.rotation @ coefficients.on_instruments(vector)
        return self.outcomes - (self.instruments @ rotated[..., None])[..., 0]

    def design(self, coefficients: Coefficients, vector: np.ndarray) -> np.ndarray:
        """The derivative of the outcomes' mean, with a row for each of the flattened errors."""
        rotated = np.tensordot(self.rotation, coefficients.jacobian(vector), 1)
        return (self.instruments @ rotated).reshape(-1, vector.size)

    def by_equation(self, values: np.ndarray) -> np.ndarray:
        """Undo the rotation along the first axis. Errors then have the covariance ``noise``."""
        return np.tensordot(self.noise @ self.rotation.T, values, 1)

    def maximum(self, coefficients: Coefficients) -> np.ndarray:
        """The vector that the data alone favour: LIML, if the form is structural."""
        # The data enter only through their regression on the instruments.
        basis, triangle = np.linalg.qr(self.instruments)
        outcomes = (self.outcomes[:, None] @ basis)[:, 0]
        small = Likelihood(self.noise, self.spatial, self.rotation, self.ratios, outcomes, triangle)
        start = coefficients.centre()
        # Steps are in standard errors, so that the search does not depend on units.
        scale = np.linalg.inv(np.linalg.qr(small.design(coefficients, start), mode="r"))
        found = optimize.least_squares(
            lambda step: -small.errors(coefficients, start + scale @ step).ravel(),
            np.zeros(start.size),
            lambda step: small.design(coefficients, start + scale @ step) @ scale,
            max_nfev=100,
        )
        return start + scale @ found.x


def read_likelihood(equations: Equations) -> Likelihood:
    """Filter a fit's data. If the result lacks its map, the mean effects are taken as known."""
    outcomes = equations.outcomes.T
    into = equations.substitution(pooled(equations.result, "beta"))
    noise, spatial = (
        (into @ covariance @ into.mT).mean(axis=0)
        for covariance in (pooled(equations.result, "error_cov"), equations.spatial_draws())
    )
    if equations.lacks_map:
        outcomes = outcomes - (into @ equations.effect_draws()).mean(axis=0)
    ratios, vectors = linalg.eigh(spatial, noise)
    white = np.array(
        [
            whiten(equations.graph, ratio, np.c_[outcome, equations.instruments])
            for ratio, outcome in zip(ratios, vectors.T @ outcomes, strict=True)
        ]
    )
    return Likelihood(noise, spatial, vectors.T, ratios, white[..., 0], white[..., 1:])
