"""Headers of several rows, as pandas writes them, in which no one row tells the columns apart.

Price,Close,Close,Open,Open     a level; in a sheet, the repeats are merged and so empty
Ticker,AAA,BBB,AAA,BBB          the last level
Date,,,,                        the names of the labels, if they have any
"""

import re
from collections.abc import Sequence

from numpy.typing import NDArray

Cells = list[str]


def _spread(cells: Cells) -> Cells:
    spread = [""]
    for cell in cells:
        spread.append(cell or spread[-1])
    return spread[1:]


def _joined(levels: Sequence[Cells], left: int) -> Cells:
    """The names of the columns from `left` on. A level that never varies adds nothing to them."""
    spread = [*(_spread(level[left:]) for level in levels[:-1]), levels[-1][left:]]
    telling = [level for level in spread if len(set(level)) > 1] or spread[:1]
    return [" ".join(filter(None, parts)) for parts in zip(*telling, strict=True)]


def _variety(names: Cells) -> int:
    return len(set(names) - {""})


def _levels_down_to(last: int, word: NDArray, left: int) -> list[int]:
    top = last
    while top and word[top - 1, left:].any():
        top -= 1
    return list(range(top, last + 1))


def _is_numeric_level(rows: Sequence[Cells], k: int, left: int) -> bool:
    """Whether a row repeats the same years, or the like, under each name above it."""
    own, above = rows[k][left:], _spread(rows[k - 1][left:])
    if not all(map(str.isdecimal, own)) or not 1 < _variety(above) < len(own):
        return False
    return _variety(own) < len(own) == _variety(_joined(rows[k - 1 : k + 1], left))


def _with_label_names(
    rows: Sequence[Cells], word: NDArray, k: int
) -> tuple[list[int], Cells] | None:
    """The header that ends in row `k`, if that holds the names of the labels and nothing else."""
    left = sum(map(bool, rows[k]))
    if not 0 < left < len(rows[k]) or not word[k, :left].all():
        return None
    if not (word[k - 1, left:].any() or _is_numeric_level(rows, k - 1, left)):
        return None
    used = _levels_down_to(k - 1, word, left)
    levels = [rows[j] for j in used]
    names = _joined(levels, left)
    # It may also be a row of data that is all gaps, or a heading, below names and their units.
    needed = all(_variety(level[left:]) < len(names) for level in levels)
    digits = [bool(re.search(r"\d", row[0])) for row in rows[k : k + 4]]
    dated = not digits[0] and all(digits[1:])
    alike = len({bool(level[left - 1]) for level in levels}) == 1
    titled = any(not all(level[left:]) and _variety(level[left:]) < 2 for level in levels)
    if (
        len(levels) > 1
        and _variety(names) == len(names)
        and (needed or (dated and alike and not titled))
    ):
        return [*used, k], [*rows[k][:left], *names]
    return None


def find_levels(
    rows: Sequence[Cells],
    word: NDArray,
    numeric: NDArray,
    last: int | None,
    data: int,
    titles: Cells | None,
) -> tuple[list[int], Cells] | None:
    """The rows of such a header, and its names; None if `titles`, from a single row, are as good.

    `last` is the last row of words, `data` the first of numbers, and `numeric` marks their columns.
    """
    for k in range(2, min(data + 2, len(rows) - 1)):
        if found := _with_label_names(rows, word, k):
            return found
    left = int(numeric.argmax())
    if data and not rows[data][0] and all(row[0] for row in rows[data + 1 :]):
        last = data if _is_numeric_level(rows, data, max(left, 1)) else last
    if last is None or len(used := _levels_down_to(last, word, left)) < 2:
        return None
    levels = [rows[k] for k in used]
    labels = [" ".join(filter(None, (level[j] for level in levels))) for j in range(left)]
    names = [*labels, *_joined(levels, left)]
    return (used, names) if _variety(names) > _variety(titles or []) else None
