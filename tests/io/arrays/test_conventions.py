"""Files as xarray, netCDF4, h5py and Zarr really write them."""

import pickle

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from schatten.io.options import ReadOptions
from schatten.io.reading import read

VALUES = np.random.default_rng(0).normal(20, 2, (9, 4)).round(2)
VALUES[2, 1] = np.nan
ENCODINGS = {
    "plain": {},
    "filled": {"_FillValue": -1.0},
    "packed": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 20.0, "_FillValue": -900},
    "packed at 0": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": 0},
}
WRITERS = {
    "classic": lambda data, path: data.to_netcdf(
        path, format="NETCDF3_CLASSIC", unlimited_dims="time"
    ),
    "64 bits": lambda data, path: data.to_netcdf(path, format="NETCDF3_64BIT"),
    "netcdf 4": lambda data, path: data.to_netcdf(path, engine="netcdf4"),
    "zarr 2": lambda data, path: data.to_zarr(path, zarr_format=2, consolidated=False),
    "zarr 3": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
}


def weather(dimensions, values):
    times = pd.date_range("2025-01-01", periods=9)
    data = xarray.Dataset(
        {"temp": (dimensions, values), "limits": (("time", "two"), np.ones((9, 2)))},
        {"time": times, "lat": (("time", "site"), np.ones((9, 4))), "site": np.arange(4.0)},
    )
    data.lat.attrs["bounds"] = "limits"
    return data


@pytest.mark.parametrize("encoding", ENCODINGS.values(), ids=ENCODINGS)
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_what_xarray_wrote(tmp_path, write, encoding):
    data = weather(("time", "height", "site"), VALUES[:, None])
    data.temp.encoding = dict(encoding)
    write(data, tmp_path / "x")
    values = pickle.loads(pickle.dumps(read(tmp_path / "x").values))
    assert_allclose(values[:], VALUES, rtol=1e-12, strict=True)
    assert_allclose(values[2:5, 1:3], VALUES[2:5, 1:3], rtol=1e-12)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_series_is_chosen_over_coordinates_of_more_dimensions(tmp_path, write):
    write(weather("time", VALUES[:, 1]), tmp_path / "x")
    assert_array_equal(read(tmp_path / "x").values, VALUES[:, 1:2])
    assert read(tmp_path / "x", ReadOptions(member="lat")).values.shape == (9, 4)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "i4", "i1"])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_what_netcdf_never_wrote_is_a_gap_except_in_bytes(tmp_path, form, dtype):
    with netCDF4.Dataset(tmp_path / "x.nc", "w", format=form) as file:
        axes = file.createDimension("t", 3), file.createDimension("s", 1)
        file.createVariable("x", dtype, axes)[:2] = [[0], [1]]
    last = -127 if dtype == "i1" else np.nan
    assert_array_equal(read(tmp_path / "x.nc").values[:], [[0], [1], [last]])


def test_unsigned_bytes_in_classic_netcdf(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w", format="NETCDF3_CLASSIC") as file:
        variable = file.createVariable("x", "i1", [file.createDimension("t", 3)], fill_value=-1)
        variable[:] = [7, -56, -1]
        variable.setncatts({"_Unsigned": "true", "scale_factor": np.float32(0.5)})
    assert_array_equal(
        read(tmp_path / "x.nc").values, np.float32([[3.5], [100], [np.nan]]), strict=True
    )


@pytest.mark.parametrize("fill", [-1, 0, 1])
@pytest.mark.parametrize("kind", ["h5", 2, 3])
def test_a_stores_own_fill_is_a_gap_unless_it_is_a_default(tmp_path, kind, fill):
    if kind == "h5":
        with h5py.File(tmp_path / "x", "w") as file:
            file.create_dataset("x", (2, 2), "i4", fillvalue=fill)[0] = 5
    else:
        zarr.create_array(
            tmp_path / "x", shape=(2, 2), dtype="i4", fill_value=fill, zarr_format=kind
        )[0] = 5
    assert_array_equal(read(tmp_path / "x").values[:], [[5, 5], [np.nan if fill < 0 else fill] * 2])
    assert read(tmp_path / "x", ReadOptions(keep_sentinels=True)).values[:][1, 0] == fill


def test_na_values_are_values_and_not_what_is_stored(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = np.int16([[0, -20], [3, 4]])
        file["x"].attrs["add_offset"] = 20.0
    values = read(tmp_path / "x.h5", ReadOptions(na_values=("0",))).values
    assert_array_equal(values[:], [[20, np.nan], [23, 24]])
