"""Reads each column's kind off a sample of its values."""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute import kernels
from schatten.engine.compute.jit import inline, kernel_for
from schatten.engine.tiles import read_only
from schatten.model.columns import NEVER, ROUNDING, Columns
from schatten.model.priors import MAD_Z, middle

_MASS = 0.1  # a value that this share of a column holds is a point mass
_HEAVY = 0.25  # and one of this share can decide the median deviation
_MOSTLY = 0.8  # and beside one of this share, all other values would pass for errors
_FEWEST_TIES = 4  # fewer equal values happen by chance in any short column
_SCALE_POINTS = 10  # the most distinct values of a rating scale
_COMMON = 0.05  # on such a scale, errors that agree on one value stay below this share
_BULK, _BULK_Z = 0.85, 1.44  # a quantile of the deviations, and a Gaussian's value there
_LONG_ROW = 32  # cells, for a row to have a spread of its own
_GLANCE = 64  # rows and columns, which tell a typical row's spread well enough
_NARROW_ROWS = 0.4  # of the columns' spread: the rows' levels then hold most of the variance
_LOPSIDED, _SKEW_ERRORS, _ROWS_FOR_SKEW = 1.5, 2.5, 1024  # a ratio, and standard errors beyond it
_GROSS = 4.0  # standard deviations, past which a value does not count towards the spread


