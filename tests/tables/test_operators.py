from decimal import Decimal

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from schatten.cli.jobs.wishes import parse_valid
from schatten.tables.columns import digits
from schatten.tables.columns.scales import Scale
from schatten.tables.judging import mistakes
from schatten.tables.predicting.nearest import Targets, nearest_rows

WHOLES, POWERS = st.integers(100, 10**9), st.integers(-8, 4)


def number(text, power):
    return np.array([float(f"{text}e{power}")])


@settings(max_examples=20)
@given(WHOLES, POWERS)
def test_digits_are_those_of_the_text(whole, power):
    x, written = number(whole, power), Decimal(whole).scaleb(power).normalize()
    assert digits.first_place(x) == written.adjusted()
    assert digits.count_digits(x, digits.first_place(x)) == len(written.as_tuple().digits)
    assert digits.tidy(x * 10 / 10) == x == digits.rounded(x, power)


@settings(max_examples=20)
@given(WHOLES, POWERS, st.integers(0, 2), st.integers(1, 9))
def test_a_wrong_digit_can_be_undone(whole, power, place, digit):
    text = str(whole)
    assume(text[place] != str(digit))
    x = number(text[:place] + str(digit) + text[place + 1 :], power)
    meant, chance = mistakes.wrong_digit(x, x)
    assert number(text, power) in digits.tidy(meant[chance > 0])


@settings(max_examples=20)
@given(WHOLES, POWERS)
def test_transposed_digits_can_be_undone(whole, power):
    text = str(whole)
    x = number(text[1] + text[0] + text[2:], power)
    assume(x > 0 and text[1:3] != "00")
    assert number(text, power) in digits.tidy(mistakes.transposed(x).meant)


@settings(max_examples=20)
@given(st.integers(0, 100), st.floats(0, 3))
def test_a_scale_keeps_order_and_can_be_undone(seed, skew):
    x = np.random.default_rng(seed).lognormal(0, skew + 0.01, 50)
    scale = Scale.of(x)
    assert np.allclose(scale.back(scale.forward(x)), x)
    assert (np.diff(scale.forward(np.array([-5, -1, 0, x.min(), x.max()]))) > 0).all()


@settings(max_examples=20)
@given(st.integers(0, 100), st.integers(3, 200))
def test_the_nearest_row_is_the_nearest_other_one(seed, m):
    points, rows = np.random.default_rng(seed).normal(size=(m, 3)), np.arange(m)
    found, _ = nearest_rows(rows, points, Targets(rows, points, points), np.ones(3))
    squares = ((points[:, None] - points) ** 2).sum(axis=2) + 1e9 * np.eye(m)
    assert np.allclose(squares[rows, found[:, 0]], squares.min(axis=1), rtol=1e-2, atol=1e-3)


ENDS = st.none() | st.floats(allow_nan=False)


@settings(max_examples=20)
@given(ENDS, ENDS)
def test_a_range_reads_back(low, high):
    text = ":".join("" if end is None else repr(end) for end in (low, high))
    assert parse_valid("a", text, in_numbers=True) == (low, high)
