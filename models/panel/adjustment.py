"""The Jacobian, Lancaster's term and the stable region, as PyTensor graphs.

A complex node a + bi acts as the real matrix [[a, -b], [b, a]], so that gradients stay real.
That doubles each trace's real part and each log-determinant.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable as Tensor

from econzoo.custom_steps.panel.problem import Panel
from econzoo.models.panel.stable import is_stable
from econzoo.numerics.log_determinant import SpectralRule


def log_determinant(values: Tensor, rule: SpectralRule, counts: np.ndarray) -> Tensor:
    """The sum of log|I - value W| over a vector of values."""
    real, imaginary = rule.nodes.real[:, None], rule.nodes.imag[:, None]
    squares = (1 - real * values) ** 2 + (imaginary * values) ** 2
    return 0.5 * (counts[:, None] * pt.log(squares)).sum()


def _blocks(rule: SpectralRule) -> np.ndarray:
    a, b = rule.nodes.real, rule.nodes.imag
    return a[:, None, None] if rule.real else np.array([[a, -b], [b, a]]).transpose(2, 0, 1)


def _kron(blocks: np.ndarray, matrix: Tensor, size: int) -> Tensor:
    count, width, _ = blocks.shape
    product = blocks[:, :, None, :, None] * matrix[None, None, :, None, :]
    return product.reshape((count, width * size, width * size))


def _lancaster(
    panel: Panel, inverses: Tensor, given: dict[str, Tensor], blocks: np.ndarray
) -> Tensor:
    (_, periods, size), lags, counts = panel.shape, panel.lags, panel.counts
    width = blocks.shape[1]
    moves = [_kron(np.eye(width)[None], given["gamma"][lag], size) for lag in range(lags)]
    if "eta" in given:
        moves = [move + _kron(blocks, given["eta"][lag], size) for lag, move in enumerate(moves)]
    first = pt.concatenate([move @ inverses for move in moves], 1)
    block, order = width * size, width * size * lags
    companion = first @ np.eye(block, order) + np.eye(order, k=block) if lags > 1 else first
    powers, known = companion[None], 1
    while known < periods - 1:
        powers, known = pt.concatenate([powers, powers @ powers[known - 1]]), 2 * known
    traces = (powers[: periods - 1] * np.eye(order)).sum(axis=(2, 3)) / width
    t = np.arange(1, periods)
    total = (np.outer((periods - t) / (periods * t), counts) * traces).sum()
    return pt.switch(is_stable(companion).all(), total, -np.inf)


def log_adjustment(panel: Panel, phi: Tensor, given: dict[str, Tensor]) -> Tensor:
    """All of the log density that is not that of the normal errors. ``phi`` is a matrix."""
    (_, periods, size), rule, blocks = panel.shape, panel.rule, _blocks(panel.rule)
    width = blocks.shape[1]
    filters = np.eye(width * size) - _kron(blocks, phi, size)
    if panel.full:
        total = (panel.counts * pt.log(pt.abs(pt.linalg.det(filters)))).sum() / width
    else:
        total = log_determinant((phi * np.eye(size)).sum(axis=0), rule, panel.counts)
    total *= panel.copies
    # psi keeps every eigenvalue: integrating the period effects out is what takes theirs away.
    copies = (
        {"psi": periods - 1, "effect_psi": 1} if panel.spatial_effects else {"psi": panel.copies}
    )
    for name in sorted(copies.keys() & given.keys()):
        total += copies[name] * log_determinant(given[name], rule, rule.counts)
    if panel.corrected:
        total += _lancaster(panel, pt.linalg.inv(filters), given, blocks)
    return total
