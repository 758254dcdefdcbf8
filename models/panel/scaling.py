"""The sizes of a panel's variances and slopes by least squares, for its default priors."""

from typing import Any

import numpy as np

from econzoo.custom_steps.panel.problem import Panel

# Default prior standard deviations of slopes, in responses' over regressors' standard deviations.
_WIDTH = 10.0


def _residual_variance(response: np.ndarray, others: np.ndarray, spent: int = 0) -> float:
    """That of least squares, or the response's own where too few rows are left to tell."""
    others = others[:, np.ptp(others, axis=0) > 0]
    response, others = response - response.mean(), others - others.mean(axis=0)
    left = len(response) - spent - others.shape[1] - 1
    if left < 5:
        return float(response.var())
    others = others / np.linalg.norm(others, axis=0)
    return float(((response - others @ np.linalg.lstsq(others, response)[0]) ** 2).sum() / left)


def _coefficient_sd(columns: np.ndarray, response_sd: np.ndarray, level: Any = 0.0) -> np.ndarray:
    """The marginal widths of a g-prior, plus room to carry the responses' level.

    Each column counts only for what the others do not explain, so that terms such as a year and
    its square are left free to take large coefficients that nearly cancel.
    """
    sizes = np.sqrt((columns**2).mean(axis=0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    inverse = np.linalg.pinv(columns / sizes, rcond=1e-10)
    widths = np.maximum(np.sqrt(len(columns)) * np.linalg.norm(inverse, axis=1), 1.0)
    carried = np.outer(np.abs(inverse.sum(axis=1)), np.abs(level))
    return _WIDTH * (np.outer(widths, response_sd) + carried) / sizes[:, None]


def rough_variances(panel: Panel, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rough variances of the errors, and of what the effects' mean leaves between units."""
    (units, _, size), columns = panel.shape, panel.columns(panel.responses)
    sizes, columns = np.abs(columns).max(axis=(0, 1)), panel.without_periods(columns)
    means, first_term = columns.mean(axis=1), panel.rows["beta"].start
    spent = 0 if panel.effects == "pooled" else 1
    rows = columns - spent * means[:, None]
    rows = rows * (rows.std(axis=(0, 1)) > 1e-12 * sizes)
    initial = panel.controls(panel.responses)[
        :, : (2 - (panel.weights is None)) * panel.lags * size
    ]
    near = [means[:, size : 2 * size]] if panel.full else []
    known = np.hstack([means[:, first_term:], initial, *near])
    within, between = np.empty((2, size))
    for q in range(size):
        used, rest = rows[seen[..., q]], means[:, q]
        within[q] = _residual_variance(used[:, q], used[:, size:], spent * units)
        if panel.has_controls:
            # Lags magnify the effects many times over. Their means all but repeat the response's
            # own, so they are taken out with the slopes found within units.
            lengths = np.linalg.norm(used[:, size:], axis=0)
            lengths = np.where(lengths > 0, lengths, 1.0)
            rest = rest - means[:, size:] @ (
                np.linalg.lstsq(used[:, size:] / lengths, used[:, q])[0] / lengths
            )
        between[q] = _residual_variance(rest, known)
    return within, between


def slope_sds(panel: Panel, response_sd: np.ndarray, level: np.ndarray) -> list[np.ndarray]:
    """The default widths of ``beta``, ``theta`` and ``effect_slope``."""
    (units, periods, size), rows = panel.shape, panel.rows
    every, controls = panel.columns(panel.responses), panel.controls(panel.responses)
    columns = [every[..., rows["beta"].start :]]
    if panel.effects == "fixed":
        columns = [columns[0] - columns[0].mean(axis=1, keepdims=True)]
    else:
        # The intercept and the effects' mean must be free to cancel other responses' levels.
        centred = (controls - controls.mean(axis=0)) * (np.ptp(controls, axis=0) > 0)
        lagged = every[..., size if panel.full else 2 * size : rows["beta"].start]
        columns += [lagged, np.repeat(centred[:, None], periods, axis=1)]
    design = panel.without_periods(np.concatenate(columns, axis=2)).reshape(units * periods, -1)
    absorbed = panel.effects == "fixed" or bool(panel.groups)
    widths = _coefficient_sd(design, response_sd, 0 * level if absorbed else level)
    slopes = np.split(
        widths[: rows["theta"].stop - rows["beta"].start], [panel.regressors.shape[2]]
    )
    return [*slopes, widths[len(widths) - controls.shape[1] :]]
