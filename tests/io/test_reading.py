"""Workbooks, Parquet, arrays and lists of entries."""

import datetime
import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from schatten.io.options import ReadOptions
from schatten.io.reading import read
from schatten.io.workbooks import sheets

VALUES = np.random.default_rng(0).normal(size=(9, 4)).round(3)
ROWS = [["when", *"abcd"]]
ROWS += [[datetime.datetime(2024, 1, k + 1), *row] for k, row in enumerate(VALUES.tolist())]


def workbook(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_a_sheet_with_a_title_a_margin_and_notes_beside_it(tmp_path):
    rows = [[None, "Results"], [], *([None, *row] for row in ROWS), [], [None, "Total", 1, 2, 3, 4]]
    data = read(workbook(tmp_path, Notes=[["Read me"]], Data=rows))
    assert_array_equal(data.values, VALUES)
    assert data.row_names[0] == "2024-01-01" and "'Data'" in data.notes[0]


def test_several_sheets_need_the_option(tmp_path):
    path = workbook(tmp_path, One=ROWS, Two=ROWS[:6])
    with pytest.raises(ValueError, match=r"One, Two.*--sheet"):
        read(path)
    assert len(read(path, ReadOptions(member="Two")).values) == 5
    with pytest.raises(ValueError, match="no sheet 'Three'"):
        read(path, ReadOptions(member="Three"))


def test_numbers_stored_as_text_leave_real_numbers_alone(tmp_path):
    rows = [["a", "b"], [1.234, "#N/A"], ["2,5", 2], ["3,5", 7], [4, "1.000,5"]]
    expected = [[1.234, np.nan], [2.5, 2], [3.5, 7], [4, 1000.5]]
    assert_array_equal(read(workbook(tmp_path, Data=rows)).values, expected)


def test_trouble_in_a_workbook(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="Row 12, column 'b' holds 'oops'"):
        read(workbook(tmp_path, Data=[*ROWS, [], [None, 1, "oops", 2, 3]]))
    with pytest.warns(UserWarning, match="never calculated"):
        read(workbook(tmp_path, Data=[*ROWS, [None, 1, "=1+1", 2, 3]]))
    monkeypatch.setattr(sheets, "MOST_CELLS", 20)
    with pytest.raises(ValueError, match="limit of 20 cells"):
        read(workbook(tmp_path, Data=ROWS))


def test_parquet_types(tmp_path):
    frame = pd.DataFrame(VALUES, columns=list("abcd"), index=np.arange(9)[::-1] ** 2)
    frame["n"] = pd.array([None, *range(8)], "Int32")
    frame = frame.assign(flag=True, kind=pd.Categorical(["x"] * 9), tags=[[1]] * 9)
    frame.to_parquet(tmp_path / "x.parquet")
    data = read(tmp_path / "x.parquet")
    assert_array_equal(data.values, np.column_stack([VALUES, [np.nan, *range(8)]]))
    assert len(data.labels) == 4


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_several_arrays_need_the_option(tmp_path, suffix):
    def save(name, **arrays):
        path = tmp_path / f"{name}.{suffix}"
        if suffix == "h5":
            with h5py.File(path, "w") as file:
                file.update(arrays)
        else:
            np.savez(path, **arrays) if suffix == "npz" else scipy.io.savemat(path, arrays)
        return path

    data = read(save("one", X=VALUES, times=np.arange(9)))
    assert_array_equal(data.values[:], VALUES)
    assert "--array" in data.notes[0]
    path = save("two", X=VALUES, Y=VALUES.T)
    with pytest.raises(ValueError, match=r"X \(9 x 4\), Y \(4 x 9\).*--array"):
        read(path)
    assert_array_equal(read(path, ReadOptions(member="Y")).values[:], VALUES.T)


def test_a_mat_73_file_that_matlab_wrote():
    sample = scipy.io.matlab.__path__[0] + "/tests/data/testhdf5_7.4_GLNX86.mat"
    if not (path := Path(sample)).exists():
        pytest.skip("this SciPy ships without its test data")
    assert_array_equal(read(path).values[:], [np.arange(9) * np.pi / 4])


def test_gap_values_in_arrays_on_disk(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["g/x"] = np.array([[1, -99.9], [-9999, 4]], ">f4")
        file["g/x"].attrs["_FillValue"] = np.float32(-99.9)
    values = read(tmp_path / "x.h5", ReadOptions(na_values=("-9999",))).values
    assert values.dtype == np.float32
    assert_array_equal(pickle.loads(pickle.dumps(values))[:], [[1, np.nan], [np.nan, 4]])


@pytest.mark.parametrize("order", "CF")
def test_npy_without_a_memory_map(tmp_path, order):
    np.save(tmp_path / "x.npy", np.array(VALUES, order=order))
    values = read(tmp_path / "x.npy").values
    assert not isinstance(values.array, np.memmap)
    for index in np.s_[2:5], np.s_[:, 1:3], np.s_[7:99, 2:], np.s_[:0, :0]:
        assert_array_equal(values[index], VALUES[index])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((2, 2, 2)), "3-D"),
        (np.ones((0, 2)), "empty"),
        (np.ones((2, 2), complex), "complex"),
        (np.array([["a"]]), "not numbers"),
        (np.array([[None]]), "pickled"),
    ],
)
def test_arrays_that_are_no_matrix(tmp_path, array, message):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises((ValueError, TypeError), match=message):
        read(tmp_path / "x.npy")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "npy", "npz", "mat", "h5", "mtx", "zarr"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    (tmp_path / f"x.{suffix}").write_text("this is something else\n" * 9)
    with pytest.raises(ValueError, match=f"x.{suffix} is"):
        read(tmp_path / f"x.{suffix}")


