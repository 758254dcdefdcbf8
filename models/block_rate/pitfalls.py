"""Data and formulas that the model can fit, but whose estimates would mislead."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr

from econzoo.data.labels import first_few
from econzoo.models.block_rate.specification import Specification

# Warn if differences between tariffs cannot fix the price elasticity better than this.
_VAGUE_ELASTICITY = 0.5

# Warn if linear demand puts more than this share of use below zero: the bias is then about 10%.
_BELOW_ZERO = 0.01

# A term stands for a price or an income if their ranks correlate so, over at least so many values.
_SAME_ORDER, _FEW_VALUES = 0.999, 10


def _price_precision(spec: Specification) -> float:
    """The precision of the price elasticity that comes from differences between tariffs."""
    homes = spec.households
    typical = np.quantile(spec.use, [0.1, 0.3, 0.5, 0.7, 0.9])[:, None]
    everyone = np.arange(len(homes.tariff_names))
    blocks = homes.tariffs.block(everyone, typical + np.zeros(everyone.size))
    prices = homes.tariffs.prices[everyone, blocks][:, homes.rows].T
    columns = np.column_stack([np.log(spec.use), prices / (prices.mean() or 1.0)])
    basis = np.linalg.qr(homes.design.matrix)[0]
    variance = (columns - basis @ (basis.T @ columns)).var(axis=0)
    return float(len(spec.use) * variance[1:].mean() / max(variance[0], 1e-12))


def _share_below_zero(spec: Specification) -> float:
    """The share of use that a normal regression on the formula's terms puts below zero."""
    basis = np.linalg.qr(spec.households.design.matrix)[0]
    fitted = basis @ (basis.T @ spec.use)
    return float(ndtr(-fitted / max((spec.use - fitted).std(), 1e-12)).mean())


def _terms_like(spec: Specification, values: np.ndarray) -> list[str]:
    """The terms that are a function of ``values``, such as their log, but for rounding."""
    if len(np.unique(values)) < _FEW_VALUES:
        return []
    design = spec.households.design
    varying = np.ptp(design.matrix, axis=0) > 0
    ranks = pd.DataFrame(design.matrix[:, varying]).rank()
    alike = ranks.corrwith(pd.Series(values).rank()).abs() > _SAME_ORDER
    return np.array(design.terms)[varying][alike].tolist()


def warn_of_pitfalls(spec: Specification) -> None:
    """Warn the factory's caller of each that applies."""
    homes, income, messages = spec.households, spec.columns["income"], []
    bills = homes.tariffs.bill(homes.rows, spec.use)
    price = homes.tariffs.prices[homes.rows, spec.observed_block]
    own = {"income": homes.income, "price": price, "average price": bills / spec.use}
    for what, values in own.items():
        if terms := _terms_like(spec, values):
            messages.append(
                f"The formula has the household's {what}, as {first_few(terms)}. The model adds "
                "price and income itself, so its two effects are then only a part of the "
                "response, and predictions and welfare are wrong. Leave that term out."
            )
    if homes.repeated is not None:
        labels = homes.repeated[homes.repeated.duplicated()].unique()
        messages.append(
            f"The table's index repeats ({first_few(labels)}), so results are labelled by row "
            "number. Rows are taken as independent: several bills of one customer give intervals "
            "that are too narrow."
        )
    over = bills > homes.income
    if over.any():
        messages.append(
            f"The bill exceeds {income!r} for {over.sum():,} of {over.size:,} households (rows "
            f"{first_few(homes.labels[over])}). Are use, income and the tariffs for the same "
            "period, and in the same units?"
        )
    if _price_precision(spec) < _VAGUE_ELASTICITY**-2:
        messages.append(
            "The tariffs vary too little between households, given the formula's terms, to "
            "identify the price effect. Its estimate rests on the functional form and the normal "
            "errors, and sigma_taste is hard to tell from sigma_noise."
        )
    rises = (np.diff(homes.tariffs.prices, axis=1) > 0)[homes.rows]
    at_kink = np.isclose(spec.use[:, None], homes.tariffs.limits[homes.rows, :-1], 1e-9, 0) & rises
    if spec.method == "exact" and at_kink.sum() >= max(3, 0.005 * len(spec.use)):
        messages.append(
            f"{at_kink.sum():,} households use exactly a threshold at which the price rises. If "
            "that comes from rounded meter readings, the model will mistake it for bunching, "
            "with sigma_noise near zero and a biased price effect. Spread each reading over its "
            "rounding interval first, as in use + rng.uniform(-0.5, 0.5, len(use))."
        )
    if spec.linear and (share := _share_below_zero(spec)) > _BELOW_ZERO:
        messages.append(
            f"Linear demand would have about {share:.0%} of these households use zero or less, "
            "but the data hold only those above zero. The model does not allow for that, and its "
            'slopes are biased towards zero. Prefer demand="loglinear".'
        )
    if spec.method == "duality":
        messages.append(
            'method="duality" is biased: under falling prices it forces the price effect to '
            'about zero or more, and under rising ones it has no bunching. Use method="exact" '
            "for estimates."
        )
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=3)
