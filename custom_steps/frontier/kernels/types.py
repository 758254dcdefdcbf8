"""What the frontier's kernels read and write."""

import math
from typing import NamedTuple

import numpy as np

from econzoo.numerics.compiling import kernel
from econzoo.numerics.spillovers.factors import Factors, Pattern
from econzoo.numerics.spillovers.rows import Links

# Positions in State.scalars. The first four are also the layers, and hold their mean or their sd.
LASTING, EFFECT, SHOCK, TRANSIENT, NOISE, LASTING_MODE, MODE, RHO, PSI, DECAY, NU = range(11)
LAYERS = 4

# Sums may be reordered, but infinities and NaNs must survive to be rejected.
FAST = {"reassoc", "contract", "arcp", "nsz"}

Arrays = tuple[np.ndarray, ...]


class Design(NamedTuple):
    """The data but for the response, by cell."""

    x: np.ndarray  # (direction, cell), along which beta has a posterior sd of about one
    intercept: np.ndarray  # the change in beta that best adds one to x'beta, within constraints
    counted: np.ndarray  # one where the noise has a density: with psi, in the gaps too
    gaps: np.ndarray  # the cells whose response is latent
    age: np.ndarray  # periods before the last
    owner: Arrays  # for each layer, which of its values each cell has
    terms: Arrays  # for each layer and the noise, the (term, value) columns of its log scale
    first_slope: np.ndarray  # where the slopes of each of those begin in State.slopes
    first_score: np.ndarray  # where each layer's scores begin in a position, and its size
    spills: Arrays  # for each layer's values, one, or zero on an island
    reach: Links  # the columns of I + W
    units: int
    linked_share: float
    rows_per_unit: float
    mean_age: float
    within_groups: float  # the share of W that stays within the groups that share shocks


class Spectrum(NamedTuple):
    """W's eigenvalues: a rule for its log-determinant, and a few bins for rough sums."""

    real: np.ndarray
    squared: np.ndarray  # the squared modulus
    counts: np.ndarray
    bins: np.ndarray
    bin_counts: np.ndarray
    lower: float  # I - m W is invertible for m between this and one


class Prior(NamedTuple):
    """The priors, and so the model's options."""

    present: np.ndarray  # which scalars are free
    # By scalar: a scale's powers for `log_prior`, bounds and a beta's shapes, or a mean and an sd.
    powers: np.ndarray
    slope_sd: np.ndarray
    beta_mean: np.ndarray
    beta_precision: np.ndarray
    constraint: np.ndarray  # lower <= constraint @ beta <= upper
    lower: np.ndarray
    upper: np.ndarray


class Target(NamedTuple):
    """The posterior."""

    design: Design
    prior: Prior
    pattern: Pattern
    factors: Factors
    spectrum: Spectrum


class State(NamedTuple):
    """The chain's position, in flat arrays. ``state[layer]`` is a layer, and empty if absent."""

    lasting: np.ndarray
    effect: np.ndarray
    shock: np.ndarray
    transient: np.ndarray
    scalars: np.ndarray  # one that the model lacks has its value in FrontierSpec.absent
    slopes: np.ndarray
    beta: np.ndarray
    gap_noise: np.ndarray
    y: np.ndarray  # by cell, like the next two
    innovation: np.ndarray
    mixing: np.ndarray  # the factors of the innovations' precisions that `latent` last drew


RECORDED = State._fields.index("y")  # the fields before it are the model's variables


@kernel(error_model="numpy")
def overwrite(source: np.ndarray, target: np.ndarray) -> None:
    """Copy one flat array into another; a loop compiles far sooner than a slice."""
    for c in range(source.size):
        target[c] = source[c]


@kernel(error_model="numpy", fastmath=FAST)
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The inner product of flat arrays."""
    total = 0.0
    for c in range(a.size):
        total += a[c] * b[c]
    return total


@kernel(error_model="numpy", fastmath=FAST)
def total_of(values: np.ndarray) -> float:
    """The sum of a flat array."""
    total = 0.0
    for c in range(values.size):
        total += values[c]
    return total


@kernel(error_model="numpy", fastmath=FAST)
def add(scale: float, values: np.ndarray, out: np.ndarray) -> None:
    """out += scale * values."""
    for c in range(values.size):
        out[c] += scale * values[c]


@kernel(error_model="numpy", fastmath=FAST)
def sum_of_logs(values: np.ndarray) -> float:
    """A log is dear, so take one for every eight values."""
    total, blocks = 0.0, values.size // 8
    for b in range(blocks):
        product = 1.0
        for k in range(8):
            product *= values[8 * b + k]
        total += math.log(product)
    for c in range(8 * blocks, values.size):
        total += math.log(values[c])
    return total


@kernel(error_model="numpy")
def scales_of(design: Design, state: State, which: int) -> np.ndarray:
    """The mean or sd of each value of a layer, or the scale of each innovation."""
    terms = design.terms[which]
    scales, level = np.zeros(terms.shape[1]), state.scalars[which]
    for k in range(len(terms)):
        add(state.slopes[design.first_slope[which] + k], terms[k], scales)
    if len(terms) == 0:
        return np.full(scales.size, level)
    for c in range(scales.size):
        scales[c] = level * math.exp(scales[c])
    return scales


@kernel(error_model="numpy")
def precisions_of(design: Design, state: State) -> np.ndarray:
    """Each innovation's precision, or zero if it has no density."""
    precision = scales_of(design, state, np.int64(NOISE))
    for c in range(precision.size):
        precision[c] = design.counted[c] * state.mixing[c] / (precision[c] * precision[c])
    return precision
