"""Reads NPY, NPZ, MAT, HDF5, netCDF, Zarr and Matrix Market files."""

import math
import zipfile
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np

from schatten.errors import require_memory
from schatten.io.arrays import checks, conventions, mat_worker
from schatten.io.arrays.matrix_market import load_matrix_market
from schatten.io.arrays.stored import StoredArray, StoredGrid, long_axes, npy_header, open_store
from schatten.io.dataset import Dataset
from schatten.io.formats import TOO_LARGE
from schatten.io.isolated import read_apart
from schatten.io.options import ReadOptions
from schatten.io.tables.numbers import gap_numbers, is_gap_number
from schatten.io.tables.observations import sparse_matrix
from schatten.io.words import listing

Shape = tuple[int, ...]

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


def _shown(shape: Shape) -> str:
    return " x ".join(map(str, shape))


def _choose(
    path: Path, shapes: dict[str, Shape], options: ReadOptions, describing: Container[str] = ()
) -> tuple[str, list[str]]:
    """The array to read, among a file's arrays of numbers, and a note if there was a choice."""
    there = listing([f"{name} ({_shown(shape)})" for name, shape in shapes.items()], 20)
    if not shapes:
        raise ValueError(f"{path} holds no array of numbers.")
    if options.member is not None:
        if (name := options.member.strip("/")) not in shapes:
            raise ValueError(f"{path} has no array of numbers named {name!r}. It has: {there}.")
        return name, []
    data = [name for name in shapes if name not in describing]
    if not data:
        raise ValueError(f"{path} holds only coordinates: {there}. To fit one, pass --array NAME.")
    sides = {name: min(sum(side > 1 for side in shapes[name]), 3) for name in data}
    largest = [name for name in data if sides[name] == max(sides.values())]
    if len(largest) > 1:
        there = listing([f"{name} ({_shown(shapes[name])})" for name in largest], 20)
        raise ValueError(f"{path} holds several arrays: {there}. Choose one with --array NAME.")
    note = f"Read the array {largest[0]!r}, of {there}; --array picks another."
    return largest[0], [note] * (len(shapes) > 1)


def _check(path: Path, array: Any, options: ReadOptions) -> None:
    if array.dtype.kind == "c" or array.dtype.names == ("real", "imag"):
        if not options.complex or options.na_values:
            raise TypeError(
                f"{path} holds complex numbers, which are taken only as a matrix, with NaN for its "
                "gaps. Save it so, or save their real part or their magnitude."
            )
    elif array.dtype.kind not in "biuf":
        raise TypeError(f"{path} holds {array.dtype} values, not numbers. Save a table as CSV.")
    if len(long_axes(array.shape)) not in (1, 2) and not options.grid:
        raise ValueError(
            f"{path} holds a {len(array.shape)}-D array, of shape {array.shape}. Reshape it to "
            "rows and columns: only decompose and complete take grids."
        )
    if 0 in array.shape:
        raise ValueError(f"{path} holds an empty array, of shape {array.shape}.")


def _in_memory(path: Path, array: Any, options: ReadOptions, origin: int = 0) -> Dataset:
    if hasattr(array, "tocoo"):
        return sparse_matrix(path, array, options, origin)
    _check(path, array, options)
    if not options.grid:
        array = array.reshape([array.shape[axis] for axis in long_axes(array.shape)])
    if gaps := gap_numbers(options.na_values):
        array = np.where(is_gap_number(array, gaps), np.nan, array)
    if array.ndim == 1 or (options.series and len(array) == 1):
        return Dataset(array.reshape(-1, 1), vector_shape=array.shape)
    return Dataset(array)


def _npz_headers(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name[:-4]: npy_header(archive.open(name)) for name in names}


def _npz_shapes(headers: dict[str, Any]) -> dict[str, Shape]:
    return {name: shape for name, (shape, _, dtype) in headers.items() if dtype.kind in "biufc"}


def _read_npz(path: Path, options: ReadOptions) -> Dataset:
    headers = _npz_headers(path)
    sizes = {name: math.prod(shape) * dtype.itemsize for name, (shape, _, dtype) in headers.items()}
    if {"format", "shape", "data"} <= headers.keys():
        from scipy.sparse import load_npz

        require_memory(3 * sum(sizes.values()), f"Reading {path}", TOO_LARGE)
        return sparse_matrix(path, checks.check_sparse(path, load_npz(path)), options)
    name, notes = _choose(path, _npz_shapes(headers), options)
    require_memory(sizes[name], f"Reading {path}", TOO_LARGE)
    with np.load(path) as arrays:
        return _named(_in_memory(path, arrays[name], options), name, notes)


