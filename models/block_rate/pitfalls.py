"""Data and formulas that the model can fit, but whose estimates would mislead."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from econzoo.data.labels import first_few
from econzoo.equations.block_rate.households import Households
from econzoo.equations.block_rate.spec import BlockRateSpec
from econzoo.equations.block_rate.units import VAGUE_ELASTICITY, tariff_evidence
from econzoo.numerics.least_squares import residuals

# Warn if linear demand puts more than this share of use below zero: the bias is then about 10%.
_BELOW_ZERO = 0.01

# A term follows a price or an income if their ranks correlate so, over at least a few values. It is
# that price or income if there are many values, or if it is as good as linear in them or their log.
_SAME_ORDER, _LINEAR, _FEW_VALUES, _MANY_VALUES = 0.999, 0.9999, 10, 100

# A meter's step does not matter if the usual reading has this many, and few are on a threshold.
_FINE = 200

# Refuse if the usual bill is this many incomes. The paper's own design has about one.
_INCOMES = 2.0

# More than this share of bills well inside a free block is more than noise.
_INSIDE_FREE = 0.1


def _too_little_variation(spec: BlockRateSpec, has_price_prior: bool) -> str:
    where, basis = "within accounts", "the prior"
    if spec.homes.accounts is None:
        where, basis = "between households", "the prior and on the shape of tastes"
    elif not spec.blurred:
        basis = 'bunching, whose lack is no lack of response; thresholds="blurred" does without it'
    instead = "give an outside estimate as BlockRatePriors(price_mean=, price_sd=)"
    if has_price_prior:
        instead = "report it with the prior that you gave"
    return (
        f"The tariffs vary too little {where}, given the formula's terms, to identify the price "
        f"effect. Its estimate rests on {basis}. Add bills from other tariffs, or {instead}."
    )


def _meter_step(use: np.ndarray) -> float | None:
    """The largest step, of three decimals or fewer, of which every reading is a multiple."""
    for power in 10 ** np.arange(4 if len(use) >= 20 and use.max() < 1e15 else 0):
        steps = np.round(use * power)
        if (np.abs(use * power - steps) <= np.minimum(2e-7 * steps, 1e-3)).all():
            return float(np.gcd.reduce(steps.astype(np.int64)) / power)
    return None


def rounding_of(homes: Households, use: np.ndarray) -> float | None:
    """The meter's step, where ties among the readings would otherwise pass for bunching."""
    ties = ((use / homes.periods)[:, None] == homes.limits[homes.rows]).any(axis=1).sum()
    if (step := _meter_step(use)) is None and ties >= _FEW_VALUES:
        raise ValueError(
            f"{ties:,} readings equal a threshold exactly, as estimated ones may, and would pass "
            "for bunching without any noise. Remove estimated readings; or round all use to the "
            "meter's step, and give that as rounding=."
        )
    return step if step and (np.median(use) < _FINE * step or ties >= _FEW_VALUES) else None


def _share_below_zero(homes: Households, rate: np.ndarray) -> float:
    """The share of use that a normal regression on the formula's terms puts below zero."""
    left = residuals(rate, homes.design)
    return float(ndtr((left - rate) / max(left.std(), 1e-12)).mean())


def _terms_like(
    homes: Households, rate: np.ndarray, rounding: float | None
) -> Iterator[tuple[str, str, bool]]:
    """The terms that move with income or a price, with which, and whether they surely are it."""
    table, rows = homes.tariffs, homes.rows
    own = {
        "income": homes.income,
        "price": table.prices[rows, table.block(rows, rate)],
        "average price": table.bill(rows, rate) / np.maximum(rate, (rounding or 0) / 4),
    }
    terms = pd.DataFrame(homes.design, columns=list(homes.terms))
    terms = terms.loc[:, np.ptp(homes.design, axis=0) > 0]
    for what, array in own.items():
        if (count := (values := pd.Series(array)).nunique()) < _FEW_VALUES:
            continue
        alike = terms.rank().corrwith(values.rank()).abs() > _SAME_ORDER
        for name, term in terms.loc[:, alike].items():
            forms = values, np.log(values.where(values > 0))
            linear = max(abs(term.corr(form)) for form in forms) > _LINEAR
            yield str(name), what, linear or count >= _MANY_VALUES


