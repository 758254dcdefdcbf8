"""Data and formulas that a frontier can be fitted to, but whose scores would mislead."""

import re
import warnings

import numpy as np
from scipy import stats

from econzoo.custom_steps.frontier.problem import means_by
from econzoo.data.inefficiency import log_base
from econzoo.models.frontier.specification import Specification

_WIDEST_LOG_RESIDUAL = 3.0
# The log of a response is preferred if it leaves under this share of the squared error.
BETTER_IN_LOGS = 0.6
_CLEAR = 2.0  # standard errors


def _residuals(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(x / np.linalg.norm(x, axis=0))[0]
    return y - basis @ (basis.T @ y)


def error_in_logs(response: str, x: np.ndarray, y: np.ndarray) -> float:
    """The squared error of the response's log over its own; NaN unless it could be a level."""
    if (y <= 0).any() or re.search(r"\b(log\w*|ln)\(", response):
        return np.nan
    logs = np.log(y)  # times the geometric mean, as in Box and Cox's comparison
    return float(_residuals(x, logs * np.exp(logs.mean())).var() / _residuals(x, y).var())


def _of_the_scale(spec: Specification, residuals: np.ndarray) -> str | None:
    why = "Efficiency means something only if the response is a log."
    if residuals.std() > _WIDEST_LOG_RESIDUAL:
        return (
            f"The residuals of {spec.response!r} have a standard deviation of "
            f"{residuals.std():.3g}, too large for a logarithm. {why}"
        )
    if log_base(spec.response) == 1 and re.search(r"log_?(10|2)(?!\d)", spec.response):
        return f"{spec.response!r} is taken for a natural log. If it is not, write log(level)."
    if error_in_logs(spec.response, spec.x, spec.y) < BETTER_IN_LOGS:
        return f"{spec.response!r} does not look like a logarithm: its log fits far better. {why}"
    return None


def _skew(values: np.ndarray) -> tuple[float, float]:
    return float(stats.skew(values)) if np.ptp(values) > 0 else 0.0, np.sqrt(6 / len(values))


def _of_the_kind(spec: Specification, residuals: np.ndarray) -> str | None:
    """Inefficiency skews a cost's residuals to the right, and an output's to the left."""
    count, means = means_by(spec.unit, len(spec.layout.units), residuals[:, None])
    between = _skew(means[count > 0, 0])
    if (spec.has_effects or spec.options.persistent) and np.median(count) >= 3:
        residuals = residuals - means[spec.unit, 0]  # two deviations from their mean have no skew
    own = _skew(residuals) if spec.varies else between
    own_z, between_z = (spec.sign * skew / error for skew, error in (own, between))
    if between_z < -_CLEAR and own_z < _CLEAR:
        what, (skew, error) = "least-squares residuals, as unit means,", between
    elif own_z < -1 and between_z < _CLEAR:
        what, (skew, error) = "least-squares residuals", own
    else:
        return None
    kind, other = ("cost", "production")[:: int(spec.sign)]
    return (
        f"The {what if count.max() > 1 else 'least-squares residuals'} are skewed the wrong way "
        f"for kind={kind!r} (skewness {skew:.2f}, standard error {error:.2f}). Either this is a "
        f"{other} frontier, or the data show little inefficiency, and its estimate will rest on "
        "the prior."
    )


def warn_of_pitfalls(spec: Specification) -> None:
    """Warn the factory's caller of each that applies."""
    residuals = _residuals(spec.x, spec.y)
    for message in filter(None, (_of_the_scale(spec, residuals), _of_the_kind(spec, residuals))):
        warnings.warn(message, UserWarning, stacklevel=3)
