"""Complex arrays as real ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.engine.known import Known, dense
from schatten.engine.sources import ArraySource
from schatten.inputs import Data, check_data, checked_missing, is_sparse, is_stored_array
from schatten.labels import Labels, is_instance
from schatten.system.watch import watch_of

_COPIED = 2**22  # cells: the real form of a larger matrix is made as its rows are read
_Form = Callable[[NDArray], NDArray]


def is_complex(X: Any) -> bool:
    if is_instance(X, "pandas", "DataFrame"):
        kinds = {dtype.kind for dtype in X.dtypes}
        return "c" in kinds and kinds <= set("biufc")
    if isinstance(X, list | tuple):
        return any(np.iscomplexobj(row) for row in X)
    return getattr(getattr(X, "dtype", None), "kind", None) == "c"


def in_pairs(values: NDArray) -> NDArray:
    """Each cell's real part, then its imaginary one. A gap in either is a gap in both."""
    kind = np.complex64 if values.dtype == np.complex64 else np.complex128
    values = np.ascontiguousarray(np.ma.filled(values, np.nan), kind)
    if (gaps := np.isnan(values)).any():
        values = np.where(gaps, kind(complex(np.nan, np.nan)), values)
    return values.view(values.real.dtype)


def as_complex(pairs: NDArray) -> NDArray:
    return np.ascontiguousarray(pairs).view(np.result_type(pairs.dtype, np.complex64))


def with_twins(pairs: NDArray) -> NDArray:
    """Each row, then that row times the imaginary unit."""
    both = np.empty((2 * len(pairs), pairs.shape[1]), pairs.dtype)
    both[::2], both[1::2, ::2], both[1::2, 1::2] = pairs, -pairs[:, 1::2], pairs[:, ::2]
    return both


def _across(values: NDArray) -> NDArray:
    return np.repeat(values, 2, axis=1)


def _down(values: NDArray) -> NDArray:
    return np.repeat(values, 2, axis=0)


def _of_each_part(errors: NDArray) -> NDArray:
    return _across(errors * 0.5**0.5)


class _Formed:
    """An array that is made from another's rows as they are sliced."""

    def __init__(self, array: Any, form: _Form, like: NDArray) -> None:
        self._array, self._form, self._down = array, form, len(like)
        self.shape, self.dtype = (array.shape[0] * len(like), like.shape[1]), like.dtype
        self.chunks = (getattr(array, "chunks", None) or (1,))[0] * len(like), like.shape[1]

    def __getitem__(self, rows: slice) -> NDArray:
        start, stop, _ = rows.indices(self.shape[0])
        first, skipped = divmod(start, self._down)
        found = self._array[first : -(-stop // self._down)]
        return self._form(found if np.ma.isMaskedArray(found) else dense(found))[skipped:][
            : stop - start
        ]


def _formed(array: Any, form: _Form) -> Any:
    m, n = array.shape
    like = form(np.zeros((1, n), array.dtype))
    if is_instance(array, "dask.array", "Array"):
        array = array.rechunk({1: -1})
        chunks = tuple(len(like) * height for height in array.chunks[0]), (like.shape[1],)
        return array.map_blocks(form, chunks=chunks, meta=like[:0, :0])
    lazy = _Formed(array, form, like)
    return lazy[:] if m * n <= _COPIED and isinstance(array, np.ndarray) else lazy


def _unlabelled(X: Any) -> tuple[Any, Labels | None]:
    if is_instance(X, "pandas", "DataFrame"):
        return X.to_numpy(np.result_type(*X.dtypes)), Labels("pandas", X.columns, X.index)
    if is_instance(X, "xarray", "DataArray") and X.ndim == 2:
        index, columns = (X.indexes.get(dimension) for dimension in X.dims)
        return X.data, Labels("xarray", columns, index, template=X)
    return X.tocsr() if is_sparse(X) else X if is_stored_array(X) else np.asanyarray(X), None


def checked(X: Any, missing: Any, with_known: Callable[[Data], Data]) -> Data:
    """The m x 2n real matrix. Its labels are those of the complex one.

    `with_known` is given a stand-in of the complex matrix's shape, to check the error bars by.
    """
    watch, (X, labels) = watch_of(X), _unlabelled(X)
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(
            f"Complex X must be a matrix with rows and columns, but has shape {X.shape}. Reshape "
            "it, with one image or signal in each row."
        )
    lazy = is_instance(X, "dask.array", "Array")
    known = with_known(Data(ArraySource(X), labels, lazy=lazy)).source.known
    if known and known.has_limits:
        raise ValueError(
            "Complex values have no order, so they cannot be below or above a limit. Make those "
            "cells gaps, or fit the magnitudes."
        )
    mask = None if missing is None else _formed(checked_missing(missing, X.shape, labels), _across)
    if lazy and isinstance(mask, _Formed):
        mask = mask[:]
    data = check_data(_formed(X, in_pairs), mask)
    assert isinstance(data.source, ArraySource)
    known = known and Known(_formed(known.errors, _of_each_part))
    source = replace(data.source, known=known, watch=watch)
    return replace(data, source=source, labels=labels, paired=True)


def twinned(data: Data) -> Data:
    """The 2m x 2n matrix that the solvers take."""
    source = data.source
    assert isinstance(source, ArraySource)
    missing = None if source.missing is None else _formed(source.missing, _down)
    known = source.known and source.known.map(lambda each: _formed(each, _down))
    both = ArraySource(_formed(source.array, with_twins), missing, watch=source.watch, known=known)
    return replace(data, source=both)
