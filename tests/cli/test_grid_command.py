import json
import re
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat

import schatten
from schatten.io.arrays import filters

TIME = {"units": "hours since 1990-01-01", "calendar": "noleap", "bounds": "time_bnds"}
PACKING = {"scale_factor": 0.01, "add_offset": 273.15, "_FillValue": np.int16(-32768)}


@pytest.fixture
def product():
    """As it is stored: packed, with land, a cloud and a value outside the valid range."""
    t, y, x = np.ogrid[:6, :7, :8]
    truth = 1500 + 100 * np.sin(t / 2 + x / 4) + 30 * y + np.cos(t * 5 + x * y)
    stored = truth.round().astype(np.int16)
    stored[:, 0, 0] = stored[2, 3:5, 3:6] = -32768
    stored[4, 5, 5] = 9000
    valid = {"valid_min": np.int16(-300), "valid_max": np.int16(4500)}
    attrs = {"units": "K", "grid_mapping": "crs", **valid, **PACKING}
    hours = np.arange(6, dtype=np.int32) * 24
    variables = {
        "sst": (("time", "lat", "lon"), stored, attrs),
        "time_bnds": (("time", "ends"), np.c_[hours, hours + 24]),
        "depth": (("lat", "lon"), np.ones((7, 8))),
        "crs": ((), np.int32(0), {"grid_mapping_name": "latitude_longitude"}),
    }
    coords = {"time": ("time", hours, TIME), "lat": np.arange(7.0), "lon": np.arange(8.0)}
    return xr.Dataset(variables, coords, {"title": "Sea"}), 273.15 + truth / 100


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    ("source", "how", "target"),
    [
        ("in.nc", {"format": "NETCDF3_CLASSIC", "unlimited_dims": ["time"]}, "out.nc"),
        ("in.nc", {"encoding": {"sst": {"zlib": True}}}, "out.zarr"),
        ("in.zarr", {"zarr_format": 2}, "out.zarr"),
        ("in.zarr", {"zarr_format": 3}, "out.nc"),
    ],
)
def test_the_output_opens_as_the_input_did(run, product, source, how, target):
    stored, truth = product
    (stored.to_netcdf if source == "in.nc" else stored.to_zarr)(source, **how)
    printed = run(f"complete {source} -o {target}").out
    assert "1 place empty as land" in printed and "Filled 7 gaps" in printed
    with xr.open_dataset(source) as before, xr.open_dataset(target) as after:
        xr.testing.assert_identical(after.time_bnds, before.time_bnds)
        assert after.time.encoding["units"] == TIME["units"] and after.title == "Sea"
        assert after.sst.units == "K" and "valid_min" not in after.sst.attrs and "crs" in after
        kept = after.sst_filled == 0
        assert after.sst_filled.sum() == 7 and after.sst_filled[4, 5, 5] == 1
        xr.testing.assert_equal(after.sst.where(kept), before.sst.where(kept))
        assert after.sst.isnull().sum() == 6 and abs(after.sst - truth).max() < 0.2
    if "format" in how:
        with netCDF4.Dataset(target) as file:
            assert file.data_model.startswith("NETCDF3") and file.dimensions["time"].isunlimited()


def test_python_honours_the_valid_range_of_a_file(product, tmp_path):
    product[0].to_netcdf(tmp_path / "in.nc")
    with xr.open_dataset(tmp_path / "in.nc") as file:
        assert schatten.complete(file.sst).n_missing == 7
        assert schatten.complete(file.sst[4]).n_missing == 2
        assert schatten.complete(file.sst[4].chunk()).cleaned.chunks
        assert schatten.complete((file.sst - 273.15)[4]).n_missing == 1


def test_decompose_writes_a_folder_with_maps(run, product):
    stored = product[0].transpose("lon", "time", ...)
    stored.sst[6, 1, 2] += 2000
    stored.to_netcdf("in.nc")
    run("decompose in.nc -o out --intervals")
    summary, worst = (
        json.loads(Path("out/summary.json").read_text()),
        pd.read_csv("out/outliers.csv"),
    )
    assert (summary["n_land"], summary["n_missing"], summary["shape"]) == (6, 7, [8, 6, 7])
    assert worst.loc[0, ["lon", "time", "lat"]].tolist() == [6, "1990-01-02 00:00:00", 2]
    with (
        xr.open_dataset("out/cleaned.nc") as cleaned,
        xr.open_dataset("out/interval_low.nc") as low,
    ):
        assert cleaned.sst_filled[6, 1, 2] == 2 and low.sst[6, 1, 2] < cleaned.sst[6, 1, 2] < 291
    page = Path("out/report.html").read_text("utf-8")
    frames = json.loads(re.search('id="frames">(.*?)</script>', page)[1])
    assert len(frames) == 6 and frames[2]["text"] == "time 1990-01-03: 10.9% filled"
    assert "lat from 6 at the top to 0" in page


def test_a_matrix_keeps_its_coordinates_and_its_empty_lines(run, product):
    product[0].isel(lat=[0]).to_netcdf("in.nc")
    assert not run("complete in.nc -o out.nc --keep-empty --array sst").err
    with xr.open_dataset("in.nc") as before, xr.open_dataset("out.nc") as after:
        xr.testing.assert_equal(after.sst, before.sst)


@pytest.mark.parametrize(("source", "target"), [("x.npy", "y.mat"), ("x.npz", "y.npy")])
def test_plain_arrays(run, product, source, target):
    X = np.asfortranarray(product[1])
    X[1, 2, 3] = X[3, 3, 3] = -9999
    np.save(source, X) if source == "x.npy" else np.savez(source, X)
    assert "Took -9999 as a gap" in run(f"complete {source} -o {target}").out
    found = np.load(target) if target == "y.npy" else loadmat(target)["cleaned"]
    assert np.abs(found - product[1]).max() < 0.1


def test_refusals(run, product):
    product[0].assign(wind=product[0].sst).to_netcdf("in.nc")
    assert re.search("sst .* wind .*--array", run("complete in.nc -o out.nc", 1).err)
    assert "cannot be written as CSV" in run("complete in.nc -o out.csv --array sst", 1).err
    assert "--period does not" in run("complete in.nc -o out.nc --array sst --period 3", 1).err
    np.save("x.npy", np.full((2, 2, 2), np.nan))
    assert "The grid has nothing observed" in run("complete x.npy -o out.nc", 1).err
    assert not list(Path().glob("out*"))


def test_a_filter_that_h5py_lacks(run, product, monkeypatch):
    with h5py.File("x.h5", "w") as file:
        how = {"chunks": (2, 2, 2), "compression": 32024, "allow_unknown_filter": True}
        file.create_dataset("x", (2, 2, 2), float, **how).id.write_direct_chunk((0, 0, 0), b"?")
    assert re.search("filter SZ3.*hdf5plugin", run("complete x.h5 -o y.h5", 1).err)
    product[0].to_netcdf("in.nc", encoding={"sst": {"zlib": True}})
    monkeypatch.setattr(filters, "_lacking", lambda array: ["Zstandard"])
    assert "Filled 7 gaps" in run("complete in.nc -o out.nc").out
