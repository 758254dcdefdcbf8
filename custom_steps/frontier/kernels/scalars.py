"""The scalar parameters: their coordinates, their priors, and what the transport map makes of them.

The data fix the variance within units, and that between them, far better than how either splits
into inefficiency and the rest. So each such pair of scales has a log total and a log ratio for
coordinates. rho and psi have logits, and the other scales logs.
"""

import math

import numpy as np

from econzoo.custom_steps.frontier.kernels.types import (
    DECAY,
    EFFECT,
    FAST,
    LASTING,
    LASTING_MODE,
    LAYERS,
    MODE,
    NOISE,
    NU,
    PSI,
    RHO,
    SHOCK,
    TRANSIENT,
    Prior,
    Spectrum,
    Target,
)
from econzoo.data.inefficiency import exponents
from econzoo.numerics.compiling import kernel

# What `derive` gives has a row for each layer, with these columns, and a last row with those below.
SCALE, LINEAR, QUADRATIC, FILTER, COLOUR, VARIANCE, BLUR, SHRINK, GAIN, TILT = range(10)
LOG_NOISE, SPILLOVER, SHARING, DECAY_RATE, LEVEL, DENSITY = range(6)
DERIVED = (LAYERS + 1, 10)

# Either scale between units may be near zero, so their log ratio has long exponential tails. It is
# x sqrt(1 + x^2) in its coordinate x, whose tails are then normal.
_PAIRS = ((TRANSIENT, NOISE, MODE), (LASTING, EFFECT, LASTING_MODE))


@kernel(error_model="numpy")
def log_prior(prior: Prior, which: int, scale: float) -> float:
    """The density of a scale's log: an inverse gamma, a gamma or a half-normal, by its powers."""
    power, inverse, linear, square = prior.powers[which]
    if which == NOISE and inverse > 0.0:  # the larger of a half-normal and an inverse gamma
        z = scale * math.sqrt(0.5 * square)
        halves = 2.0 / math.sqrt(math.pi) * z * math.exp(-z * z), inverse / scale * math.erf(z)
        return np.log(halves[0] + halves[1]) - inverse / scale
    return power * math.log(scale) - inverse / scale - scale * (linear + 0.5 * square * scale)


@kernel(error_model="numpy")
def family_of(scalars: np.ndarray, layer: int) -> tuple[float, float, float, float]:
    """The `exponents` of a layer's values over their scale."""
    if layer in (LASTING, TRANSIENT):
        return exponents(scalars[MODE if layer == TRANSIENT else LASTING_MODE])
    return 0.0, 1.0, 0.0, 1.0


@kernel(error_model="numpy")
def locate(prior: Prior, scalars: np.ndarray, position: np.ndarray) -> None:
    """Write the scalars' coordinates."""
    for j in range(NU):
        value = scalars[j]
        if j in (RHO, PSI) and prior.present[j]:
            value = (value - prior.powers[j, 0]) / (prior.powers[j, 1] - value)
        plain = j in (LASTING_MODE, MODE, DECAY)
        position[j] = (value if plain else math.log(value)) if prior.present[j] else 0.0
    for skewed, normal, mode in _PAIRS:
        if prior.present[skewed] and prior.present[normal]:
            sd = exponents(scalars[mode])[3] * scalars[skewed]
            ratio = math.log(scalars[normal] / sd)
            position[skewed] = math.log(math.hypot(sd, scalars[normal]))
            shrink = math.sqrt(0.5 + math.hypot(0.5, ratio)) if normal == EFFECT else 1.0
            position[normal] = ratio / shrink


@kernel(error_model="numpy")
def _place(position: np.ndarray, prior: Prior, scalars: np.ndarray) -> float:
    """Write the scalars; returns the log prior of their coordinates."""
    density = 0.0
    for j in range(NU):
        if not prior.present[j]:
            continue
        if j in (RHO, PSI):
            lower, upper, a, b = prior.powers[j]
            scalars[j] = lower + (upper - lower) / (1.0 + math.exp(-position[j]))
            density += a * np.log(scalars[j] - lower) + b * np.log(upper - scalars[j])
        elif j > NOISE:
            scalars[j] = position[j]
            density -= 0.5 * ((position[j] - prior.powers[j, 0]) / prior.powers[j, 1]) ** 2
        else:
            scalars[j] = math.exp(position[j])
    for skewed, normal, mode in _PAIRS:
        if prior.present[skewed] and prior.present[normal]:
            ratio = scalars[normal]
            if normal == EFFECT:
                stretch = math.sqrt(1.0 + position[normal] ** 2)
                density += math.log(2.0 * stretch - 1.0 / stretch)
                ratio = math.exp(position[normal] * stretch)
            sd = scalars[skewed] / math.sqrt(1.0 + ratio * ratio)
            scalars[skewed], scalars[normal] = sd / exponents(scalars[mode])[3], sd * ratio
    for j in range(NOISE + 1):
        if prior.present[j]:
            density += log_prior(prior, j, scalars[j])
    return density


