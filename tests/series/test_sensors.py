import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from benchmarks import sensors as benchmark
from schatten import decompose_series

ROWS = np.arange(720)


def wander(rng, n, memory=0.95):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=n))


def sensors(count=4, seed=0):
    rng = np.random.default_rng(seed)
    shared = 20 + 3 * np.sin(ROWS * np.pi / 12) + 2 * wander(rng, 720)
    readings = shared[:, None] * rng.uniform(0.95, 1.05, count) + rng.normal(0, 0.1, (720, count))
    times = pd.date_range("2024-01-01", periods=720, freq="h")
    return pd.DataFrame(readings.round(2), times, list("abcdef")[:count])


def faults(fit):
    events = fit.events[fit.events.kind.isin(benchmark.LASTING)]
    start, end = (fit.times.get_indexer(events[side]) for side in ("start", "end"))
    return sorted(zip(events.series, events.kind, start, end, events["size"], strict=True))


def test_each_fault_is_named_measured_and_mended():
    truth = sensors(6)
    y = truth.copy()
    y.iloc[101:140, 0] = y.iloc[100, 0]
    y.iloc[200:260, 1] = 0
    y.iloc[300:420, 2] += 5
    y.iloc[-200:, 3] *= np.linspace(1, 0.9, 200)
    y.iloc[450, 4] += 1.5  # far inside its own band
    fit = decompose_series(y)
    stuck, dead, offset, drift = faults(fit)
    assert stuck[:4] == ("a", "stuck", 101, 139) and dead[:4] == ("b", "dead", 200, 259)
    assert offset[:4] == ("c", "offset", 300, 419) and offset[4] == pytest.approx(5, abs=0.1)
    assert drift[:2] == ("d", "drift") and abs(drift[2] - 520) < 20 and drift[3] == 719
    assert drift[4] == pytest.approx(-2, abs=0.3) and dead[4] == pytest.approx(-20, abs=3)
    assert_allclose(fit.cleaned, truth, atol=0.5)
    assert fit.cleaned.f.equals(y.f) and fit.events.rows.sum() == fit.outliers.sum(axis=None)


def test_what_all_see_is_listed_and_kept():
    y = sensors()
    y.iloc[300:324] -= 15
    y.iloc[310, 2] += 3
    y.iloc[500] = 0  # but not what the logger writes for them all
    fit = decompose_series(y)
    assert np.argwhere(fit.cleaned != y).tolist() == [[310, 2], *([500, k] for k in range(4))]
    shared = fit.events[fit.events.kind == "shared"]
    assert {*shared.series} == {*y} and not shared.rows.any()
    assert_allclose(shared["size"], -15, atol=4)


@pytest.mark.parametrize("rows", [slice(250, 720), slice(0, 450)])
def test_an_offset_over_most_of_the_record_is_the_part_that_disagrees(rows):
    y = sensors(3)
    y.iloc[rows, 1] += 6
    ((name, kind, start, end, size),) = faults(decompose_series(y))
    assert (name, kind, start, end + 1, round(size)) == ("b", "offset", rows.start, rows.stop, 6)


