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
