"""Formats and names that take more than reading: what the command then writes."""

import io
import os
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
from numpy.testing import assert_allclose


@pytest.fixture
def pipe(monkeypatch):
    return lambda data: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


def test_standard_input(run, sample, no_report, pipe, tmp_path, monkeypatch):
    (spool := tmp_path / "spool").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(spool))
    pipe(sample.frame.to_csv(index=False, sep="\t").encode())
    assert "Read stdin: 60 rows" in run("complete - -o filled.csv").out
    assert list(pd.read_csv("filled.csv")) == list(sample.frame)
    np.savez(archive := io.BytesIO(), X=sample.data)
    pipe(archive.getvalue())
    run("decompose - -o out")
    assert np.load("out/cleaned.npz")["cleaned"].shape == (60, 12)
    pipe(b"")
    assert run("decompose - -o other", 1).err == "Error: stdin is empty.\n"
    assert not list(spool.iterdir())


@pytest.mark.skipif(os.name == "nt", reason="a POSIX pipe")
def test_a_named_pipe(run, sample):
    os.mkfifo("in.csv")
    text = sample.frame.to_csv(index=False)
    threading.Thread(target=Path("in.csv").write_text, args=[text], daemon=True).start()
    assert "60 rows" in run("complete in.csv -o filled.csv").out


@pytest.mark.parametrize("kind", ["json", "jsonl"])
def test_records_come_back_as_records(run, sample, no_report, kind):
    how = {"orient": "records", "lines": kind == "jsonl"}
    sample.frame.to_json(f"in.{kind}", **how)
    run(f"decompose in.{kind} -o out")
    low_rank, outliers = (pd.read_json(f"out/{n}.{kind}", **how) for n in ("low_rank", "outliers"))
    assert list(low_rank) == list(sample.frame) and low_rank.id.equals(sample.frame.id)
    assert_allclose(low_rank[sample.names], sample.truth, atol=0.2)
    assert outliers.loc[0, ["row", "column"]].tolist() == [7, "s3"]


def test_formats_that_are_only_read(run, sample, no_report):
    sample.frame[:20].to_excel("in.ods", index=False)
    run("decompose in.ods -o out")
    assert pd.read_excel("out/cleaned.xlsx").shape == (20, 14)
    assert ".xlsx" in run("complete in.ods -o filled.ods", 1).err
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 20, "_FillValue": -32000}
    array = xarray.DataArray(sample.data, name="temp")
    array.to_netcdf("in.nc", format="NETCDF3_CLASSIC", encoding={"temp": packing})
    assert "scale_factor 0.01" in run("complete in.nc -o filled.h5").out
    filled = xarray.load_dataset("filled.h5", engine="netcdf4").temp.values
    seen = ~np.isnan(sample.data)
    assert_allclose(filled[seen], sample.data[seen], atol=0.005)


@pytest.mark.parametrize("name", ["_x", "allow_pickle", "file"])
def test_any_name_of_an_array_is_written(run, sample, name):
    xarray.DataArray(sample.data, name=name).to_netcdf("in.nc")
    run("complete in.nc -o filled.npz")
    run("complete in.nc -o filled.mat")
    assert np.load("filled.npz")[name].shape == (60, 12)
    assert scipy.io.loadmat("filled.mat")["cleaned" if name == "_x" else name].shape == (60, 12)


def test_every_label_of_a_list_comes_back(run, sample, no_report):
    rows, years = np.nonzero(~np.isnan(sample.data))
    table = {"land": rows // 6, "item": rows % 6, "unit": "t", "Year": years + 2000}
    table = pd.DataFrame(table).astype({"land": str, "item": str})
    table[["land", "item"]] = "n" + table[["land", "item"]]
    table.assign(amount=sample.data[rows, years]).to_csv("in.csv", index=False)
    run("decompose in.csv -o out")
    cleaned = pd.read_csv("out/cleaned.csv")
    assert set(cleaned[list(table)].itertuples(False)) == set(table.itertuples(False))
    assert pd.read_csv("out/outliers.csv").iloc[0, :4].tolist() == ["n1", "n1", "t", 2003]
    assert list(pd.read_csv("out/row_factors.csv"))[:4] == ["land", "item", "unit", "factor_1"]
    Path("at.csv").write_text("land,item,Year\nn1,n1,2003\n")
    run("complete in.csv -o some.csv --at at.csv")
    assert pd.read_csv("some.csv").amount.tolist() == [pytest.approx(sample.data[7, 3])]


def test_sentinels_are_filled_and_never_fitted(run, sample):
    sample.frame.to_csv("in.csv", index=False, na_rep="-9999")
    printed = run("complete in.csv -o filled.csv")
    assert "Took -9999 as a gap" in printed.out and not printed.err
    assert pd.read_csv("filled.csv")[sample.names].min(axis=None) > -999
    assert "Filled 0 gaps" in run("complete in.csv -o kept.csv --keep-sentinels").out
