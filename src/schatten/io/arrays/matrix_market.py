"""Reads Matrix Market files, once their text is known to be sound.

SciPy's parser reads `2,5` as 2 and `1D2` as 1, and some other text ends the process.
"""

import re
from io import BytesIO
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from schatten.errors import require_memory
from schatten.io.options import ReadOptions
from schatten.io.text.encoding import read_text

_WHOLE = r"[-+]?[0-9]+"
_REAL = r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|(?i:nan|inf|infinity))"
_FIELDS = {"pattern": [], "complex": [_REAL] * 2}
_FIELDS |= {name: [_WHOLE + r"(\.0*)?"] for name in ("integer", "unsigned-integer")}
_HEADER = re.compile(rb"(\s*%.*\n)*+\s*.*\n")


def _check_entries(text: bytes, layout: str, kind: str) -> None:
    fields = [_WHOLE] * 2 * (layout == "coordinate") + _FIELDS.get(kind, [_REAL])
    line = r"[ \t]*(" + r"[ \t]+".join(fields) + r")?[ \t\r]*\n"
    start = header.end() if (header := _HEADER.match(text)) else 0
    body = pa.array([text[start:]], pa.large_binary())
    if not pc.match_substring_regex(body, f"^({line})*$")[0].as_py():  # far quicker than `re`
        sound = re.compile(f"(?:{line})*+".encode()).match(text, start)
        end = sound.end() if sound else start
        number = text.count(b"\n", 0, end) + 1
        shown = text[end : end + 40].partition(b"\n")[0].decode(errors="replace")
        raise ValueError(f"Line {number}, {shown!r}, is no {kind} entry. Correct it.")


def load_matrix_market(path: Path, options: ReadOptions) -> Any:
    """A dense or sparse matrix, as the file has it."""
    from scipy.io import mminfo, mmread

    data = read_text(path, options.encoding).data
    require_memory(3 * data.size, f"Reading {path}", "Save it as a sparse NPZ.")
    text = b"".join([data, b"\n"])
    try:
        m, n, count, layout, kind, symmetry = mminfo(BytesIO(text))
        if not (m and n) or (symmetry != "general" and m != n):
            raise ValueError(f"No {symmetry} matrix is {m} x {n}.")
        require_memory(40 * count, f"Reading {path}", "Use a machine with more memory.")
        _check_entries(text, layout, kind)
        matrix = mmread(BytesIO(text), spmatrix=False)
    except ValueError as error:
        raise ValueError(f"{path} is not valid Matrix Market: {error}") from error
    if kind == "pattern" and options.unstored == "gap":
        raise ValueError(
            f"{path} has positions but no values. Pass --unstored zero to fit 0 and 1."
        )
    return matrix
