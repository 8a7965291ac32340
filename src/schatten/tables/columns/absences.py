"""Cells that hold no measurement: codes for "not measured", and what is empty by design."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.sentinels import find_sentinels
from schatten.tables.columns.scales import quantiles
from schatten.tables.layout import Layout, level_codes

_MOST_LEVELS = 12  # of a column that may say which rows were asked
_BY_CHANCE = 14.0  # minus the log of the chance that so many gaps meet in one level
_APART = 0.25  # the gap from zero to the least values, over that from them to the median
_RARE = 0.015  # zeros that are no commoner are judged one by one
_USUAL_CODES = 0.0, -1.0, -9.0, -99.0, 99.0, 999.0, 9999.0


class Code(NamedTuple):
    """A value that lies apart from the rest of its column."""

    column: int
    value: float
    standing: str  # "sure" to be a code; "common", and so in doubt; or "rare"


class Skip(NamedTuple):
    """A column is empty wherever another has one of these values."""

    column: int
    condition: int
    values: NDArray


def _conditions(values: NDArray, layout: Layout) -> Iterator[tuple[int, NDArray, NDArray]]:
    """Columns that sort the rows into a few kinds, with their levels and each row's code."""
    for j in layout.of_kind("binary", "category", "scale", "count", "amount"):
        x = values[:, j]
        if layout.kinds[j] in ("count", "amount"):
            if (x == 0).any():
                yield int(j), np.zeros(1), np.where(x == 0, 0, np.where(x == x, 1, -1))
        elif len(levels := np.unique(x[x == x])) <= _MOST_LEVELS:
            yield int(j), levels, level_codes(x)


def find_skips(values: NDArray, layout: Layout) -> list[Skip]:
    gaps = np.isnan(values)
    if not len(columns := np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0))):
        return []
    gaps = gaps[:, columns].astype(np.float32)
    best: dict[np.intp, tuple[float, Skip]] = {}
    for condition, levels, codes in _conditions(values, layout):
        members = (codes == np.arange(codes.max() + 1)[:, None]).astype(np.float32)
        empty, sizes = members @ gaps, members.sum(axis=1, keepdims=True)
        # One answer in two hundred may have been given unasked.
        always = (empty >= 0.995 * sizes) & (np.arange(len(sizes)) < len(levels))[:, None]
        elsewhere = ((empty * ~always).sum(axis=0) + 1) / ((sizes * ~always).sum(axis=0) + 2)
        evidence = -np.log(elsewhere) * sizes * always
        always &= evidence > 3
        for k in np.flatnonzero((total := (evidence * always).sum(axis=0)) > _BY_CHANCE):
            if total[k] > best.get(k, (0,))[0]:
                best[k] = (
                    total[k],
                    Skip(int(columns[k]), condition, levels[always[: len(levels), k]]),
                )
    return [skip for _, skip in best.values()]


def _lies_apart(ordered: NDArray, value: float) -> bool:
    rest = ordered[ordered != value]
    if len(rest) < 8 or len(rest) == len(ordered):
        return False
    low, median, high = quantiles(rest, 0.01, 0.5, 0.99)
    if value > 0:
        return bool(value >= rest[-1] and value - high > high - low > 0)
    if value < 0:
        return bool(low >= 0)
    # Among hours of 6, 12 and 18, zero is just the next one.
    common = np.unique(quantiles(rest, *np.linspace(0.05, 0.5, 40)))
    step = np.median(np.diff(common)) if len(common) > 1 else np.inf
    return bool(low > _APART * (median - low) > 0 and low > 2 * step)


def _is_told(marked: NDArray, others: list[NDArray]) -> bool:
    """Whether some level of another column goes with these rows, as "no garage" does."""
    for codes in others:
        hits = np.bincount(codes[marked] + 1)[1:]
        if len(hits) and hits.max() >= max(0.75 * marked.sum(), 2):
            size = np.count_nonzero(codes == hits.argmax())
            lift = hits.max() / size
            if lift >= 0.9 or (
                size < 0.2 * len(codes) and hits.max() * np.log(len(codes) / size) > 12
            ):
                return True
    return False


def find_codes(values: NDArray, layout: Layout) -> list[Code]:
    measured, codes = layout.measured, []
    for sentinel in find_sentinels(values[:, measured]):
        standing = "sure" if sentinel.sure else "common"
        codes += [Code(int(measured[k]), sentinel.value, standing) for k in sentinel.columns]
    known, apart = {code[:2] for code in codes}, []
    for j in layout.of_kind("amount", "count"):
        ordered = np.sort(values[~np.isnan(values[:, j]), j])
        held = np.searchsorted(ordered, _USUAL_CODES, "right") > np.searchsorted(
            ordered, _USUAL_CODES
        )
        for value in np.compress(held, _USUAL_CODES):
            if (j, value) not in known and _lies_apart(ordered, value):
                apart.append((int(j), float(value)))
    # Columns in which zero lies apart cannot bear each other out.
    doubted = {j for j, _ in apart}
    others = [
        each for j, _, each in (_conditions(values, layout) if apart else ()) if j not in doubted
    ]
    for j, value in apart:
        marked, count = values[:, j] == value, np.count_nonzero(~np.isnan(values[:, j]))
        if marked.sum() < count / 2 and not (value == 0 and _is_told(marked, others)):
            common = marked.sum() > max(_RARE * count, 1)
            codes.append(Code(j, value, "common" if common else "rare"))
    return codes
