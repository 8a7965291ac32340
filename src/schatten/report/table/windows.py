"""Quick ways to the rows and columns that a page lists, out of a whole fit and its sample."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.details import Details, Result
from schatten.fitted.parts import Parts
from schatten.fitted.summaries import Sample

BAND = 0.95  # of the valid values lie in the band
_HELD_CELLS, _BAND_CELLS = 2**18, 2**16
_REACH, _MOST_CELLS = 24, 2**16  # rows on either side, and fewer if they are long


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


def around(
    details: Details, rows: Sequence[int], reach: NDArray | None = None
) -> Iterator[tuple[int, range, int, Parts]]:
    """For each of `rows`: its place among them, its neighbours, and parts with their first row.

    With a `reach`, the parts have a band. Without, only the row itself is sure to be among them.
    """
    m, n = details.data.shape
    half = 0 if reach is None else min(max(_MOST_CELLS // n, 2), _REACH)
    top = end = 0
    for k in sorted(range(len(rows)), key=rows.__getitem__):
        near = range(max(rows[k] - half, 0), min(rows[k] + half + 1, m))
        if near.stop > end:
            if isinstance(details, _Held):
                top, end, parts = 0, m, details.whole
            else:
                top, end, parts = near.start, near.stop, details.parts(near.start, near.stop)
            parts = parts.with_intervals(reach, BAND)
        yield k, near, top, parts
