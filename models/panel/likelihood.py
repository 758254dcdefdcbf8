"""The distribution of the responses given every parameter and the effects."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable as Tensor

from econzoo.custom_steps.hooks.deferred import deferred
from econzoo.custom_steps.hooks.pointwise import pointwise
from econzoo.custom_steps.panel.problem import Panel, spill
from econzoo.models.panel.adjustment import log_adjustment
from econzoo.models.panel.multiplier import Multiplier


def spatial_lag(weights: Any, values: Tensor) -> Tensor:
    """W times a tensor whose first axis is the unit."""
    links = weights.tocoo()
    scale = links.data.reshape(-1, *[1] * (values.ndim - 1))
    rows, columns = links.row.astype(np.int64), links.col.astype(np.int64)
    return pt.inc_subtensor(pt.zeros_like(values)[rows], scale * values[columns])


def initial_responses(panel: Panel, missing: Tensor | None) -> Tensor:
    """The first ``lags`` periods, with the latent values in their gaps."""
    initial = pt.as_tensor(panel.responses[:, : panel.lags])
    early = np.flatnonzero(panel.gaps[:, 1] < panel.lags)
    if missing is None or not early.size:
        return initial
    return pt.set_subtensor(initial[*panel.gaps[early].T], missing[early])


def _whitener(covariance: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """L^-1 and log|L|, for the Cholesky factor L."""
    factor = pt.linalg.cholesky(covariance)
    inverse = pt.linalg.solve_triangular(factor, np.eye(size), lower=True, check_finite=False)
    return inverse, pt.log(pt.diagonal(factor)).sum()


def _spill(values: Tensor, given: dict[str, Tensor]) -> Tensor:
    within = given.get("psi", 0.0)
    return spill(values, within, given.get("effect_psi", within))


class Responses:
    """The ``logp`` and ``random`` of ``y``, whose parameters arrive in the order of ``names``.

    Its value is (unit, time, response), or the observed cells in that order if there are gaps.
    """

    def __init__(self, panel: Panel, names: tuple[str, ...]) -> None:
        self.panel, self.names = panel, names
        seen = np.ones(panel.responses.shape, dtype=bool)
        seen[*panel.gaps.T] = False
        self.seen = seen[:, panel.lags :]
        self.complete = bool(self.seen.all())

    def cells(self, grid: Any) -> Any:
        """A (unit, time, response) array or tensor in the shape of ``y``."""
        return grid if self.complete else grid.ravel()[np.flatnonzero(self.seen)]

    def random(self, *parameters: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
        """A new panel that follows the same initial periods."""
        if size is not None and tuple(size):
            raise NotImplementedError("The panel's responses are drawn one panel at a time.")
        panel, given = self.panel, dict(zip(self.names, parameters, strict=True))
        count = panel.shape[2]
        responses = panel.responses.copy()
        responses[*panel.gaps.T] = given.get("y_missing", 0.0)
        errors = rng.standard_normal(panel.shape) @ np.linalg.cholesky(given["error_cov"]).T
        if "effect" in given:
            errors += given["effect"][:, None]
        phi, psi = given.get("phi", np.zeros(count)), given.get("psi", np.zeros(count))
        gamma = given.get("gamma", np.zeros((0, count, count)))
        multiplier = Multiplier(panel.weights)
        if panel.spatial_effects:
            means = multiplier.solver(np.diag(given["effect_psi"]))(errors.mean(1, keepdims=True))
            errors += multiplier.near(means) * (given["effect_psi"] - psi)
        grid = multiplier.run(
            responses[:, : panel.lags],
            given.get("mean", 0.0),
            errors,
            phi if panel.full else np.diag(phi),
            psi,
            gamma,
            given.get("eta", np.zeros_like(gamma)),
        )
        return self.cells(grid)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """The joint density in equal shares; for leave-one-out, each cell's given the others."""
        return deferred(self._logp, value, *parameters, ndim=value.ndim)

    def _logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        panel, given = self.panel, dict(zip(self.names, parameters, strict=True))
        units, periods, size = panel.shape
        phi = given.get("phi", pt.zeros(size))
        phi = phi if panel.full else phi * np.eye(size)
        errors = self._errors(self._grid(value, given.get("y_missing")), phi, given)
        innovations = errors - given["effect"][:, None] if "effect" in given else errors
        whitener, log_root = _whitener(given["error_cov"], size)
        total = (
            log_adjustment(panel, phi, given)
            - units * periods * (log_root + size / 2 * np.log(2 * np.pi))
            - (pt.dot(innovations.reshape((-1, size)), whitener.T) ** 2).sum() / 2
        )
        total = pt.switch(pt.isnan(total), -np.inf, total)
        held_out = self.cells(self._held_out(errors, whitener.T @ whitener, phi, given))
        shape = self.cells(self.seen).shape
        joint = pt.broadcast_to(total / self.seen.sum(), shape)
        return pointwise(joint, pt.specify_shape(held_out, shape))

    def _grid(self, value: Tensor, missing: Tensor | None) -> Tensor:
        if self.complete or missing is None:
            return value
        panel = self.panel
        place = np.zeros(panel.responses.shape, dtype=np.int64)
        place[*panel.gaps.T] = self.seen.sum() + np.arange(len(panel.gaps))
        place[:, panel.lags :][self.seen] = np.arange(self.seen.sum())
        return pt.concatenate([value, missing])[place[:, panel.lags :].ravel()].reshape(panel.shape)

    def _errors(self, grid: Tensor, phi: Tensor, given: dict[str, Tensor]) -> Tensor:
        """The effects plus the innovations."""
        panel, lags, periods = self.panel, self.panel.lags, self.panel.shape[1]
        rest = grid - given.get("mean", 0.0)
        if panel.spatial:
            near = spatial_lag(panel.weights, grid)
            rest -= pt.dot(near, phi) if panel.full else near * given["phi"]
        if lags:
            path = pt.concatenate([initial_responses(panel, given.get("y_missing")), grid], axis=1)
            for lag in range(1, lags + 1):
                past = path[:, lags - lag : lags - lag + periods]
                rest -= pt.dot(past, given["gamma"][lag - 1])
                if "eta" in given:
                    rest -= pt.dot(spatial_lag(panel.weights, past), given["eta"][lag - 1])
        if panel.filtered:
            rest -= _spill(spatial_lag(panel.weights, rest), given)
        return rest

    def _held_out(
        self, errors: Tensor, within: Tensor, phi: Tensor, given: dict[str, Tensor]
    ) -> Tensor:
        """Each cell given all the others, with the effects integrated out.

        For a normal with gradient g and precision H this is (log(H_ii / 2 pi) - g_i^2 / H_ii) / 2.
        """
        panel = self.panel
        _, periods, size = panel.shape
        between = within if panel.effects == "pooled" else pt.zeros((size, size))
        if panel.effects == "random":
            whitener, _ = _whitener(given["error_cov"] + periods * given["effect_cov"], size)
            between = whitener.T @ whitener
        if "effect_mean" in given:
            errors -= given["effect_mean"][:, None]

        def weigh(values: Tensor) -> Tensor:
            means = values.mean(axis=1, keepdims=True)
            return pt.dot(values, within) + pt.dot(means, between - within)

        # slopes[k][(t, q), s, r]: how y[i, t, q] moves error [j, s, r], per unit of (W^k)[j, i].
        def spread(steps: int, matrix: Any) -> Tensor:
            product = np.eye(periods, k=steps)[:, None, :, None] * pt.as_tensor(matrix)[:, None]
            return product.reshape((periods * size, periods, size))

        own, near = spread(0, np.eye(size)), -spread(0, phi)
        for lag in range(panel.lags):
            own -= spread(lag + 1, given["gamma"][lag])
            if "eta" in given:
                near -= spread(lag + 1, given["eta"][lag])
        slopes = [own, near]
        if panel.filtered:
            slopes = [own, near - _spill(own, given), -_spill(near, given)]

        pulled, powers = weigh(errors).reshape((-1, periods * size)), panel.reach()
        gradient, curvature = 0.0, 0.0
        for power, slope in zip(powers, slopes, strict=False):
            gradient += pt.dot(pulled, slope.reshape((periods * size, -1)).T)
            if panel.weights is not None:
                pulled = spatial_lag(panel.weights.T, pulled)
            overlaps = np.column_stack([power.multiply(other).sum(axis=0) for other in powers])
            products = (pt.stack(slopes[: len(powers)]) * weigh(slope)).sum(axis=(2, 3))
            curvature += pt.dot(overlaps, products)
        held_out = (pt.log(curvature / (2 * np.pi)) - gradient**2 / curvature) / 2
        return held_out.reshape(panel.shape)