def _moments_plainly(values: NDArray, mode: float, ties: int) -> tuple[float, ...]:
    """The median, its deviation, and the mean and deviation without gross errors."""

    def deviations(pivot: float) -> NDArray:
        """Two robust standard deviations. Values that tie with the pivot say nothing of them."""
        distances = np.sort(np.abs(values[values != pivot] - pivot))
        places = [int(share * (len(distances) - 1)) for share in (0.5, _BULK)]
        return distances[places] / [MAD_Z, _BULK_Z]

    count = len(values)
    median = values[(count - 1) // 2] + (values[count // 2] - values[(count - 1) // 2]) / 2
    others = np.count_nonzero(values != median)
    if others == 0 or (others == 1 and count > _FEWEST_TIES and median != 0):
        return median, 0.0, median, 0.0
    narrow, bulk = deviations(median)
    # Where nearly half are zero, the median deviation is only the median's distance from zero.
    if ties >= max(_HEAVY * count, _FEWEST_TIES) and 0 < abs(mode - median) <= narrow:
        narrow, bulk = deviations(mode)
    z = (values - median) / (unit := min(bulk, _GROSS * narrow))
    z = z[np.abs(z) <= _GROSS]
    mean = z.sum() / len(z)
    return median, narrow, median + unit * mean, unit * math.sqrt(max(z @ z / len(z) - mean**2, 0))


def _read_plainly(ordered: NDArray, facts: NDArray) -> None:
    """`ordered` has a column's sorted values in each row, with NaN last."""
    for values, out in zip(ordered.astype(float), facts, strict=True):
        if not (count := len(values := values[values == values])):
            continue
        points, ties = np.unique(values, return_counts=True)
        mode, most = points[ties.argmax()], ties.max()
        steps = np.diff(points[ties > 1])
        # A few chance ties show no grid, nor do zeros beside them.
        grid = 2 * len(points) <= count and 2 * np.count_nonzero(ties == 1) <= count - most
        step = steps.min() if grid and len(steps) else 0.0
        out[:5], out[8] = (*_moments_plainly(values, mode, most), step), len(points)
        if most >= max(_MASS * count, _FEWEST_TIES):
            out[5:8] = most / count, mode, mode
            if len(points) <= _SCALE_POINTS:  # the common points, and the rarer ones next to them
                runs = np.append(0, np.cumsum(np.diff(points) > 1.5 * step))
                common = runs[ties >= max(_COMMON * count, _FEWEST_TIES)]
                out[6:8] = points[runs == common[0]][0], points[runs == common[-1]][-1]
        if len(points) == 2 and ties.min() > 1 and most >= _FEWEST_TIES:
            out[6:8] = points


@inline
def _deviation(values, low, high, median, share):  # type: ignore[no-untyped-def]
    """A quantile of the distances from the median of `values[: low + 1]` and `values[high:]`."""
    count = int(share * (low + len(values) - high)) + 1
    fewest, most = max(count - (len(values) - high), 0), min(count, low + 1)
    while fewest < most:  # how many of the nearest `count` lie below
        below = (fewest + most) // 2
        if median - values[low - below] < values[high + count - below - 1] - median:
            fewest = below + 1
        else:
            most = below
    under = median - values[low - fewest + 1] if fewest else 0.0
    return max(under, values[high + count - fewest - 1] - median if fewest < count else 0.0)


@inline
def _deviations(values, pivot):  # type: ignore[no-untyped-def]
    less = high = 0
    for k in range(len(values)):
        less += 1 if values[k] < pivot else 0
        high += 1 if values[k] <= pivot else 0
    low = less - 1
    others = low + 1 + len(values) - high
    if others == 0:
        return 0.0, 0.0, 0
    narrow = _deviation(values, low, high, pivot, 0.5) / MAD_Z
    return narrow, _deviation(values, low, high, pivot, _BULK) / _BULK_Z, others


@inline
def _moments(values, mode, ties):  # type: ignore[no-untyped-def]
    count = len(values)
    low, high = float(values[(count - 1) // 2]), float(values[count // 2])
    median = low + (high - low) / 2
    narrow, bulk, others = _deviations(values, median)
    if others == 0 or (others == 1 and count > _FEWEST_TIES and median != 0):
        return median, 0.0, median, 0.0
    if ties >= max(_HEAVY * count, _FEWEST_TIES) and 0 < abs(mode - median) <= narrow:
        narrow, bulk, _ = _deviations(values, mode)
    unit = min(bulk, _GROSS * narrow)
    kept = total = squares = 0.0
    for k in range(count):
        z = (values[k] - median) / unit
        near = abs(z) <= _GROSS
        z = z if near else 0.0
        kept, total, squares = kept + near, total + z, squares + z * z
    mean = total / kept
    return median, narrow, median + unit * mean, unit * math.sqrt(max(squares / kept - mean**2, 0))


@kernel_for(_read_plainly)
def _read(ordered: NDArray, facts: NDArray) -> None:
    for j in range(len(ordered)):
        count = ordered.shape[1]
        while count and ordered[j, count - 1] != ordered[j, count - 1]:
            count -= 1
        if not count:
            continue
        values, out = ordered[j, :count], facts[j]
        distinct = single = most = first = 0
        fewest, mode, repeated, step, low, high = count, 0.0, -np.inf, np.inf, count, -1
        for k in range(count):
            if k + 1 < count and values[k + 1] == values[k]:
                continue
            ties, first, distinct = k + 1 - first, k + 1, distinct + 1
            fewest, single = min(fewest, ties), single + (ties == 1)
            if ties > most:
                most, mode = ties, float(values[k])
            if ties > 1:
                step, repeated = min(step, values[k] - repeated), float(values[k])
            if ties >= max(_COMMON * count, _FEWEST_TIES):
                low, high = min(low, k), k
        out[0], out[1], out[2], out[3] = _moments(values, mode, most)
        if step == np.inf or 2 * distinct > count or 2 * single > count - most:
            step = 0.0
        out[4], out[5], out[6], out[7] = step, 0.0, np.inf, -np.inf
        if most >= max(_MASS * count, _FEWEST_TIES):
            out[5], out[6], out[7] = most / count, mode, mode
            if distinct <= _SCALE_POINTS:  # the common points, and the rarer ones next to them
                while low and values[low] - values[low - 1] <= 1.5 * step:
                    low -= 1
                while high + 1 < count and values[high + 1] - values[high] <= 1.5 * step:
                    high += 1
                out[6], out[7] = values[low], values[high]
        if distinct == 2 and fewest > 1 and most >= _FEWEST_TIES:
            out[6], out[7] = values[0], values[count - 1]
        out[8] = distinct


def describe(
    sample: NDArray, least: NDArray, greatest: NDArray
) -> tuple[Columns, NDArray, NDArray, NDArray]:
    """The columns, with cut-offs still to be set; their medians and deviations; and which vary.

    `least` and `greatest` are of the whole columns, of which the sample may have missed a part.
    """
    ordered = np.empty(sample.shape[::-1], sample.dtype)
    kernels.transpose(read_only(sample), ordered)
    ordered.sort(axis=1)
    facts = np.zeros((len(ordered), 9))
    facts[:, 6], facts[:, 7] = np.inf, -np.inf
    _read(ordered, facts)
    median, narrow, centre, spread, step, tied, low, high, distinct = facts.T.copy()

    observed = least <= greatest
    unsampled = observed & (distinct == 0)
    centre[unsampled] = median[unsampled] = least[unsampled]
    # Among zeros anything else may be rare and real. Among other constants it is an error.
    varying = (spread > 0) | ((least < greatest) & ((median == 0) | (distinct == 0)))
    # A column that shows no spread of its own still needs a unit.
    size = np.where(observed, np.maximum(np.abs(least), np.abs(greatest)), 0)
    unit = np.where(centre != 0, np.abs(centre), size)
    spread = np.where(spread > 0, spread, np.where(unit > 0, unit, size.max() or 1.0))
    narrow = np.where(narrow > 0, narrow, spread)

    yes_or_no = (least == 0) & (greatest == 1) & (distinct <= 2)
    yes_or_no[yes_or_no] = ~((ordered[yes_or_no] > 0) & (ordered[yes_or_no] < 1)).any(axis=1)
    low, high = np.where(yes_or_no, 0.0, low), np.where(yes_or_no, 1.0, high)
    closed = (low <= least) & (greatest <= high) & (least < greatest)
    floor = np.where(closed, least, np.where(observed & (least >= 0), 0.0, -np.inf))
    ceiling = np.where(closed, greatest, np.inf)
    # Rare amounts are too few to show a tail. They are judged against the size of such amounts.
    sparse = (tied > _MOSTLY) & (low == high) & ((low == 0) | (low == least)) & varying
    step = np.where(sparse, np.maximum(step, narrow / ROUNDING), step)
    cutoffs = np.where(closed & (distinct <= 2), NEVER, 0.0)
    fields = step, tied, low, high, floor, ceiling, cutoffs, cutoffs, np.zeros(len(step))
    return Columns(centre, spread, *fields), median, narrow, varying


def _quartiles(lines: NDArray) -> tuple[NDArray, NDArray]:
    """The three of each row, and its count."""
    lines = np.sort(lines, axis=1)
    counts = np.count_nonzero(lines == lines, axis=1)
    return lines[np.arange(len(lines)), np.outer([1, 2, 3], counts) // 4], counts


def skewed(sample: NDArray) -> NDArray:
    """The columns that are lopsided even between their quartiles, where errors hardly reach."""
    glance = sample[:: -(-len(sample) // _ROWS_FOR_SKEW)].astype(float)
    quartiles, counts = _quartiles(glance.T)
    shorter, longer = np.sort(np.diff(quartiles, axis=0), axis=0)
    by_chance = np.exp(_SKEW_ERRORS * np.sqrt(8 / np.maximum(counts, 1)))
    return longer > _LOPSIDED * by_chance * shorter


def _typical_range(lines: NDArray) -> float:
    """The median, over the rows, of their interquartile range."""
    (low, _, high), counts = _quartiles(lines)
    return middle((high - low)[counts > _FEWEST_TIES])


def relative_row_spread(sample: NDArray) -> float:
    """A typical row's spread over a typical column's, if it is clearly less, and otherwise 1.

    Then the rows are the variables, as the pixels are with a frame in each column. A column's
    spread is that of their levels, and says nothing of how large an error is.
    """
    m, n = sample.shape
    if min(m, n) <= _LONG_ROW:
        return 1.0
    glance = sample[:: -(-m // _GLANCE), :: -(-n // _GLANCE)].astype(float)
    rows, columns = _typical_range(glance), _typical_range(glance.T)
    return rows / columns if 0 < rows < _NARROW_ROWS * columns else 1.0
