"""Finds the groups and the orderings that say something of a table's columns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from schatten.tables.columns.kinds import calendar_rank, is_named_as_time
from schatten.tables.layout import Layout, Sheet
from schatten.tables.predicting.context import Ordering, Timeline

_MOST_KEYS, _MOST_ENTITIES, _MOST_TIMES = 24, 4, 3  # that are tried
_GROUPS_EACH, _ORDERINGS_EACH = 3, 2  # that a column is predicted from
_LEAST_SHARE = 0.01  # of a column's variance, that is worth a group
_CHANCE = 3.0  # standard errors


@dataclass(frozen=True)
class Structure:
    groups: dict[int, list[int]]  # for each column, best first
    orderings: dict[int, list[Ordering]]


def group_keys(sheet: Sheet, layout: Layout) -> list[int]:
    """The columns whose values come again often enough to be groups."""
    if layout.groups is not None:
        return list(layout.groups)
    keys = []
    for j, kind in enumerate(layout.kinds):
        if kind not in ("text", "binary"):
            codes = sheet.codes(j)
            most = (0.25 if kind in ("amount", "count") else 0.6) * np.count_nonzero(codes >= 0)
            if 3 <= codes.max() + 1 <= most:
                keys.append(j)
    return sorted(keys, key=lambda j: j in layout.measured)[:_MOST_KEYS]


def time_keys(sheet: Sheet, layout: Layout) -> list[tuple[int, ...]]:
    if layout.time is not None:
        return [tuple(layout.time)] * bool(layout.time)
    numbers = [int(j) for j in layout.numbers if layout.kinds[j] != "binary"]
    parts = {calendar_rank(layout.names[j]): j for j in numbers}
    calendar = tuple(parts[rank] for rank in range(4) if rank in parts)
    times = [(int(j),) for j in layout.of_kind("date")] + [calendar] * bool(calendar)
    times += [(j,) for j in numbers if is_named_as_time(layout.names[j]) and j not in calendar]
    for j in numbers:  # whatever its name, a panel's time has about as many rows for each value
        counts = np.bincount(sheet.codes(j) + 1)[1:]
        if len(counts) > 2 and np.median(counts) >= max(0.75 * counts.max(), 3):
            times.append((j,))
    return list(dict.fromkeys(times))[:_MOST_TIMES]


def _explained(codes: NDArray, centred: NDArray, seen: NDArray) -> NDArray:
    """The share of each column's variance that lies between the groups, beyond chance."""
    m = len(codes)
    members = csc_array((np.ones(m), codes + 1, np.arange(m + 1)))
    sums, counts, squares = ((members @ each)[1:] for each in (centred, seen, centred * centred))
    total, levels = counts.sum(axis=0), (counts > 0).sum(axis=0)
    within = (squares - sums * sums / np.maximum(counts, 1)).sum(axis=0)
    freedom = np.maximum(total - levels, 1)
    share = 1 - within / freedom * total / (squares.sum(axis=0) + 1e-300)
    chance = np.sqrt(2 * levels / freedom / np.maximum(total, 1))
    return np.where(total > levels, share - 2 * chance, 0)


def likeness(first: NDArray, second: NDArray) -> NDArray:
    """How much nearer these pairs of rows are than chance, as the log of a ratio, by column."""
    near, far = np.abs(first - second), np.abs(first - np.roll(second, len(second) // 3 + 1, 0))
    counts = [np.count_nonzero(each == each, axis=0) + 1 for each in (near, far)]
    near, far = np.nansum(near, axis=0) / counts[0], np.nansum(far, axis=0) / counts[1]
    gain = np.log((far + 1e-9) / (near + 0.01 * far + 1e-9))
    return np.where(counts[0] > 3, gain - _CHANCE * 0.7 / np.sqrt(counts[0]), 0)


def _by_column(scores: NDArray, columns: NDArray, n: int) -> NDArray:
    """A category scores as the best of its indicators."""
    best = np.zeros((n, len(scores)))
    np.maximum.at(best, columns, scores.reshape(len(scores), len(columns)).T)
    return best


def _centred(matrix: NDArray) -> tuple[NDArray, NDArray]:
    seen = np.ascontiguousarray(matrix == matrix, float)
    matrix = np.ascontiguousarray(np.nan_to_num(matrix).clip(-4, 4))
    return (matrix - matrix.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen, seen


def find_structure(
    sheet: Sheet, layout: Layout, matrix: NDArray, misses: NDArray, columns: NDArray
) -> Structure:
    """`matrix` is the core's, `misses` what it leaves in standard deviations, by these columns."""
    n, keys = len(layout.kinds), group_keys(sheet, layout)
    both = _centred(np.column_stack([matrix, misses]))
    shares = np.array([_explained(sheet.groups(j), *both) for j in keys])
    plain, beyond = np.split(shares.reshape(len(keys), 2 * len(columns)).clip(0, 0.999), 2, axis=1)
    # A group counts for what the row leaves, or for telling a column almost by itself.
    worth = _by_column(beyond + 0.3 * plain**2, columns, n)
    worth[keys, range(len(keys))] = 0
    best = np.argsort(-worth, axis=1)[:, :_GROUPS_EACH]
    groups = {j: [keys[k] for k in best[j] if worth[j, k] > _LEAST_SHARE] for j in range(n)}

    entities = [None, *(keys[k] for k in np.argsort(-worth.sum(axis=0))[:_MOST_ENTITIES])]
    times = [(), *time_keys(sheet, layout)]
    tried = [Ordering(group, time) for time in times for group in entities if group not in time]
    gains, clipped = np.zeros((len(tried), len(columns))), matrix.clip(-4, 4).astype(np.float32)
    for gain, ordering in zip(gains, tried, strict=True):
        first, second = Timeline(sheet, ordering).pairs
        step = len(first) // 800 + 1
        gain[:] = likeness(clipped[first[::step]], clipped[second[::step]])
        gain *= len(first) / len(matrix)
    by_column = _by_column(gains, columns, n)
    orderings: dict[int, list[Ordering]] = {}
    for j in range(n):
        ranked = [tried[k] for k in np.argsort(-by_column[j]) if by_column[j, k] > 0]
        ranked = [ordering for ordering in ranked if not ordering.uses(j)]
        orderings[j] = ranked[:_ORDERINGS_EACH]
        # The order of the file places every row, also one whose group or time is missing.
        if tried[0] in ranked[_ORDERINGS_EACH:]:
            orderings[j].append(tried[0])
    return Structure(groups, orderings)
