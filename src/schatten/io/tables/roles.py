"""Which columns of a table are measurements, and which are labels."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from schatten.io.dataset import Column, listing

_IDS = {"id", "uuid", "zip", "zipcode", "postcode", "code", "sku", "key", "date", "timestamp"}
_WHOLE_IDS = {"#", "idx", "nr", "datum", "datetime", "unnamed 0", "index level 0"}
_CALENDAR = {"year", "quarter", "month", "week", "weekday", "day", "hour", "minute"}
_ORDERS = {"index", "no", "row", "time", "t", "step", "sample", "frame", "epoch", "number"}
_PADDED = re.compile(r"0\d+|\d{16,}")  # no measurement is written so


@lru_cache(maxsize=2**16)
def _words(title: str | None) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title or "")
    return re.findall(r"#|[^\W_]+", spaced.lower())


def is_named_as_id(column: Column) -> bool:
    words = _words(column.title)
    return bool(words) and (words[-1] in _IDS or words[0] == "id" or " ".join(words) in _WHOLE_IDS)


def is_written_as_id(cells: Iterable[str]) -> bool:
    cells = [cell for cell in cells if cell]
    return all(map(str.isdigit, cells)) and any(map(_PADDED.fullmatch, cells))


def _is_timelike(column: Column) -> bool:
    words = _words(column.title)
    return bool(words) and words[0] in _CALENDAR | _ORDERS and not re.search(r"\d", words[-1])


def may_be_label(column: Column, first_cells: Sequence[str]) -> bool:
    """Whether a column of numbers must be kept as it was written, in case it is a label."""
    named = is_named_as_id(column) or _is_timelike(column)
    counter = column.position == 0 and all(map(str.isdigit, first_cells))
    return counter or named or is_written_as_id(first_cells)


def counts_rows(column: Column, values: NDArray, neighbour: NDArray | None) -> bool:
    """Whether a column of numbers says when or which, rather than how much."""
    words = _words(column.title)
    unnamed = column.position == 0 and column.title == ""
    timelike = _is_timelike(column)
    if not (timelike or column.position == 0) or not np.isfinite(values).all():
        return False
    steps, whole = np.diff(values), bool((values % 1 == 0).all())
    if unnamed or (whole and len(words) == 1 and words[0] in _CALENDAR):
        return True
    if timelike:
        return len(values) > 4 and bool(((steps >= 0).all() or (steps < 0).all()) and steps.any())
    if neighbour is not None and np.allclose(np.diff(neighbour, 2), 0):
        return False  # a table of ramps, whose first happens to count
    return whole and len(values) > 4 and bool((steps == 1).all())


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def match_names(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Where each wanted name is: exactly, or else by ignoring case where that leaves no doubt."""
    exact = {name: k for k, name in enumerate(names)}
    loose: dict[str, int | None] = {}
    for k, name in enumerate(names):
        loose[_folded(name)] = None if _folded(name) in loose else k
    taken = {exact[name] for name in wanted if name in exact}
    loose = {name: k for name, k in loose.items() if k not in taken}
    return [exact[name] if name in exact else loose.pop(_folded(name), None) for name in wanted]


def pick(columns: Sequence[Column], given: Sequence[str], option: str) -> list[Column]:
    """The columns that an option lists: by name, by position from 1, or as a range such as 3-9."""
    titles = [column.title or "" for column in columns]
    found: list[int] = []
    for text in given:
        for word in [text] if text in titles else [word.strip() for word in text.split(",")]:
            (named,) = match_names([word], titles)
            span = re.fullmatch(r"(\d+)(?:-(\d+))?", word)
            if word and named is not None:
                found.append(named)
            elif span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= len(columns):
                found += range(int(span[1]) - 1, int(span[2] or span[1]))
            else:
                there = f": {listing(titles)}" if any(titles) else ", with no header"
                raise ValueError(
                    f"{option} names {word!r}, but the table has {len(columns)} columns{there}."
                )
    return [columns[k] for k in dict.fromkeys(found)]
