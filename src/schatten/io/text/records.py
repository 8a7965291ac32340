"""Reads JSON records and JSON Lines: an object for each row."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from schatten.errors import require_memory
from schatten.io.formats import TOO_LARGE
from schatten.io.grid import Grid, column_of
from schatten.io.options import ReadOptions
from schatten.io.text.encoding import read_text
from schatten.io.words import listing

_SPACE = re.compile(r"\s*")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"A record has the field {name!r} twice. Keep one.")
    return fields


def _documents(path: Path, text: str) -> Iterator[Any]:
    decoder, end = json.JSONDecoder(object_pairs_hook=_object), 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        try:
            document, end = decoder.raw_decode(text, space.end())
        except json.JSONDecodeError as error:
            raise ValueError(f"{path} is not valid JSON. {error}. Mend it.") from error
        yield document


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _find_records(path: Path, documents: list[Any]) -> tuple[list[dict[str, Any]], list[str]]:
    """The records, and a note if they were a part of the file."""
    only = documents[0] if len(documents) == 1 else documents
    if _is_table(only):
        return only, []
    if isinstance(only, dict):
        tables = [name for name, value in only.items() if _is_table(value)]
        if len(tables) > 1:
            raise ValueError(f"{path} has several lists: {listing(tables)}. Save one by itself.")
        if tables:
            return only[tables[0]], [f"Read the records in {tables[0]!r}."]
        # One record, unless its fields are whole columns or rows.
        if not any(isinstance(value, list) for value in only.values()) and not all(
            isinstance(value, dict) for value in only.values()
        ):
            return [only], []
    raise ValueError(
        f'{path} holds no records, such as [{{"a": 1, "b": 2}}, ...]. '
        'Save it so, as pandas does with to_json(orient="records"), or as CSV.'
    )


def _fields(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        else:
            yield prefix + name, json.dumps(value) if isinstance(value, list) else value


def read_records(path: Path, options: ReadOptions) -> Grid:
    data = read_text(path, options.encoding).data
    require_memory(12 * data.size, f"Reading {path}", TOO_LARGE)
    records, notes = _find_records(path, list(_documents(path, str(data, "utf-8"))))
    records = [_object(list(_fields(record))) for record in records]
    names = list(dict.fromkeys(name for record in records for name in record))
    if not names:
        raise ValueError(f"{path} holds only empty records.")
    require_memory(24 * len(names) * len(records), f"Reading {path}", TOO_LARGE)
    columns = [column_of(name, k, [r.get(name) for r in records]) for k, name in enumerate(names)]
    return Grid(columns, lambda row: f"record {row + 1}", notes=notes, free_form=False)
