"""A panel's residuals at the posterior mean, for its checks and for its picture of fit."""

import numpy as np

from econzoo.functionals.panel.equations import Equations, average, between, within

# What a projection leaves of a column, relative to its size, is rounding below this.
_ROUNDING = 1e-9


def cleared(rest: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """What is left of some columns, with zeros for those of which only rounding is."""
    axes = tuple(range(rest.ndim - 1))
    return rest * (np.abs(rest).max(axis=axes) > _ROUNDING * np.abs(whole).max(axis=axes))


def basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span, whatever their units."""
    lengths = np.linalg.norm(columns, axis=0)
    vectors, sizes, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], False)
    return vectors[:, sizes > 100 * _ROUNDING]


def beyond(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The residuals of least squares on these columns."""
    span = basis(columns)
    return values - span @ (span.T @ values)


def flat(values: np.ndarray) -> np.ndarray:
    """(unit, time, column) values, with a row for each unit and period."""
    return values.reshape(values.shape[0] * values.shape[1], -1)


def quasi_demeaned(columns: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Columns less as much of their units' means as makes these errors' random effects vanish."""
    lasting = np.sqrt((errors.mean(axis=1) ** 2).mean() * (errors.shape[1] - 1))
    return within(columns) + min(1.0, within(errors).std() / lasting) * between(columns)


class Residuals:
    """The data and what the equations leave of them.

    Gaps hold one draw, since their means would have too small a spread.

    Attributes
    ----------
    spilt : numpy.ndarray
        The responses less G times its coefficients.
    errors : numpy.ndarray
        Those, less what spills over and what period effects absorb. They hold the unit effects.
    innovations : numpy.ndarray
        Those, less each unit's mean if the model has unit effects.
    expected : numpy.ndarray
        What the responses would have been without the innovations.
    """

    def __init__(self, equations: Equations, rng: np.random.Generator) -> None:
        self.equations, self.values = equations, average(equations.parameters(whole=False))
        chosen = rng.integers(equations.count)
        latent = {name: draws[chosen] for name, draws in equations.read(*equations.latent).items()}
        self.responses, self.regressors = equations.filled(latent)
        self.columns = equations.columns(self.responses, self.regressors)
        self.psi = equations.spillovers(self.values)[0]
        fitted = self.columns @ equations.coefficients(self.values)
        self.spilt = self.responses[:, equations.lags :] - fitted
        self.errors = equations.without_periods(equations.unspill(self.spilt, self.psi, self.psi))
        self.innovations = self.without_units(self.errors)
        self.expected = self.responses - equations.respond(self.innovations, self.values)

    def without_units(self, values: np.ndarray) -> np.ndarray:
        """Values less what unit effects absorb."""
        return values if self.equations.effects == "pooled" else within(values)

    def unspill(self, columns: np.ndarray, response: int) -> np.ndarray:
        """Columns as they enter one response's errors."""
        return self.equations.unspill(columns, self.psi[response], self.psi[response])

    def prewhiten(self, columns: np.ndarray, response: int) -> np.ndarray:
        """Columns less what one response's errors carry over from a period to the next.

        Tests that allow for serial correlation need this only for their power.
        """
        errors = self.innovations[..., response]
        rho = max((errors[:, 1:] * errors[:, :-1]).sum() / ((errors**2).sum() or 1.0), 0.0)
        first = np.sqrt(1 - rho**2) * columns[:, :1]
        return np.hstack([first, columns[:, 1:] - rho * columns[:, :-1]])

    def contrasts(self, columns: np.ndarray) -> np.ndarray:
        """Columns less the means of periods, and of units that have effects."""
        rest = self.equations.without_periods(self.without_units(columns), always=True)
        return cleared(rest, columns)
