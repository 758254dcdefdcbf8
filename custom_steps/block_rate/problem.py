"""The arrays and priors of a block-rate model, as its steps and its graph read them."""

from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    """The data and the priors.

    The mean taste is ``design @ x[2:k] - centre @ x[:k]``.
    """

    budget: np.ndarray
    method: int
    linear: bool
    y: np.ndarray
    design: np.ndarray
    basis: np.ndarray  # design is the formula's matrix times this
    constant: np.ndarray  # design @ constant is one
    centre: np.ndarray
    separability: np.ndarray  # separability @ (a, b) <= 0
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    conjugate: bool  # prior_sd is a multiple of a sigma, and the variances are inverse gamma
    sigma_prior: np.ndarray  # for taste and noise: (log median, log sd) or (shape, scale)


def effect_names(linear: bool) -> tuple[str, str]:
    """The names of the price effect and the income effect."""
    kind = "slope" if linear else "elasticity"
    return f"price_{kind}", f"income_{kind}"
