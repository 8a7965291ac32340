"""Headers of several rows, as pandas writes them, in which no one row tells the columns apart.

Price,Close,Close,Open,Open     a level; in a sheet, the repeats are merged and so empty
Ticker,AAA,BBB,AAA,BBB          the last level
Date,,,,                        the names of the labels, if they have any
"""

import re
from collections.abc import Sequence

from numpy.typing import NDArray

Cells = list[str]
Found = tuple[list[int], Cells] | None  # the rows of a header, and a name for each column


def _spread(cells: Cells) -> Cells:
    spread = [""]
    for cell in cells:
        spread.append(cell or spread[-1])
    return spread[1:]


def _joined(levels: Sequence[Cells]) -> Cells:
    """A name for each column. A level that never varies adds nothing to them."""
    spread = [*map(_spread, levels[:-1]), levels[-1]]
    telling = [level for level in spread if len(set(level)) > 1] or spread[:1]
    return [" ".join(filter(None, parts)) for parts in zip(*telling, strict=True)]


def _variety(names: Cells) -> int:
    return len(set(names) - {""})


def _cut(rows: Sequence[Cells], used: Sequence[int], across: list[int]) -> list[Cells]:
    return [[rows[k][j] for j in across] for k in used]


def _levels_down_to(last: int, word: NDArray, across: list[int]) -> list[int]:
    top = last
    while top and word[top - 1, across].any():
        top -= 1
    return list(range(top, last + 1))


def _is_numeric_level(rows: Sequence[Cells], k: int, across: list[int]) -> bool:
    """Whether a row repeats the same years, or the like, under each name above it."""
    above, own = _cut(rows, (k - 1, k), across)
    if not all(map(str.isdecimal, own)) or not 1 < _variety(above) < len(own):
        return False
    return _variety(own) < len(own) == _variety(_joined([above, own]))


def _titles(labels: Cells, across: list[int], names: Cells) -> Cells:
    named = dict(zip(across, names, strict=True))
    return [named.get(j, label) for j, label in enumerate(labels)]


def _with_label_names(rows: Sequence[Cells], word: NDArray, numeric: NDArray, k: int) -> Found:
    """The header that ends in row `k`, if that holds the names of the labels and nothing else."""
    labels = [j for j, cell in enumerate(rows[k]) if cell]
    across = [j for j, cell in enumerate(rows[k]) if not cell and (numeric[j] or rows[k - 1][j])]
    if not (labels and numeric[across].any() and word[k, labels].all()):
        return None
    if any(numeric[j] for j in labels if j > across[0]):  # it holds units, or the like
        return None
    if not (word[k - 1, across].any() or _is_numeric_level(rows, k - 1, across)):
        return None
    used = _levels_down_to(k - 1, word, across)
    names = _joined(levels := _cut(rows, used, across))
    if len(used) < 2 or _variety(names) < len(names):
        return None
    # It may also be a row of data that is all gaps, or a heading, below names and their units.
    needed = all(_variety(level) < len(names) for level in levels)
    digits = [bool(re.search(r"\d", row[labels[0]])) for row in rows[k : k + 4]]
    dated = not digits[0] and all(digits[1:])
    alike = len({bool(rows[j][labels[-1]]) for j in used}) == 1
    titled = any(not all(level) and _variety(level) < 2 for level in levels)
    if needed or (dated and alike and not titled):
        return [*used, k], _titles(rows[k], across, names)
    return None


def find_levels(
    rows: Sequence[Cells],
    word: NDArray,
    numeric: NDArray,
    last: int | None,
    data: int,
    titles: Cells | None,
) -> Found:
    """The rows of such a header, and its names; None if `titles`, from a single row, are as good.

    `last` is the last row of words, `data` the first of numbers, and `numeric` marks their columns.
    """
    for k in range(2, min(data + 2, len(rows) - 1)):
        if found := _with_label_names(rows, word, numeric, k):
            return found
    lowest = rows[data if last is None else last]
    across = [j for j in range(int(numeric.argmax()), len(lowest)) if numeric[j] or lowest[j]]
    unlabelled = data and not rows[data][0] and all(row[0] for row in rows[data + 1 :])
    if unlabelled and _is_numeric_level(rows, data, [j for j in across if j]):
        last = data
    if last is None or len(used := _levels_down_to(last, word, across)) < 2:
        return None
    labels = [
        " ".join(filter(None, parts)) for parts in zip(*rows[used[0] : last + 1], strict=True)
    ]
    names = _titles(labels, across, _joined(_cut(rows, used, across)))
    return (used, names) if _variety(names) > _variety(titles or []) else None
