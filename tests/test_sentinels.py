import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import schatten
from schatten.errors import SentinelWarning
from schatten.sentinels import find_sentinels, warn_of_sentinels

RNG = np.random.default_rng(0)
READINGS = RNG.normal(20, 3, (100, 4)).round(2)


def found(sample):
    return [(s.shown, s.columns, s.sure) for s in find_sentinels(np.array(sample, ndmin=2))]


def column(values, code, times=5):
    return np.concatenate([values, [code] * times])[:, None].astype(float)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("times", [2, 90])
@pytest.mark.parametrize("code", ["-200", "-9999", "-99.99", "999.9", "-32768", "9.97e+36"])
def test_a_code_is_found_even_where_it_fills_most_of_a_column(code, times, dtype):
    sample = READINGS.astype(dtype)
    sample[:times, 2], sample[-1] = float(code), np.nan
    before = sample.tobytes()
    assert found(sample) == [(code, [2], True)] and sample.tobytes() == before


def test_one_column_vouches_for_the_code_in_others():
    sample = READINGS.copy()
    sample[:, 1] = RNG.uniform(7, 1200, 100)  # whose range is far more than 200
    sample[:, 2] = np.arange(-250, -150)
    sample[:9, 0] = sample[5, 1] = sample[:3, 2] = -200
    assert found(sample) == [("-200", [0, 1], True), ("-200", [2], False)]


def test_two_codes_a_dead_row_and_gross_errors_beside_them():
    sample = READINGS.copy()
    sample[0], sample[1:4, 1], sample[9, :2] = -9999, -8888, 1e6
    assert found(sample) == [("-9999", [0, 1, 2, 3], True), ("-8888", [1], True)]


def test_no_answer_in_a_survey():
    assert found(column(RNG.integers(1, 6, 50), 99)) == [("99", [0], True)]


@pytest.mark.parametrize(
    "sample",
    [
        column(READINGS[:, 0] + 1000, 0),
        column(RNG.integers(2, 7, 50), 100),
        column(RNG.integers(18, 91, 50), 99),
        column(RNG.uniform(0, 41310, 50), 99999),
        column(RNG.normal(0, 5, 50), -100),
        column(np.zeros(50), -999),
        column([], -9999),
        column(READINGS[:, 0], -9999, times=1),
        column(READINGS[:, 0] * 1e29, 4e30),
        column(np.arange(-199, -90), -200),
    ],
    ids=["zero", "never", "age", "top", "loss", "flag", "constant", "once", "masses", "floor"],
)
def test_valid_values_raise_no_alarm(sample):
    assert found(sample) == []


@pytest.mark.parametrize(
    ("values", "code"),
    [([4.99, 9.99, 14.99], 99.99), (RNG.normal(0, 60, 50), -1000), (RNG.uniform(1, 900, 50), -99)],
    ids=["price", "rent", "refund"],
)
def test_what_may_be_valid_is_only_in_doubt(values, code):
    assert found(column(values, code)) == [(str(code), [0], False)]


@given(arrays(float, (9, 3), elements=st.floats() | st.sampled_from([-9999, 99, 1, 2, 3])))
def test_what_is_found_is_there(sample):
    for value, columns, count, _ in find_sentinels(sample):
        assert (sample[:, columns] == value).sum() == count > 1


def test_the_warning_names_the_value_and_the_column():
    with pytest.warns(SentinelWarning, match=r"-9999, .* column 'temp'.*missing=\(X == -9999\)"):
        warn_of_sentinels(column(READINGS[:, 0], -9999), ["temp"])


def test_a_fit_warns_of_them():
    X = np.random.default_rng(0).normal(20, 2, (60, 4))
    X[::9, 1] = -9999
    with pytest.warns(schatten.SentinelWarning, match="-9999") as caught:
        schatten.decompose(X)
    assert caught[0].filename == __file__


def test_real_tables_raise_no_alarm(shared_data):
    tables = [np.load(path)["X"] for path in shared_data.glob("rows/*.npz")]
    tables += [pd.read_csv(path).to_numpy() for path in shared_data.glob("tables/*/*.csv")]
    for table in tables:
        assert found(table.astype(float)) == found(table[:128].astype(float)) == []
    air = pd.read_csv(shared_data / "tables/science/airquality.csv").fillna(-200)
    assert found(air) == [("-200", list(range(12)), True)]


def test_a_grey_level_is_no_code_for_being_rare_in_a_few_pixels():
    frames = np.random.default_rng(0).integers(90, 110, (200, 60)).astype(float)
    frames[:, :2], frames[:3, :2] = frames[:, :2] % 9, 99
    assert find_sentinels(frames[:, :2]) and not find_sentinels(frames)
