"""Turns whatever the caller passed as X into a source of rows, or says what is wrong with it."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from schatten.engine.sources import ArraySource, ObservationSource, Source, float_type
from schatten.errors import NotNumericError, require_memory
from schatten.labels import Labels, is_instance, strip_labels, warn_if_rounded
from schatten.matching import aligned_mask
from schatten.system.watch import watch_of

_FIRST_ENTRIES = 2**16  # of an array on disk, which show whether it holds long identifiers


@dataclass(frozen=True)
class Data:
    """The caller's matrix, in the caller's orientation. Nothing is copied unless it must be."""

    source: Source
    labels: Labels | None = None
    sparse_type: type | None = None  # the CSR class for results, if X was sparse
    lazy: bool = False  # the source's array is a Dask array
    paired: bool = False  # two cells side by side are the parts of a complex one

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def unstored(self) -> bool:
        """Whether only the stored entries of a sparse matrix are observed."""
        return isinstance(self.source, ObservationSource)

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.source.array.dtype)


def is_sparse(X: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def is_stored_array(X: Any) -> bool:
    """Whether X slices like an array without being in memory: HDF5, Zarr, Dask and their kin."""
    typed = isinstance(getattr(X, "dtype", None), np.dtype)
    return typed and hasattr(X, "chunks") and not hasattr(X, "coords")  # not xarray


def as_array(X: Any) -> Any:
    """X itself if it slices like an array, and otherwise its numbers."""
    if isinstance(X, list | tuple):
        return _with_own_mask(X) if isinstance(X[0], np.ma.MaskedArray) else _as_array(X)
    return X if is_native(X) or isinstance(X, np.ndarray) else _as_array(X)


def is_native(X: Any) -> bool:
    """Whether converting X to a plain array would drop its mask or labels, or read a whole file."""
    masked = isinstance(X, np.ma.MaskedArray) or is_instance(X, "netCDF4", "Variable")
    labelled = hasattr(X, "columns") or is_instance(X, "xarray", "DataArray")
    return masked or labelled or is_stored_array(X)


def _with_own_mask(X: Any) -> Any:
    """X as a masked array, if it has a mask that `np.asarray` would drop."""
    if is_instance(X, "netCDF4", "Variable"):  # read whole, as its library is not thread-safe
        cure = "Pass a Dask array, such as xarray.open_dataset(path, chunks={})[name].data."
        require_memory(9 * math.prod(X.shape), "Reading X", cure)
        return X[...]
    if isinstance(X, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in X):
        return np.ma.stack(X)
    return X


def _as_array(X: Any) -> Any:
    if is_sparse(X) or is_stored_array(X):
        return X
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError("X is not a matrix: its rows have different lengths.") from error
    if array.dtype == object and array.ndim == 2:
        if (text := next((x for x in array.flat if isinstance(x, str | bytes)), None)) is not None:
            raise NotNumericError(f"X holds text, such as {text!r}. Convert it, with NaN for gaps.")
        warn_if_rounded(array)
        try:
            return array.astype(float)
        except TypeError as error:
            raise NotNumericError(f"X holds values that are not real numbers: {error}") from error
    return array


def _check_matrix(X: Any) -> None:
    if len(X.shape) != 2:
        single = "For a time series, use decompose_series; np.reshape(X, (-1, 1)) makes a column"
        grid = "decompose and complete take grids; otherwise try X.reshape(len(X), -1)"
        cure = single if len(X.shape) < 2 else f"Only {grid}"
        raise ValueError(f"X must be 2-D, but is {len(X.shape)}-D, with shape {X.shape}. {cure}.")
    check_numbers(X)


def is_grid(X: Any) -> bool:
    if is_sparse(X):
        return False
    if hasattr(X, "shape"):
        return len(X.shape) > 2
    depth = 0
    while isinstance(X, list | tuple) and X and depth < 3:  # nested lists, without converting them
        X, depth = X[0], depth + 1
    return depth + len(getattr(X, "shape", ())) > 2


def check_numbers(X: Any) -> None:
    if any(length != length for length in X.shape):
        raise ValueError("X has chunks of unknown size. Call X.compute_chunk_sizes() first.")
    if 0 in X.shape:
        raise ValueError(f"X is empty: its shape is {X.shape}. It needs a row and a column.")
    if X.dtype.kind == "c":
        raise NotNumericError(
            "Complex data not supported here: decompose, complete and RobustPCA take complex "
            "matrices. Pass its real part, or its magnitude."
        )
    if X.dtype.kind not in "biuf":
        what = "text" if X.dtype.kind in "SUT" else f"values of type {X.dtype}"
        raise NotNumericError(f"X holds {what}. Convert it to numbers, with NaN for gaps.")


def _warn_of_long_integers(X: Any, masked: Any, on_disk: bool) -> None:
    if X.dtype.kind not in "iu" or X.dtype.itemsize < 8 or is_instance(X, "dask.array", "Array"):
        return
    if is_sparse(X):
        X = X.tocoo(copy=False).data
    elif on_disk:
        X = X[: max(_FIRST_ENTRIES // X.shape[1], 1), :_FIRST_ENTRIES]
    elif masked is not np.ma.nomask:
        X = X[~masked]
    warn_if_rounded(X)


def checked_missing(missing: Any, shape: tuple[int, ...], labels: Labels | None) -> Any:
    if isinstance(missing, str) or np.isscalar(missing):
        raise ValueError(
            f'missing must be a boolean array of X\'s shape, or "unstored" if X is sparse, not '
            f"{missing!r}. To treat a value as a gap, pass missing=(X == value)."
        )
    return checked_mask(
        aligned_mask(missing, labels, "missing"), shape, "missing", "an entry is missing"
    )


def checked_mask(given: Any, shape: tuple[int, ...], name: str, meaning: str) -> Any:
    mask = given if is_sparse(given) or is_stored_array(given) else np.asarray(given)
    if mask.shape != shape:
        raise ValueError(
            f"{name} has shape {mask.shape}, but X has shape {shape}: they must match."
        )
    if isinstance(mask, np.ndarray) and mask.dtype != bool:
        if not np.isin(mask, (0, 1)).all():
            raise ValueError(f"{name} must be boolean, with True where {meaning}.")
        return mask.astype(bool)
    return mask.tocsr() if is_sparse(mask) else mask


def _observations(X: Any) -> ObservationSource:
    from scipy.sparse import csr_array

    matrix = csr_array(X).astype(float_type(X.dtype), copy=False)
    if not matrix.has_canonical_format or np.isnan(matrix.data).any():
        entries = matrix.tocoo(copy=True)
        entries.sum_duplicates()
        kept = ~np.isnan(entries.data)
        matrix = csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), X.shape)
    return ObservationSource(matrix)


def check_data(X: Any, missing: Any) -> Data:
    watch, on_disk = watch_of(X), is_stored_array(X) or isinstance(X, np.memmap)
    X, labels = strip_labels(_with_own_mask(X))
    masked = np.ma.getmask(X) if isinstance(X, np.ma.MaskedArray) else np.ma.nomask
    X = _as_array(X)
    _check_matrix(X)
    _warn_of_long_integers(X, masked, on_disk)
    sparse_type = None
    if is_sparse(X):
        from scipy import sparse

        sparse_type = sparse.csr_matrix if sparse.isspmatrix(X) else sparse.csr_array
        if isinstance(missing, str) and missing == "unstored":
            return Data(_observations(X), sparse_type=sparse_type)
        X = X.tocsr()
    mask = None if missing is None else checked_missing(missing, X.shape, labels)
    if masked is not np.ma.nomask:
        mask = mask.toarray() if mask is not None and is_sparse(mask) else mask
        mask = masked if mask is None else masked | np.asarray(mask, bool)
    if is_instance(X, "dask.array", "Array"):
        from schatten.engine.cluster import with_gaps

        return Data(ArraySource(with_gaps(X, mask)), labels, lazy=True)
    return Data(ArraySource(X, mask, watch=watch), labels, sparse_type)
