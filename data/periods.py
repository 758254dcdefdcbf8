"""Putting periods in time order, however they are spelled."""

import datetime
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from econzoo.data.labels import first_few, label_key, natural_order

_DAY_AND_MONTH = re.compile(r"([0-9]{1,2})[./-]([0-9]{1,2})[./-]([0-9]{4}|[0-9]{2})( .*)?")
_PARTS_OF_YEAR = {"q": 4, "t": 4, "h": 2, "s": 2, "m": 12}
_YEAR_THEN_PART = re.compile(r"(?P<year>[0-9]{4})[ :/-]?(?P<kind>[qthsm])(?P<part>[0-9]{1,2})")
_PART_THEN_YEAR = re.compile(r"(?P<kind>[qthsm])(?P<part>[0-9]{1,2})[ :/-](?P<year>[0-9]{4})")
_NUMBER_THEN_PART = re.compile(r"(?P<part>[0-9]{1,2})(?P<kind>[qthsm])[ :/-]?(?P<year>[0-9]{4})")
_SPLIT_YEAR = re.compile(r"(?:fy ?)?([0-9]{4})[/-]([0-9]{2}|[0-9]{4})")
_DATE_FORMATS = (
    *("ISO8601", "%Y/%m/%d", "%Y.%m.%d", "%Y/%m", "%m/%Y", "%m-%Y", "%m.%Y"),
    *(
        form.replace("%b", month)
        for month in ("%b", "%B")
        for form in ("%b %Y", "%b-%Y", "%b-%y", "%Y-%b", "%Y %b", "%d %b %Y", "%d-%b-%Y")
    ),
    *("%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y", "%b", "%B"),
)


def _date_positions(dates: pd.DatetimeIndex) -> np.ndarray:
    """Months for monthly or slower data, since months differ in length; otherwise days."""
    dates = dates.tz_localize(None)
    months = (dates.year * 12 + dates.month).to_numpy(dtype=float)
    if len(set(months)) == len(months) and (dates.day.nunique() == 1 or dates.is_month_end.all()):
        return months
    return ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(dtype=float)


def _parse(texts: Sequence[str], form: str) -> np.ndarray | None:
    try:
        return _date_positions(pd.DatetimeIndex(pd.to_datetime(list(texts), format=form)))
    except (ValueError, TypeError):
        return None


def _most_regular(
    usual: np.ndarray | None, others: Iterable[np.ndarray | None]
) -> np.ndarray | None:
    """The usual reading of some labels, unless its steps are uneven and another's are even."""

    def regular(reading: np.ndarray | None) -> bool:
        return reading is not None and len(set(reading)) > 2 and evenly_spaced(np.sort(reading))

    return usual if regular(usual) else next(filter(regular, others), usual)


def _across_the_century(numbers: np.ndarray) -> np.ndarray | None:
    """Years of two digits, in which 99 comes before 0."""
    years = (numbers + 50) % 100
    close = np.all(np.diff(np.sort(years)) <= 10)
    return years if close and np.all((numbers >= 0) & (numbers < 100)) else None


def _day_and_month(texts: Sequence[str], name: Any) -> np.ndarray | None:
    matches = [_DAY_AND_MONTH.fullmatch(text) for text in texts]
    dates = ["/".join(match.groups()[:3]) for match in matches if match]
    if len(dates) < len(texts):
        return None
    year = "%Y" if len(dates[0].rsplit("/")[-1]) == 4 else "%y"
    readings = [_parse(dates, f"{form}/{year}") for form in ("%d/%m", "%m/%d")]
    valid = [reading for reading in readings if reading is not None]
    if len(valid) == 2:
        # Both readings serve, if they agree on the order and on whether the steps are even.
        orders = [(list(np.argsort(reading)), evenly_spaced(np.sort(reading))) for reading in valid]
        if orders[0] != orders[1]:
            raise ValueError(
                f"The dates in column {name!r} ({first_few(texts, 3)}) can be read with the day "
                "or the month first. Convert them with pd.to_datetime(..., dayfirst=...), or give "
                "read_csv parse_dates= and date_format=."
            )
    return _most_regular(valid[0] if valid else None, [_parse(dates, "%y/%m/%d")])