def test_a_missing_library_names_the_install_command(tmp_path, monkeypatch):
    path = workbook(tmp_path, Data=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ModuleNotFoundError, match=r'pip install "\.\[files\]"'):
        read(path)


def test_an_option_that_cannot_apply_is_refused(tmp_path):
    np.save(tmp_path / "x.npy", VALUES)
    with pytest.raises(ValueError, match="--columns does not apply"):
        read(tmp_path / "x.npy", ReadOptions(columns=("1",)))


def entries(folder, header, keys=("u{}", "f{}")):
    pairs = [(i, j) for i in range(9) for j in range(4) if (i + j) % 3]
    lines = [f"{keys[0].format(i)},{keys[1].format(j)},{VALUES[i, j]}\n" for i, j in pairs]
    (folder / "x.csv").write_text(header + "".join(lines))
    return folder / "x.csv"


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("row,column,value\n", ("{}", "{}")),
        ("userId,movieId,stars\n", ("{}", "00{}")),
        ("who,what,much\n", ("u{}", "f{}")),
        ("", ("u{}", "f{}")),
    ],
)
def test_a_list_of_entries_is_recognised(tmp_path, header, keys):
    data = read(entries(tmp_path, header, keys))
    assert data.values.shape == (9, 4) and data.values.nnz == 24
    assert data.values[1, data.column_names.index(keys[1].format(3))] == VALUES[1, 3]


@pytest.mark.parametrize("header", ["who,what,much\n", ""])
@pytest.mark.parametrize("delimiter", [",", ", ", "\t"])
def test_spaces_in_labels_are_no_separators(tmp_path, header, delimiter):
    path = entries(tmp_path, header, ("room 100{} a", "film {}"))
    path.write_text(path.read_text().replace(",", delimiter))
    assert read(path).column_names == ["film 1", "film 2", "film 0", "film 3"]


def test_named_columns_in_any_order_and_labels_that_look_alike(tmp_path):
    text = "value,note,col,row\n1.5,x,caf\xe9 a,r\n2.5,y,cafe\u0301\xa0a,s\n3.5,z,b,s\n"
    (tmp_path / "x.csv").write_text(text, "utf-8")
    assert_array_equal(read(tmp_path / "x.csv").values.toarray(), [[1.5, 0], [2.5, 3.5]])


def test_three_columns_of_numbers_may_be_either(tmp_path):
    path = entries(tmp_path, "a,b,c\n", ("{}", "{}"))
    with pytest.raises(ValueError, match=r"--layout long.*--layout wide"):
        read(path)
    assert read(path, ReadOptions(layout="long")).values.shape == (9, 4)
    assert read(path, ReadOptions(layout="wide")).values.shape == (24, 3)


def test_an_entry_given_twice(tmp_path):
    with pytest.raises(ValueError, match=r"\(u0, f1\) is given twice, in line 2 and line 3"):
        read(entries(tmp_path, "row,column,value\nu0,f1,5\n"))


@pytest.mark.parametrize("suffix", ["mtx", "npz", "mat"])
def test_sparse_files(tmp_path, suffix):
    matrix = scipy.sparse.coo_array(([1.5, 0.0, 2.5], ([0, 1, 2], [1, 1, 0])), (4, 3))
    path = tmp_path / f"x.{suffix}"
    {
        "mtx": scipy.io.mmwrite,
        "npz": scipy.sparse.save_npz,
        "mat": lambda path, matrix: scipy.io.savemat(path, {"S": matrix}),
    }[suffix](path, matrix)
    data = read(path)
    assert data.keys and data.values.nnz == 3
    assert_array_equal(data.values.toarray(), matrix.toarray())
    assert not read(path, ReadOptions(unstored="zero")).keys


def test_matrix_market_with_a_comment_in_a_code_page(load):
    text = "%%MatrixMarket matrix array real general\n% данные\n2 2\n1\n2\n3\n4\n"
    data = load(text.encode("cp1251"), "x.mtx", encoding="cp1251")
    assert_array_equal(data.values, [[1, 3], [2, 4]])
