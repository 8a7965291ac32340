import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from schatten.io.options import ReadOptions
from schatten.io.reading import read

VALUES = np.random.default_rng(0).uniform(1, 90, (12, 3)).round(1)
SITES = ["Rome", "Oslo", "Basel", "Bath"] * 3
HEADER = "site      temp   hum  wind\n"


def lines(values, sites=SITES):
    cells = (["      " if x != x else f"{x:6.1f}" for x in row] for row in values)
    return "".join(f"{site:8}{''.join(row)}\n" for site, row in zip(sites, cells, strict=True))


@settings(max_examples=15)
@given(
    st.dictionaries(
        st.tuples(st.integers(0, 11), st.integers(0, 2)),
        st.sampled_from([np.nan, -123.4, 1234.5]),
        min_size=1,
        max_size=2,
    ),
    st.sampled_from([SITES, ["New York", *SITES[1:]], ["N 7", "SOUTH"] * 6]),
    st.sampled_from(["", "Readings of 3 stations, in 2024\n\n", "# made up\n"]),
    st.sampled_from(["", "-" * 26 + "\n"]),
    st.sampled_from(["", "\nSource: the office\n"]),
)
def test_cells_may_be_blank_hold_spaces_or_touch(tmp_path_factory, odd, sites, title, rule, note):
    values = VALUES.copy()
    for place, value in odd.items():
        values[place] = value
    path = tmp_path_factory.mktemp("any") / "x.txt"
    path.write_text(title + HEADER + rule + lines(values, sites) + note)
    data = read(path, ReadOptions(keep_sentinels=True))
    assert_array_equal(data.values, values)
    assert data.column_names == ["temp", "hum", "wind"]
    assert data.labels[0].cells.to_pylist() == sites


def test_fills_keep_their_places(load, tmp_path):
    values = VALUES.copy()
    values[3, 1] = values[5, 2] = np.nan
    data = load(HEADER + lines(values).replace("      \n", "\n"))
    with data.original.copy(tmp_path / "out", data.values, [1, 2, 3]) as write:
        write(slice(0, 12), VALUES + 0.01 * np.isnan(values))
    assert (tmp_path / "out").read_text() == HEADER + lines(VALUES)


def test_names_may_hold_spaces(load):
    data = load("site      air t  rel h  wind\n" + lines(VALUES))
    assert data.column_names == ["air t", "rel h", "wind"]


@pytest.mark.parametrize(
    "text",
    [
        HEADER + lines(VALUES)[:-9],
        "a b c\n" + "1.5 2.5 3.5\n" * 6 + "1.5 3.5\n" + "4.5 2.5 3.5\n" * 3,
        "a b c\n" + "1.5  22.25 3\n111.5 2  35\n" * 4 + "1  2\n" + "4.5 2.5 3.5\n" * 3,
    ],
    ids=["cut off", "one width", "not lined up"],
)
def test_a_row_that_lacks_a_cell_is_still_refused(load, text):
    with pytest.raises(ValueError, match="fields, but the table has"):
        load(text)
