"""`decompose_series`: check the input, fit each series, and put the rows back in their order."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.errors import Message, NotNumericError, Places
from schatten.inputs import Data, check_data, is_sparse
from schatten.labels import is_instance
from schatten.limits.checks import check_bounds
from schatten.matching import aligned_vector
from schatten.sentinels import warn_of_sentinels
from schatten.series.alone.clocks import with_local_clock
from schatten.series.alone.habits import LEAST_ROWS
from schatten.series.events import event_records, event_table, places_of
from schatten.series.examining import Examination
from schatten.series.folding import Cycle
from schatten.series.result import SeriesDecomposition
from schatten.series.robust import runs
from schatten.series.timeline import Timeline, clocks_of, timeline_of

Period = Literal["auto"] | float | Sequence[float] | None


def decompose_series(
    y: Any,
    period: Period = "auto",
    *,
    times: Any = None,
    bounds: tuple[Any, Any] | None = None,
    max_gap: float | str | timedelta | None = None,
) -> SeriesDecomposition:
    """Find the cycles, the outliers and the events of time series, and fill their gaps.

    Each series is its level, plus a pattern for each cycle, plus noise that may be smooth. Series
    that move together judge each other: what they all see is real, and is kept, while one that
    sticks, dies, jumps or drifts is mended from the rest. `docs/series.md` has the method.

    Parameters
    ----------
    y : Series, frame or array
        Time runs down the rows, and each column is a series. NaN marks a gap. Times are taken from
        the index; they may be absent, repeated, uneven or out of order. y is never changed.
    period : "auto", number, sequence of numbers, or None
        The length of each cycle, in steps between rows, such as `(24, 168)` for hourly data. None
        fits no cycle.
    times : sequence, optional
        The time of each row, in place of an index. Leave a column of times out of y.
    bounds : (low, high), optional
        What the values cannot pass, as for `decompose`. A value outside them is an outlier.
    max_gap : number of steps, or a duration such as "6h", optional
        `cleaned` leaves longer gaps open. Readings that are replaced count as part of a gap.

    Returns
    -------
    SeriesDecomposition
    """
    times = None if times is None else _checked_times(times, y)
    return fit_all(y, period, times, bounds, robust=True, max_gap=max_gap)


def _may_be_in_order(text: pd.Index) -> bool:
    """Words that sort as they stand, or dates in some form."""
    dates = pd.to_datetime(text[:: len(text) // 20 + 1], format="mixed", errors="coerce", utc=True)
    return bool(text.is_monotonic_increasing or dates.notna().all())


def _checked_times(times: Any, y: Any) -> pd.Index:
    if np.isscalar(times):
        raise TypeError(
            f"times must hold the time of each row, not {times!r}. For a column of a frame, pass "
            f"times=frame[{times!r}], and leave that column out of y."
        )
    own = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    if is_instance(y, "xarray", "DataArray") and y.ndim:
        own = y.indexes.get(y.dims[0])
    if is_instance(times, "xarray", "DataArray") and times.name in times.indexes:
        own = None  # a coordinate is labelled by its own values
    index = pd.Index(aligned_vector(times, own, "times", "row", "y"))
    is_text = index.inferred_type == "string"
    if (is_text or index.inferred_type in ("mixed", "mixed-integer")) and not (
        isinstance(index, pd.MultiIndex)
        or clocks_of(index)
        or (is_text and _may_be_in_order(index))
    ):
        raise ValueError(
            f"times cannot be put in order: it starts with {index[:3].tolist()}. Convert it with "
            "pandas.to_datetime, or leave it out if the rows are in order."
        )
    if is_text and clocks_of(index) is None:
        warnings.warn(
            "times holds text that is not ISO 8601, so the rows are taken as evenly spaced and in "
            "order. Convert it with pandas.to_datetime.",
            stacklevel=3,
        )
    return index


@contextmanager
def _speaking_of_y() -> Iterator[None]:
    """The checks that are shared with `decompose` call the input X, and know nothing of times."""
    try:
        yield
    except ValueError as error:
        text = re.sub(r"(?<!')\bX\b", "y", str(error), count=1)
        if isinstance(error, NotNumericError) and "real numbers" in text:
            text = f"{text.rstrip('.')}. Pass a column of times as times=, and leave it out of y."
        error.args = (text,)
        raise


def _unpacked(y: Any) -> tuple[Data, Any, Callable[[NDArray], Any]]:
    """A matrix, the labels of its rows, and a function back to the form of y."""
    if isinstance(y, pd.Series) or is_instance(y, "polars", "Series"):
        data, index, like = _unpacked(y.to_frame())
        if index is None:
            return data, None, lambda part: like(part).to_series()
        return data, index, lambda part: like(part).iloc[:, 0].rename(y.name)
    if is_sparse(y) or np.ndim(y) not in (1, 2):
        raise ValueError("y must be one series, or a dense table with a column for each series.")
    if np.ndim(y) == 1:
        data = check_data(np.ma.asarray(y)[:, None], None)
        if is_instance(y, "xarray", "DataArray"):
            return data, y.indexes.get(y.dims[0]), lambda part: y.copy(data=part[:, 0])
        return data, None, lambda part: part[:, 0]
    data = check_data(y, None)
    return (
        (data, data.labels.index, data.labels.attach) if data.labels else (data, None, np.asarray)
    )


def _check_values(values: NDArray, names: Any) -> None:
    def columns(mask: NDArray) -> Places:
        return Places("column", np.flatnonzero(mask).tolist(), int(mask.sum()), names)

    if (infinite := np.isinf(values).any(axis=0)).any():
        text = "The series hold infinity, in {where}. {infinity_cure}."
        raise ValueError(Message(text, where=columns(infinite)))
    counts = np.array([np.count_nonzero(column == column) for column in values.T])
    if (short := counts < LEAST_ROWS).all():
        raise ValueError(
            f"A series needs {LEAST_ROWS} values or more, and the longest has {counts.max()}. "
            "Pass a longer record, or its transpose if time runs along the rows."
        )
    if short.any():
        text = "There are under {least} values in {where}: too few to find outliers there."
        warnings.warn(Message(text, least=LEAST_ROWS, where=columns(short)), stacklevel=4)
    warn_of_sentinels(values, names, stacklevel=5)


def _given_cycles(period: Any, timeline: Timeline) -> list[Cycle]:
    lengths = [] if period is None else list(period) if np.ndim(period) == 1 else [period]
    if not all(isinstance(length, Real) and 2 <= float(length) < math.inf for length in lengths):
        raise ValueError(
            f'period must be "auto", None, or numbers of steps of at least 2, not {period!r}.'
        )
    if 2 * max(lengths, default=0) > (span := int(timeline.steps[-1]) + 1):
        raise ValueError(
            f"A period of {max(lengths):g} needs two cycles, and there are {span:,} steps. "
            'Pass a shorter one, or "auto".'
        )
    # The calendar's own cycle knows of leap years and clock changes.
    named = {cycle.length: cycle for cycle in timeline.calendars[0]}
    return [named.get(each) or Cycle.every(each, timeline.steps) for each in sorted({*lengths})]


def _main_period(cycles: Sequence[Cycle]) -> float:
    return max(cycle.length for cycle in cycles if cycle.length % cycles[0].length == 0)


def _longest_gap(max_gap: Any, step: Any) -> float:
    """In steps."""
    if max_gap is None:
        return math.inf
    steps = max_gap
    if isinstance(max_gap, str | timedelta | np.timedelta64):
        if not isinstance(step, pd.Timedelta):
            raise ValueError(
                f"max_gap is {max_gap!r}, but the rows have no times. Pass a number of steps."
            )
        with suppress(ValueError):
            steps = pd.Timedelta(max_gap) / step if not str(max_gap).isdecimal() else None
    if isinstance(steps, bool) or not (isinstance(steps, Real) and float(steps) >= 0):
        raise ValueError(
            f'max_gap must be a number of steps, a duration such as "6h", or None, not {max_gap!r}.'
        )
    return float(steps)


def _in_long_gaps(unknown: NDArray, steps: NDArray, longest: float) -> NDArray:
    """A gap runs from one reading to the next, so steps that have no row count."""
    starts, stops = runs(unknown)
    bounded = np.concatenate([steps[:1] - 1, steps, steps[-1:] + 1])
    found = unknown.copy()
    found[unknown] = np.repeat(bounded[stops + 1] - bounded[starts] - 1 > longest, stops - starts)
    return found


def fit_all(
    y: Any, period: Period, times: Any, bounds: Any, robust: bool, max_gap: Any = None
) -> SeriesDecomposition:
    """`decompose_series`, which without `robust` trusts every value."""
    with _speaking_of_y():
        data, index, like = _unpacked(y)
        limits = check_bounds((None, None) if bounds is None else bounds, data)
    observed = np.array(data.source.read(0, data.shape[0]), data.dtype, order="F")
    names = data.labels.columns if data.labels else None
    _check_values(observed, names)
    index = index if times is None else pd.Index(times)
    index = pd.RangeIndex(len(observed)) if index is None else index
    if len(index) != len(observed):
        raise ValueError(f"times has {len(index):,} entries, but y has {len(observed):,} rows.")
    timeline = timeline_of(index, given=times is not None)
    longest = _longest_gap(max_gap, timeline.step)
    order = slice(None) if (np.diff(timeline.order) > 0).all() else timeline.order
    values = np.ascontiguousarray(observed.T[:, order], float)
    timeline = with_local_clock(timeline, values)
    search = isinstance(period, str) and period == "auto"
    cycles = None if search else _given_cycles(period, timeline)
    examination = Examination(values, timeline, cycles, robust)

    parts = [np.empty_like(observed) for _ in range(5)]
    outliers, records, places = np.empty_like(observed, bool), [], places_of(timeline.steps)
    for k, found in examination.findings([parts[4].T, parts[1].T]):
        own, (least, most) = values[k], limits[:, k]
        unknown = found.outliers | np.isnan(own)
        # A value that fits, but for being just out of bounds, need only move to the bound.
        cleaned = np.where(unknown, found.expected, own)
        if longest < math.inf:
            invented = unknown if found.mended is None else unknown & ~found.mended
            cleaned[_in_long_gaps(invented, timeline.steps, longest)] = np.nan
        numbers = found.expected, cleaned, found.low, found.high
        if bounds is not None:
            numbers = np.clip(numbers, least, most)
            beyond = ((own < least) | (own > most)) & ~found.outliers
            found.departure = np.where(beyond, own - numbers[1], found.departure)
            found.outliers = found.outliers | beyond
        records += event_records(found, k, places)
        columns = *numbers, found.scores.copy(), found.outliers
        for part, column in zip((*parts, outliers), columns, strict=True):
            part[order, k] = column

    expected, cleaned, low, high, scores = map(like, parts)
    learnt = [habits.cycles for habits in examination.habits if habits.cycles]
    mains = Counter(map(_main_period, learnt))
    return SeriesDecomposition(
        observed=like(observed),
        expected=expected,
        cleaned=cleaned,
        scores=scores,
        outliers=like(outliers),
        band=(low, high),
        events=event_table(records, index[timeline.order], names),
        times=index,
        step=timeline.step,
        periods=tuple(sorted({cycle.length for cycles in learnt for cycle in cycles})),
        period=mains.most_common(1)[0][0] if mains else None,
        _times_given=times is not None,
    )
