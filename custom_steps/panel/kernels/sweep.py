"""Whole sweeps over the panel's parameters, without leaving compiled code."""

import numpy as np

from econzoo.custom_steps.panel.kernels.coefficients import Free, Moments, residuals
from econzoo.custom_steps.panel.kernels.covariances import (
    POOLED,
    Wisharts,
    draw_effects,
    precisions_of,
    update_covariances,
)
from econzoo.custom_steps.panel.kernels.jacobian import Spectrum
from econzoo.custom_steps.panel.kernels.updates import Walks, update_coefficients, update_psi
from econzoo.numerics.compiling import kernel


@kernel
def run_sweeps(
    rng: np.random.Generator,
    coef: np.ndarray,
    psi: np.ndarray,
    covariances: np.ndarray,
    moments: Moments,
    free: Free,
    spectrum: Spectrum,
    priors: Wisharts,
    means: np.ndarray,
    first_control: int,
    walks: Walks,
    sweeps: int,
    draws: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Update coef, psi and the covariances in place, `sweeps` times for each of `draws` draws.

    Returns their draws, the effects', and psi's acceptance rates.
    """
    height, size = coef.shape
    coefs, psis = np.zeros((draws, height, size)), np.zeros((draws, 2, size))
    matrices = np.zeros((draws, 2, size, size))
    effects = np.empty((draws, 0 if priors.effects == POOLED else means.shape[1], size))
    accepted = np.zeros(draws)
    for draw in range(draws):
        for _ in range(sweeps):
            precisions = precisions_of(covariances, priors)
            share = 1.0
            if walks.psi or walks.effect_psi:
                share = update_psi(rng, coef, psi, precisions, moments, free, spectrum, walks)
            accepted[draw] += share / sweeps
            update_coefficients(rng, coef, psi, precisions, moments, free, spectrum)
            update_covariances(rng, covariances, residuals(coef, psi, moments), priors)
        for q in range(size):
            psis[draw, 0, q], psis[draw, 1, q] = psi[0, q], psi[1, q]
            for m in range(height):
                coefs[draw, m, q] = coef[m, q]
            for m in range(2 * size):
                matrices[draw, m // size, m % size, q] = covariances[m // size, m % size, q]
        if priors.effects != POOLED:
            draw_effects(rng, effects[draw], means, coef, psi, covariances, priors, first_control)
    return coefs, psis, matrices, effects, accepted
