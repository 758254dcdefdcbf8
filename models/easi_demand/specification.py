"""The checked survey, measured from the reference household."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from econzoo.data.arguments import check_choice, check_count, check_options
from econzoo.data.formulas import check_rank
from econzoo.data.labels import first_few, match_labels, storable
from econzoo.data.tables import read_table
from econzoo.models.easi_demand import columns
from econzoo.models.easi_demand.price_index import choose_weights, numeraire_price

Errors = Literal["dp", "normal"]
Interaction = Literal["demographics", "prices"]
IndexWeights = Literal["auto", "fixed", "own"]
Endogeneity = Literal["likelihood", "instruments"]

_HIGHEST_DEGREE = 15


@dataclass(frozen=True)
class Options:
    """The factory's choices of model."""

    degree: int
    interactions: Sequence[Interaction]
    errors: Errors
    symmetry: bool
    regular: bool
    index_weights: IndexWeights
    endogeneity: Endogeneity
    stored_clusters: int

    def __post_init__(self) -> None:
        check_options(self)
        check_count("degree", self.degree)
        check_count("stored_clusters", self.stored_clusters)
        if self.degree > _HIGHEST_DEGREE:
            raise ValueError(
                f"degree may be at most {_HIGHEST_DEGREE}, not {self.degree}: higher powers of "
                "expenditure are lost to rounding. Published Engel curves use 3 to 6."
            )
        given = () if self.interactions is None else self.interactions
        object.__setattr__(self, "interactions", columns.as_names("interactions", given))
        for interaction in self.interactions:
            check_choice("Each of interactions", interaction, get_args(Interaction))


@dataclass(frozen=True)
class Specification:
    """One row per household; logs and demographics are zero for the reference household.

    ``reference_row`` is its position if it is in the table, and ``reference_expenditure`` its
    expenditure in money. In an incomplete system p'w is the log of the price index, whose
    ``index_weights`` are ``"fixed"`` or ``"own"``; in a complete one they are None.
    """

    options: Options
    households: pd.Index
    goods: list[str]
    price_columns: list[str]
    demographic_names: list[str]
    shares: np.ndarray
    log_prices: np.ndarray
    log_expenditure: np.ndarray
    demographics: np.ndarray
    reference_row: int | None
    reference_expenditure: float
    index_weights: str | None


def _reference_row(households: pd.Index, reference: Any) -> int | None:
    if reference is None or (isinstance(reference, str) and reference == "median"):
        return None
    try:
        return int(match_labels(storable([reference]), households, allow_extra=True)[0])
    except (ValueError, TypeError):
        raise ValueError(
            f"reference must be 'median', None or the label of a row, and no row is labelled "
            f"{reference!r}. The rows are {first_few(households)}."
        ) from None


def _check_prices(log_prices: np.ndarray, names: list[str]) -> None:
    # One constant price is a numeraire. Two leave their ratio without variation.
    fixed = [name for name, logs in zip(names, log_prices.T, strict=True) if np.ptp(logs) < 1e-9]
    if len(fixed) > 1:
        raise ValueError(
            f"The prices {first_few(fixed, 12)} never vary, so their effects cannot be estimated. "
            "Pool regions or periods with different prices, or merge those goods."
        )
    if (sets := len(np.unique(log_prices.round(9), axis=0))) < len(names):
        raise ValueError(
            f"The households face only {sets} different sets of prices, and {len(names)} goods "
            f"need at least {len(names)}. Pool more regions or periods, or merge goods."
        )
    relative = log_prices[:, :-1] - log_prices[:, -1:]
    _, sizes, directions = np.linalg.svd(relative - relative.mean(axis=0), full_matrices=False)
    if sizes[-1] < 1e-7 * np.sqrt(len(relative)):
        loadings = np.append(directions[-1], -directions[-1].sum())
        tied = [name for name, loading in zip(names, loadings, strict=True) if abs(loading) > 1e-4]
        raise ValueError(
            f"The prices {first_few(tied, 12)} move together: their relative prices never vary "
            "apart, so their effects cannot be told from each other. Merge those goods."
        )


def specify(
    data: Any,
    shares: Any,
    prices: Any,
    expenditure: Any,
    demographics: Any,
    price_index: Any,
    reference: Any,
    options: Options,
) -> Specification:
    """Read and check the table."""
    index_weights: str = options.index_weights
    if price_index is None and index_weights != "auto":
        raise ValueError("index_weights describes price_index, which was not given.")
    if prices is None:
        raise ValueError(
            "easi needs prices that differ between households, one column for each good. A survey "
            "without them can give Engel curves, but no price elasticity and no welfare: merge in "
            "regional price indices or unit values."
        )
    table = read_table(data)
    households = storable(list(table.index))
    if households.has_duplicates:
        raise ValueError(
            f"Households are told apart by the table's index, which repeats "
            f"{first_few(households[households.duplicated()].unique())}. Use reset_index()."
        )
    incomplete = price_index is not None
    goods, share_names, price_names = columns.name_goods(shares, prices, incomplete)
    budget = columns.read_shares(table, share_names, len(share_names) < len(goods))
    price_names += [price_index] * incomplete
    logs = np.column_stack([columns.read_logs(table, name) for name in [*price_names, expenditure]])
    demographics = columns.as_names("demographics", () if demographics is None else demographics)
    names, traits, middle = columns.read_demographics(table, demographics)
    if len(table) <= len(goods) + len(names) + 1:
        raise ValueError(f"{len(table)} households are too few for {len(goods)} goods.")

    row, origin = _reference_row(households, reference), np.median(logs, axis=0)
    if row is not None:
        origin, middle = logs[row], traits[row]
    elif reference is None:
        origin, middle = np.zeros_like(origin), np.zeros_like(middle)
        if not logs[:, -1].min() <= 0 <= logs[:, -1].max():
            warnings.warn(
                "With reference=None the reference household spends 1 at prices of 1, which is "
                "outside these data. Use reference='median' unless the table is normalised.",
                stacklevel=3,
            )
    log_prices = logs[:, :-1] - origin[:-1]
    if incomplete:
        log_prices[:, -1] = numeraire_price(table, budget, log_prices)
    price_names = [str(name) for name in price_names]
    _check_prices(log_prices, price_names)
    if np.ptp(logs[:, -1]) == 0:
        raise ValueError(f"Expenditure, {expenditure!r}, is the same for every household.")
    relative = log_prices[:, :-1] - log_prices[:, -1:]
    terms = ["Intercept", *price_names[:-1], str(expenditure), *names]
    check_rank(np.column_stack([np.ones(len(table)), relative, logs[:, -1], traits]), terms)
    if incomplete and index_weights == "auto":
        index_weights = choose_weights(budget, log_prices, np.c_[logs[:, -1], traits])
    return Specification(
        options,
        households,
        goods,
        price_names[: len(goods) - incomplete],
        names,
        budget,
        log_prices,
        logs[:, -1] - origin[-1],
        traits - middle,
        row,
        float(np.exp(origin[-1])),
        index_weights if incomplete else None,
    )