@kernel(error_model="numpy", forceinline=True, fastmath=FAST)
def log_determinant(spectrum: Spectrum, m: float) -> tuple[float, float]:
    """log |I - m W|, and its derivative. Inlined, it computes only what its caller uses."""
    value = slope = 0.0
    for k in range(spectrum.counts.size if m != 0.0 else 0):
        squared = 1.0 + m * (m * spectrum.squared[k] - 2.0 * spectrum.real[k])
        value += 0.5 * spectrum.counts[k] * np.log(squared)
        slope += spectrum.counts[k] * (m * spectrum.squared[k] - spectrum.real[k]) / squared
    return value, slope


@kernel(error_model="numpy", fastmath=FAST)
def _filters(
    spectrum: Spectrum,
    scalars: np.ndarray,
    spills: bool,
    variance: float,
    edge: float,
    rest: tuple[float, float, float],
) -> tuple[float, float, float]:
    """(kappa, chi) that best mimic a layer's conditional on a map, and k (1 - kappa).

    The later layers and the noise have the variances ``rest``: white, filtered by rho, and by psi.
    At an eigenvalue w of W, let the ratio of signal to noise be g times that at zero, where the
    signal's share is k. If all were normal, the layer's mean would be k f times the residual, with
    f = (1 - rho w) g / (1 - k + k g), and its precision 1 - k + k g times that without a map. We
    fit 1 - kappa w to f, and 1 + chi w to the sd. Values near a bound heed their neighbours less,
    so for the sd, k falls with ``edge``: the standardised density at zero.
    """
    noise = rest[0] + rest[1] + rest[2]
    share = variance / (variance + noise)
    free = variance / (variance + noise * math.sqrt(1.0 + 0.8 * edge * edge * variance / noise))
    kappa = kappa_weight = chi = chi_weight = 0.0
    for k in range(spectrum.bins.size):
        w, count = spectrum.bins[k], spectrum.bin_counts[k]
        a, b = 1.0 - scalars[RHO] * w, 1.0 - scalars[PSI] * w
        own = a if spills else 1.0
        g = noise / ((rest[0] + rest[1] / (a * a) + rest[2] / (b * b)) * own * own)
        precision, root = 1.0 - share + share * g, math.sqrt(1.0 - free + free * g)
        weight = count * w * precision * precision / (own * own * g)
        kappa += weight * (1.0 - own * g / precision)
        kappa_weight += weight * w
        chi += count * w * root * (1.0 - root)
        chi_weight += count * (w * root) ** 2
    chi = min(max(0.9 * chi / (chi_weight + 1e-9), -0.97), -0.9 * spectrum.lower)
    kappa /= kappa_weight + 1e-9
    return kappa, chi if spills else 0.0, share * (1.0 - kappa)


@kernel(error_model="numpy")
def derive(position: np.ndarray, target: Target, scalars: np.ndarray, out: np.ndarray) -> None:
    """Write the scalars at a position, and all that the transport map needs of them."""
    design, prior = target.design, target.prior
    density = _place(position, prior, scalars)
    rho, psi = scalars[RHO], scalars[PSI]
    noise, effect, shock = scalars[NOISE] ** 2, scalars[EFFECT] ** 2, scalars[SHOCK] ** 2
    transient, rows = 0.0, design.rows_per_unit
    for layer in range(LAYERS - 1, -1, -1):
        if not prior.present[layer]:
            continue
        linear, quadratic, log_normaliser, sd = family_of(scalars, layer)
        row, variance = out[layer], (sd * scalars[layer]) ** 2
        row[SCALE], row[LINEAR], row[QUADRATIC] = scalars[layer], linear, quadratic
        density -= design.terms[layer].shape[1] * log_normaliser
        # The residuals measure a value with the variance BLUR + VARIANCE / (its cells' weight).
        row[BLUR] = effect if layer == LASTING else 0.0
        if layer == TRANSIENT:
            row[VARIANCE], rest, transient = noise, (0.0, 0.0, noise), variance
        elif layer == SHOCK:
            w = design.within_groups
            row[VARIANCE] = transient / (1.0 - rho * w) ** 2 + noise / (1.0 - psi * w) ** 2
            continue
        else:
            row[VARIANCE] = shock + transient + noise
            rest = row[BLUR] + shock / rows, transient / rows, noise / rows
        if prior.present[RHO]:
            edge = sd * math.exp(-log_normaliser)
            filters = _filters(target.spectrum, scalars, layer != EFFECT, variance, edge, rest)
            row[FILTER], row[COLOUR], row[GAIN] = filters
            row[TILT] = (1.0 - quadratic * sd * sd) / (1.0 + variance / sum(rest))
            if target.pattern.cliques.value.size:  # whose totals are shrunk exactly
                row[SHRINK], row[COLOUR] = min(max(-row[COLOUR], 0.0), 0.9), max(row[COLOUR], 0.0)
    lasting = scalars[LASTING] * math.exp(scalars[DECAY] * design.mean_age)
    row = out[LAYERS]
    row[LOG_NOISE], row[SPILLOVER], row[SHARING] = np.log(scalars[NOISE]), rho, psi
    row[DECAY_RATE], row[DENSITY] = scalars[DECAY], density
    row[LEVEL] = (lasting + scalars[TRANSIENT]) * (1.0 + design.linked_share * rho / (1.0 - rho))
