"""What happens around a run: the input changes, a disk fills up, or nobody reads the messages."""

import errno
import os
import re
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
import zarr

import schatten
from schatten.cli import main

pytestmark = pytest.mark.usefixtures("no_report")


def save(path, values):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["X"] = values
    elif path.suffix == ".zarr":
        zarr.create_array(path, data=values, chunks=(30, 12))
    elif path.suffix == ".nc":
        xarray.DataArray(values).to_netcdf(path, format="NETCDF3_CLASSIC")
    else:
        np.save(path, values)
    for file in path, *path.rglob("*"):
        os.utime(file, (0, 0))  # the clock may not tick before the change


def data_file(path):
    return path / "c/1/0" if path.is_dir() else path


def cut_short(path):
    os.truncate(file := data_file(path), file.stat().st_size // 2)


def rewrite(path):
    with data_file(path).open("r+b") as file:
        file.seek(-8, os.SEEK_END)
        file.write(bytes(8))


def remove(path):
    data_file(path).unlink()


@pytest.mark.parametrize("change", [cut_short, rewrite, remove])
@pytest.mark.parametrize("name", ["x.npy", "x.h5", "x.zarr", "x.nc"])
def test_an_input_that_changes_stops_the_run(run, sample, monkeypatch, name, change):
    def decompose(*given, fit=schatten.decompose, **options):
        found = fit(*given, **options)
        change(path)
        return found

    save(path := Path(name), sample.data)
    monkeypatch.setattr(schatten, "decompose", decompose)
    assert f"{name}: the input changed" in run(f"decompose {name} -o out", status=1).err
    assert {*Path().iterdir()} <= {path}


OPENERS = {
    "x.npy": lambda path: np.load(path, mmap_mode="r"),
    "x.h5": lambda path: h5py.File(path)["X"],
    "x.zarr": zarr.open,
}


@pytest.mark.parametrize("name", OPENERS)
def test_a_fit_in_python_notices_too(tmp_path, sample, name):
    save(path := tmp_path / name, sample.data)
    fit = schatten.decompose(OPENERS[name](path))
    cut_short(path)
    with pytest.raises(OSError, match="the input changed"):
        fit.outlier_table()


def test_results_may_go_into_the_open_input(tmp_path, sample):
    save(tmp_path / "x.h5", sample.data)
    with h5py.File(tmp_path / "x.h5", "r+") as file:
        fit = schatten.decompose(file["X"])
        file["low_rank"] = fit.low_rank
        file.flush()
        assert fit.outliers[7, 3]
    save(tmp_path / "x.zarr", sample.data)
    fit = schatten.decompose(array := zarr.open(tmp_path / "x.zarr"))
    array.attrs["rank"] = fit.rank
    assert fit.outliers[7, 3]


def test_results_are_written_though_the_pipe_is_closed(run, sample):
    sample.frame.assign(empty=None).to_csv("in.csv", index=False)  # which is warned of
    reader, writer = os.pipe()
    os.close(reader)
    out, err = os.fdopen(writer, "w"), os.fdopen(os.dup(writer), "w")
    with out, err, redirect_stdout(out), redirect_stderr(err):
        assert main(["decompose", "in.csv", "-o", "out"]) == 0
    assert Path("out/cleaned.csv").exists()


@pytest.mark.parametrize(
    ("writer", "blamed"),
    [
        ("numpy.savez", "Cannot write m.npz: .* change --save-model"),
        ("openpyxl.worksheet._writer.WorksheetWriter.write_row", "temporary folder .* set TMPDIR"),
        ("openpyxl.Workbook.save", "Cannot write out: .* change -o"),
    ],
)
def test_the_disk_that_is_full_is_named(run, sample, monkeypatch, writer, blamed):
    def full(*given, **more):
        raise OSError(errno.ENOSPC, "No space left on device")

    sample.frame.to_csv("in.csv", index=False)
    monkeypatch.setattr(writer, full)
    printed = run("decompose in.csv -o out --format xlsx --save-model m.npz", status=1)
    assert re.search(blamed, printed.err)
    assert [*Path().iterdir()] == [Path("in.csv")]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_a_limit_on_the_address_space(tmp_path, sample):
    sample.frame.to_csv(tmp_path / "in.csv", index=False)
    line = 'ulimit -v 1500000; exec "$0" -m schatten decompose in.csv -o out -q'
    two_cores = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    subprocess.run(["sh", "-c", line, sys.executable], cwd=tmp_path, env=two_cores, check=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out"]
