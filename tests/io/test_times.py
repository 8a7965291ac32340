import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten.io.dataset import Dataset
from schatten.io.grid import column_of
from schatten.io.times import find_times


def times_of(**columns):
    labels = [column_of(name, k, list(cells)) for k, (name, cells) in enumerate(columns.items())]
    return find_times(Dataset(None, labels=labels))


FORMS = {
    "h": ["%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %H:%M"],
    "D": ["%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%Y%m%d", "%b %d, %Y", "%d-%b-%y", "%Y/%m/%d"],
    "MS": ["%Y-%m", "%d/%m/%Y", "%m/%d/%Y", "%b %Y", "%B %Y", "%b-%y", "%Y%m", "%YM%m"],
}


@settings(max_examples=15)
@given(
    st.sampled_from([(step, form) for step, forms in FORMS.items() for form in forms]),
    st.integers(0, 9000),
)
def test_dates_as_people_write_them(case, day):
    start = pd.Timestamp("2000") + pd.Timedelta(days=day)
    dates = pd.date_range(start, periods=60, freq=case[0])
    found = times_of(site=["a"] * 60, date=dates.strftime(case[1]))
    assert found.instants.tz_localize(None).tolist() == dates.tolist() and found.of_one_series


HOURS = pd.date_range("2024-01-30", periods=90, freq="h")


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%H:%M")},
        {"Date": HOURS.date, "Time": HOURS.time},
        {name: getattr(HOURS, name).tolist() for name in ("year", "month", "day", "hour")},
        {"timestamp": [int(hour.timestamp()) for hour in HOURS]},
    ],
)
def test_times_in_parts_or_as_numbers(columns):
    assert times_of(**columns).instants.tz_localize(None).tolist() == HOURS.tolist()


def test_quarters_years_and_what_is_no_time():
    assert times_of(q=["2020-Q4", "2021-Q1"]).instants.month.tolist() == [10, 1]
    assert times_of(year=["1999", "2001"]).index.tolist() == [1999, 2001]
    assert times_of(id=["1999", "2001"], name=["May", "Bob"]) is None
