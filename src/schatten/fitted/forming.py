"""A whole part of a fit: in memory, or as a Dask array."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.known import Known
from schatten.errors import require_memory
from schatten.fitted.details import Details
from schatten.fitted.parts import Parts
from schatten.model.criteria import Criteria

Take = Callable[[Parts, int], NDArray]  # from some rows' parts, and the first of those rows
CURE = "Use fit.predict(rows, cols), or fit.U[rows] @ fit.V.T for some rows at a time."


def named(name: str, parts: Parts, first_row: int) -> NDArray:
    return getattr(parts, name)


def whole(details: Details, take: Take, dtype: np.dtype, name: str) -> NDArray:
    m, n = details.data.shape
    require_memory(m * n * dtype.itemsize, f"Forming {name}", CURE)
    values = np.empty((m, n), dtype)
    list(details.each(lambda rows, parts: np.copyto(values[rows], take(parts, rows.start))))
    return values


class _Chunk(NamedTuple):
    rule: Criteria  # without its rows' scales
    take: Take
    dtype: np.dtype
    blind: NDArray | None

    @np.errstate(invalid="ignore")  # at R's NA, which is a signalling NaN
    def form(
        self, values: NDArray, U: NDArray, V: NDArray, scales: NDArray, rows: NDArray, *marks: Any
    ) -> NDArray:
        known = Known(*marks)._replace(blind=self.blind) if marks else None
        parts = Parts.of(values, U, V, self.rule._replace(row_scale=scales), None, known)
        return self.take(parts, int(rows[0])).astype(self.dtype, copy=False)


def lazy(details: Details, take: Take, dtype: np.dtype) -> Any:
    """In chunks of whole rows."""
    import dask.array as da

    source, rule = details.data.source, details.rule
    values, known = source.array.rechunk({1: -1}), source.known
    rows, columns = values.chunks
    U, V = da.asarray(details.U).rechunk((rows, -1)), da.asarray(details.V).rechunk((columns, -1))
    scales, places = da.asarray(rule.row_scale).rechunk((rows,)), da.arange(len(U), chunks=(rows,))
    inputs = [values, "ij", U, "ik", V, "jk", scales, "i", places, "i"]
    for each in known[:3] if known else ():
        inputs += (None, None) if each is None else (da.asarray(each).rechunk(values.chunks), "ij")
    bare = rule._replace(row_scale=None, column_scale=np.asarray(rule.column_scale))
    chunk = _Chunk(bare, take, dtype, known.blind if known else None)
    return da.blockwise(chunk.form, "ij", *inputs, concatenate=True, meta=np.empty((0, 0), dtype))
