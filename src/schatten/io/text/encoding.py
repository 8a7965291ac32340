"""A text file's bytes as UTF-8, however it was saved, and the way back."""

import codecs
import gzip
import io
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from schatten.errors import require_memory
from schatten.io.formats import TOO_LARGE

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UNMARKED = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
_WESTERN = {0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(128, 256)}


class Text(NamedTuple):
    data: Any  # an Arrow buffer of UTF-8
    bom: bool  # whether results in UTF-8 need a byte-order mark to open as the file does
    own: Any  # the same, but with any stray bytes as they were
    codec: str = "utf-8"  # which makes the file of `own`,
    mark: bytes = b""  # after these bytes


def lines_of(data: Any) -> Iterator[str]:
    return io.TextIOWrapper(pa.BufferReader(data), "utf-8", newline="")


def arrow_buffer(data: bytes | bytearray) -> Any:
    """A copy that Arrow owns: its threads abort if they free Python's memory as Python exits."""
    buffer = pa.allocate_buffer(len(data))
    pa.FixedSizeBufferWriter(buffer).write(data)
    return buffer


def _load(path: Path) -> Any:
    with path.open("rb") as plain:
        if plain.read(2) == b"\x1f\x8b":
            plain.seek(0)
            unpacked = bytearray()
            with gzip.open(plain) as packed:
                while piece := packed.read(2**26):
                    unpacked += piece
                    require_memory(2 * len(unpacked), f"Unpacking {path}", TOO_LARGE)
            return arrow_buffer(unpacked)
    # Even at 17 digits a number, the text, the matrix and the parser's copy of it take this much.
    require_memory(1.8 * path.stat().st_size, f"Reading {path}", TOO_LARGE)
    with pa.OSFile(os.fsencode(path)) as file:  # a map would end the process if the file were cut
        return file.read_buffer()


def _is_utf8(data: Any) -> bool:
    offsets = pa.py_buffer(np.array([0, data.size], np.int64))
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, data]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _western(path: Path, data: Any) -> str:
    """Read the bytes that are not UTF-8 as Windows-1252, unless they come in whole words."""
    text = str(data, "utf-8", "surrogateescape")
    first = re.search("[\udc80-\udcff]", text)
    assert first
    line = len((text[: first.start()] + " ").splitlines())
    if re.search("[\udc80-\udcff]{3}|[^\0-\x7f]{3}[\udc80-\udcff]", text):
        raise ValueError(
            f"{path} is not UTF-8 (see line {line}), and does not say what it is. "
            "Name its code page with --encoding, such as cp1251, gbk or shift_jis."
        )
    warnings.warn(
        f"{path} is not UTF-8 (see line {line}), so it was read as Windows-1252. "
        "If its labels look wrong, name its code page with --encoding.",
        stacklevel=2,
    )
    return text.translate(_WESTERN)


def read_text(path: Path, encoding: str | None) -> Text:
    data = _load(path)
    start = data[:4096].to_pybytes()
    encoding = encoding or _marked_encoding(start)
    if not encoding:
        if len(re.findall(rb"[\0-\x08\x0e-\x1a]", start)) > len(start) / 20:
            raise ValueError(f"{path} is neither text nor in a format that schatten reads.")
        if _is_utf8(data):
            marked = start.startswith(codecs.BOM_UTF8)
            return Text(data := data[3 * marked :], marked, data, mark=codecs.BOM_UTF8 * marked)
    require_memory(4 * data.size, f"Decoding {path}", "Save it as UTF-8.")
    try:
        text = str(data, encoding) if encoding else _western(path, data)
    except LookupError as error:
        raise ValueError(f"--encoding {encoding} is unknown. Try cp1252, gbk or utf-16.") from error
    except UnicodeError as error:
        raise ValueError(f"{path} is not {encoding} ({error}). Change --encoding.") from error
    marks = (codecs.BOM_UTF8, "utf-8"), *_MARKS
    mark, codec = next((pair for pair in marks if start.startswith(pair[0])), (b"", None))
    text = text.removeprefix("\ufeff")
    utf8, bom = arrow_buffer(text.encode()), not text.isascii()
    if not encoding:
        return Text(utf8, bom, data[len(mark) :], mark=mark)
    name = codecs.lookup(encoding).name
    if not (codec and name.startswith("utf")):
        mark, codec = b"", _UNMARKED.get(name, name)
    return Text(utf8, bom, utf8, codec, mark)
