import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import series as benchmark
from schatten import decompose_series

MADE = benchmark.made_series(0)
real = pytest.mark.skipif(not benchmark.FOLDER.exists(), reason="the real series are absent")


def hourly(n=720, seed=0):
    values = (
        20 + 5 * np.sin(np.arange(n) * np.pi / 12) + np.random.default_rng(seed).normal(0, 0.3, n)
    )
    return pd.Series(values, pd.date_range("2024-01-01", periods=n, freq="h"), name="load")


@pytest.mark.parametrize("name", MADE)
def test_finds_the_periods_and_what_is_planted(name):
    clean = decompose_series(MADE[name].y)
    assert benchmark.same_periods(clean.periods, MADE[name].periods)
    assert clean.outliers.mean() < 0.01
    y, spike, run = benchmark.plant(MADE[name])
    fit = decompose_series(y)
    assert fit.outliers.iloc[spike]
    assert name == "random walk" or fit.outliers.iloc[run].mean() > 0.8
    assert fit.cleaned[~fit.outliers].equals(y[~fit.outliers])


def test_events_say_when_where_and_which_way():
    frame = pd.DataFrame({"a": hourly(), "b": hourly(seed=1), "c": hourly(seed=2)})
    frame.iloc[300:324, 0] -= 6
    frame.iloc[100, 1] += 3
    frame.iloc[400:, 2] += 4
    fit, at = decompose_series(frame), frame.index
    events = fit.events.set_index("series")[["start", "end", "direction", "kind", "rows"]]
    assert {name: list(event) for name, event in events.iterrows()} == {
        "a": [at[300], at[323], "down", "run", 24],
        "b": [at[100], at[100], "up", "spike", 1],
        "c": [at[400], at[400], "up", "shift", 0],
    }
    assert fit.events.score.is_monotonic_decreasing and fit.period == 24
    assert fit.step == pd.Timedelta("1h") and fit.cleaned.c.equals(frame.c)
    assert_allclose(fit.cleaned.a, hourly(), atol=1.2)
    low, high = fit.band
    assert ((frame < low) | (frame > high)).equals(fit.outliers)


@pytest.mark.parametrize("weeks", [3, 8, 20])
def test_a_week_shows_in_its_weekends_alone(weeks):
    y = hourly(168 * weeks)
    y[(y.index.day_of_week == 5) & (y.index.hour > 18)] += 6
    fit = decompose_series(y)
    assert fit.period == 168 and fit.outliers.sum() <= 1


def test_a_cycle_that_ceases_is_a_cycle():
    rows = np.arange(3000)
    y = np.random.default_rng(0).normal(size=3000) + 30 * ((rows % 12 == 3) & (rows < 1200))
    fit = decompose_series(y, times=pd.date_range("2024", periods=3000, freq="5min"))
    assert 12 in fit.periods and fit.outliers.sum() < 10


def test_an_event_that_has_not_ended_is_found():
    y = hourly()
    y.iloc[-12:] -= 4
    assert_array_equal(np.flatnonzero(decompose_series(y).outliers), np.arange(708, 720))


def test_rows_keep_their_order_whatever_their_times():
    rng, y = np.random.default_rng(0), hourly()
    y = pd.concat([y.sample(frac=0.8, random_state=0), y.iloc[:5], y.iloc[[9]] + 9])
    y = pd.concat([y, pd.Series([20.0], [pd.Timestamp(0)], name="load")])
    y.index += pd.to_timedelta(rng.integers(-40, 40, len(y)), "s")
    fit = decompose_series(y)
    assert fit.period == 24 and fit.cleaned.index.equals(y.index) and fit.scores.name == "load"
    assert np.flatnonzero(fit.outliers).tolist() == [len(y) - 2]


def test_a_missing_cycle_is_filled_from_its_neighbours():
    truth = MADE["monthly, trend"].y
    y = truth.copy()
    y.iloc[140:152] = np.nan
    fit = decompose_series(y)
    assert_allclose(fit.cleaned, truth, atol=3.5)
    assert fit.scores.isna().equals(y.isna())


def test_gaps_draw_on_smooth_noise_and_on_other_series():
    truth = MADE["smooth noise"].y
    twins = pd.DataFrame(
        {"a": truth, "b": 3 * truth + np.random.default_rng(0).normal(0, 0.1, 3000)}
    )
    rows = np.arange(3000)
    assert (decompose_series(truth.mask(rows % 9 == 4)).cleaned - truth).std() < 0.09
    frame = twins.assign(a=truth.mask(hidden := rows % 300 > 280))
    alone, together = decompose_series(frame.a).cleaned, decompose_series(frame).cleaned.a
    assert (together - truth)[hidden].std() < 0.4 * (alone - truth)[hidden].std()


def test_noise_may_grow_with_the_level():
    y = np.exp(np.arange(500) / 100) * np.random.default_rng(0).normal(1, 0.03, 500)
    y[60] *= 1.4
    assert np.flatnonzero(decompose_series(y).outliers).tolist() == [60]


def test_a_staircase_has_no_spikes():
    rng = np.random.default_rng(0)
    meter = np.cumsum((rng.random(1500) < 0.1) * rng.exponential(size=1500))
    meter[700] += 20
    assert np.flatnonzero(decompose_series(meter).outliers).tolist() == [700]


def test_an_outlier_does_not_hide_the_period_of_a_short_series():
    y = 10 * (np.arange(70) % 7 > 4) + np.random.default_rng(0).normal(50, 1, 70)
    y[30] = 90
    assert decompose_series(y).period == 7


