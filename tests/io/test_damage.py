"""A damaged file is refused by name, or read: it never ends the process."""

import struct
import zlib
from contextlib import suppress

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray
import xlwt
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten.io.arrays.writers import array_writer
from schatten.io.reading import read

VALUES = np.random.default_rng(0).normal(size=(6, 4)).round(2)
SPARSE = scipy.sparse.csc_array(np.where(VALUES > 0, VALUES, 0))
FRAME = pd.DataFrame(VALUES).add_prefix("c")


def save_xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for (i, j), value in np.ndenumerate(VALUES):
        sheet.write(i, j, value)
    book.save(str(path))


def save_hdf5(path, kind):
    with array_writer(path, kind, "X", VALUES.shape, VALUES.dtype, VALUES.shape) as write:
        write(np.s_[0:6, 0:4], VALUES)


WRITERS = {
    "x.csv.gz": lambda path: FRAME.to_csv(path, compression={"method": "gzip", "mtime": 0}),
    "x.json": lambda path: FRAME.to_json(path, orient="records"),
    "x.parquet": FRAME.to_parquet,
    "x.dta": lambda path: FRAME.to_stata(path, time_stamp=pd.Timestamp("2025")),
    "x.xlsx": FRAME.to_excel,
    "x.ods": FRAME.to_excel,
    "x.xls": save_xls,
    "x.npy": lambda path: np.save(path, VALUES),
    "x.npz": lambda path: np.savez(path, X=VALUES),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, SPARSE),
    "x.mat": lambda path: scipy.io.savemat(path, {"X": VALUES}),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"X": SPARSE}),
    "packed.mat": lambda path: scipy.io.savemat(path, {"X": SPARSE}, do_compression=True),
    "4.mat": lambda path: scipy.io.savemat(path, {"X": SPARSE}, format="4"),
    "73.mat": lambda path: save_hdf5(path, "mat73"),
    "x.h5": lambda path: save_hdf5(path, "h5"),
    "3.nc": lambda path: xarray.DataArray(VALUES).to_netcdf(path, format="NETCDF3_CLASSIC"),
    "4.nc": lambda path: xarray.DataArray(VALUES).to_netcdf(path),
    "x.zarr": lambda path: zarr.create_array(path, data=VALUES),
    "x.mtx": lambda path: scipy.io.mmwrite(path, VALUES),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, SPARSE),
}
APART = ".xls", ".ods", "x.mat", "e.mat", "d.mat", "4.mat"  # each read starts a process
# Seeds, since Hypothesis's own numbers favour the very start of a file.
SEEDS = st.integers(0, 2**32)


def damaged(content, rng):
    content = bytearray(content)
    for place in rng.integers(len(content), size=rng.integers(1, 5)):
        content[place] = rng.choice([0, 255, 127, rng.integers(256)])
    return content[: rng.integers(len(content))] if rng.random() < 0.15 else content


def read_whole(path):
    values = read(path).values
    return values.toarray() if hasattr(values, "toarray") else values[:]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_any_damage(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert read_whole(path).shape == VALUES.shape
    files = sorted(filter(lambda each: each.is_file(), [path, *path.rglob("*")]))
    sound = [file.read_bytes() for file in files]

    @settings(max_examples=2 if name.endswith(APART) else 25)
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        chosen = rng.integers(len(files))
        for k, file in enumerate(files):
            file.unlink()  # an earlier example may still have it open
            file.write_bytes(damaged(sound[k], rng) if k == chosen else sound[k])
        with suppress(MemoryError):
            try:
                assert read(path).values[:].ndim == 2
            except (ValueError, TypeError) as error:
                assert name in str(error) or "column" in str(error) or "field" in str(error)

    check()


@pytest.mark.parametrize("starts", [[0, 2**30, 2, 3, 3], [0, 3, -9, 3, 3], [0, 99, 0, 0, 0]])
def test_wrong_pointers_in_a_sparse_matrix(tmp_path, starts):
    starts, rows, data = np.int32(starts), np.int32([0, 1, 2]), np.ones(3)
    parts = {"format": b"csc", "shape": (6, 4), "indptr": starts, "indices": rows, "data": data}
    np.savez(tmp_path / "x.npz", **parts)
    sound = scipy.sparse.csc_array((data, rows, np.int32([0, 1, 2, 3, 3])), (6, 4))
    scipy.io.savemat(mat := tmp_path / "x.mat", {"X": sound})
    mat.write_bytes(mat.read_bytes().replace(sound.indptr.tobytes(), starts.tobytes()))
    save_hdf5(tmp_path / "73.mat", "mat73")
    with h5py.File(tmp_path / "73.mat", "r+") as file:
        del file["X"]
        file.create_group("X").update(data=data, ir=rows, jc=starts)
        file["X"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=6)
    for name in "x.npz", "x.mat", "73.mat":
        with pytest.raises(ValueError, match=f"{name} is damaged: (the pointers|its array)"):
            read(tmp_path / name)


@pytest.mark.parametrize(("tag", "packed"), [(0, False), (14, True), (200, False)])
def test_a_wrong_type_in_a_mat_file(tmp_path, tag, packed):
    scipy.io.savemat(path := tmp_path / "x.mat", {"X": VALUES})
    tags = (struct.pack("<II", kind, VALUES.nbytes) for kind in (9, tag))
    content = path.read_bytes().replace(*tags)
    body = zlib.compress(content[128:])
    path.write_bytes(
        content[:128] + struct.pack("<II", 15, len(body)) + body if packed else content
    )
    with pytest.raises(ValueError, match=r"x\.mat is damaged: its array 'X'"):
        read(path)


@pytest.mark.parametrize("entry", ["2,5", "1D2", "1 7", "1\0", "2E"])
def test_matrix_market_is_never_read_in_part(load, entry):
    start = "%%MatrixMarket matrix array real general\n% note\n\n2 1\n1.5\n"
    with pytest.raises(ValueError, match=r"Line 6, .* is no real entry"):
        load(start + entry, "x.mtx")
    assert load(start + " 2E1 ", "x.mtx").values.tolist() == [[1.5], [20]]


@pytest.mark.parametrize(
    "start", ["general\n0 2\n", "symmetric\n2 90000\n" + "1\n" * 9000], ids=len
)
def test_matrix_market_of_an_impossible_shape(load, start):
    with pytest.raises(ValueError, match=r"No \w+ matrix is"):
        load("%%MatrixMarket matrix array real " + start, "x.mtx")
