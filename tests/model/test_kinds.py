import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten.model import kinds


def described(values):
    sample = np.array(values, float)[:, None]
    found = kinds.describe(sample, sample.min(axis=0), sample.max(axis=0), np.zeros(1)).kinds
    return found._make(field[0] for field in found)


@given(st.lists(st.floats(-1e9, 1e9) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=60))
def test_any_column_has_a_unit_and_lies_within_its_bounds(values):
    column = described(values)
    assert 0 < column.spread < np.inf
    assert column.least <= min(values) <= max(values) <= column.greatest


def test_the_step_is_that_of_the_rounding():
    rng = np.random.default_rng(0)
    assert described(rng.normal(size=500).round(1)).step == pytest.approx(0.1)
    assert described(np.r_[np.zeros(200), 100, 100, rng.uniform(0, 100, 100)]).step == 0


def test_gross_errors_leave_the_spread_alone():
    values = np.r_[np.random.default_rng(0).normal(5, 2, 900), np.full(60, 1e30)]
    column = described(values)
    assert (column.centre, column.spread) == pytest.approx((5, 2), abs=0.15)


@pytest.mark.parametrize("period", [2, 7, 16, 45, 100])
def test_the_middle_of_many_values_is_not_fooled_by_a_period(period):
    values = np.arange(90_000) % period + np.random.default_rng(0).random(90_000)
    assert kinds.middle(values) == pytest.approx(period / 2, rel=0.04)
