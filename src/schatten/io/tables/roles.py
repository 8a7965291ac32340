"""Which columns of a table are measurements, and which are labels."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from schatten.io.grid import Column
from schatten.io.words import listing

ValuesOf = Callable[[Column], NDArray]

_IDS = {"id", "uuid", "zip", "zipcode", "postcode", "code", "sku", "key", "date", "timestamp"}
_WHOLE_IDS = {"#", "idx", "nr", "datum", "datetime", "unnamed 0", "index level 0"}
_YEARS = {"year", "yr", "yyyy"}
_DATE_PARTS = {  # with the most that each can be
    **{"quarter": 4, "qtr": 4, "month": 12, "week": 53, "weekday": 7, "dow": 7, "dayofweek": 7},
    **{"day": 366, "doy": 366, "dayofyear": 366, "yday": 366, "hour": 24, "minute": 60},
    **{"jday": 366, "julday": 366, "julianday": 366, "jdate": 366, "wday": 7, "mday": 31},
}
# Alone, these may as well be millimetres, a heart rate or a minimum.
_SHORT_DATE_PARTS = {"yy": 9999, "yr": 99, "mm": 59, "mo": 12, "mon": 12, "mnth": 12, "wk": 53}
_SHORT_DATE_PARTS |= {"dd": 31, "dy": 31, "da": 31, "hh": 24, "hr": 24, "mn": 59, "min": 59}
_SHORT_DATE_PARTS |= {"ss": 60, "sec": 60, "second": 60, "jd": 366, "hhmm": 2400}
_DATE_WORDS = {*_YEARS, *_DATE_PARTS, *_SHORT_DATE_PARTS}
_TIME_WORDS = {*_YEARS, *_DATE_PARTS, "date", "time", "timestamp", "period"}
_CALENDAR = {"year", "quarter", "month", "week", "weekday", "day", "hour", "minute"}
_QUALIFIERS = {"number", "num", "no", "nr", "index", "of", "the", "#", "calendar", "fiscal", "iso"}
_QUALIFIERS |= {"start", "begin", "end", "birth", "utc", "local", "julian", "year", "date"}
_COUNTERS = {"record", "rec", "recno", "seq", "sequence", "counter", "scan", "obs", "rownames"}
_ORDERS = {"index", "no", "row", "time", "t", "step", "sample", "frame", "epoch", "number"}
_PADDED = re.compile(r"0\d+|-?\d{16,}")  # no measurement is written so
# Whole numbers under these names say which one, and not how many.
_NUMBERED = {"station", "stn", "site", "subject", "patient", "participant", "respondent", "serial"}
_NUMBERED |= {
    "plot",
    "case",
    "account",
    "phone",
    "fips",
    "wban",
    "wmo",
    "usaf",
    "isbn",
    "ean",
    "seqn",
}
_NUMBERS = {"number", "num", "no", "nr", "#"}
_WORD_IN_ID = re.compile(
    r".*(acid|paid|said|laid|caid|oid|lipid|humid|solid|liquid|fluid|grid|valid|covid|rapid|brid"
    r"|arid|avid|orid|amid|xid|aphid|orchid|sulfid|morbid|turbid|squid)|aid|.*bid|kid|mid|lid"
)
_FLAGS = {"flag", "flags", "flg", "qc", "qa", "qf", "qflag", "qcflag", "mflag", "sflag"}
_FLAGS_OF = {"q", "qual", "quality", "status", "f", "cd"}  # beside the name of another column
_MOST_FLAGS = 12  # distinct values
_REMARKS = {
    *_FLAGS,
    "quality",
    "status",
    "note",
    "notes",
    "comment",
    "comments",
    "remark",
    "remarks",
}


@lru_cache(maxsize=2**16)
def _words(title: str | None) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title or "")
    return re.findall(r"#|[^\W_]+", spaced.lower())


def is_named_as_id(column: Column) -> bool:
    words = _words(column.title)
    return bool(words) and (words[-1] in _IDS or words[0] == "id" or " ".join(words) in _WHOLE_IDS)


def is_written_as_id(cells: Iterable[str]) -> bool:
    cells = [cell for cell in cells if cell]
    whole = all(cell.removeprefix("-").isdigit() for cell in cells)
    return whole and any(map(_PADDED.fullmatch, cells))


def is_named(column: Column, names: set[str]) -> bool:
    return " ".join(word for word in _words(column.title) if word != "#") in names


def is_named_as_remark(column: Column) -> bool:
    return not _REMARKS.isdisjoint(_words(column.title))


def _may_identify(column: Column) -> bool:
    words = _words(column.title)
    if len(nouns := [word for word in words if word not in _NUMBERS]) != 1:
        return False
    joined = nouns[0].endswith("id") and not _WORD_IN_ID.fullmatch(nouns[0])  # as in STAID
    # "No. patient" may be a count, and "case" the yes or no of a study.
    return joined or (words[0] in _NUMBERED and words != ["case"])


def is_identifier(column: Column, values: NDArray) -> bool:
    return _may_identify(column) and _whole_within(values, 0, np.inf)


def titles_of(columns: Iterable[Column]) -> set[str]:
    return {" ".join(_words(column.title)) for column in columns}


def _may_flag(column: Column) -> bool:
    words = _words(column.title)
    return bool(words) and not (_FLAGS | _FLAGS_OF).isdisjoint((words[0], words[-1]))


def is_flag(column: Column, values: NDArray, titles: set[str]) -> bool:
    """Whether it says how good another column's values are, as `QC` and `Q_TG` beside `TG` do."""
    if not (_may_flag(column) and _whole_within(values, -np.inf, np.inf)):
        return False
    first, *_, last = (words := _words(column.title)) * 2
    if {first, last} & _FLAGS:
        return True
    others = [" ".join(words[1:])] * (first in _FLAGS_OF) + [" ".join(words[:-1])] * (
        last in _FLAGS_OF
    )
    return any(name in titles for name in others if name) and len(np.unique(values)) <= _MOST_FLAGS


