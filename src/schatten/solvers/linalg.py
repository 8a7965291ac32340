"""Small dense algebra on factors that are known through their Gram matrices.

Only NumPy's LAPACK is used: importing SciPy's takes longer than most fits.
"""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

_ROWS_AT_ONCE = 2048


def times(small: NDArray, large: NDArray) -> NDArray:
    """The product, in the precision of the large factor."""
    return small.astype(large.dtype, copy=False) @ large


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


def inverse_positive(gram: NDArray) -> NDArray:
    return solve_positive(gram, np.eye(len(gram)))


def inverse_diagonal(gram: NDArray) -> NDArray:
    """Of a positive matrix, whatever the scales of its columns, and even if it is near singular."""
    norms = np.sqrt(gram.diagonal())
    unit = gram / norms / norms[:, None] + 1e-13 * np.eye(len(gram))
    return np.abs(inverse_positive(unit).diagonal()) / gram.diagonal()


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
