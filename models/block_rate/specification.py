"""From the user's table and tariffs to checked arrays."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from econzoo.data.formulas import Design, read_design, read_response, split_formula
from econzoo.data.labels import first_few, match_labels, natural_order, storable, tidy
from econzoo.data.tables import describe_rows, label_column, numeric_column, read_table
from econzoo.data.tariffs import Tariff, TariffTable

# The name of the tariff when all households share one.
ONLY_TARIFF = "all"

# Warn if differences between tariffs cannot fix the price elasticity better than this.
_VAGUE_ELASTICITY = 0.5

# Warn if linear demand puts more than this share of use below zero: the bias is then about 10%.
_BELOW_ZERO = 0.01


@dataclass(frozen=True)
class Households:
    """Who the households are, and what they pay: all but their use."""

    labels: pd.Index
    design: Design
    income: np.ndarray
    tariff_names: pd.Index
    tariffs: TariffTable
    rows: np.ndarray  # each household's row in the tariffs


@dataclass(frozen=True)
class Specification:
    """A checked model."""

    households: Households
    use: np.ndarray
    columns: dict[str, Any]  # the names of the response, income and tariff columns
    method: str
    linear: bool
    constant: np.ndarray  # the combination of terms that equals one

    @property
    def y(self) -> np.ndarray:
        """Use on the scale of the demand equation."""
        return self.use if self.linear else np.log(self.use)

    @property
    def observed_block(self) -> np.ndarray:
        """The block, from 0, in which each household's use falls."""
        return self.households.tariffs.block(self.households.rows, self.use)


def household_labels(table: pd.DataFrame | pd.Series) -> pd.Index:
    """The table's row labels, or the rows' positions if labels repeat."""
    labels = storable(table.index)
    return labels if labels.is_unique else pd.RangeIndex(len(table))


def check_tariffs(tariffs: Any) -> list[Tariff]:
    """The values of a mapping or Series, each of which must be a Tariff."""
    if not isinstance(tariffs, Mapping | pd.Series):
        raise TypeError(
            "tariffs must be a Tariff, or a dict from names to Tariffs, not "
            f"{type(tariffs).__name__}."
        )
    for name, value in tariffs.items():
        if not isinstance(value, Tariff):
            raise TypeError(f"tariffs[{name!r}] must be a Tariff, not {type(value).__name__}.")
    return [value for _, value in tariffs.items()]


def check_income(households: Households, income: Any) -> None:
    """Raise unless every income exceeds the household's fixed charge."""
    short = households.income <= households.tariffs.fixed_charges[households.rows]
    if short.any():
        raise ValueError(
            f"Column {income!r} does not exceed the tariff's fixed charge in rows "
            f"{first_few(households.labels[short])}. Give income for the billing period, in the "
            "tariffs' money, and not its log."
        )


def _read_tariffs(
    table: pd.DataFrame, tariffs: Any, column: Any
) -> tuple[pd.Index, list[Tariff], np.ndarray]:
    """The names and the tariffs in use, and each household's position among them."""
    if isinstance(tariffs, Tariff):
        if column is not None:
            raise ValueError(
                f"tariff={column!r} names a column, but tariffs is one Tariff for everybody. "
                "Give a dict from that column's values to Tariffs, or leave tariff out."
            )
        return pd.Index([ONLY_TARIFF]), [tariffs], np.zeros(len(table), dtype=np.int64)
    offered = check_tariffs(tariffs)
    if column is None:
        raise ValueError("With several tariffs, tariff= must name the column that assigns them.")
    assigned = label_column(table, column)
    names = sorted(set(assigned), key=natural_order)
    keys = list(tariffs.keys())
    positions = match_labels(
        names, keys, wanted_in=f"column {column!r}", offered_in="tariffs", allow_extra=True
    )
    row_of = {name: row for row, name in enumerate(names)}
    rows = np.array([row_of[name] for name in assigned], dtype=np.int64)
    return storable([keys[k] for k in positions]), [offered[k] for k in positions], rows


def _read_use(text: str, table: pd.DataFrame) -> tuple[np.ndarray, str]:
    if re.match(r"(np\.)?log(10|2|1p)?\s*\(", text):
        raise ValueError(
            f"The response must be use itself, in the tariffs' units, not {text!r}: the model "
            "takes the log."
        )
    response = read_response(text, table)
    if len(response.terms) != 1:
        raise ValueError(f"The response must be one column of use, not {text!r}.")
    use, name = response.matrix[:, 0], response.terms[0]
    if (use <= 0).any():
        raise ValueError(
            f"Use must be above zero, but {name!r} is not in {describe_rows(table, use <= 0)}. "
            "Remove empty homes and corrections to earlier bills."
        )
    if np.ptp(use) == 0:
        raise ValueError(f"{name!r} is the same in every row: there is nothing to explain.")
    return use, name


def _find_constant(design: Design) -> np.ndarray:
    ones, lengths = np.ones(len(design.matrix)), np.linalg.norm(design.matrix, axis=0)
    weights = np.linalg.lstsq(design.matrix / lengths, ones, rcond=None)[0]
    weights = np.where(np.abs(weights) > 1e-6, weights, 0.0) / lengths
    if not np.allclose(design.matrix @ weights, 1.0):
        raise ValueError(
            "The formula needs an intercept: without one, the estimates would depend on the "
            "units of money and use."
        )
    return weights


def _check_prices(spec: Specification) -> None:
    names, prices = spec.households.tariff_names, spec.households.tariffs.prices
    free = (prices == 0).any(axis=1)
    if free.any() and not spec.linear:
        raise ValueError(
            f"Tariff {first_few(names[free])} has a zero price, at which log-linear demand is "
            'infinite. Use demand="linear".'
        )
    if not prices.any():
        raise ValueError("Every price is zero, so there is no price effect to estimate.")
    steps = np.diff(prices, axis=1)
    if spec.method == "duality" and (steps > 0).any() and (steps < 0).any():
        raise ValueError(
            'method="duality" cannot take prices that both rise and fall: its separability '
            'condition then leaves next to no price effect possible. Use method="exact".'
        )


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


def _warn(spec: Specification, income: Any) -> None:
    homes, messages = spec.households, []
    over = homes.tariffs.bill(homes.rows, spec.use) > homes.income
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
        warnings.warn(message, UserWarning, stacklevel=4)


def specify(
    formula: str, data: Any, *, tariffs: Any, income: Any, tariff: Any, method: str, linear: bool
) -> Specification:
    """Read and check everything, and warn of what would mislead."""
    table = read_table(data)
    left, right = split_formula(formula)
    use, response = _read_use(left, table)
    design = read_design(right, table)
    names, used, rows = _read_tariffs(table, tariffs, tariff)
    incomes = numeric_column(table, income)
    households = Households(
        household_labels(table), design, incomes, names, TariffTable.stack(used), rows
    )
    check_income(households, income)
    columns = {"response": response, "income": tidy(income), "tariff": tidy(tariff)}
    spec = Specification(households, use, columns, method, linear, _find_constant(design))
    _check_prices(spec)
    if method == "naive" and not linear:
        price = households.tariffs.prices[rows, spec.observed_block]
        broke = incomes - households.tariffs.bill(rows, use) + price * use <= 0
        if broke.any():
            raise ValueError(
                f"The bill so far exceeds {income!r} in {describe_rows(table, broke)} that the "
                "observed block has no virtual income to take the log of. Check the units."
            )
    _warn(spec, income)
    return spec