def _is_timelike(column: Column) -> bool:
    words = _words(column.title)
    return bool(words) and words[0] in _CALENDAR | _ORDERS and not re.search(r"\d", words[-1])


def _is_named_as_counter(column: Column) -> bool:
    words = set(_words(column.title))
    return bool(words & _COUNTERS) and words <= _COUNTERS | _QUALIFIERS


def _mentions_date(column: Column) -> bool:
    return not _DATE_WORDS.isdisjoint(_words(column.title))


def is_named_as_time(column: Column) -> bool:
    return not _TIME_WORDS.isdisjoint(_words(column.title))


def is_named_as_order(column: Column) -> bool:
    """Whether its numbers may be times."""
    return is_named_as_time(column) or _words(column.title) in (["t"], ["datetime"], ["epoch"])


def may_be_label(column: Column, first_cells: Sequence[str]) -> bool:
    """Whether a column of numbers must be kept as it was written, in case it is a label."""
    if is_named_as_id(column) or _is_timelike(column) or is_written_as_id(first_cells):
        return True
    if not all(cell.isdecimal() and len(cell) < 16 for cell in first_cells):
        return False
    count = len(first_cells)
    counts = count > 1 and int(first_cells[-1]) - int(first_cells[0]) == count - 1
    named = _mentions_date, _is_named_as_counter, _may_identify, _may_flag
    return column.position == 0 or counts or any(is_so(column) for is_so in named)


def _whole_within(values: NDArray, least: float, most: float) -> bool:
    values = values[~np.isnan(values)]
    return bool(len(values) and ((values >= least) & (values <= most) & (values % 1 == 0)).all())


def are_years(values: NDArray) -> bool:
    return _whole_within(values, 1800, 2200)


def is_date_part(column: Column, values: NDArray) -> bool:
    """Whether both the name and the numbers are those of years, months, hours or the like."""
    words = _words(column.title)
    if len(words) == 1 and words[0] in _CALENDAR:
        return _whole_within(values, -np.inf, np.inf)
    if _YEARS & {*words} and "per" not in words and are_years(values):
        return True
    parts = [word for word in words if word not in _QUALIFIERS]
    known = bool(parts) and all(part in _DATE_PARTS for part in parts)
    return known and _whole_within(values, 0, _DATE_PARTS[parts[0]])


def _is_short_date_part(column: Column, values: ValuesOf) -> bool:
    most = _SHORT_DATE_PARTS.get(" ".join(_words(column.title)).removeprefix("# "), 0)
    return bool(most) and _whole_within(values(column), 0, most)


def _unnamed_date(columns: Sequence[Column], values: ValuesOf) -> Sequence[Column]:
    """The leading columns that, read as year, month, day and hour, put the rows in order."""
    ranges = (1800, 2200), (1, 12), (1, 31), (0, 24)
    time, count = np.zeros(1), 0
    for column, (least, most) in zip(columns, ranges, strict=False):
        part = values(column)
        finer = time * 100 + part
        repeats = not count or not np.diff(time).all()  # or the rows are told apart already
        in_order = column.position == count and len(part) > 4 and (np.diff(finer) >= 0).all()
        if not (repeats and in_order and _whole_within(part, least, most)):
            break
        time, count = finer, count + 1
    return columns[:count] if np.ptp(time) else []


def counts_rows(column: Column, values: ValuesOf, neighbour: Column | None = None) -> bool:
    """Whether a column of numbers says which row this is, rather than how much."""
    own = values(column)
    if column.position == 0 and column.title == "":
        return bool(np.isfinite(own).all())
    if len(own) < 5:
        return False
    if _is_timelike(column):
        steps = np.diff(own)
        return bool(((steps >= 0).all() or (steps < 0).all()) and steps.any())
    if _is_named_as_counter(column):  # a logger may skip some, or start again
        return _whole_within(own, 0, np.inf) and bool((np.diff(own) == 1).mean() > 0.7)
    placed = column.position == 0 or (column.title and len(own) >= 10)
    if not placed or own[-1] - own[0] != len(own) - 1 or own[0] % 1 or (np.diff(own) != 1).any():
        return False
    # In a table of ramps, one may happen to count.
    return neighbour is None or not np.allclose(np.diff(values(neighbour), 2), 0)


def numeric_labels(columns: Sequence[Column], values: ValuesOf) -> set[int]:
    """The positions of the counters, identifiers, flags and parts of dates among some numbers."""
    dates = {c.position for c in columns if _mentions_date(c) and is_date_part(c, values(c))}
    short = {column.position for column in columns if _is_short_date_part(column, values)}
    if len(parts := short | dates) > 2:
        dates |= {k for k in short if {k - 1, k + 1} & parts}
    if columns and columns[0].title is None:
        dates |= {column.position for column in _unnamed_date(columns[:-1], values)}
    pairs = zip_longest(columns, [*columns[1:], *columns[-2:-1]])
    labels = dates | {c.position for c, other in pairs if counts_rows(c, values, other)}
    titles, named = titles_of(columns), [c for c in columns if _may_identify(c) or _may_flag(c)]
    marks = {
        c.position for c in named if is_identifier(c, values(c)) or is_flag(c, values(c), titles)
    }
    return labels | marks if len(labels | marks) < len(columns) else labels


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