def _mat_arrays(path: Path) -> list[tuple[str, Shape, str]]:
    from scipy.io import whosmat

    return [entry for entry in whosmat(path) if entry[2].startswith(_MATLAB_NUMBERS)]


def _read_mat(path: Path, options: ReadOptions) -> Dataset:
    if not (listed := _mat_arrays(path)):
        raise ValueError(f"{path} holds no matrix outside structs, cells and tables. Save one.")
    name, notes = _choose(path, {name: shape for name, shape, _ in listed}, options)
    dense = [shape for each, shape, kind in listed if each == name and kind != "sparse"]
    cure = "Save it with -v7.3, which is read block by block."
    require_memory(16 * sum(map(math.prod, dense)), f"Reading {path}", cure)
    failure = f"{path} is damaged: its array {name!r} cannot be read. Copy or save it again."
    array = read_apart(Path(mat_worker.__file__), path, [name], failure)
    array = checks.check_sparse(path, array) if hasattr(array, "tocoo") else array
    return _named(_in_memory(path, array, options), name, notes)


def _members(root: Any, kind: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if kind == "zarr":
        found = dict(sorted(root.members(max_depth=None), key=lambda member: member[0]))
    elif kind == "nc3":
        found = root
    else:
        root.visititems(found.__setitem__)

    def holds_numbers(name: str, item: Any) -> bool:
        if kind == "mat73":
            declared = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode()
            return declared.startswith(_MATLAB_NUMBERS) and not (
                name.startswith("#") or "MATLAB_empty" in item.attrs
            )
        return bool(getattr(item, "shape", None)) and np.dtype(item.dtype).kind in "biufc"

    return {name: item for name, item in found.items() if holds_numbers(name, item)}


def _shape(item: Any, kind: str) -> Shape:
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
    return item.shape[::-1] if kind == "mat73" else item.shape


def _matlab_sparse(path: Path, group: Any) -> Any:
    from scipy.sparse import csc_array

    require_memory(48 * int(group["jc"][-1]), f"Reading {path}", "Use a machine with more memory.")
    parts = [group[name][:] if name in group else np.empty(0, int) for name in ("data", "ir", "jc")]
    return checks.check_sparse(path, csc_array(tuple(parts), _shape(group, "mat73")))


def _open_chosen(path: Path, kind: str, options: ReadOptions) -> tuple[Any, str | None, list[str]]:
    if hasattr(root := open_store(path, kind), "shape"):
        return root, None, []
    members = _members(root, kind)
    shapes = {name: _shape(member, kind) for name, member in members.items()}
    describing = set() if kind == "mat73" else conventions.describing(root, members)
    name, notes = _choose(path, shapes, options, describing)
    return members[name], name, notes


def chosen_shape(path: Path, kind: str, options: ReadOptions) -> Shape:
    """Of the array that would be read."""
    if kind == "npz":
        shapes = _npz_shapes(_npz_headers(path))
    elif kind == "mat":
        shapes = {name: shape for name, shape, _ in _mat_arrays(path)}
    else:
        return getattr(_open_chosen(path, kind, options)[0], "shape", ())
    return shapes[_choose(path, shapes, options)[0]]


def _read_stored(path: Path, kind: str, options: ReadOptions) -> Dataset:
    array, name, notes = _open_chosen(path, kind, options)
    if "MATLAB_sparse" in getattr(array, "attrs", {}):
        return _named(sparse_matrix(path, _matlab_sparse(path, array), options), name, notes)
    _check(path, array, options)
    coding = conventions.coding_of(array, kind, options)
    face = StoredGrid if options.grid else StoredArray
    stored = face(path, kind, name, coding, gap_numbers(options.na_values))
    notes += coding.notes
    if len(long_axes(array.shape)) == 1:
        require_memory(8 * stored.shape[0], f"Reading {path}", "Save it with two dimensions.")
        return _named(_in_memory(path, stored[:][:, 0], options), name, notes)
    if options.series:
        require_memory(16 * math.prod(stored.shape), f"Folding {path}", "Leave out --period.")
        return _named(_in_memory(path, stored[:], options), name, notes)
    return Dataset(stored, member=name, notes=notes)


def _named(dataset: Dataset, name: str | None, notes: list[str]) -> Dataset:
    dataset.member, dataset.notes = name, notes + dataset.notes
    return dataset


def read_array(path: Path, kind: str, options: ReadOptions) -> Dataset:
    if kind == "npz":
        return _read_npz(path, options)
    if kind == "mat":
        return _read_mat(path, options)
    if kind == "mtx":
        return _in_memory(path, load_matrix_market(path, options), options, origin=1)
    return _read_stored(path, kind, options)
