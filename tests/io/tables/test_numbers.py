import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten.io.tables.numbers import decimal_mark, read_cells, split_na_values


def cells(*texts):
    return read_cells(pa.array(texts, pa.large_string()))


@given(st.floats(allow_nan=False))
def test_every_float_reads_back_exactly(value):
    assert cells(repr(value)).point[0] == value
    assert cells(repr(value).replace(".", ",")).comma[0] == value


@given(st.integers(-(10**13), 10**13), st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]))
def test_thousands_separators(cents, marks):
    read = cells(f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks)))
    assert (read.point if marks[1] == "." else read.comma)[0] == cents / 100


@given(st.text("0123456789.,-+eEdD%()$ '\u2212\uff11x", max_size=8) | st.text(max_size=8))
def test_any_text_is_exactly_one_of_number_gap_and_word(text):
    read = cells(text)
    assert int(read.number[0]) + int(read.gap[0]) + int(read.word[0]) == 1


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "\u22121.5": -1.5,
        "(1,200.50)": -1200.5,
        "12.5-": -12.5,
        "-$3": -3,
        "4 €": 4,
        "12.3%": 0.123,
        "1.5D+02": 150,
        "\uff11\uff12": 12,
        "12,34,567": 1234567,
        "+.5": 0.5,
        "$-": 0,
        "$ -": 0,
        "- €": 0,
    }.items(),
)
def test_decorated_numbers(text, value):
    assert cells(text).point[0] == value


@pytest.mark.parametrize(
    "text", ["2024-01-31", "31.01.2024", "1,2,3", "10²", "1 2", "<5", "12 kg", "-1-", "1e", "(1"]
)
def test_words(text):
    assert cells(text).word[0]


@pytest.mark.parametrize(
    ("texts", "delimiter", "mark"),
    [
        (["1,234", "0,5"], ";", ","),
        (["1,234", "0.5"], ";", "."),
        (["1,234", "2,345"], ";", None),
        (["1.234", "987"], ";", None),
        (["1.234", "987"], "\t", None),
        (["1.234", "2.000"], "\t", "."),
        (["1,234", "987"], ",", "."),
        (["1.234"] * 30 + ["1,5"], ",", "."),
    ],
)
def test_decimal_mark(texts, delimiter, mark):
    assert decimal_mark([cells(*texts)], delimiter) == mark


def test_na_values_are_split_unless_that_is_ambiguous():
    assert split_na_values(["-9999,-999", "none"]) == ("-9999", "-999", "none")
    with pytest.raises(ValueError, match=r"-999\.9"):
        split_na_values(["-999,9"])


def test_gaps():
    read = cells("", "NA", "n/a", "#N/A", "Null", "-", "nan")
    assert read.gap.all() and np.isnan(read.point).all()


@given(st.lists(st.text("12.,:*x pe[]%$-", max_size=6), min_size=1, max_size=20))
def test_marks_change_only_words_and_can_be_taken_back(texts):
    plain, marked = cells(*texts), read_cells(pa.array(texts, pa.large_string()), marks=True)
    assert (marked.marked == (plain.word & ~marked.word)).all()
    marked.unmark()
    np.testing.assert_equal(tuple(marked), tuple(plain))
