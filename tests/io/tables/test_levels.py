"""Headers of several rows, as pandas really writes them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from schatten.io.reading import read

VALUES = np.random.default_rng(0).normal(30, 5, (8, 6)).round(2)
COLUMNS = {
    "two": [["Close", "Open"], ["AAA", "BBB", "CCC"]],
    "years": [["in", "out"], [2020, 2021, 2022]],
    "three": [["a", "b"], ["same"], ["x", "y", "z"]],
}
INDEXES = {
    "dates": pd.date_range("2025-01-01", periods=8, name="Date"),
    "names": pd.Index(list("abcdefgh"), name="site"),
    "years": pd.Index(range(2001, 2009), name="year"),
    "unnamed": pd.Index(list("abcdefgh")),
    "two": pd.MultiIndex.from_arrays([list("abcdefgh"), list("pqpqpqpq")], names=["site", "kind"]),
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("columns", COLUMNS)
def test_levels_are_joined(tmp_path, columns, index, suffix):
    levels, path = COLUMNS[columns], tmp_path / f"x.{suffix}"
    titles = None if index in ("unnamed", "names") else ["Price", "Ticker", "More"][: len(levels)]
    frame = pd.DataFrame(VALUES, INDEXES[index], pd.MultiIndex.from_product(levels, names=titles))
    frame.to_csv(path) if suffix == "csv" else frame.to_excel(path)
    data = read(path)
    assert_array_equal(data.values, VALUES)
    assert data.column_names == [f"{names[0]} {names[-1]}" for names in frame.columns]
    assert [column.title or None for column in data.labels] == list(frame.index.names)


@pytest.mark.parametrize("names", [["Close"], ["Close", "High", "Low"]])
def test_one_ticker_and_a_first_day_without_prices(load, names):
    values = np.vstack([np.full(len(names), np.nan), VALUES[1:, : len(names)]])
    columns = pd.MultiIndex.from_product([names, ["AAA"]], names=["Price", "Ticker"])
    data = load(pd.DataFrame(values, INDEXES["dates"], columns).to_csv())
    assert_array_equal(data.values, values)
    assert data.column_names == names and data.labels[0].title == "Date"


def test_an_aggregate_without_its_index(load):
    data = load("city,temp,temp,rain\n,min,max,\nOslo,1.5,2.5,3.5\nRome,4.5,5.5,6.5\n")
    assert data.column_names == ["temp min", "temp max", "rain"] and data.labels[0].title == "city"


@pytest.mark.parametrize("units", ["", ",kg,m\n"])
def test_a_first_row_of_gaps_is_no_header(load, units):
    data = load(f"name,a,b\n{units}Ann,,\nBob,1.5,2.5\nCat,3.5,4.5\nDan,0.5,2.5\n")
    assert data.column_names == ["a", "b"] and data.row_names[0] == "Ann"


@pytest.mark.parametrize("change", [lambda row: [*row, ""], lambda row: [*row, "ok"], reversed])
def test_levels_wherever_the_labels_are(load, change):
    frame = pd.DataFrame(VALUES, INDEXES["dates"], pd.MultiIndex.from_product(COLUMNS["two"]))
    data = load("\n".join(",".join(change(line.split(","))) for line in frame.to_csv().split()))
    assert len(data.values) == 8 and "Date" in [column.title for column in data.labels]
    assert set(data.column_names) == set(map(" ".join, frame.columns))


@pytest.mark.parametrize(
    "header",
    [
        "TOA5,Mast,CR1000,1,2,3\nTIMESTAMP,RECORD,air,wind\nTS,RN,C,m/s\n,,Avg,Avg\n",
        "#date,RECORD,air,wind\n#utc,n,C,m/s\n",
    ],
    ids=["logger", "buoy"],
)
def test_names_that_suffice_are_not_joined_to_their_units(load, header):
    data = load(header + "".join(f"2025-01-0{k},{k},{k % 3}.5,{k % 4}.5\n" for k in range(1, 9)))
    assert data.column_names == ["air", "wind"] and len(data.values) == 8
