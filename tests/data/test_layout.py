"""Units and periods are found and ordered however they are spelled."""

import pandas as pd
import pytest

from econzoo.data.layout import read_layout
from econzoo.data.periods import evenly_spaced
from econzoo.data.tables import read_table

MONTHS = pd.date_range("2019-11-01", periods=4, freq="MS")
IN_ORDER = {
    "years": [1999, 2000, 2001, 2002],
    "text numbers": ["8", "9", "10", "11"],
    "numbered": ["wave 8", "wave 9", "wave 10", "wave 11"],
    "dates": MONTHS,
    "month ends": MONTHS + pd.offsets.MonthEnd(),
    "zoned dates": MONTHS.tz_localize("Pacific/Auckland"),
    "date objects": MONTHS.date,
    "periods": MONTHS.to_period("M"),
    "quarters": ["2019Q3", "2019Q4", "2020Q1", "2020Q2"],
    "quarters first": ["Q3 2019", "Q4 2019", "Q1 2020", "Q2 2020"],
    "financial years": ["1998/99", "1999/00", "2000/01", "2001/02"],
    "months as numbers": [201911, 201912, 202001, 202002],
    "day first": (MONTHS + pd.Timedelta(days=14)).strftime("%d.%m.%Y"),
    "month first": (MONTHS + pd.Timedelta(days=14)).strftime("%m/%d/%y"),
    "month.year": MONTHS.strftime("%m.%Y"),
    "month.year, read as numbers": [11.2019, 12.2019, 1.202, 2.202],
    "year.month, read as numbers": [2019.1, 2019.11, 2019.12, 2020.01],
    "year.month, unpadded": ["2019.9", "2019.10", "2019.11", "2019.12"],
    "decimal years": [2019.5, 2019.75, 2020.0, 2020.25],
    "digits, month first": [112019, 122019, 12020, 22020],
    "digits, day first": [30112019, 31122019, 31012020, 29022020],
    "short year first": (MONTHS + pd.Timedelta(days=14)).strftime("%y/%m/%d"),
    "short years": [98, 99, 0, 1],
    "short financial years": ["FY98", "FY99", "FY00", "FY01"],
    "quarters by number": ["3Q2019", "4Q2019", "1Q2020", "2Q2020"],
    "counted back": ["t-4", "t-3", "t-2", "t-1"],
    "a financial year": pd.Categorical(
        ["Q3", "Q4", "Q1", "Q2"], ["Q3", "Q4", "Q1", "Q2"], ordered=True
    ),
    "ordered categories": pd.Categorical(list("zyxa"), list("zyxa"), ordered=True),
    **{form: MONTHS.strftime(form) for form in ("%Y-%m-%d", "%Y-%m", "%b %Y", "%b-%y", "%d %B %Y")},
}


def layout_of(**columns):
    return read_layout(
        read_table(pd.DataFrame(columns)), "unit", "time" if "time" in columns else None
    )


@pytest.mark.parametrize("form", IN_ORDER)
def test_periods_sort_in_time(form):
    layout = layout_of(unit="a", time=pd.Series(IN_ORDER[form]).iloc[[2, 0, 3, 1]])
    assert list(layout.time_index) == [2, 0, 3, 1]
    assert evenly_spaced(layout.positions)


def test_spacing_is_uneven_or_unknown():
    assert not evenly_spaced(layout_of(unit="a", time=[1975, 1980, 1985, 1995]).positions)
    assert layout_of(unit="a", time=["wet", "dry"]).positions is None


def test_units_come_from_the_index_and_sort_naturally():
    table = pd.DataFrame({"firm": ["f10", "f2", "f10"], "year": [1, 1, 2], "y": 0.0})
    layout = read_layout(read_table(table.set_index(["firm", "year"])), None, "year")
    assert list(layout.units) == ["f2", "f10"]
    assert list(layout.unit_index) == [1, 0, 1]
    with pytest.raises(ValueError, match="Say which is which"):
        read_layout(read_table(table.set_index(["firm", "year"])))


def test_look_alike_ids_that_share_a_period_are_different_units():
    assert len(layout_of(unit=["7", "007", "a", "A"], time=1).units) == 4


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"unit": [1, 2, 1], "time": [5, 5, 5]},
            "Unit 1 of column 'unit' has duplicate rows 0, 2 for period 5",
        ),
        ({"unit": [1, 2, 1]}, "one row per unit; a panel needs time="),
        ({"unit": [1, None], "time": [1, 1]}, "'unit' has missing values in row 1"),
        ({"unit": ["North", "north"], "time": [1, 2]}, "one id in several ways"),
        ({"unit": ["Acme Ltd.", "Acme  Ltd"], "time": [1, 2]}, "one id in several ways"),
        ({"unit": [7, "007"], "time": [1, 2]}, "one id in several ways"),
        ({"unit": [1, 2], "time": ["2020-01-05", "2020-1-5"]}, "one period in two ways"),
        (
            {"unit": 1, "time": pd.Categorical(["9", "10"], ordered=True)},
            "not in the order of time",
        ),
        ({"unit": 1, "time": ["01/02/2020", "02/01/2020"]}, "day or the month first"),
    ],
)
def test_bad_layouts(columns, message):
    with pytest.raises(ValueError, match=message):
        layout_of(**columns)