def test_of_two_sensors_the_one_that_jumps_is_blamed_and_neither_for_a_drift():
    y = sensors(2)
    jumped = y.assign(b=y.b + 5 * (ROWS // 100 == 3))
    assert [fault[:4] for fault in faults(decompose_series(jumped))] == [("b", "offset", 300, 399)]
    fit = decompose_series(y.assign(b=y.b + np.maximum(ROWS - 450, 0) / 100))
    assert [fault[:2] for fault in faults(fit)] == [("a", "drift"), ("b", "drift")]
    assert not fit.outliers.any(axis=None)


def test_a_stuck_reading_may_flicker():
    y = sensors()
    y.iloc[300:380, 1] = y.iloc[300, 1] + np.random.default_rng(0).integers(2, size=80) / 100
    ((name, kind, start, end, _),) = faults(decompose_series(y))
    assert (name, kind) == ("b", "stuck") and abs(start - 300) < 3 and abs(end - 379) < 3


def test_a_frozen_logger_is_no_shared_event():
    y = sensors(3)
    y.iloc[400:430] = y.iloc[400]
    assert [fault[:4] for fault in faults(decompose_series(y))] == [
        (name, "stuck", 401, 429) for name in y
    ]


def test_a_frozen_reading_is_found_alone_and_among_gaps():
    y = sensors(1).a
    y.iloc[300:380] = y.iloc[300]
    y[np.random.default_rng(0).random(720) < 0.6] = np.nan
    frozen = np.flatnonzero(y.notna() & (ROWS >= 300) & (ROWS < 380))
    assert_array_equal(np.flatnonzero(decompose_series(y).outliers), frozen[1:])


def test_rounding_and_saturation_are_no_faults():
    slow = wander(np.random.default_rng(0), 720, 0.99)
    y = pd.DataFrame({"coarse": (3 * slow).round(), "capped": np.minimum(sensors(1).a.values, 24)})
    assert not faults(decompose_series(y, 24))


def test_a_silent_sensor_is_listed_and_filled_at_the_level_of_its_siblings():
    truth = sensors(3).add(8 * np.sin(ROWS / 100) ** 2, axis=0)
    fit = decompose_series(truth.assign(a=truth.a.mask((ROWS >= 200) & (ROWS < 450))))
    assert [fault[:4] for fault in faults(fit)] == [("a", "dead", 200, 449)]
    assert (fit.cleaned - truth).a.iloc[200:450].pow(2).mean() ** 0.5 < 0.3


def test_a_shift_has_its_size():
    y = np.random.default_rng(0).normal(size=600) + 12 * (np.arange(600) >= 350)
    (event,) = decompose_series(y).events.itertuples()
    assert (event.kind, event.start) == ("shift", 350) and event.size == pytest.approx(12, abs=0.7)


def test_blocks_find_what_rows_do(monkeypatch):
    monkeypatch.setattr("schatten.series.alone.resolution._CELLS", 1)
    monkeypatch.setattr("schatten.series.alone.resolution._FEWEST_BLOCKS", 1000)
    y = benchmark.minutes(34_000, 3)
    y["sensor 1"] += 2 * (np.arange(34_000) % 50 == 7)
    fit = decompose_series(y)
    offset, drift, stuck = faults(fit)
    assert offset[1:4] == ("offset", 17_000, 19_999) and offset[4] == pytest.approx(3, abs=0.4)
    assert drift[1] == "drift" and stuck[1] == "stuck" and {50, 1440} <= {*fit.periods}
    assert 12 <= (fit.events.kind == "spike").sum() <= 18


@pytest.mark.skipif(not benchmark.AIRPORTS.exists(), reason="the airports' weather is absent")
def test_real_stations():
    y = benchmark.airports("temp")
    assert decompose_series(y).outliers.mean(axis=None) < 0.02
    y.iloc[600:800, 1] += 5
    fit = decompose_series(y)
    name, kind, start, end, size = max(faults(fit), key=lambda fault: fault[3] - fault[2])
    assert (name, kind) == ("JFK", "offset") and end - start > 180 and abs(size - 5) < 1
    assert fit.outliers.drop(columns="JFK").mean(axis=None) < 0.005


def test_two_sensors_may_fail_together_but_half_of_them_are_right():
    truth = sensors(6)
    y = truth.copy()
    y.iloc[200:350, :2] += 3
    y.iloc[500:530, 3:] -= 15
    fit = decompose_series(y)
    assert [(fault[0], round(fault[4])) for fault in faults(fit)] == [("a", 3), ("b", 3)]
    assert not fit.outliers.iloc[400:].any(axis=None)


def test_a_wide_and_gappy_group():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(100, 1)) + rng.normal(0, 0.2, (100, 70))
    hidden = rng.random(truth.shape) < 0.3
    fit = decompose_series(np.where(hidden, np.nan, truth), None)
    assert (fit.cleaned - truth)[hidden].std() < 0.4
