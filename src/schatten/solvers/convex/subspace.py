"""Singular value thresholding of a matrix M that is seen only through its products.

M changes little from pass to pass, so one step of subspace iteration in each keeps up with it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.solvers.linalg import eigen

_LEAST_SPARE, _SPARE_SHARE = 6, 0.1  # directions beyond the rank, in which new components show
_LEAST_HALF = 24
_RESOLVED = 1e-8  # a Gram matrix holds no singular value under this share of the largest


class Triplets(NamedTuple):
    """The leading part of M's SVD. The left vectors are `M @ basis @ to_left`."""

    to_left: NDArray
    values: NDArray
    right: NDArray


def _lower_inverse(lower: NDArray) -> NDArray:
    """In place, by halves. NumPy has only the general inverse, which is several times slower."""
    if (half := len(lower) // 2) < _LEAST_HALF:
        lower[:] = np.linalg.inv(lower)
    else:
        first, last = _lower_inverse(lower[:half, :half]), _lower_inverse(lower[half:, half:])
        lower[half:, :half] = -last @ lower[half:, :half] @ first
    return lower


def _orthonormaliser(gram: NDArray, dtype: np.dtype) -> NDArray:
    """W such that `P @ W` is orthonormal. It spends `gram`, which is `P.T @ P`."""
    norms = np.sqrt(np.maximum(gram.diagonal(), float(np.finfo(dtype).tiny)))
    gram /= norms
    gram /= norms[:, None]
    # If M's rank is under the basis's, the inverse must not swell the rounding in `pull`.
    np.fill_diagonal(gram, 1 + max(4 * float(np.finfo(dtype).eps), 1e-13))
    gram[:] = np.linalg.cholesky(gram)
    return np.divide(_lower_inverse(gram).T, norms[:, None], dtype=dtype)


def leading_triplets(image_gram: NDArray, pull: NDArray) -> Triplets:
    """The SVD of M projected on its image `P = M @ basis`, from `P.T @ P` and `M.T @ P`.

    It spends the first: at a high rank, these small matrices are as large as the data.
    """
    dtype = pull.dtype
    to_orthonormal = _orthonormaliser(image_gram, dtype)
    pull = pull @ to_orthonormal
    image_gram.fill(0)
    kernels.add_gram(pull, image_gram)
    squares, rotation = eigen(image_gram)
    count = np.count_nonzero(squares > _RESOLVED**2 * max(squares[-1], 0))
    values, rotation = np.sqrt(squares[::-1][:count]), rotation[:, ::-1][:, :count].astype(dtype)
    right = pull @ rotation
    right /= values.astype(dtype)
    return Triplets(to_orthonormal @ rotation, values, right)


def next_basis(right: NDArray, rank: int, most: int, rng: np.random.Generator) -> NDArray:
    """The right vectors of `rank` components and some spare ones, drawn at random if need be."""
    n, known = right.shape
    width = rank + max(_LEAST_SPARE, int(_SPARE_SHARE * rank))
    width = min(max(width, 2 * rank if rank == known else 0), most)
    if width <= known:
        return np.ascontiguousarray(right[:, :width])
    fresh = rng.standard_normal((n, width - known))
    for _ in range(2):  # what is left of a large component would swamp a small one
        fresh -= right @ (right.T @ fresh)
    return np.hstack([right, fresh], dtype=right.dtype)
