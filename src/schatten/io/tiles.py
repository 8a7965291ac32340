"""A fit's parts in the shape of the file that it came from, a few megabytes at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING

from numpy.typing import NDArray

from schatten.fitted.parts import Parts
from schatten.result import Decomposition, details_of

if TYPE_CHECKING:
    from schatten.series import SeriesDecomposition

_ENTRIES = 2**19


@dataclass
class Tile:
    rows: slice
    columns: slice
    parts: Parts | SimpleNamespace

    def get(self, part: str) -> NDArray:
        """A part, such as "low_rank". Reshaping and cutting it unfolds time series."""
        width = self.columns.stop - self.columns.start
        return getattr(self.parts, part).reshape(-1, width)[: self.rows.stop - self.rows.start]


class Tiles:
    """Cuts across the long side of a wide array, if `any_order`, and otherwise into whole rows."""

    def __init__(self, fit: Decomposition, shape: tuple[int, int], any_order: bool) -> None:
        self._details, self._shape = details_of(fit), shape
        (m, n), self.dtype = fit.shape, fit.U.dtype
        self._period = n // shape[1]
        plain = self._period == 1 and not self._details.data.sparse_type
        self._across = any_order and plain and n > 4 * m and not self._details.data.source.known
        self._step = min(max(_ENTRIES // (m if self._across else n), 1), n if self._across else m)
        height = min(self._step * self._period, shape[0])
        self.chunks = (m, self._step) if self._across else (height, shape[1])

    def _tile(self, span: slice, values: NDArray) -> Tile:
        m, n = self._details.data.shape
        rows, columns = (slice(0, m), span) if self._across else (span, slice(0, n))
        parts = self._details.part(values.T if self._across else values, rows, columns)
        parts.having("cleaned")
        if self._period > 1:
            stop = min(rows.stop * self._period, self._shape[0])
            rows, columns = slice(rows.start * self._period, stop), slice(0, self._shape[1])
        return Tile(rows, columns, parts)

    def __iter__(self) -> Iterator[Tile]:
        length = self._details.data.shape[self._across]
        return self._details.starmap(self._tile, self._values(), length // self._step)

    def _values(self) -> Iterator[tuple[slice, NDArray]]:
        source, step = self._details.data.source, self._step
        source = source.transpose() if self._across else source  # type: ignore[union-attr]
        length = source.shape[0]
        slab = -(-source.slab_height(step) // step) * step
        for first in range(0, length, slab):
            values = source.read(first, min(first + slab, length))
            for top in range(0, len(values), step):
                some = values[top : top + step]
                yield slice(first + top, first + top + len(some)), some


class WholeTiles:
    """The same of time series, whose parts are in memory already."""

    def __init__(self, fit: "SeriesDecomposition", ends: dict[str, NDArray]) -> None:
        parts = {"data": fit.observed, "low_rank": fit.expected, "cleaned": fit.cleaned}
        parts |= {"outliers": fit.outliers, "score": fit.scores}
        self._parts = {name: part.to_numpy() for name, part in parts.items()} | ends
        (self._height, n), self.dtype = fit.observed.shape, self._parts["data"].dtype
        self.chunks = min(max(_ENTRIES // n, 1), self._height), n

    def __iter__(self) -> Iterator[Tile]:
        step, n = self.chunks
        for top in range(0, self._height, step):
            rows = slice(top, min(top + step, self._height))
            parts = SimpleNamespace(**{name: part[rows] for name, part in self._parts.items()})
            yield Tile(rows, slice(0, n), parts)
