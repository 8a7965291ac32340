"""Quick ways to the rows and columns that a page lists, out of a whole fit and its sample."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.details import Details, Result
from schatten.fitted.parts import Parts
from schatten.fitted.summaries import Sample
from schatten.report.evidence.panel import REACH
from schatten.report.evidence.scatter import BAND

_HELD_CELLS, _BAND_CELLS = 2**18, 2**16
_MOST_CELLS = 2**16  # in a window
_READ_WHOLE = 2**24  # cells, among which a window may take any rows


class _Held(Details):
    """A page looks at a fit several times, and judging the cells is most of its cost."""

    @cached_property
    def whole(self) -> Parts:
        return self.parts(0, self.data.shape[0])

    def each(self, function: Callable[[slice, Parts], Result]) -> Iterator[Result]:
        yield function(slice(0, self.data.shape[0]), self.whole)


def held_if_small(details: Details) -> Details:
    m, n = details.data.shape
    if m * n > _HELD_CELLS:
        return details
    return _Held(**{field.name: getattr(details, field.name) for field in fields(details)})


def by_column(sample: Sample) -> Sample:
    """Its cells sorted by column, and within each still by row."""
    keys = sample.columns.astype(np.min_scalar_type(len(sample.counts)))  # short ones sort faster
    order = np.argsort(keys, kind="stable")
    cells = "columns", "values", "errors", "scores"
    return sample._replace(**{name: getattr(sample, name)[order] for name in cells})


def cells_of(sample: Sample, j: int) -> slice:
    """In a sample that is sorted by column."""
    return slice(*np.searchsorted(sample.columns, (j, j + 1)))


def reach_of(sample: Sample) -> NDArray:
    """Of the band, by column. Some of the cells are enough to draw it."""
    some = slice(None, None, len(sample.columns) // _BAND_CELLS + 1)
    columns = sample.columns[some]
    counts = np.bincount(columns, minlength=len(sample.counts))
    return sample._replace(columns=columns, scores=sample.scores[some], counts=counts).reach(BAND)


class Windows:
    """The parts of some rows at a time, with a band."""

    def __init__(self, details: Details, reach: NDArray) -> None:
        self.details, self._reach, (m, n) = details, reach, details.data.shape
        self._half = min(max(_MOST_CELLS // n, 2), REACH)
        small = m * n <= _READ_WHOLE and self._half == REACH
        self.reaches_any_rows = small and not details.data.lazy
        self._last: tuple[Parts, NDArray, NDArray] | None = None

    @cached_property
    def whole(self) -> NDArray:
        return self.details.data.source.read(0, self.details.data.shape[0])

    def around(self, row: int) -> NDArray:
        m = self.details.data.shape[0]
        return np.arange(max(row - self._half, 0), min(row + self._half + 1, m))

    def parts(self, rows: Any) -> tuple[Parts, NDArray]:
        """Those of these rows and perhaps of others, and the places of these rows in them."""
        if isinstance(self.details, _Held):
            return self.details.whole, rows
        if (np.diff(rows) == 1).all():
            return self.details.parts(rows[0], rows[-1] + 1), rows - rows[0]
        return self.details.part(self.whole[rows], rows), np.arange(len(rows))

    def band(self, parts: Parts) -> tuple[NDArray, NDArray]:
        if self._last is None or self._last[0] is not parts:
            banded = parts.with_intervals(self._reach, BAND)
            self._last = parts, banded.low, banded.high
        return self._last[1:]
