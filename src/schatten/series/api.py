"""`decompose_series`: check the input, fit each series, and put the rows back in their order."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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
from schatten.series.bridging import bridge_together
from schatten.series.events import event_table
from schatten.series.folding import Cycle
from schatten.series.result import SeriesDecomposition
from schatten.series.single import LEAST_ROWS, SeriesFit, fit_series
from schatten.series.timeline import Timeline, clocks_of, timeline_of

Period = Literal["auto"] | float | Sequence[float] | None


def decompose_series(
    y: Any, period: Period = "auto", *, times: Any = None, bounds: tuple[Any, Any] | None = None
) -> SeriesDecomposition:
    """Find the cycles, the outliers and the events of time series, and fill their gaps.

    Each series is its level, plus a pattern for each cycle, plus noise that may be smooth. A
    cycle's pattern comes from the other cycles only; `docs/series.md` has the method.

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

    Returns
    -------
    SeriesDecomposition
    """
    times = None if times is None else _checked_times(times, y)
    return fit_all(y, period, times, bounds, robust=True)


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
    if index.inferred_type == "string" and clocks_of(index) is None:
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
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    if (short := counts < LEAST_ROWS).all():
        raise ValueError(
            f"A series needs {LEAST_ROWS} values or more, and the longest has {counts.max()}. "
            "Time must run down the rows."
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


def _fit_each(values: NDArray, timeline: Timeline, period: Any, robust: bool) -> list[SeriesFit]:
    search = isinstance(period, str) and period == "auto"
    cycles, fits = [] if search else _given_cycles(period, timeline), []
    for y in values.T:
        fits.append(fit := fit_series(y, timeline, cycles, search, robust))
        # A period that one series shows is worth trying on the next.
        known = {cycle.length for cycle in (*cycles, *timeline.calendars[0])}
        cycles = [*cycles, *(cycle for cycle in fit.cycles if cycle.length not in known)]
    return fits


def _main_period(cycles: Sequence[Cycle]) -> float:
    return max(cycle.length for cycle in cycles if cycle.length % cycles[0].length == 0)


def _within_kind(estimate: NDArray, valid: NDArray) -> NDArray:
    """A series that keeps to one sign is expected to."""
    valid = valid[~np.isnan(valid)]
    return np.clip(estimate, 0 if (valid >= 0).all() else None, 0 if (valid <= 0).all() else np.inf)


def _expectations(fits: list[SeriesFit], values: NDArray, steps: NDArray) -> NDArray:
    """The expected values, and the two sides of the band."""
    kept = [np.where(fit.outliers, np.nan, fit.residual / fit.relative_noise) for fit in fits]
    bridged = bridge_together(np.column_stack(kept), steps)
    found = np.empty((3, *values.shape))
    for k, fit in enumerate(fits):
        replaced = np.isnan(kept[k])
        expected = fit.restore(
            fit.baseline + np.where(replaced, bridged[:, k] * fit.relative_noise, 0)
        )
        found[..., k] = _within_kind(np.array([expected, fit.low, fit.high]), values[~replaced, k])
    return found


def fit_all(y: Any, period: Period, times: Any, bounds: Any, robust: bool) -> SeriesDecomposition:
    """`decompose_series`, which without `robust` trusts every value."""
    with _speaking_of_y():
        data, index, like = _unpacked(y)
        least, most = check_bounds((None, None) if bounds is None else bounds, data)
    observed = np.array(data.source.read(0, data.shape[0]), data.dtype)
    names = data.labels.columns if data.labels else None
    _check_values(observed, names)
    index = index if times is None else pd.Index(times)
    index = pd.RangeIndex(len(observed)) if index is None else index
    if len(index) != len(observed):
        raise ValueError(f"times has {len(index):,} entries, but y has {len(observed):,} rows.")
    timeline = timeline_of(index)
    values = observed[timeline.order].astype(float)
    fits = _fit_each(values, timeline, period, robust)

    expected, low, high = np.clip(_expectations(fits, values, timeline.steps), least, most)
    scores = np.column_stack([fit.scores for fit in fits])
    outliers = np.column_stack([fit.outliers for fit in fits])
    # A value that fits, but for being just out of bounds, need only move to the bound.
    cleaned = np.clip(np.where(outliers | np.isnan(values), expected, values), least, most)
    outliers |= (values < least) | (values > most)
    shifts = [fit.shifts if robust else {} for fit in fits]
    events = event_table(scores, outliers, shifts, timeline.steps, index[timeline.order], names)

    back = np.argsort(timeline.order)
    numbers = (like(p[back].astype(observed.dtype)) for p in (expected, cleaned, scores, low, high))
    expected, cleaned, scores, low, high = numbers
    mains = Counter(_main_period(fit.cycles) for fit in fits if fit.cycles)
    return SeriesDecomposition(
        observed=like(observed),
        expected=expected,
        cleaned=cleaned,
        scores=scores,
        outliers=like(outliers[back]),
        band=(low, high),
        events=events,
        times=index,
        step=timeline.step,
        periods=tuple(sorted({cycle.length for fit in fits for cycle in fit.cycles})),
        period=mains.most_common(1)[0][0] if mains else None,
    )
