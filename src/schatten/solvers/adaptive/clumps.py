"""Finds a fitted direction that lies on few columns, as an absorbed clump of outliers does.

The SVD mixes it with the others, so this looks for a sparse vector in their span, by alternately
thresholding and projecting from many starts (after Qu, Sun and Wright, 2014).
"""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.solvers.linalg import orthonormaliser

_STARTS, _SEARCHED_COLUMNS = 24, 256
_CLEAR = 0.6  # the share of the columns on which the direction must vanish


def _sparsify(vectors: NDArray, axes: NDArray, rounds: int, level: float) -> NDArray:
    """Rows in the span of the orthonormal `axes`, of norm 1. `level` is in root mean squares."""
    to_level = np.full(axes.shape[1], level**2 / axes.shape[1], axes.dtype)
    for _ in range(rounds):
        squares = vectors * vectors
        kept = squares > (squares @ to_level)[:, None]
        vectors = (vectors * kept) @ axes.T @ axes
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30)


def narrow_direction(
    Vt: NDArray, values: NDArray, usable: NDArray
) -> tuple[NDArray, NDArray] | None:
    """A unit vector in the span of V and a mask of the few columns it lies on, if there is one."""
    whole = Vt / np.sqrt(values)[:, None]
    d, n = (axes := whole[:, usable]).shape
    if d < 2 or _CLEAR * n < 2 * d + 8:  # any d - 1 columns can be made to vanish
        return None
    searched = some = axes[:, :: -(-n // max(_SEARCHED_COLUMNS, 8 * d))]
    if searched.shape[1] < n:
        some = orthonormaliser(searched @ searched.T, 1e-9).T @ searched
    # A narrow clump's columns have high leverage, and a broad one's turn up by chance.
    by_leverage = np.argsort(-np.einsum("ij,ij->j", some, some))
    starts = by_leverage[(np.linspace(0, 0.99, _STARTS) ** 2 * len(by_leverage)).astype(int)]
    some = some.astype(np.float32)
    found = _sparsify(some[:, starts].T @ some, some, 7, 1.2)
    clear = np.count_nonzero(np.abs(found) < 0.25 / math.sqrt(some.shape[1]), axis=1)
    if clear.max() < _CLEAR * some.shape[1]:
        return None

    first = np.linalg.lstsq(searched.T, found[clear.argmax()])[0] @ axes
    vector = _sparsify(first[None], axes, 30, 0.6)[0]
    on = np.abs(vector) > 0.25 / math.sqrt(n)
    # Columns with no other signal are a group of their own, not an error on top of the data.
    others = np.einsum("ij,ij->j", axes, axes) - vector**2
    if not 0 < on.mean() <= 1 - _CLEAR or np.median(others[on]) < 0.1 * np.median(others[~on]):
        return None
    columns = usable.copy()
    columns[usable] = on
    direction = axes @ vector @ whole
    return direction / np.linalg.norm(direction), columns