def refuse_pitfalls(homes: Households, rate: np.ndarray, rounding: float | None) -> None:
    """Raise for input that can only give a wrong answer."""
    for term, what, surely in _terms_like(homes, rate, rounding):
        if surely:
            raise ValueError(
                f"The formula has the household's {what}, as {term!r}. The model adds price and "
                "income itself, so its two effects would be only a part of the response, and "
                "predictions and welfare wrong. Leave that term out."
            )
    if (share := np.median(homes.tariffs.bill(homes.rows, rate) / homes.income)) > _INCOMES:
        raise ValueError(
            f"The usual bill is {share:.3g} times {homes.columns.income!r}. Give use, income and "
            "the tariffs for the same period, and in the same units."
        )


def refuse_impossible_choices(homes: Households, rate: np.ndarray, linear: bool) -> None:
    """Raise for bills that no household would choose, under the choice of block."""
    if (over := homes.tariffs.bill(homes.rows, rate) > homes.income).any():
        raise ValueError(
            f"The bill exceeds {homes.columns.income!r} in {over.sum():,} of {over.size:,} rows "
            f"({first_few(homes.labels[over])}), and nobody can choose such a bill. Correct those "
            'rows or leave them out, or fit without income=. Only priors="paper" takes them.'
        )
    free = (homes.tariffs.prices[homes.rows, 0] == 0) & (not linear)
    inside = (free & (rate < 0.7 * homes.tariffs.limits[homes.rows, 0])).sum()
    if inside > (usual := _INSIDE_FREE * free.sum()) + 2 * usual**0.5:
        raise ValueError(
            f"{inside / free.sum():.0%} of the bills with a free block stop well inside it, which "
            'under log-linear demand nobody chooses. Give demand="linear", or account= with '
            'thresholds="blurred".'
        )


def warn_of_pitfalls(spec: BlockRateSpec, use: np.ndarray, has_price_prior: bool) -> None:
    """Warn the factory's caller of each that applies."""
    homes, method, rounding = spec.homes, spec.options.method, spec.options.rounding
    rate = use / homes.periods
    messages = [
        f"{term!r} rises or falls with the household's {what}, as a trend may, so only the form "
        "of demand tells their effects apart. If it is made from that, leave it out."
        for term, what, _ in _terms_like(homes, rate, rounding)
    ]
    if homes.row_labels is not None and homes.row_codes is not None and homes.accounts is None:
        labels = homes.row_labels[np.bincount(homes.row_codes) > 1]
        messages.append(
            f"The table's index repeats ({first_few(labels)}), so results are labelled by row "
            "number. Rows are taken as independent: several bills of one customer give intervals "
            "that are too narrow, unless account= ties them together."
        )
    if tariff_evidence(homes, rate) > VAGUE_ELASTICITY:
        messages.append(_too_little_variation(spec, has_price_prior))
    if rounding is None and method == "exact" and (step := rounding_of(homes, use)):
        messages.append(
            f"Every use is a multiple of {step:g}. Under the paper's priors the model cannot allow "
            "for rounding, and mistakes ties for bunching. Prefer the default priors."
        )
    if spec.linear and rounding is None and (share := _share_below_zero(homes, rate)) > _BELOW_ZERO:
        messages.append(
            f"Linear demand would have about {share:.0%} of these households use zero or less, "
            "but the data hold only those above zero. The model does not allow for that, and its "
            'slopes are biased towards zero. Prefer demand="loglinear", or keep the zeros '
            "and give rounding=."
        )
    if method == "duality":
        messages.append(
            'method="duality" is biased: under falling prices it forces the price effect to '
            'about zero or more, and under rising ones it has no bunching. Use method="exact" '
            "for estimates."
        )
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=3)
