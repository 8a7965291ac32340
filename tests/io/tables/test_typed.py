import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from schatten.io.reading import read

VALUES = np.random.default_rng(0).normal(size=(8, 2)).round(2)
FRAME = pd.DataFrame(VALUES, columns=["a", "b"])


def test_numbers_in_a_dictionary_are_numbers(tmp_path):
    frame = FRAME.assign(b=FRAME.b.astype(str), sky=[*"uv"] * 4)
    frame.astype({"b": "category", "sky": "category"}).to_parquet(tmp_path / "x.parquet")
    data = read(tmp_path / "x.parquet")
    assert_array_equal(data.values, VALUES)
    assert pa.types.is_dictionary(data.labels[0].cells.type)


def test_string_views(tmp_path):
    names, view = [*"stuvwxyz"], pa.string_view()
    table = {
        "name": pa.array(names, view),
        "tags": pa.array([[name] for name in names], pa.list_(view)),
        "a": VALUES[:, 0],
        "b": pa.array(list(map(str, VALUES[:, 1])), view),
    }
    try:
        parquet.write_table(pa.table(table), tmp_path / "x.parquet")
    except pa.ArrowNotImplementedError:
        pytest.skip("this Arrow cannot write them")
    data = read(tmp_path / "x.parquet")
    assert_array_equal(data.values, VALUES)
    assert [label.cells.take([2]).to_pylist() for label in data.labels] == [["u"], [["u"]]]


def test_nan_and_null_are_both_gaps(tmp_path):
    gaps = [np.nan, None] * 4
    frame = pl.DataFrame({"a": VALUES[:, 0], "b": [*gaps[:2], *VALUES[2:, 1].tolist()], "c": gaps})
    frame.write_parquet(tmp_path / "x.parquet")
    with pytest.warns(UserWarning, match="Nothing is observed in column 'c'"):
        data = read(tmp_path / "x.parquet")
    assert data.column_names == ["a", "b"] and np.isnan(data.values).sum() == 2


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = FRAME.astype({"a": "float32"}).assign(
        sky=[1, 2] * 4, age=[30, 41, 99, 25, 60, 33, 52, 47], day=pd.date_range("2025", periods=8)
    )
    frame.loc[2, "b"] = np.nan
    names = {"sky": {1: "clear", 2: "cloudy"}, "age": {99: "refused"}}
    how = {"value_labels": names, "convert_dates": {"day": "td"}, "write_index": False}
    frame.to_stata(tmp_path / "x.dta", version=version, **how)
    data = read(tmp_path / "x.dta")
    assert_array_equal(data.values, np.c_[VALUES[:, 0], frame.b, frame.age])
    assert data.row_names[1] == "cloudy 2025-01-02"


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("x.sav", b"$FL2@(#) IBM SPSS STATISTICS", "an SPSS file.*pspp-convert"),
        ("x.xpt", b"HEADER RECORD*******LIBRARY HEADER", "a SAS file.*read_sas"),
        ("x.rds", b"\x1f\x8b\x08", "an R file.*write.csv"),
        ("x.csv", b"SQLite format 3\0", "an SQLite database"),
        ("x.xls", b"<html><table><tr><td>1</td>", "XML or HTML"),
    ],
)
def test_other_formats_are_refused_by_name(load, name, start, message):
    with pytest.raises(ValueError, match=f"{name} is {message}"):
        load(start + bytes(50), name)


@pytest.mark.parametrize("title", ["ORC", "GRIB", "TDSm", "SIMPLE", "RDX2"])
def test_a_header_is_no_signature(load, title):
    assert load(f"{title},b\n1.5,2\n2.5,7\n").column_names == [title, "b"]
