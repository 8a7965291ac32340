"""A short way through each library that we depend on, for `make versions-short`."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import schatten
from schatten.cli import main
from schatten.io.media.video import open_video
from schatten.io.media.video_output import VideoWriter
from schatten.io.reading import read
from schatten.vision import robust, warps

HOURS = pd.date_range("2025", periods=96, freq="h", name="time")
WAVES = 9 + np.sin(np.arange(96) * np.pi / 12)[:, None] * [1, 2, -3, 4]
FRAME = pd.DataFrame(
    WAVES + np.random.default_rng(0).normal(0, 0.05, WAVES.shape), HOURS, [*"abcd"]
)
FRAME.iloc[7, 1], FRAME.iloc[20, 2] = 50, np.nan
WRITERS = {
    "x.csv": FRAME.to_csv,
    "x.parquet": FRAME.to_parquet,
    "x.xlsx": FRAME.to_excel,
    "x.dta": FRAME.to_stata,
    "x.nc": lambda path: xarray.DataArray(FRAME.to_numpy()).to_netcdf(path, engine="scipy"),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_of_each_kind(name):
    WRITERS[name](name)
    assert main(["decompose", name, "-o", "out", "-q"]) == 0
    cleaned = read(next(Path("out").glob("cleaned.*"))).values[:]
    np.testing.assert_allclose(cleaned, WAVES, atol=0.5)


def test_a_grid_from_netcdf_into_zarr_and_back():
    grid = xarray.DataArray(FRAME.to_numpy().reshape(96, 2, 2), {"time": HOURS}, ("time", *"yx"))
    grid.rename("sst").to_netcdf("x.nc")
    assert main(["decompose", "x.nc", "-o", "out", "--format", "zarr", "-q"]) == 0
    assert main(["complete", "out/cleaned.zarr", "-o", "y.nc", "-q"]) == 0
    np.testing.assert_allclose(xarray.load_dataset("y.nc").sst, WAVES.reshape(96, 2, 2), atol=0.5)


def test_several_series_into_zarr():
    FRAME.to_csv("x.csv")
    assert main(["decompose", "x.csv", "-o", "out", "--period", "auto", "--format", "zarr"]) == 0
    facts = json.loads(Path("out/summary.json").read_text())
    assert (facts["n_missing"], facts["periods"][0]) == (1, 24)
    assert read(Path("out/cleaned.zarr")).values[:][7, 1] == pytest.approx(WAVES[7, 1], abs=0.5)


def test_a_model_and_its_figure():
    schatten.RobustPCA().fit(FRAME).save("model")
    fit = schatten.load("model").decompose(FRAME)
    assert fit.outliers.iloc[7, 1] and fit.plot().axes


def test_video_and_warps():
    with VideoWriter(path := Path("x.mp4"), Fraction(25)) as writer:
        writer.write(np.full((16, 16, 3), 100, np.uint8))
    ((_, frame),) = open_video(path).frames()
    moved = warps.warp(np.float32(frame), np.eye(3) + 0.01, (16, 16), cubic=True, extend=True)
    np.testing.assert_allclose(moved, 100, atol=3)


def test_a_loop_that_numba_compiles():
    factors, values, trust, x = np.ones((4, 2, 2), np.float32)
    np.testing.assert_allclose(robust.spread(factors, values, trust, x), 1.25)
