"""From the user's table and tariffs to a `Spec`: checked use, periods and any sample."""

import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from econzoo.data.formula_text import split_formula
from econzoo.data.formulas import read_design, read_response
from econzoo.data.labels import first_few, storable, tidy
from econzoo.data.periods import order_periods
from econzoo.data.tables import describe_rows, get_column, read_labels, read_table
from econzoo.equations.block_rate.bills import SIZE_TERM
from econzoo.equations.block_rate.budgets import response_of
from econzoo.equations.block_rate.households import Columns, Households
from econzoo.equations.block_rate.reading import read_households
from econzoo.equations.block_rate.spec import SHARED, BlockRateSpec, History, Options
from econzoo.equations.block_rate.summary import summarised
from econzoo.equations.block_rate.units import check_thresholds, within_reach
from econzoo.models.block_rate.pitfalls import (
    refuse_impossible_choices,
    refuse_pitfalls,
    rounding_of,
)
from econzoo.models.block_rate.priors import BlockRatePriors, scale_priors

# Beyond so many periods, tariffs or pairs of them, neighbours share an effect.
_MOST_EFFECTS = 120
_FEWEST_PERIODS = 3


def _read_use(text: str, table: pd.DataFrame, rounding: float | None) -> tuple[np.ndarray, str]:
    if re.search(r"\blog(10|2|1p)?\s*\(", re.sub(r"`[^`]*`", "", text)):
        raise ValueError(
            f"The response must be use itself, in the tariffs' units, not {text!r}: the model "
            "takes the log."
        )
    response = read_response(text, table)
    if len(response.terms) != 1:
        raise ValueError(f"The response must be one column of use, not {text!r}.")
    use, name = response.matrix[:, 0], response.terms[0]
    if (use < 0).any():
        raise ValueError(
            f"Use must be above zero, or zero with rounding=, but {name!r} is negative in "
            f"{describe_rows(table, use < 0)}. Add each correction to the bill that it corrects."
        )
    if rounding is None and (use == 0).any():
        raise ValueError(
            f"Use must be above zero, but {name!r} is not in {describe_rows(table, use == 0)}. If "
            "the meter shows whole units, give rounding=1, under which a zero is less than half a "
            "unit."
        )
    if rounding and (off := np.abs(use / rounding - np.round(use / rounding)) > 0.01).any():
        raise ValueError(
            f"With rounding={rounding:g} every reading is a multiple of that, but {name!r} is not "
            f"in {describe_rows(table, off)}. Give use as the meter showed it; period= takes care "
            "of bills of unequal length."
        )
    if np.ptp(use) == 0:
        raise ValueError(f"{name!r} is the same in every row: there is nothing to explain.")
    return use, name


def _check_prices(homes: Households, options: Options) -> None:
    prices = homes.prices
    if not prices.any():
        raise ValueError("Every price is zero, so there is no price effect to estimate.")
    free = ((prices[:, 1:] == 0).any(axis=1) | (prices[:, -1] == 0))[homes.rows]
    if free.any() and not options.linear:
        names = homes.tariff_names[np.unique(homes.groups[free])]
        raise ValueError(
            f"Tariff {first_few(names)} has a zero price in its last block or after its first, at "
            'which log-linear demand is infinite. Merge free blocks, or use demand="linear".'
        )
    steps = np.diff(prices, axis=1)
    if options.method == "duality" and (steps > 0).any() and (steps < 0).any():
        raise ValueError(
            'method="duality" cannot take prices that both rise and fall: its separability '
            'condition then leaves next to no price effect possible. Use method="exact".'
        )


def _pooled(values: np.ndarray) -> np.ndarray:
    """A code for each value, shared by those in one of `_MOST_EFFECTS` equal spans."""
    spans = (values - values.min()) / (np.ptp(values) or 1.0) * (_MOST_EFFECTS - 1e-6)
    return np.unique(spans.astype(int), return_inverse=True)[1]


