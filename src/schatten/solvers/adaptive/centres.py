"""The end of a fit: the columns' centres join U and V."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.solvers.linalg import balanced_svd, root, solve_positive

_WEAKER = 0.5  # than the weakest component, for what is dropped not to be that one


class Folded(NamedTuple):
    to_U: NDArray  # from [1, U]
    V: NDArray  # in units of the noise
    cut: NDArray  # the variance that the bound on the rank left out of each column


def fold(gram: NDArray, V: NDArray, share: float, most: int | None) -> Folded:
    """The balanced factors of `[1, U] @ V.T`, given the Gram of [1, U]; V starts with the centres.

    If the centres lie in the span of the components, up to their own error, they are no further
    component.
    """
    (n, k), m = V.shape, gram[0, 0]
    squares = V.T @ V
    weakest = min((gram.diagonal() * squares.diagonal())[1:], default=math.inf)
    # The centres may lie almost in that span, and what is left of them would be lost in `squares`.
    along, V_root = solve_positive(squares[1:, 1:], squares[1:, :1])[:, 0], np.zeros((k, k))
    V_root[1:, 1:] = root(squares[1:, 1:])
    V_root[0] = np.append(np.linalg.norm(V[:, 0] - V[:, 1:] @ along), along @ V_root[1:, 1:])
    to_U, values, to_V = balanced_svd(root(gram), V_root)
    d, V = len(values), V @ to_V
    error = min((3 * max(n - d, 0) + 8) / share, _WEAKER * weakest)
    while d >= k and d and values[d - 1] ** 2 < error:
        d -= 1
    kept = min(d, most or d)
    cut = np.sum((V[:, kept:d] * np.sqrt(values[kept:d])) ** 2, axis=1) / max(m, math.ulp(1))
    return Folded(to_U[:, :kept], V[:, :kept], cut)
