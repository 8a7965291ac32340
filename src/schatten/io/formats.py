"""The file formats, and how a file's own is found."""

import errno
import os
import re
import zipfile
from contextlib import suppress
from pathlib import Path

from schatten.io.foreign import refuse_foreign

TEXT = ("csv", "tsv", "txt")
JSON = ("json", "jsonl")
TABLES = (*TEXT, *JSON, "xlsx", "parquet", "arff")
TOO_LARGE = "Convert it to NPY, Zarr or HDF5, which are read block by block."
# The formats that are only read, each with the one that its results are written in.
_WRITTEN_AS = {"xls": "xlsx", "xlsb": "xlsx", "ods": "xlsx", "nc3": "h5", "dta": "csv"}

_SUFFIXES = {
    **{
        f".{name}": name
        for name in (*TABLES, "npy", "npz", "mat", "h5", "zarr", "mtx")
        if name != "arff"
    },
    ".tab": "tsv",
    ".dat": "txt",
    ".ndjson": "jsonl",
    ".xlsm": "xlsx",
    ".pq": "parquet",
    ".hdf5": "h5",
    ".hdf": "h5",
}
_NETCDF = {".nc": "nc", ".nc4": "nc"}  # for outputs: an input is known by its first bytes
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PAR1\x15": "parquet",
    b"\x89HDF": "h5",
    b"MATLAB 7.": "mat73",
    b"MATLAB 5.0 MAT": "mat",
    b"<stata_dta>": "dta",
    b"%%MatrixMarket": "mtx",
    b"\xd0\xcf\x11\xe0": "xls",
    **dict.fromkeys([b"CDF\1", b"CDF\2", b"CDF\5"], "nc3"),
}
_OLD_STATA = re.compile(rb"[\x66-\x73][\0-\2]\x01")
_ARFF = re.compile(rb"(?i)(\xef\xbb\xbf)?(\s*%.*)*+\s*@relation\s")
_RECORDS = re.compile(rb'(\xef\xbb\xbf)?\s*(?P<list>\[\s*)?\{\s*"[^"\n]*"\s*:')


def suffix_of(kind: str) -> str:
    return ".mat" if kind == "mat73" else f".{kind}"


def format_named(path: Path) -> str:
    """The format that the name of an output asks for."""
    if kind := (_SUFFIXES | _NETCDF).get(path.suffix.lower()):
        return kind
    known = ", ".join(f".{name}" for name in dict.fromkeys([*_SUFFIXES.values(), "nc"]))
    raise ValueError(f"The name {path} does not say which format to write. End it in {known}.")


def is_zarr(folder: Path) -> bool:
    return any((folder / mark).exists() for mark in ("zarr.json", ".zarray", ".zgroup"))


def _zipped(path: Path, named: str) -> str:
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # its reader will report damage
        names = archive.namelist()
        if "content.xml" in names or "xl/workbook.bin" in names:
            return "ods" if "content.xml" in names else "xlsb"
        if names and all(name.endswith(".npy") for name in names):
            return "npz"
    return "ods" if path.suffix.lower() == ".ods" else "npz" if named == "npz" else "xlsx"


def format_of(path: Path) -> str:
    """The format that an input's results are in: its own, if that is one that we write."""
    kind = stored_format(path)
    return _WRITTEN_AS.get(kind, kind)


def format_for(output: Path, source: Path) -> str:
    """The format of one output file. An ending that it shares with its source means the same."""
    kind = stored_format(source)
    alike = output.suffix.lower() == source.suffix.lower() != ".gz"
    alike |= kind == "arff" and output.suffix.lower() == ".arff"
    alike &= output.suffix.lower() not in _NETCDF
    return kind if alike and kind not in _WRITTEN_AS else format_named(output)


def stored_format(path: Path) -> str:
    """The format of an input: by its first bytes where they tell, and otherwise by its name."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if path.is_dir():
        if is_zarr(path):
            return "zarr"
        raise IsADirectoryError(f"{path} is a folder, and no Zarr store. Name a file in it.")
    if not path.is_file():
        raise ValueError(f"{path} is no ordinary file. Save the data to one first.")
    with path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise ValueError(f"{path} is empty.")
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if _OLD_STATA.match(start):
        return "dta"
    refuse_foreign(path, start)
    name = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    if name.suffix.lower() == ".arff" or _ARFF.match(start):
        return "arff"
    named = _SUFFIXES.get(name.suffix.lower(), "csv")
    if start.startswith(b"PK\x03\x04"):
        return _zipped(path, named)
    if named not in JSON and (records := _RECORDS.match(start)):
        return "json" if records["list"] else "jsonl"
    return named
