import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from schatten.series.bridging import bridge
from schatten.series.folding import Cycle, pattern
from schatten.series.robust import medians_beside
from schatten.series.timeline import timeline_of

quick = settings(max_examples=25)


@quick
@given(
    st.sampled_from(["250ms", "7s", "5min", "h", "D", "B", "W", "MS", "ME", "QS", "YE"]),
    st.dates(pd.Timestamp("1900").date(), pd.Timestamp("2100").date()),
    st.sets(st.integers(1, 58), max_size=5),
)
def test_steps_count_the_absent_rows(step, start, absent):
    rows = np.array([row for row in range(60) if row not in absent])
    assert_array_equal(timeline_of(pd.date_range(start, periods=60, freq=step)[rows]).steps, rows)


@pytest.mark.parametrize("as_text", [False, True])
def test_a_clock_change_moves_the_phase_and_not_the_steps(as_text):
    hours = pd.date_range("2024-10-25", periods=96, freq="h", tz="Europe/Berlin")
    timeline = timeline_of(hours.astype(str) if as_text else hours)
    by_clock, by_sun = (calendar[0].phase for calendar in timeline.calendars)
    assert_array_equal(timeline.steps, np.arange(96))
    assert_array_equal(by_clock, hours.hour)
    assert_array_equal(by_sun, np.arange(96) % 24)


def test_closed_hours_are_no_steps():
    hours = pd.date_range("2024-01-01", periods=200, freq="bh")
    timeline = timeline_of(hours)
    assert_array_equal(timeline.steps, np.arange(200))
    assert [cycle.length for cycle in timeline.calendars[0][:2]] == [8, 40]


@quick
@given(st.integers(2, 30), st.integers(0, 9))
def test_a_cycle_has_no_say_in_its_own_pattern(period, number):
    steps = np.arange(10 * period)
    x, cycle = (
        np.random.default_rng(0).normal(size=period)[steps % period],
        Cycle.every(period, steps),
    )
    own = steps // period == number
    found = pattern(x + 0.1 * own, np.ones(len(x)), cycle, drifting=False)
    assert_allclose(found[own], x[own], atol=1e-9)


@quick
@given(st.lists(st.floats(-9, 9), min_size=15, max_size=40), st.sampled_from([1, 3, 7]))
def test_medians_beside(values, window):
    before, after = medians_beside(np.array(values), window)
    assert before[7] == np.median(values[7 - window : 7])
    assert after[7] == np.median(values[8 : 8 + window])


def test_a_bridge_joins_both_sides_and_fades_between():
    x = np.random.default_rng(0).normal(size=4000)
    for row in range(1, 4000):
        x[row] += 0.8 * x[row - 1]
    x[99], x[100:200], x[200] = 2, np.nan, -2
    assert_allclose(bridge(x, np.arange(4000))[[100, 150, 199]], [1.6, 0, -1.6], atol=0.15)
