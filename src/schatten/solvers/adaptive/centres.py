"""The end of a fit: the columns' centres join U and V."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.solvers.linalg import balanced_svd, root

_WEAKER = 0.5  # than the weakest component, for what is dropped not to be that one


class Folded(NamedTuple):
    to_U: NDArray  # from [1, U]
    V: NDArray  # in units of the noise
    cut: NDArray  # the variance that the bound on the rank left out of each column


def fold(gram: NDArray, V: NDArray, share: float, offsets: bool, most: int | None) -> Folded:
    """The balanced factors of `[1, U] @ V.T`, given the Gram of [1, U]; V starts with the centres.

    If the centres lie in the span of the components, up to their own error, they are no further
    component. Nor are the rows' offsets.
    """
    (n, k), m = V.shape, gram[0, 0]
    weakest = min(
        gram.diagonal()[1 + offsets :] * np.sum(V[:, 1 + offsets :] ** 2, axis=0), default=math.inf
    )
    # By QR, since the centres may lie almost in that span.
    to_U, values, to_V = balanced_svd(root(gram), np.transpose(np.linalg.qr(V, mode="r")))
    d, V = len(values), V @ to_V
    error = min((3 * max(n + m * offsets - d, 0) + 8) / share, _WEAKER * weakest)
    while d >= k - offsets and d and values[d - 1] ** 2 < error:
        d -= 1
    kept = min(d, most or d)
    cut = np.sum((V[:, kept:d] * np.sqrt(values[kept:d])) ** 2, axis=1) / max(m, math.ulp(1))
    return Folded(to_U[:, :kept], V[:, :kept], cut)
