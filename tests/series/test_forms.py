import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from benchmarks.common import SHARED_DATA
from schatten import decompose_series
from schatten.series.forms.angles import circle_of
from schatten.series.forms.totals import total_of
from schatten.series.robust import block_medians
from schatten.series.timeline import timeline_of

METRO = SHARED_DATA / "tables" / "hangzhou_metro.csv"


def dated(values, step="h", **options):
    return pd.Series(values, pd.date_range("2024-03-04", periods=len(values), freq=step, **options))


def wander(rng, n, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=n))


def solar(days=30):
    rng, hours = np.random.default_rng(0), np.arange(24 * days) % 24
    sky = np.repeat(np.where(rng.random(days) < 0.7, 1, rng.uniform(0.2, 0.8, days)), 24)
    sun = np.clip(np.sin(np.pi * (hours - 6) / 13), 0, None)
    return dated(5 * sun * sky * rng.normal(1, 0.01, 24 * days)).round(3)


@pytest.mark.parametrize(("start", "turn"), [(0, 360), (-np.pi, 2 * np.pi)])
def test_angles_are_filled_the_short_way_round(start, turn):
    rng = np.random.default_rng(0)
    truth = (0.05 + 0.07 * wander(rng, 600, 0.95)) % 1 * turn + start
    y = np.where(rng.random(600) < 0.1, np.nan, truth)
    y[300] = (truth[300] - start + turn / 2) % turn + start
    fit = decompose_series(y)
    assert np.flatnonzero(fit.outliers).tolist() == [300]
    assert np.abs(((fit.cleaned - truth) / turn + 0.5) % 1 - 0.5).max() < 0.08


def test_what_merely_spans_360_is_no_angle():
    y = 180 + 179 * np.sin(np.arange(500) / 9)
    y[[14, 70, 127]] = 0
    assert circle_of(y) is None


def test_a_total_never_goes_back_but_for_a_new_meter():
    truth = dated(8200 + np.random.default_rng(0).gamma(2, 0.5, 600).cumsum())
    truth.iloc[500:] -= truth.iloc[500]
    y = truth.copy()
    y.iloc[[60, 180, 181]], y.iloc[250], y.iloc[100:112] = 0, 99999, np.nan
    y.iloc[300:340] = y.iloc[300]
    fit = decompose_series(y)
    assert np.flatnonzero(fit.outliers).tolist() == [60, 180, 181, 250, *range(301, 340)]
    assert np.flatnonzero(fit.cleaned.diff() < 0).tolist() == [500]
    assert {*fit.events.kind} == {"spike", "run", "stuck", "shift"}
    assert_allclose(fit.cleaned, truth, atol=5)


def test_a_daily_total_starts_anew_and_a_trend_is_no_total():
    y = solar().groupby(lambda time: time.date()).cumsum()
    assert not len(decompose_series(y).events)
    trend = np.arange(300) + np.random.default_rng(0).normal(0, 0.5, 300)
    assert total_of(trend, np.arange(300)) is None


@settings(max_examples=6, derandomize=True)
@given(st.dictionaries(st.integers(1, 19), st.sampled_from([0, 1e6, np.nan]), max_size=4))
def test_any_glitches_leave_a_total_rising(glitches):
    y = 500 + np.random.default_rng(0).exponential(size=100).cumsum()
    y[[5 * row for row in glitches]] = [*glitches.values()]
    fit = decompose_series(y, None)
    assert (np.diff(fit.cleaned) >= 0).all()
    assert {*np.flatnonzero(fit.cleaned != y)} == {5 * row for row in glitches}


def test_dim_days_are_valid_and_power_at_night_is_not():
    y = solar()
    y.iloc[241] = 3
    y.iloc[480:528] = 0
    fit = decompose_series(y)
    assert np.flatnonzero(fit.outliers).tolist() == [241]
    assert sorted(zip(fit.events.kind, fit.events.rows, strict=True)) == [("dead", 0), ("spike", 1)]


def test_nights_may_have_no_rows():
    y = solar().resample("15min").interpolate()
    assert not decompose_series(y[y > 0]).outliers.any()


