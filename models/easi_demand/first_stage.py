"""The first stage that ``endogeneity="instruments"`` puts in place of the Jacobian."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econzoo.custom_steps.easi.kernels.coordinates import Coordinates
from econzoo.models.easi_demand.specification import Specification


def _whitener(values: np.ndarray) -> np.ndarray:
    """M such that the columns of values @ M are orthogonal with mean square 1."""
    lengths = np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    _, sizes, directions = np.linalg.svd(values / lengths, full_matrices=False)
    kept = sizes > 1e-7 * sizes[0]
    return directions[kept].T / sizes[kept] / lengths[:, None] * np.sqrt(len(values))


@dataclass(frozen=True)
class FirstStage:
    """The paper's first stage: terms in x - p'w, on the same terms at typical shares.

    Both sides are whitened, so that the errors have unit covariance. Its methods take arrays
    with ``library`` NumPy, or tensors with ``pytensor.tensor``.
    """

    coordinates: Coordinates
    typical: np.ndarray
    response_map: np.ndarray | None = None
    instrument_map: np.ndarray | None = None

    def build(self, library: Any, shares: Any, prices: Any, spending: Any, traits: Any) -> tuple:
        """The responses and the instruments, with one row per household."""
        frame = self.coordinates
        plain = {"B": prices @ frame.basis}
        if frame.has("C"):
            plain["D"] = frame.standardise(traits)

        def terms(real: Any) -> Any:
            powers = library.stack([real**r for r in range(frame.polynomials.shape[1])], axis=1)
            products = [part * real[:, None] for name, part in plain.items() if frame.has(name)]
            return library.concatenate([powers @ frame.polynomials.T, *products], axis=1)

        expected = terms(spending - prices @ self.typical)
        responses = terms(spending - (prices * shares).sum(axis=1)) - expected
        constant = library.ones_like(spending)[:, None]
        instruments = library.concatenate([constant, expected, *plain.values()], axis=1)
        if self.response_map is None:
            return responses, instruments
        return responses @ self.response_map, instruments @ self.instrument_map

    def sides(self, spec: Specification) -> tuple[np.ndarray, np.ndarray]:
        """The same for the survey itself."""
        return self.build(np, spec.shares, spec.log_prices, spec.log_expenditure, spec.demographics)


def fit_first_stage(
    spec: Specification, coordinates: Coordinates, typical: np.ndarray
) -> FirstStage:
    """Whiten the first stage by least squares, and make room for its errors as regressors."""
    responses, instruments = FirstStage(coordinates, typical).sides(spec)
    if len(responses) < 2 * (responses.shape[1] + instruments.shape[1]):
        raise ValueError(
            f"{len(responses)} households are too few for a first stage of {responses.shape[1]} "
            "equations. Use endogeneity='likelihood'."
        )
    residuals = responses - instruments @ np.linalg.lstsq(instruments, responses)[0]
    response_map = _whitener(residuals)
    scales = coordinates.scales | {"controls": [1.0] * response_map.shape[1]}
    coordinates = replace(coordinates, scales=scales)
    return FirstStage(coordinates, typical, response_map, _whitener(instruments))
