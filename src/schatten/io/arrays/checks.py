"""Finds the damage that SciPy's compiled code would not survive, before that code sees it."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged: {cause}. Copy or save it again.")


def _check_compressed(path: Path, starts: NDArray, indices: NDArray, width: int) -> None:
    """The `indptr` and `indices` of a matrix in compressed rows or columns."""
    whole = starts.dtype.kind in "iu" and indices.dtype.kind in "iu" and len(starts) > 0
    if not whole or starts[0] or starts[-1] > len(indices) or (starts[1:] < starts[:-1]).any():
        raise _damaged(path, "the pointers of its sparse matrix are out of order")
    used = indices[: starts[-1]]
    if len(used) and not 0 <= used.min() <= used.max() < width:
        raise _damaged(path, "its sparse matrix has entries outside its shape")


def check_sparse(path: Path, matrix: Any) -> Any:
    """The matrix, if it is sound. SciPy checks only its other layouts as it makes them."""
    if matrix.ndim != 2:
        raise ValueError(f"{path} holds a {matrix.ndim}-D array. Reshape it to rows and columns.")
    if matrix.format in ("csr", "csc", "bsr"):
        width = matrix.shape[matrix.format != "csc"] // getattr(matrix, "blocksize", (1, 1))[1]
        _check_compressed(path, matrix.indptr, matrix.indices, width)
    return matrix
