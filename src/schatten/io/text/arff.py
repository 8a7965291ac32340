"""Reads Weka's ARFF. SciPy's reader refuses text attributes, and names in double quotes."""

import re
from pathlib import Path

import pyarrow as pa

from schatten.errors import require_memory
from schatten.io.formats import TOO_LARGE
from schatten.io.grid import Column, Grid
from schatten.io.options import ReadOptions
from schatten.io.text.encoding import lines_of, read_text
from schatten.io.text.fields import Fields
from schatten.io.text.original import Original
from schatten.io.words import counted

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")"""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{|[a-z]+)")
_NUMBERS, _LABELS = ("numeric", "real", "integer"), ("{", "string", "date")


def _plain(field: str) -> str:
    if re.fullmatch(_QUOTED, field := field.strip()):
        return re.sub(r"\\(['\"\\%])", r"\1", field[1:-1])
    return field.partition("%")[0].strip()


def _columns(path: Path, header: list[str]) -> list[Column]:
    columns: list[Column] = []
    for name, kind in (found.groups() for found in map(_ATTRIBUTE.match, header) if found):
        if kind.lower() not in _NUMBERS + _LABELS:
            raise ValueError(f"{path} has an attribute of the type {kind}. Remove it in Weka.")
        columns.append(Column(_plain(name), len(columns), is_label=kind.lower() in _LABELS))
    if not columns:
        raise ValueError(f"{path} has no line @attribute, and so no columns.")
    return columns


def read_arff(path: Path, options: ReadOptions) -> Grid:
    text = read_text(path, options.encoding)
    require_memory(20 * text.data.size, f"Reading {path}", TOO_LARGE)
    lines = [line.strip() for line in lines_of(text.data)]
    used = [k for k, line in enumerate(lines) if line and line[0] != "%"]
    first = next((n for n, k in enumerate(used, 1) if lines[k].lower().startswith("@data")), 0)
    if not (first and (body := used[first:])):
        raise ValueError(f"{path} has no rows below a line @data.")
    columns = _columns(path, [lines[k] for k in used[: first - 1]])
    if any(lines[k][0] == "{" for k in body):
        raise ValueError(f"{path} is sparse ARFF. Save it with Weka's filter SparseToNonSparse.")
    delimiter = next((mark for mark in ",\t " if mark in lines[body[0]]), ",")
    fields = Fields(delimiter, loose=True, quoted=_QUOTED)
    rows = [fields.split(lines[k])[0] for k in body]
    for k, row in zip(body, rows, strict=True):
        extra = [field for field in row[len(columns) :] if _plain(field)[:1] not in "{"]  # a weight
        if len(row) < len(columns) or (extra and "%" not in lines[k]):
            raise ValueError(
                f"Line {k + 1} has {counted(len(row), 'field')}, but there are {len(columns)} "
                "attributes. Mend it."
            )
    for column, cells in zip(columns, zip(*rows, strict=False), strict=False):
        column.cells = pa.array(map(_plain, cells), pa.large_string())
    grid = Grid(columns, lambda row: f"line {body[row] + 1}", decimal=".", free_form=False)
    grid.original = Original(text, fields, body)
    return grid
