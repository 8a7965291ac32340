"""What a fit keeps, and how its parts are formed from that, some rows at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from schatten.engine import ahead
from schatten.fitted.parts import Parts
from schatten.model.criteria import Criteria
from schatten.model.rows.typical import Typical
from schatten.solvers.common import Spectrum

if TYPE_CHECKING:
    from schatten.inputs import Data

Result = TypeVar("Result")

_PART_ENTRIES = 2**19
_OF_WHOLE_ROWS = "score", "misfits", "predicted", "deviation", "forecast"


@dataclass(frozen=True)
class Details:
    """What the package's reports and writers read from a fit, beyond its public attributes."""

    data: Data
    U: Any
    V: Any
    rule: Criteria
    spectrum: Spectrum
    robust: bool
    solver: str
    penalty: str
    spread: NDArray | None = None  # `spread.T @ spread` is the covariance that the model explains
    typical: Callable[[], Typical] | None = None  # of a model's training rows, if these are new
    n_jobs: int | None = None

    @property
    def cutoff(self) -> float:
        """The typical one, in standard deviations; infinite if nothing is an outlier."""
        return self.rule.cutoff

    @property
    def has_intervals(self) -> bool:
        return self.rule.reach is not None

    def noise(self, rows: Any, columns: Any) -> NDArray:
        """Of these columns, in a typical one of these rows."""
        typical = np.median(np.asarray(self.rule.row_scale[rows], float))
        return typical * np.asarray(self.rule.column_scale[columns], float)

    def with_bounds(self, bounds: NDArray) -> Details:
        return replace(self, rule=self.rule._replace(bounds=bounds))

    def with_intervals(self, reach: NDArray | None, level: float) -> Details:
        return replace(self, rule=self.rule._replace(reach=reach, level=float(level)))

    def gathered(self, data: Data) -> Details:
        """A fit on Dask, in memory, and reading this data from now on."""
        U, V = np.asarray(self.U), np.asarray(self.V)
        return replace(self, data=data, U=U, V=V, rule=_in_memory(self.rule))

    def mean(self) -> NDArray:
        """Of the low-rank rows."""
        return np.asarray(self.V, float) @ np.asarray(self.U.mean(axis=0, dtype=float))

    def scatter(self) -> NDArray:
        """S such that `S.T @ S` is the covariance of the low-rank rows."""
        (m, d), U = self.U.shape, np.asarray(self.U)
        centre, triangle = U.mean(axis=0, dtype=float), np.zeros((0, d))
        height = max(_PART_ENTRIES // max(d, 1), 4 * d)
        for top in range(0, m, height):
            rows = np.vstack([triangle, U[top : top + height] - centre])
            triangle = np.asarray(np.linalg.qr(rows, "r"))
        return triangle @ np.asarray(self.V, float).T / math.sqrt(max(m - 1, 1))

    def part(self, values: NDArray, rows: slice, columns: slice = slice(None)) -> Parts:
        """These rows and columns, given their values. Rows that are short, or that have error bars
        or limits, need all of their columns."""
        rule = _in_memory(self.rule.at(rows, columns))
        U, V = np.asarray(self.U[rows]), np.asarray(self.V[columns])
        some = None if len(V) == len(self.V) else np.arange(len(self.V))[columns]
        known = self.data.source.known
        return Parts.of(values, U, V, rule, some, known and known.rows(rows))

    def parts(self, start: int, stop: int) -> Parts:
        """Rows `start` to `stop`, dense, whatever the input was."""
        return self.part(self.data.source.read(start, stop), slice(start, stop))

    def blocks(self, *names: str) -> Iterator[tuple[slice, Parts]]:
        """All the rows, a few megabytes at a time. Threads form the parts that are named."""
        return self.each(lambda rows, parts: (rows, parts.having(*names)))

    def each(self, function: Callable[[slice, Parts], Result]) -> Iterator[Result]:
        """What a function makes of those blocks, on threads."""
        m, n = self.data.shape
        costly = self.rule.whole_rows or self.data.source.known
        height = max(_PART_ENTRIES // n // (4 if costly else 1), 1)

        def call(rows: slice, values: NDArray) -> Result:
            return function(rows, self.part(values, rows))

        return self.starmap(call, self._values(height), m // height)

    def starmap(
        self, function: Callable[..., Result], calls: Iterable[tuple], count: int
    ) -> Iterator[Result]:
        """On the fit's threads. Dask has its own."""
        return ahead.starmap(function, calls, count, 1 if self.data.lazy else self.n_jobs)

    def _values(self, height: int) -> Iterator[tuple[slice, NDArray]]:
        m, slab_height = self.data.shape[0], self.data.source.slab_height(height)
        for top in range(0, m, slab_height):
            slab = self.data.source.read(top, min(top + slab_height, m))
            for start in range(0, len(slab), height):
                values = slab[start : start + height]
                yield slice(top + start, top + start + len(values)), values

    def observations(self) -> tuple[NDArray, NDArray, Parts]:
        """For `missing="unstored"`: the rows, columns and parts of the stored entries, all 1-D."""
        rows, columns, parts = self._stored(self.data.source.array, 0)
        if self.rule.whole_rows:
            whole = [
                [getattr(p, name)[p.data == p.data] for name in _OF_WHOLE_ROWS]
                for _, p in self.blocks(*_OF_WHOLE_ROWS)
            ]
            for name, pieces in zip(_OF_WHOLE_ROWS, zip(*whole, strict=True), strict=True):
                setattr(parts, name, np.concatenate(pieces))
        return rows, columns, parts

    def observation_blocks(self) -> Iterator[tuple[NDArray, NDArray, Parts]]:
        """The same, a few megabytes at a time."""
        stored = self.data.source.array
        if self.rule.whole_rows:  # which judges whole rows
            yield self.observations()
            return
        height = max(_PART_ENTRIES * stored.shape[0] // max(stored.nnz, 1), 1)
        for top in range(0, stored.shape[0], height):
            yield self._stored(stored[top : top + height], top)

    def _stored(self, matrix: Any, top: int) -> tuple[NDArray, NDArray, Parts]:
        stored = matrix.tocoo(copy=False)
        rows, columns = stored.row + top, stored.col
        low_rank = entries(self.U, self.V, rows, columns)
        rule = self.rule.at(rows, columns)
        return rows, columns, Parts(stored.data, low_rank, rule, None, columns)


def _in_memory(rule: Criteria) -> Criteria:
    rows, columns = np.asarray(rule.row_scale), np.asarray(rule.column_scale)
    return rule._replace(row_scale=rows, column_scale=columns)


def entries(U: Any, V: Any, rows: NDArray, columns: NDArray) -> NDArray:
    values = np.empty(len(rows), U.dtype)
    size = _PART_ENTRIES // max(U.shape[1], 1)
    for start in range(0, len(rows), size):
        some = slice(start, start + size)
        values[some] = np.einsum(
            "ij,ij->i", np.asarray(U[rows[some]]), np.asarray(V[columns[some]])
        )
    return values
