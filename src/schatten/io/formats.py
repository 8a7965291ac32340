"""The file formats, and how a file's own is found."""

import errno
import os
from pathlib import Path

TEXT = ("csv", "tsv", "txt")
TABLES = (*TEXT, "xlsx", "parquet")

_SUFFIXES = {
    **{f".{name}": name for name in (*TABLES, "npy", "npz", "mat", "h5", "zarr", "mtx")},
    ".tab": "tsv",
    ".dat": "txt",
    ".xlsm": "xlsx",
    ".pq": "parquet",
    ".hdf5": "h5",
    ".hdf": "h5",
}
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PAR1\x15": "parquet",
    b"\x89HDF": "h5",
    b"MATLAB 7.": "mat73",
    b"MATLAB 5.0 MAT": "mat",
    b"%%MatrixMarket": "mtx",
}


def suffix_of(kind: str) -> str:
    return ".mat" if kind == "mat73" else f".{kind}"


def format_named(path: Path) -> str:
    """The format that the name of an output asks for."""
    if kind := _SUFFIXES.get(path.suffix.lower()):
        return kind
    known = ", ".join(f".{name}" for name in dict.fromkeys(_SUFFIXES.values()))
    raise ValueError(f"The name {path} does not say which format to write. End it in {known}.")


def format_of(path: Path) -> str:
    """The format of an input: by its first bytes where they tell, and otherwise by its name."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if path.is_dir():
        if any((path / mark).exists() for mark in ("zarr.json", ".zarray", ".zgroup")):
            return "zarr"
        raise IsADirectoryError(f"{path} is a folder, and no Zarr store. Name a file in it.")
    if not path.is_file():
        raise ValueError(f"{path} is a pipe or a device. Save the data to a file first.")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise ValueError(f"{path} is empty.")
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if start.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() in (".ods", ".xlsb"):
        raise ValueError(
            f"{path} is an XLS, XLSB or ODS workbook, or has a password. "
            "Save it as XLSX without one, or as CSV."
        )
    name = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    named = _SUFFIXES.get(name.suffix.lower(), "csv")
    if start.startswith(b"PK\x03\x04") and named != "npz":
        return "xlsx"
    return named