def _text_positions(texts: Sequence[str], name: Any) -> np.ndarray | None:
    lowered = [text.casefold() for text in texts]
    for pattern in (_YEAR_THEN_PART, _PART_THEN_YEAR, _NUMBER_THEN_PART):
        parts = [match for text in lowered if (match := pattern.fullmatch(text))]
        if len(parts) == len(texts):
            # A year has at least as many parts as were seen: "T" may be thirds or quarters.
            per_year = max(_PARTS_OF_YEAR[parts[0]["kind"]], *(int(p["part"]) for p in parts))
            return np.array([int(p["year"]) * per_year + int(p["part"]) for p in parts], float)
    years = [match for text in lowered if (match := _SPLIT_YEAR.fullmatch(text))]
    if len(years) == len(texts) and all((int(y[2]) - int(y[1])) % 100 == 1 for y in years):
        return np.array([int(year[1]) for year in years], dtype=float)
    for form in _DATE_FORMATS:
        if (positions := _parse(texts, form)) is not None:
            return positions
    if (positions := _day_and_month(texts, name)) is not None:
        return positions
    numbered = [re.fullmatch(r"([^0-9]*)([0-9]+)([^0-9]*)", text) for text in lowered]
    if len({match and (match[1], match[3]) for match in numbered}) == 1 and numbered[0]:
        sign = -1 if numbered[0][1].replace(" ", "") == "t-" else 1
        numbers = sign * np.array([int(match[2]) for match in numbered if match], dtype=float)
        return _most_regular(numbers, [_across_the_century(numbers)])
    return None


def _digits(numbers: np.ndarray, form: str) -> np.ndarray | None:
    """Positions, if every number is a date in this form, with or without a leading zero."""
    width = len(form) + 2  # %Y has four digits
    texts = [f"{number:0{width}.0f}" for number in numbers]
    at = form.index("%Y")
    whole = np.all((numbers % 1 == 0) & (numbers > 0) & (numbers < 10**width))
    plausible = whole and all(1800 <= int(text[at : at + 4]) <= 2200 for text in texts)
    return _parse(texts, form) if plausible else None


def _number_positions(numbers: np.ndarray, texts: Sequence[str]) -> np.ndarray | None:
    """The numbers themselves, unless they spell dates, as 201912, 20191231 and 12.2019 do."""
    for form in ("%Y%m", "%Y%m%d"):
        if (positions := _digits(numbers, form)) is not None:
            return positions

    def rarer() -> Iterator[np.ndarray | None]:
        yield from (_digits(numbers, form) for form in ("%m%Y", "%d%m%Y", "%m%d%Y"))
        yield _digits(np.round(1e4 * numbers, 6), "%m%Y")
        yield _parse(texts, "%Y.%m")
        yield _digits(np.round(100 * numbers, 6), "%Y%m")
        yield _across_the_century(numbers)

    return _most_regular(numbers, rarer())


def _positions(labels: Sequence[Any], name: Any) -> np.ndarray | None:
    keys = [label_key(label) for label in labels]
    if all(isinstance(key, int | float) for key in keys):
        return _number_positions(np.array(keys, dtype=float), [str(label) for label in labels])
    if all(isinstance(label, pd.Period) for label in labels):
        return np.array([label.ordinal for label in labels], dtype=float)
    if all(isinstance(label, datetime.date | np.datetime64) for label in labels):
        return _date_positions(pd.DatetimeIndex(labels))
    if all(isinstance(label, str) for label in labels):
        return _text_positions(labels, name)
    return None


def evenly_spaced(positions: np.ndarray) -> bool:
    """Whether sorted positions step by one amount, within rounding."""
    steps = np.diff(positions)
    return bool(np.allclose(steps, steps[:1], rtol=1e-2)) if len(steps) else True


def _as_stated(
    labels: Sequence[Any], name: Any, read: np.ndarray | None, stated: list[Any]
) -> np.ndarray:
    """The user's order, as of July to June, unless it contradicts years or numbers."""
    positions = np.array([stated.index(label) for label in labels], dtype=float)
    if read is None:
        return positions
    if np.array_equal(np.argsort(read), np.argsort(positions)):
        return read
    if all(re.search(r"[0-9]{2}|^[0-9]$", str(label)) for label in labels) or len(labels) > 12:
        raise ValueError(
            f"The ordered categories of column {name!r} ({first_few(stated)}) are not in the order "
            "of time that their labels tell. Reorder them, or make the column plain."
        )
    return positions


def order_periods(
    labels: Sequence[Any], name: Any, stated: Sequence[Any] | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Sort distinct periods in time.

    Parameters
    ----------
    labels : sequence
        The periods.
    name : hashable
        Their column, for error messages.
    stated : sequence, optional
        The categories of an ordered categorical, which say the order.

    Returns
    -------
    order : numpy.ndarray
        The indices that sort ``labels``.
    positions : numpy.ndarray or None
        Where the sorted periods lie on a time axis. None when the labels do not say, as with
        "wet" and "dry": the order is then alphabetical, and means nothing.
    """
    positions = _positions(labels, name)
    if stated is not None:
        positions = _as_stated(labels, name, positions, list(stated))
    if positions is None:
        return np.array(sorted(range(len(labels)), key=lambda i: natural_order(labels[i]))), None
    order = np.argsort(positions, kind="stable")
    for tie in np.flatnonzero(np.diff(positions[order]) == 0):
        pair = first_few([labels[order[tie]], labels[order[tie + 1]]])
        raise ValueError(f"Column {name!r} spells one period in two ways: {pair}.")
    return order, positions[order]
