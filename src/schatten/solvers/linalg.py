"""Small dense algebra on factors that are known through their Gram matrices.

Only NumPy's LAPACK is used: importing SciPy's takes longer than most fits.
"""

from contextlib import suppress
from functools import cache

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute import kernels
from schatten.engine.compute.jit import is_plain

_LONG, _ROWS_AT_ONCE = 4096, 2048
_SYSTEM_ENTRIES = 2**17  # of the systems solved side by side: they stay in cache


def times(small: NDArray, large: NDArray) -> NDArray:
    """The product, in the precision of the large factor."""
    small = small.astype(large.dtype, copy=False)
    if not (stop := _compiled_part(large)) or small.ndim < 2:
        return small @ large
    product = np.empty((len(small), large.shape[1]), large.dtype)
    kernels.wide_product(np.ascontiguousarray(small), large, product, stop)
    product[:, stop:] = small @ large[:, stop:]
    return product


def row_products(A: NDArray, B: NDArray) -> NDArray:
    """`A @ B.T`."""
    if not (stop := min(_compiled_part(A), _compiled_part(B))):
        return A @ B.T
    products = A[:, stop:] @ B[:, stop:].T
    kernels.wide_row_products(A, B, products, stop)
    return products


def _compiled_part(rows: NDArray) -> int:
    """How many leading columns to take from BLAS, which is slow on a few very long rows."""
    suits = rows.ndim == 2 and rows.dtype == np.float32 and rows.strides[1] == rows.itemsize
    return rows.shape[1] // 64 * 64 if suits and rows.shape[1] > _LONG and not is_plain() else 0


def multiply_in_place(tall: NDArray, small: NDArray) -> NDArray:
    """`tall @ small`, as a view of the leading columns of `tall`, if it has enough."""
    if small.shape[1] > tall.shape[1]:
        return tall @ small
    product = tall[:, : small.shape[1]]
    for top in range(0, len(tall), _ROWS_AT_ONCE):
        product[top : top + _ROWS_AT_ONCE] = tall[top : top + _ROWS_AT_ONCE] @ small
    return product


def eigen(gram: NDArray) -> tuple[NDArray, NDArray]:
    """Of a symmetric matrix, from the least eigenvalue up."""
    if not gram.size:
        return np.zeros(0), gram
    return np.linalg.eigh(gram.astype(float, copy=False), "U")


def solve_positive(gram: NDArray, sides: NDArray) -> NDArray:
    if not sides.size:
        return sides
    # Pivoting goes by size, so the equations are first brought to one scale.
    gain = np.maximum(gram.diagonal(), 1e-300)[:, None] ** -0.5
    try:
        return gain * np.linalg.solve(gain * gram * gain.T, gain * sides)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(gram, sides)[0]


def inverse_diagonal(gram: NDArray) -> NDArray:
    """Of a positive matrix, whatever the scales of its columns, and even if it is near singular."""
    norms = np.sqrt(gram.diagonal())
    unit = gram / norms / norms[:, None] + 1e-13 * np.eye(len(gram))
    return np.abs(solve_positive(unit, np.eye(len(gram))).diagonal()) / gram.diagonal()


def root(gram: NDArray) -> NDArray:
    """R with `R @ R.T == gram`, whatever the scales of the columns, and even if it is singular."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(gram.astype(float, copy=False))
    norms = np.sqrt(np.maximum(gram.diagonal(), 1e-100 * np.abs(gram).max() + 1e-300))
    squares, vectors = eigen(gram / norms / norms[:, None])
    return norms[:, None] * vectors * np.sqrt(np.maximum(squares, 0))


def balanced_svd(left_root: NDArray, right_root: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The SVD of `A @ B.T` from the roots of `A.T @ A` and `B.T @ B`.

    Returns (S, s, T): the columns of `A @ S` and of `B @ T` are orthogonal with squared norms s,
    and the product is unchanged. Singular values that rounding has swamped are left out.
    """
    if not len(left_root):
        return left_root, np.zeros(0), right_root
    core = left_root.T @ right_root
    left, values, right = np.linalg.svd(core, full_matrices=False)
    d = np.count_nonzero(values > 1e-15 * values[0])
    scale = values[:d] ** -0.5
    return right_root @ right[:d].T * scale, values[:d], left_root @ left[:, :d] * scale


def orthonormaliser(gram: NDArray, floor: float) -> NDArray:
    """W such that `A @ W` is orthonormal, less directions whose squared length is below `floor`."""
    squares, vectors = eigen(gram)
    kept = squares > floor
    return vectors[:, kept] / np.sqrt(squares[kept])


def pseudo_inverse(gram: NDArray) -> NDArray:
    half = orthonormaliser(gram, 1e-12 * gram.trace())
    return half @ half.T


@cache
def _triangle(d: int) -> tuple[NDArray, NDArray]:
    rows, columns = np.tril_indices(d)
    return rows, columns


def outer_products(factor: NDArray) -> NDArray:
    """Each row's outer product with itself, as one column that holds the lower triangle."""
    rows, columns = _triangle(factor.shape[1])
    transposed = np.ascontiguousarray(factor.T)
    products = transposed[rows]
    products *= transposed[columns]
    return products


def add_to_diagonals(grams: NDArray, ridges: NDArray) -> None:
    """Add a column of `ridges` to the diagonal of the matrix packed in that column of `grams`."""
    index = np.arange(len(ridges))
    grams[index * (index + 3) // 2] += ridges


def solve_each(grams: NDArray, ridge: NDArray, sides: NDArray) -> NDArray:
    """Solve `(G_i + diag(ridge)) x_i = sides[i]`, with G_i packed in column i of `grams`."""
    dtype = grams.dtype
    solutions, ridge = np.empty(sides.shape, dtype), ridge.astype(dtype)
    jitter = 16 * float(np.finfo(dtype).eps)
    width = max(_SYSTEM_ENTRIES // max(len(grams), 1) // 64, 1) * 64
    for first in range(0, len(sides), width):
        some = slice(first, first + width)
        solved = np.array(sides[some].T, dtype, order="C")
        kernels.solve_packed(
            np.array(grams[:, some], order="C"), ridge, solved, np.empty(width, dtype), jitter
        )
        solutions[some] = solved.T
    return solutions
