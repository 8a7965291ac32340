"""A cleaned text file differs from its input only in the cells that were changed."""

import codecs

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from schatten.io.dataset import Dataset, Dialect
from schatten.io.options import ReadOptions
from schatten.io.reading import read
from schatten.io.tables.writers import table_writer
from schatten.io.text.spelling import Spelling


def copied(data, path, values, limits=None):
    with data.original.copy(path, data.values, [c.position for c in data.fitted]) as write:
        write(slice(0, len(values)), values, limits)
    return path.read_bytes()


SPELLINGS = [
    ("23918.00|1.50|7.00", 1234.567, "1234.57"),
    ("53|55|60", 57.6, "58"),
    ("1.5|2|3.25", 4.0, "4"),
    ("1.5|2.0|3.25", 4.001, "4.0"),
    ("1.5|2.0|3.25", -0.001, "0.0"),
    ("123.457|1.23457|12345.7", 33.333333, "33.3333"),
    ("0.1234567890123456|1.5|2.5", 1 / 3, repr(1 / 3)),
    ("30.5%|4.0%|12.5%", 0.2349, "23.5%"),
    ("48.2|50.0%|41.5", 44.44, "44.4"),
    ("9.140e+02|8.987e+02|1.000e-01", 12345.6, "1.235e+04"),
    ("1.5D3|2.5D-3|1.0D0", 0.0312, "3.1D-2"),
    ("$1,200.50|$3.00|($45.10)", -1234567.891, "($1,234,567.89)"),
    ("$1,200.50|$3.00|$4.10", -5, "-$5.00"),
    ("1.200,50 €|3,00 €|4,10 €", 9876.543, "9.876,54 €"),
    ("+1.5|+2.5|\u22123.5", -7, "\u22127.0"),
    (".25|.50|1.75", 0.126, ".13"),
    ("007.5|012.0|123.5", 3.14, "003.1"),
    ('"1.5"|"2.5"|"3.5"', 9.99, '"10.0"'),
    ("   1.5|  22.5| 333.5", 44.44, "  44.4"),
    ("11.8 oz|12.3 oz|11.7 ounce", 12.04, "12.0 oz"),
    ("31.2 p|30.0|29.5", 28.26, "28.3"),
]


@pytest.mark.parametrize(("cells", "value", "expected"), SPELLINGS, ids=[s[0] for s in SPELLINGS])
def test_a_new_value_is_written_as_its_column_is(load, tmp_path, cells, value, expected):
    cells = cells.split("|") * 2
    text = "name;x;note\n" + "".join(f"n{k};{cell};ok\n" for k, cell in enumerate(cells))
    data = load(f"{text}last;{'NA'.rjust(len(cells[0]) * (cells[0][0] == ' '))};ok")
    new = np.where(np.isnan(data.values), value, data.values)
    assert copied(data, tmp_path / "out", new).decode() == f"{text}last;{expected};ok"


def test_rounding_passes_no_limit_and_makes_no_gap(load, tmp_path):
    text = "a,b\n" + "1.5,2\n2.5,7\n3.5,4\n" * 2
    data = load(text + "NA,NA\n", na_values=("-1",))
    new = np.where(np.isnan(data.values), [0.25, -0.96], data.values)
    limits = np.broadcast_to([[[0.25, -9]], [[9, 9]]], (2, *new.shape))
    assert copied(data, tmp_path / "out", new, limits).decode() == text + "0.25,-0.96\n"


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize(
    ("codec", "mark", "named"),
    [
        ("utf-8", codecs.BOM_UTF8, None),
        ("utf-16-be", codecs.BOM_UTF16_BE, None),
        ("utf-16-le", codecs.BOM_UTF16_LE, "utf-16"),
        ("utf-16-le", b"", None),
        ("cp1252", b"", None),
        ("gb18030", b"", "gb18030"),
    ],
)
def test_the_encoding_stays(load, tmp_path, codec, mark, named):
    text = "Größe,price\n" + "Köln,£1.50\nZürich,£2.25\nBern,£7.00\n" * 2 + "Genève,{}\nEnd é"
    data = load(mark + text.format("").encode(codec), encoding=named, layout="wide")
    new = np.nan_to_num(data.values, nan=3)
    assert copied(data, tmp_path / "out", new) == mark + text.format("£3.00").encode(codec)


