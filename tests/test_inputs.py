"""What other libraries hold their matrices in."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

import schatten
from benchmarks.common import planted
from schatten.engine.sources import ArraySource
from schatten.inputs import check_data, is_native

X = planted(40, 12, 2, noise=0.01, missing=0.05).data


def as_read(matrix):
    return check_data(matrix, None).source.read(0, len(X))


def test_masks_are_kept(tmp_path):
    masked = np.ma.array(np.nan_to_num(X), mask=np.isnan(X))
    assert_array_equal(as_read(list(masked)), X)
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        axes = [file.createDimension(name, size) for name, size in zip("ts", X.shape, strict=True)]
        variable = file.createVariable("x", "i2", axes, fill_value=-999)
        variable.scale_factor = 0.01
        variable[:] = masked
        assert is_native(variable)
        assert_allclose(as_read(variable), X, atol=0.005)


def test_a_sparse_mask_adds_to_that_of_a_masked_array():
    data = check_data(np.ma.masked_greater(X, 1), csr_array(X < -1))
    assert_array_equal(data.source.read(0, len(X)), np.where(abs(X) > 1, np.nan, X))


@pytest.mark.parametrize("fill", [np.nan, 0])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_frame_of_sparse_columns(dtype, fill):
    values = np.where(X > 1, 0, X).astype(dtype)
    frame = pd.DataFrame(values).astype(pd.SparseDtype(dtype, fill))
    assert_array_equal(as_read(frame), values, strict=True)
    assert set(check_data(frame, None).labels.attach(values).dtypes) == {np.dtype(dtype)}


def test_a_data_array_comes_back_as_one():
    coordinates = {"time": pd.date_range("2025", periods=40), "height": ("site", np.arange(12.0))}
    array = xarray.DataArray(X, coordinates, ("time", "site"), "temp", {"units": "K"})
    fit = schatten.decompose(array)
    xarray.testing.assert_identical(fit.cleaned, array.copy(data=schatten.decompose(X).cleaned))
    assert fit.outliers.dtype == bool and fit.outliers.coords.equals(array.coords)
    with pytest.warns(UserWarning, match="row '2025-01-01"):
        schatten.complete(array.where(array.time > array.time[0]))


def with_rs_na(values):
    marked = values.copy()
    marked.view(np.uint64)[np.isnan(values)] = 0x7FF00000000007A2  # a signalling NaN
    return marked


@pytest.mark.parametrize("solver", ["adaptive", "admm"])
@pytest.mark.parametrize("order", "CF")
def test_rs_na_is_a_gap_like_any_other(solver, order):
    marked = np.array(with_rs_na(X), order=order)
    fit, plain = (schatten.decompose(each, solver=solver) for each in (marked, X))
    assert_allclose(fit.cleaned, plain.cleaned, rtol=1e-6)
    assert marked.tobytes() == with_rs_na(X).tobytes()


def test_ordinary_gaps_cost_no_copy():
    assert np.shares_memory(ArraySource(X).read(0, 9), X)


LONG = np.array([[1, 2**53 + 1], [2, 3]])


@pytest.mark.parametrize(
    "make",
    [
        np.array,
        np.negative,
        csr_array,
        pl.DataFrame,
        lambda values: values.astype(object),
        lambda values: pd.DataFrame(values).astype({0: float, 1: "Int64"}),
        lambda values: zarr.create_array({}, data=values),
    ],
)
def test_integers_that_floats_cannot_hold_are_warned_of(make):
    with pytest.warns(UserWarning, match=r"integers beyond 2\*\*53"):
        check_data(make(LONG), None)
    with warnings.catch_warnings(action="error"):
        check_data(make(LONG - 1), None)