def _read_times(table: pd.DataFrame, homes: Households) -> tuple[np.ndarray, pd.Index, np.ndarray]:
    """Each bill's period, and the periods' names and positions. Dates count as their months."""
    name, stated = homes.columns.time, None
    if getattr((column := get_column(table, name)).dtype, "ordered", False):
        stated = list(column.cat.categories)
    codes, labels = read_labels(table, name)
    order, positions = order_periods(labels, name, stated)
    if positions is None and all(isinstance(label, int | float | np.number) for label in labels):
        positions = np.sort(np.array(labels, float))  # a count or a year, with some left out
        if ((positions > 180_000) & (positions < 210_000) & (positions % 100 <= 12)).all():
            positions = 12 * (positions // 100) + positions % 100
        elif positions[-1] > 3000:
            positions = None
    if positions is None:
        raise ValueError(
            f"The order of the periods in {name!r} is not certain: {first_few(labels)}. Give "
            "dates, a count of months, or an ordered categorical."
        )
    codes, names = np.argsort(order)[codes], [labels[at] for at in order]
    if all(isinstance(label, datetime.date | np.datetime64) for label in names):
        months = pd.Index([f"{pd.Timestamp(label):%Y-%m}" for label in names])
        if 2 * _FEWEST_PERIODS <= months.nunique() < len(months):
            month, names = months.factorize()
            codes, positions = month[codes], np.array([12 * int(m[:4]) + int(m[5:]) for m in names])
    if len(names) < 2:
        raise ValueError(f"Column {name!r} has one period only. Leave time= out.")
    if homes.accounts is not None and positions[-1] <= 12:
        if 2 * np.unique(homes.accounts * len(names) + codes).size <= codes.size:
            raise ValueError(
                f"Most accounts have several bills for one value of {name!r}, as if it were the "
                "month of the year. Give dates, or a count that goes on from year to year."
            )
    if len(names) > _MOST_EFFECTS:
        first = np.unique(spans := _pooled(positions), return_index=True)[1]
        codes, names, positions = spans[codes], [names[at] for at in first], positions[first]
    step = np.diff(positions).min()
    positions = (positions - positions[0] + step / 2) / (np.ptp(positions) + step)
    return codes, storable(list(names)), positions


def _tariff_codes(homes: Households) -> np.ndarray:
    """A code for each name, or under tariffs from columns for each name and set of prices."""
    codes = homes.groups.astype(np.int64)
    if homes.by_row:
        frame = pd.DataFrame(np.column_stack([codes, homes.prices]))
        codes = frame.groupby(list(frame)).ngroup().to_numpy()
    if codes.max() >= _MOST_EFFECTS:
        codes = _pooled(np.log1p(homes.prices.mean(axis=1) / homes.prices.mean())[homes.rows])
    return codes


def _cells(tariffs: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """A code for each tariff in each period, or in each few; None if no period has two tariffs."""
    count = times.max() + 1
    pairs, codes = np.unique(tariffs * count + times, return_inverse=True)
    if pairs.size == count:
        return None
    for length in range(1, count + 1):
        found, cells = np.unique(pairs - pairs % count % length, return_inverse=True)
        if found.size <= _MOST_EFFECTS:
            break
    return cells[codes]


def _read_history(spec: BlockRateSpec, table: pd.DataFrame) -> BlockRateSpec:
    """The model with its periods, its tariffs' effects and the terms of its price effect."""
    homes, times, tariffs, cells, by_name = spec.homes, None, None, None, False
    names, positions = pd.Index([]), np.zeros(0)
    if homes.columns.time is not None:
        times, names, positions = _read_times(table, homes)
    if spec.options.tariff_effects and (codes := _tariff_codes(homes)).any():
        tariffs, by_name = codes, np.array_equal(codes, homes.groups)
        if times is not None and homes.accounts is not None:
            # What came with a change of rates is felt by customers who kept the old ones too.
            counts = pd.crosstab(times, codes)
            counts += counts.sum() / (codes.size + 1)  # ties go to the commoner in all periods
            tariffs = counts.idxmax(axis=1).to_numpy()[times]
            tariffs = tariffs if by_name else np.unique(tariffs, return_inverse=True)[1]
            cells = _cells(codes, times)
    none, centred = np.zeros(0), (*SHARED, "trend")
    history = History(
        positions, (), none, none, {}, by_name, names, times, tariffs, cells, None, centred
    )
    spec = replace(spec, history=history)
    if not spec.blurred:
        return spec
    terms: tuple[str, ...] = (SIZE_TERM,)
    given = np.tanh(spec.usual.sizes(spec.usual.levels))[homes.accounts, None]
    if homes.columns.elasticity is not None:
        design = read_design(homes.columns.elasticity, table)
        if design.terms[0] != "Intercept" or len(design.terms) == 1:
            raise ValueError('elasticity must be terms such as "summer + log(lot)", with no "0 +".')
        terms, given = terms + design.terms[1:], np.column_stack([given, design.matrix[:, 1:]])
        history = replace(history, elasticity_design=given[:, 1:], categories=design.categories)
    centres, spreads = given.mean(axis=0), np.where(given.std(axis=0) > 0, given.std(axis=0), 1.0)
    history = replace(
        history, elasticity_terms=terms, elasticity_centres=centres, elasticity_spreads=spreads
    )
    return replace(spec, history=history)


def specify(
    formula: str,
    data: Any,
    tariffs: Any,
    columns: dict[str, Any],
    options: Options,
    priors: BlockRatePriors,
) -> tuple[BlockRateSpec, np.ndarray]:
    """Read and check everything; also returns the use, which ``y`` gives only but for rounding.

    ``columns`` has the factory's arguments that name columns or terms.
    """
    table = read_table(data)
    left, right = split_formula(formula)
    use, response = _read_use(left, table, options.rounding)
    columns = {role: tidy(name) for role, name in columns.items()}
    design = read_design(right, table)
    named = Columns(response, right, design.categories, **columns)
    homes = read_households(table, design, tariffs, named)
    if not np.allclose(homes.design @ homes.constant, 1.0):
        raise ValueError(
            "The formula needs an intercept: without one, the estimates would depend on the "
            "units of money and use."
        )
    rate = use / homes.periods
    check_thresholds(homes, rate)
    homes = within_reach(homes, rate)
    _check_prices(homes, options)
    if homes.accounts is not None and not 1 < len(homes.account_names) < len(use):
        raise ValueError(
            f"account must name customers of whom some have several bills, and "
            f"{columns['account']!r} has {len(homes.account_names):,} different values in "
            f"{len(use):,} rows."
        )
    block = homes.tariffs.block(homes.rows, rate) if options.method == "naive" else None
    if block is not None and not options.linear:
        price = homes.tariffs.prices[homes.rows, block]
        broke = homes.income - homes.tariffs.bill(homes.rows, rate) + price * rate <= 0
        if broke.any():
            raise ValueError(
                f"The bill so far exceeds {columns['income']!r} in {describe_rows(table, broke)} "
                "that the observed block has no virtual income to take the log of. Check the units."
            )
    if options.rounding is None and options.method == "exact" and not priors.conjugate:
        options = replace(options, rounding=rounding_of(homes, use))
    refuse_pitfalls(homes, rate, options.rounding)
    y = response_of(use, homes.periods, options.rounding, options.linear)
    spec = BlockRateSpec(options, homes, None, y, block)  # type: ignore[arg-type]
    if spec.extensions and (options.method != "exact" or priors.conjugate):
        raise ValueError(
            f"The paper's methods and priors cannot take {' or '.join(spec.extensions)}. That "
            'needs method="exact", with the default priors or a BlockRatePriors of your own.'
        )
    if spec.chooses and options.method == "exact" and not priors.conjugate:
        refuse_impossible_choices(homes, rate, options.linear)
    spec = _read_history(spec, table)
    return summarised(replace(spec, priors=scale_priors(priors, spec))), use