def test_a_dead_inverter_is_filled_from_its_siblings():
    rng = np.random.default_rng(1)
    truth = pd.DataFrame({k: k * solar() * rng.normal(1, 0.02, 720) for k in (1, 2, 3)})
    y = truth.copy()
    y.iloc[480:528, 0] = 0
    fit = decompose_series(y)
    assert fit.events[["series", "kind"]].values.tolist() == [[1, "dead"]]
    assert_allclose(fit.cleaned, truth, atol=0.5)


def test_bursts_of_rain_and_of_fog_are_valid():
    rng = np.random.default_rng(0)
    rain = (np.maximum(wander(rng, 1000, 0.8) - 1.2, 0) * rng.lognormal(size=1000)).round(2)
    assert not decompose_series(rain, None).outliers.any()
    assert not decompose_series(10 - rain, None).outliers.any()


@pytest.mark.parametrize("zone", ["Europe/Paris", "America/New_York"])
def test_habits_follow_a_local_clock_under_utc_stamps(zone):
    times = pd.date_range("2024-02-19", periods=1512, freq="h", tz="UTC")
    local = times.tz_convert(zone)
    at_work = (local.hour >= 8) & (local.hour < 18) & (local.day_of_week < 5)
    y = pd.Series(np.random.default_rng(0).normal(100 + 60 * at_work, 3), times)
    assert len(decompose_series(y).events) <= 1


@pytest.mark.parametrize("max_gap", [6, "6h"])
def test_long_gaps_stay_open(max_gap):
    y = dated(10 + wander(np.random.default_rng(0), 300, 0.9))
    y.iloc[50:56] = y.iloc[100:107] = y.iloc[200] = np.nan
    y = y.drop(y.index[201:210])  # absent rows are part of the gap
    cleaned = decompose_series(y, None, max_gap=max_gap).cleaned
    assert np.flatnonzero(cleaned.isna()).tolist() == [*range(100, 107), 200]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_gap": -1}, "max_gap must"),
        ({"max_gap": "6h"}, "no times"),
        ({"times": list("qwertyuio")}, "cannot be put in order.*to_datetime"),
        ({"times": ["2024-01-01"] * 9}, "cannot be put in order"),
        ({"times": [f"2024-02-{day}" for day in range(22, 31)]}, "Row 8 .*2024-02-30"),
        ({"times": [*range(8), np.nan]}, "Row 8"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        decompose_series(np.arange(9.0), **options)


def test_numbers_given_as_times_put_the_rows_in_order():
    times = np.random.default_rng(0).permutation(200)
    y = np.sin(times / 10) + np.random.default_rng(0).normal(0, 0.02, 200) + (times == 90)
    assert decompose_series(y, times=times).events.start.tolist() == [90]


def test_names_of_zones_tell_the_repeated_hour_apart():
    hours = pd.date_range("2024-10-25", periods=96, freq="h", tz="Europe/Berlin")
    assert_array_equal(timeline_of(hours.strftime("%Y-%m-%d %H:%M %Z")).steps, np.arange(96))


@settings(max_examples=10, derandomize=True)
@given(st.lists(st.floats(-9, 9) | st.just(np.nan), min_size=1, max_size=30), st.integers(1, 7))
def test_block_medians(values, size):
    expected = pd.Series(values).groupby(lambda row: row // size).median()
    assert_allclose(block_medians(np.array(values), size), expected)


@pytest.mark.skipif(not METRO.exists(), reason="the metro's counts are absent")
def test_gaps_do_not_create_periods():
    y = pd.read_csv(METRO, index_col=0)
    y = y.mask(np.random.default_rng(0).random(y.shape) < 0.3)
    assert decompose_series(y.iloc[:, 74:78]).periods == (108,)


def test_a_gauge_that_stays_dry_while_its_siblings_are_wet_is_dead():
    rng = np.random.default_rng(0)
    rain = np.maximum(wander(rng, 1000, 0.8) - 1, 0)[:, None] * rng.lognormal(0, 0.3, (1000, 3))
    rain[400:700, 1] = 0
    (event,) = decompose_series(rain, None).events.itertuples()
    assert (event.series, event.kind) == (1, "dead") and 390 < event.start < event.end < 710