def test_common_dips_are_a_habit_and_a_deep_one_an_event():
    rng = np.random.default_rng(0)
    y = rng.normal(size=6000)
    for start in range(100, 5900, 290):
        y[start + rng.integers(150) :][:20] -= rng.uniform(3, 6)
    y[3000:3020] -= 30
    outliers = decompose_series(y, None).outliers
    assert outliers[3000:3020].all() and outliers.mean() < 0.03


def test_bounds_limit_the_values_and_the_fills():
    y = hourly().mask(np.arange(720) % 50 == 6)
    fit = decompose_series(y, bounds=(None, 24))
    assert fit.outliers.equals(y > 24) and fit.cleaned.max() == fit.band[1].max() == 24


def test_a_switch_has_no_outliers_but_a_constant_has():
    assert not decompose_series(np.random.default_rng(0).random(500) < 0.1).outliers.any()
    fit = decompose_series([5.0] * 60 + [6.0] + [5.0] * 40)
    assert_allclose(fit.cleaned, 5, atol=1e-6)


def test_results_have_the_form_of_the_input():
    y = hourly(100)
    for given_as in y.to_numpy(np.float32), y.to_numpy()[:, None], pl.Series("a", y):
        fit = decompose_series(given_as, 24)
        assert type(fit.expected) is type(given_as) and fit.outliers.shape == given_as.shape
        assert fit.expected.dtype == given_as.dtype
    assert decompose_series(y.to_numpy(), times=y.index).step == pd.Timedelta("1h")
    assert decompose_series(y, None).period is None
    assert decompose_series(hourly(), (168, 24)).periods == (24, 168)


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (np.ones(5), {}, "8 values"),
        (np.ones((9, 2, 2)), {}, "one series"),
        (np.r_[np.ones(20), np.inf], {}, "infinity"),
        (np.ones(20), {"period": 11}, "two cycles"),
        (np.ones(20), {"period": "day"}, "period must"),
        (np.ones(20), {"times": range(3)}, "3 entries"),
        (np.ones(9), {"times": pd.to_datetime(["2020"] * 8 + [None])}, "Row 8"),
        (pd.Series(list("abcdefghi")), {}, "^y has columns that are not real numbers"),
        (hourly(9).rename_axis("X").reset_index(), {}, r"^y has .*\['X'\].* as times="),
        (np.ones(9), {"bounds": ([1, 2], None)}, "each of y's"),
    ],
)
def test_refusals(y, options, words):
    with pytest.raises(ValueError, match=words):
        decompose_series(y, **options)


def test_times_that_cannot_be_used_are_pointed_out():
    y = hourly(20)
    with pytest.raises(TypeError, match=r"times=frame\['day'\]"):
        decompose_series(y, times="day")
    with pytest.warns(UserWarning, match="not ISO 8601"):
        assert decompose_series(y, times=y.index.strftime("%d/%m/%Y %H:%M")).step == 1


def test_plot_shows_the_series_with_events_in_order_of_time():
    frame = pd.DataFrame({f"s{k}": hourly(96, k) for k in range(7)})
    frame.iloc[[30, 60], 6] = 90, np.nan
    fit = decompose_series(frame[::-1], 24)
    figure = fit.plot()
    assert len(figure.axes) == 6 and figure.axes[-1].get_title("left") == "s6"
    lines = {line.get_label(): line.get_data() for line in figure.axes[-1].lines}
    assert_array_equal(lines["observed"][1], frame.s6)
    assert (lines["outlier"][0][0], lines["outlier"][1][0]) == (frame.index[30], 90)
    assert_array_equal(lines["filled"][1], [fit.cleaned.s6[frame.index[60]]])


def test_an_empty_series_among_others_is_left_empty():
    with pytest.warns(UserWarning, match="column 'b'"):
        fit = decompose_series(pd.DataFrame({"a": hourly(), "b": np.nan}))
    assert fit.cleaned.b.isna().all() and fit.period == 24


VALUES = st.sampled_from([0.0, 1.0, np.nan]) | st.floats(-1e12, 1e12)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.lists(st.tuples(st.integers(0, 90), VALUES), min_size=8, max_size=90), st.booleans())
def test_any_series_is_filled_and_only_outliers_change(rows, dated):
    hours, y = np.array([*rows, *[(k, 1.0) for k in range(8)]]).T
    fit = decompose_series(y, times=pd.to_datetime(hours, unit="h") if dated else None)
    assert np.isfinite(fit.cleaned).all() and np.isfinite(fit.expected).all()
    assert_array_equal(fit.cleaned != y, fit.outliers & (fit.expected != y) | np.isnan(y))
    assert_array_equal(np.isnan(fit.scores), np.isnan(y))
    assert fit.events.rows.sum() == fit.outliers.sum()


@real
def test_labelled_events():
    *_, (_, windows, _, hits, _, flagged) = benchmark.labelled_rows()
    assert windows == 19 and hits >= 13 and flagged <= 3
    assert decompose_series(benchmark.read("nyc_taxi.csv")).outliers["2015-01-27"].mean() > 0.5


@real
def test_a_missing_year_of_co2():
    y = benchmark.read("co2_monthly.csv")
    assert benchmark.fill_error(y, [(y.index >= "1998-03") & (y.index < "1999-03")]) <= 0.5
    assert benchmark.fill_error(y, [np.random.default_rng(0).random(len(y)) < 0.1]) <= 0.7
