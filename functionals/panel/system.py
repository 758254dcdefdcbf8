"""A panel's draws as a system of equations, with chains and draws on one axis."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from econzoo.functionals.results import read_result


class System:
    """The matrices Phi, Psi and Gamma of every draw, with zeros where the model has none."""

    def __init__(self, idata: Any, draws: int | None) -> None:
        self.result = result = read_result(idata, "spatial_panel", draws)
        self.settings = settings = result.settings
        self.units, self.responses = self.labels("unit"), self.labels("response")
        self.sample = {dim: result.posterior[dim].to_numpy() for dim in ("chain", "draw")}
        self.count = result.posterior.sizes["chain"] * result.posterior.sizes["draw"]
        self.lags, size = settings["lags"], len(self.responses)
        self.identity = np.eye(size)

        self.weights = None
        self.phi = np.zeros((self.count, size, size))
        self.psi = np.zeros((self.count, size))
        self.gamma = np.zeros((self.count, 0, size, size))
        if settings["spatial"] is not None:
            self.weights = result.sparse("weights", len(self.units))
            full = settings["spatial"] == "full"
            phi = self.draws("phi", *["source"] * full, "response")
            self.phi = phi if full else phi[:, None] * self.identity
        if settings["spatial_error"]:
            self.psi = self.draws("psi", "response")
        if self.lags:
            self.gamma = self.draws("gamma", "lag", "source", "response")
        real, imaginary, self.counts = result.constants["spectrum"].to_numpy().T
        self.nodes = real + 1j * imaginary if imaginary.any() else real

    def labels(self, dim: str) -> np.ndarray:
        """The labels of a dimension, as the factory made them."""
        constants = self.result.constants
        return constants[dim].to_numpy() if dim in constants.coords else np.array([], dtype=object)

    def draws(self, name: str, *dims: str) -> np.ndarray:
        """A variable as (sample, *dims)."""
        value = self.result[name]
        if set(dims) <= set(value.dims):  # what pm.do set may have other names
            value = value.transpose("chain", "draw", *dims)
        return value.to_numpy().reshape(self.count, *value.shape[2:])

    def label(self, values: np.ndarray, **coords: Any) -> xr.DataArray:
        """(sample, ...) values, with chain, draw and the given dimensions."""
        coords = self.sample | coords
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(values.reshape(shape), coords=coords, dims=list(coords))

    def mean_diagonal(self, function: Callable[[Any], np.ndarray]) -> np.ndarray:
        """tr f(W) / N, for f given as a function of one eigenvalue."""
        pairs = zip(self.counts / self.counts.sum(), self.nodes, strict=True)
        return np.asarray(sum(share * function(node).real for share, node in pairs if share))

    def mean_row_sum(self, function: Callable[[Any], np.ndarray]) -> np.ndarray | None:
        """1' f(W) 1 / N; None if some unit's neighbour has no neighbours of its own."""
        if self.weights is None:
            return function(0.0)
        linked = self.weights.sum(axis=1)
        if not np.allclose(self.weights @ linked, linked, rtol=0, atol=1e-12):
            return None
        # The ones split into eigenvectors: linked units for the eigenvalue 1, islands for 0.
        return linked.mean() * function(1.0) + (1 - linked.mean()) * function(0.0)
