"""What a frontier's options add to its data: terms of scales, groups, unit means and ages."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from econzoo.data.collinearity import check_rank, rounding_of
from econzoo.data.formulas import Design, read_design
from econzoo.data.labels import first_few, storable
from econzoo.data.layout import Layout
from econzoo.data.tables import read_labels
from econzoo.numerics.two_way import means_by, two_way_fit

_FEWEST_SHOCKS = 10


def read_scale_terms(name: str, text: str | None, table: pd.DataFrame) -> Design:
    """Terms about their means, since the scale that they multiply is the intercept."""
    if text is None:
        return Design(np.empty((len(table), 0)), ())
    if not isinstance(text, str) or "~" in text.strip()[1:]:
        raise ValueError(
            f'{name}= takes terms without a response, as in "a + log(b)", not {text!r}.'
        )
    design = read_design(text.strip().removeprefix("~"), table, check=False)
    kept = [k for k, term in enumerate(design.terms) if term != "Intercept"]
    matrix, terms = design.matrix[:, kept], tuple(design.terms[k] for k in kept)
    if not terms:
        raise ValueError(f"{name}={text!r} has no term but the intercept. Leave it out.")
    try:
        check_rank(np.c_[np.ones(len(matrix)), matrix], ("Intercept", *terms))
    except ValueError as error:
        raise ValueError(f"In {name}=, which always has an intercept: {error}") from None
    return Design(matrix - matrix.mean(axis=0), terms)


def determinants_by_cell(design: Design, layout: Layout, rows: np.ndarray, varies: bool) -> Design:
    """The determinants of each inefficiency. A gap's follow from its unit's and its period's."""
    grid, seen = np.zeros((*layout.shape, len(design.terms))), np.zeros(layout.shape, dtype=bool)
    cells = layout.unit_index[rows], layout.time_index[rows]
    grid[cells], seen[cells] = design.matrix, True
    if not varies:
        means = grid.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)[:, None]
        moving = np.abs(design.matrix - means[cells[0]]) > 1e-9 * np.abs(design.matrix).max(
            axis=0, initial=0.0
        )
        if layout.time_name is not None and moving.any():
            raise ValueError(
                f"Unless time_varying=True a unit has one inefficiency, but its determinant "
                f"{first_few(np.array(design.terms)[moving.any(axis=0)].tolist())} changes over "
                "time. Use the unit's mean of it."
            )
        return Design(means, design.terms)
    if design.terms and not seen.all():
        grid[~seen] = two_way_fit(grid, seen)[~seen]
    return Design(grid, design.terms)


def lasting_terms(by_cell: Design) -> tuple[str, ...]:
    """The determinants whose means differ between units, as those of a trend do not."""
    differ = by_cell.matrix.mean(axis=1).std(axis=0) > 1e-6 * by_cell.matrix.std(axis=(0, 1))
    return tuple(term for term, kept in zip(by_cell.terms, differ, strict=True) if kept)


def read_groups(
    column: Hashable | None, table: pd.DataFrame, layout: Layout
) -> tuple[pd.Index | None, np.ndarray | None]:
    """The groups that share shocks, and each unit's position among them."""
    if column is None:
        return None, None
    of_row, labels = read_labels(table, column)
    of_unit = np.zeros(len(layout.units), int)
    of_unit[layout.unit_index] = of_row
    if (moved := np.unique(layout.unit_index[of_row != of_unit[layout.unit_index]])).size:
        raise ValueError(
            f"Units {first_few(layout.units[moved])} have several values of {column!r}. For "
            "shocks=, each unit must stay in one group."
        )
    if len(labels) == len(layout.units):
        raise ValueError(
            f"No two units share a value of {column!r}, so its shocks cannot be told from noise. "
            "shocks= takes a column of groups, such as villages."
        )
    return storable(labels), of_unit


def has_cycle(x: np.ndarray, time: np.ndarray) -> bool:
    """Whether the terms leave enough periods free to learn the size of a shock that all share."""
    count, means = means_by(time, time.max() + 1, x)
    of_period = np.abs(x - means[time]).max(axis=0) <= 1e-9 * np.abs(x).max(axis=0)
    return bool(np.count_nonzero(count) - of_period.sum() >= _FEWEST_SHOCKS)


def add_unit_means(
    x: np.ndarray, terms: tuple[str, ...], unit: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Mundlak's terms, except those that add nothing: constants within or between units."""
    _, means = means_by(unit, unit.max() + 1, x)
    own = rounding = rounding_of(x)
    for term, column, mean, error in zip(terms, x.T, means[unit].T, own, strict=True):
        wider, named = np.column_stack([x, mean]), (*terms, f"mean({term})")
        # The means of a centred trend are rounding errors, which would pass for a regressor.
        if np.linalg.norm(mean) <= max(error, 1e-10 * np.linalg.norm(column)):
            continue
        try:
            check_rank(wider, named, np.r_[rounding, error])
        except ValueError:
            continue
        x, terms, rounding = wider, named, np.r_[rounding, error]
    return x, terms


def read_age(layout: Layout) -> tuple[float, ...]:
    """How many of the shortest steps each period lies before the last."""
    if len(layout.periods) < 2:
        raise ValueError("time_varying='decay' needs a panel: name its column of periods in time=.")
    if layout.positions is None:
        raise ValueError(
            f"time_varying='decay' needs the order of the periods, and that of "
            f"{layout.time_name!r} is not certain. Use whole years, pd.to_datetime, or an ordered "
            "categorical."
        )
    age = (layout.positions[-1] - layout.positions) / np.diff(layout.positions).min()
    return tuple(age.tolist())
