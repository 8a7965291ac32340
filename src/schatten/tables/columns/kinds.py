"""What each column is taken for, going by its type, its values and its name."""

import re
from collections.abc import Hashable
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from schatten.tables.columns.scales import FEW_VALUES

Kind = Literal["amount", "count", "scale", "binary", "category", "date", "identifier", "text"]
KINDS: tuple[str, ...] = get_args(Kind)
Storage = Literal["numbers", "words", "dates", "other"]

_IDENTIFIES = {"id", "uuid", "zip", "zipcode", "postcode", "sku", "key", "fips", "isbn", "phone"}
_IDENTIFIES |= {"rownames", "idx", "unnamed", "subject", "patient", "participant", "respondent"}
_CODES = {"code", "cd"}
_CALENDAR = {"year": 0, "yr": 0, "quarter": 1, "month": 1, "week": 1, "day": 2, "hour": 3}
_TIMES = {*_CALENDAR, "time", "date", "timestamp", "period", "wave", "visit", "t", "age"}
_MOST_CODES = 200


class Field(NamedTuple):
    """A column of a frame as floats, with NaN for its gaps."""

    name: Hashable
    storage: Storage
    values: NDArray  # numbers as they are, dates in seconds, and words as places in `levels`
    levels: list


def _words(name: Hashable) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[^\W_\d]+", spaced.lower()) or [""]


def is_named_as_time(name: Hashable) -> bool:
    return not _TIMES.isdisjoint(_words(name))


def calendar_rank(name: Hashable) -> int | None:
    """0 for a column that is called year, 1 for month, and so on."""
    return _CALENDAR.get(str(name).lower())


def _counts_rows(values: NDArray, position: int) -> bool:
    """A running number. Elsewhere than at the front, a short one may be a dose or a year."""
    seen = ~np.isnan(values)
    lead = np.flatnonzero(seen) - values[seen]
    enough = len(lead) >= (10 if position == 0 else 100)
    return enough and bool(np.mean(lead[1:] == lead[:-1]) > 0.9)


def _kind_of_numbers(field: Field, position: int) -> Kind:
    seen = field.values[~np.isnan(field.values)]
    seen = seen[:: len(seen) // 50_000 + 1]
    distinct, words = len(np.unique(seen)), _words(field.name)
    whole = np.mean(seen == np.floor(seen)) > 0.97
    if distinct <= 2:
        return "binary"
    if whole and words[-1] in _CODES:
        return "category" if distinct <= min(_MOST_CODES, len(seen) / 2) else "identifier"
    if whole and (words[-1] in _IDENTIFIES or words[0] == "id"):
        return "identifier"
    if whole and not is_named_as_time(field.name) and _counts_rows(field.values, position):
        return "identifier"
    if distinct <= min(FEW_VALUES, len(seen) / 3):
        return "scale"
    return "count" if whole and np.mean(seen >= 0) > 0.97 else "amount"


def kind_of(field: Field, position: int) -> Kind:
    count = np.count_nonzero(~np.isnan(field.values))
    if field.storage == "other" or not count:
        return "text"
    if field.storage == "dates":
        return "date"
    if field.storage == "numbers":
        return _kind_of_numbers(field, position)
    if len(field.levels) > max(count / 2, 2):
        return "identifier"
    return "binary" if len(field.levels) <= 2 else "category"
