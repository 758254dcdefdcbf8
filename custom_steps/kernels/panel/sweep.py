"""Whole sweeps over the panel's parameters, without leaving compiled code."""

import numpy as np
from numba import njit

from econzoo.custom_steps.kernels.panel.coefficients import (
    Free,
    Moments,
    residuals,
    update_coefficients,
    update_psi,
)
from econzoo.custom_steps.kernels.panel.covariances import (
    Wisharts,
    precisions_of,
    update_covariances,
)
from econzoo.custom_steps.kernels.panel.jacobian import Spectrum


@njit(cache=True)
def sweep(
    rng: np.random.Generator,
    coef: np.ndarray,
    psi: np.ndarray,
    covariances: np.ndarray,
    moments: Moments,
    free: Free,
    spectrum: Spectrum,
    priors: Wisharts,
    sweeps: int,
    move_psi: bool,
) -> float:
    """Update coef, psi and the covariances in place; returns psi's acceptance rate, or 1."""
    accepted = 0.0
    for _ in range(sweeps):
        precisions = precisions_of(covariances, priors)
        if move_psi:
            accepted += update_psi(rng, coef, psi, precisions, moments, free, spectrum)
        update_coefficients(rng, coef, psi, precisions, moments, free, spectrum)
        update_covariances(rng, covariances, residuals(coef, psi, moments), priors)
    return accepted / sweeps if move_psi else 1.0
