"""What an update does to each column of long rows' loadings."""

import numpy as np
from numpy.typing import NDArray


def step_columns(
    V: NDArray,
    pull: NDArray,
    shares: NDArray,
    gram: NDArray,
    doubt: NDArray,
    ridge: NDArray,
    inverse: NDArray,
    least_share: float,
    mix: NDArray,
    steps: NDArray,
    falls: NDArray,
    mixed: NDArray,
) -> None:
    """A Newton step in each column's centre and loadings, and what it takes from the squares.

    `gram` is that of the basis and the rows' steps, for a column that all rows keep. The rows
    stepped after `pull` was summed, and have used some of it. `mixed` is `mix` times what is left.
    """
    (d, n), b = V.shape, len(pull)
    used = gram[:, b:] @ V * shares
    left = pull[:, :n] - used[:b]
    gradient = left[: d + 1].copy()
    gradient[1:] -= doubt @ V * shares + ridge[:, None] * V
    steps[:] = inverse @ gradient / np.maximum(shares, least_share)
    taken = 2 * left[: d + 1] - gram[: d + 1, : d + 1] @ steps * shares
    falls[:] = np.einsum("aj,aj->j", steps, taken) + np.einsum("aj,aj->j", used[b:], V)
    mixed[:] = mix @ left


def _unpacked(packed: NDArray, d: int) -> NDArray:
    (rows, columns), matrices = np.tril_indices(d), np.empty((len(packed), d, d), packed.dtype)
    matrices[:, rows, columns] = matrices[:, columns, rows] = packed
    return matrices


def solve_columns(
    V: NDArray,
    pull: NDArray,
    grams: NDArray,
    uncertainty: NDArray,
    ridge: NDArray,
    centres: NDArray,
    steps: NDArray,
    falls: NDArray,
) -> None:
    """The same step, where each column has its own packed Gram matrix of the rows' basis, and its
    own sum of their covariances.

    `centres` holds the curvature of the prior on each centre, and its slope. `falls` takes what the
    step takes from the squares, and then what the covariances add to them.
    """
    (d, n), each = V.shape, np.arange(len(V) + 1)
    gram, doubt, left = _unpacked(grams, d + 1), _unpacked(uncertainty, d), pull[:, :n].T
    curvature, held = gram.copy(), np.einsum("jab,bj->ja", doubt, V)
    curvature[:, 1:, 1:] += doubt + np.diag(ridge)
    curvature[:, 0, 0] += centres[0] + 1e-6
    curvature[:, each, each] *= 1 + 32 * np.finfo(V.dtype).eps
    curvature[:, each, each] += 1e-30  # a column may have neither cells nor a prior
    gradient = left - np.column_stack([centres[1], held + V.T * ridge])
    steps[:] = np.linalg.solve(curvature, gradient[..., None])[..., 0].T
    falls[0] = np.einsum("aj,ja->j", steps, 2 * left - np.einsum("jab,bj->ja", gram, steps))
    falls[1] = np.einsum("ja,aj->j", held, V)


def outer_products(rows: NDArray, packed: NDArray) -> None:
    """The lower triangle of each row's outer product with itself."""
    down, across = np.tril_indices(rows.shape[1])
    np.multiply(rows.take(down, axis=1), rows.take(across, axis=1), out=packed)
