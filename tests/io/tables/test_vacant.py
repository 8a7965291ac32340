import calendar

import numpy as np
import pandas as pd
import pytest

DAYS = pd.Series(np.random.default_rng(0).normal(size=731), pd.date_range("2023", periods=731))
DATES = DAYS.index
BY_MONTH = DAYS.groupby([DATES.year.rename("year"), DATES.month.rename("month"), DATES.day]).sum()
MONTHS = BY_MONTH.unstack()
TABLES = {
    "day1": MONTHS.add_prefix("day"),
    "bare numbers and names of months": MONTHS.rename(calendar.month_name.__getitem__, level=1),
    "2023-02": MONTHS.set_axis([f"{y}-{m:02}" for y, m in MONTHS.index]).add_prefix("d"),
    "months across": BY_MONTH.rename_axis(["Year", "month", "Day"])
    .unstack("month")
    .rename(columns=calendar.month_abbr.__getitem__),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_days_that_never_were_are_no_gaps(load, table):
    table = table.copy()
    table.iloc[3, 3] = np.nan
    data = load(table.to_csv())
    assert data.n_vacant == 24 * 31 - 731
    assert np.argwhere(np.isnan(data.values) & ~data.vacant).tolist() == [[3, 3]]


ROWS = "".join(f"2024-01-{k + 10},{k * k}.5,{k % 3}.5,\n" for k in range(9))


@pytest.mark.parametrize(
    ("last", "row", "vacant"),
    [
        ("Host", "2024-01-19,,,Logged", True),
        ("Host", "Provisional figures,,,", True),
        ("Host", "Source: report 7,,,", True),
        ("Host", "2024-01-19,,,", False),
        ("Host", "2024-01-19,,,M", False),
        ("comment", "2024-01-19,,,sensor off", False),
    ],
)
@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_a_row_of_words_is_no_gap_but_a_day_without_readings_is(load, last, row, vacant):
    assert load(f"date,a,b,{last}\n{ROWS}{row}\n").n_vacant == 2 * vacant