LABELS = st.sampled_from(
    ["a", " b ", '"c"', '"d, e;\tf|"', '"two\nlines"', '"g ""h"""', '5"x', "é's"]
)
BETWEEN = st.sampled_from(["", "", "", "\n", "# a remark\n", "A remark\n", "{0}{0}{0}\n"])


@given(
    st.lists(st.tuples(LABELS, BETWEEN, st.booleans()), min_size=6, max_size=9),
    st.sampled_from([",", ";", "\t", "|", ", ", " ", "   "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "A title\n\n", "# made today\n"]),
    st.sampled_from(["", "\n", "\nTotal{0}1{0}2{0}3\n", "\n\nSource: us"]),
)
def test_all_else_stays_byte_for_byte(tmp_path_factory, rows, delimiter, end, title, footer):
    def text(change):
        lines = [title + delimiter.join(["name", "x", '"y"', "z"])]
        for k, (label, between, changed) in enumerate(rows):
            cells = label, f"{k * k}.50", f"{k % 4 + change * changed}.25", f"{k % 3}.0e+00"
            lines.append(between.format(delimiter) * (k > 0) + delimiter.join(cells))
        return ("\n".join(lines) + footer.format(delimiter)).replace("\n", end).encode()

    (path := tmp_path_factory.mktemp("any") / "in.csv").write_bytes(text(0))
    data = read(path, ReadOptions(delimiter=delimiter[0]))
    new = data.values + np.outer([changed for *_, changed in rows], [0, 5, 0])
    assert copied(data, path.with_name("out.csv"), new) == text(5)


def test_an_empty_line_of_a_single_column_is_filled(load, tmp_path):
    data = load("v\r\n1.5\r\n\r\n2.5\r\n3.5\r\n4.5\r\n0.5\r\n\r\n")
    filled = copied(data, tmp_path / "out", np.nan_to_num(data.values, nan=2))
    assert filled == b"v\r\n1.5\r\n2.0\r\n2.5\r\n3.5\r\n4.5\r\n0.5\r\n\r\n"


NAMES = st.sampled_from(["#", "# a", "#1", "=A1", "-x", "a b", 'a"b', "a,b;c", "é", "x\ny"])


@settings(max_examples=20)
@given(NAMES, st.lists(NAMES, min_size=4, max_size=4), st.sampled_from([",.", ";,", "\t.", " ."]))
def test_what_is_written_anew_reads_back_the_same(tmp_path_factory, title, labels, marks):
    values = np.random.default_rng(0).normal(size=(8, 2))
    values[2, 1], labels = np.nan, [*labels, *"pqrs"]
    path, like = tmp_path_factory.mktemp("any") / "x.csv", Dataset(values, dialect=Dialect(*marks))
    with table_writer(path, "csv", [title, "u", "v"], like) as write:
        write([pa.array(labels), values])
    data = read(path)
    assert_array_equal(data.values, values)
    assert (data.labels[0].title, data.labels[0].cells.to_pylist()) == (title, labels)


@given(st.floats(-1e9, 1e9), st.integers(0, 3), st.integers(0, 3), st.sampled_from(".,"))
def test_the_quick_way_spells_as_the_general_one(value, fewest, more, decimal):
    how = Spelling(decimal, decimals=(fewest, fewest + more))
    assert how.is_bare and how.bare_numbers([value]) == [how.number(value, None)]


def test_percent_signs_that_were_read_as_strays_do_not_scale_a_new_value():
    assert Spelling.of(["48.2%"] * 5, [48.2] * 5, ".", False).number(50, None) == "50.0%"


def test_spaces_of_the_old_cell_do_not_come_before_a_quote(load, tmp_path):
    text = "a,b\n" + '1.5," $2,848.45 "\n2.5," $1,200.00 "\n' * 3
    data = load(text + "3.5, $-   \n")
    new = np.where(data.values == 0, 1234.5, data.values)
    assert copied(data, tmp_path / "out", new).decode() == text + '3.5," $1,234.50 "\n'
