"""Rows that are solved in the space of their coefficients."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels import layout as at
from schatten.engine.kernels.layout import Rules, Whitening
from schatten.engine.kernels.reference.cells import best_scale, in_pairs, prices, whiten

Compressed = tuple[NDArray, NDArray]  # where each row starts, and each entry's column

_CERTAIN = 30  # log odds that leave no weight
LOST_BELOW, _MOST_WIDENING = 1 / 3, 100


def _rows_of(starts: NDArray) -> NDArray:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def weigh(
    values: NDArray,
    compressed: Compressed | None,
    whitening: Whitening,
    rules: Rules,
    scale: NDArray,
    residual: NDArray,
    weights: NDArray,
    squares: NDArray,
    row_sums: NDArray,
    column_sums: NDArray,
) -> None:
    """Each cell's weight, and that times its residual and square. `residual` arrives as the fit."""
    (centre, gain, terms), m, n = whitening, len(scale), len(whitening.centre)
    i: Any = _rows_of(compressed[0]) if compressed else np.s_[:, None]
    j: Any = compressed[1] if compressed else np.s_[:n]
    z, terms = whiten(values, centre[j], gain[j], terms.dtype), terms[:, j]
    seen, t = z == z, scale.astype(z.dtype)[i]
    z[~seen] = 0
    r = np.where(seen, z - residual, 0)
    square = r * r + terms[at.JITTER]
    judged = in_pairs(square) if rules.paired else square
    paid, w = judged / (2 * t) + np.log(t) / 2, seen.astype(z.dtype)
    price, common = (paid, False) if rules.loss == at.SQUARED else prices(z, terms, rules.paired)
    if rules.loss == at.MIXTURE:
        gap = np.minimum(np.abs(paid - price), _CERTAIN)
        odds = np.exp(-gap) * (gap < _CERTAIN)
        w *= np.where(paid < price, 1, odds) / (1 + odds)
        paid = np.minimum(paid, price) - np.log1p(odds)
    elif rules.loss == at.CLIPPED:
        larger = np.maximum(judged, clip := rules.clip**2 * t)
        w *= clip / larger
        paid = (w * judged + clip * np.log(larger / clip)) / (2 * t) + np.log(t) / 2
    squares[:] = w * square / (rules.consistency if rules.loss == at.CLIPPED else 1)
    dropped_common = common * (seen - w)
    residual[:], weights[:] = w * r, w
    for place, cells in enumerate((seen * paid, squares, w, seen, residual**2)):
        row_sums[:, place] = np.bincount(i, cells, m) if compressed else cells.sum(1, float)
    for place, cells in (at.WEIGHT, w), (at.DROPPED_COMMON, dropped_common):
        column_sums[place, :n] += np.bincount(j, cells, n) if compressed else cells.sum(axis=0)


def next_scale(scale: NDArray, row_sums: NDArray, rules: Rules) -> NDArray:
    """A row that has lost most of its cells may only have fallen behind, and is given room."""
    count = row_sums[:, at.SEEN if rules.loss == at.CLIPPED else at.KEPT]
    best = best_scale(row_sums[:, at.MISFIT], count, rules)
    shortfall = row_sums[:, at.SEEN] / (row_sums[:, at.KEPT] + 1e-9)
    wider = np.minimum(scale * np.minimum(shortfall**2 / 2, _MOST_WIDENING), rules.cap)
    return np.where(LOST_BELOW * shortfall > 1, wider, best)


def step_rows(
    along: NDArray,
    sizes: NDArray,
    least_share: float,
    n: int,
    rules: Rules,
    mean: NDArray,
    scale: NDArray,
    basis: NDArray,
    steps: NDArray,
    row_sums: NDArray,
) -> None:
    """Steps in the rows' coefficients and scales, given their residuals along each direction."""
    d, share = len(sizes), row_sums[:, at.KEPT, None] / n
    step = (along[:, :d] - mean) / (1 + np.maximum(share, least_share) * sizes)
    basis[:, 0], basis[:, 1 : d + 1], basis[:, d + 1 :] = 1, mean + step, along[:, d:]
    steps[:], length = step * share, np.einsum("ia,ia->i", mean, mean, dtype=float)
    row_sums[:, at.COST] += length / scale / 2
    row_sums[:, at.MISFIT] += length
    scale[:] = next_scale(scale, row_sums, rules)


def shared_step(
    values: NDArray,
    whitening: Whitening,
    rules: Rules,
    directions: NDArray,
    upright: NDArray,
    sizes: NDArray,
    least_share: float,
    mean: NDArray,
    scale: NDArray,
    basis: NDArray,
    steps: NDArray,
    pull: NDArray,
    row_sums: NDArray,
    column_sums: NDArray,
) -> None:
    """`weigh`, `step_rows`, and the sums for the columns. `upright` is `directions` transposed."""
    n = values.shape[1]
    residual = mean @ directions[: len(sizes), :n]
    weights, squares = np.empty_like(residual), np.empty_like(residual)
    weigh(values, None, whitening, rules, scale, residual, weights, squares, row_sums, column_sums)
    along = residual @ upright[:, : len(directions)]
    step_rows(along, sizes, least_share, n, rules, mean, scale, basis, steps, row_sums)
    trust = (1 / scale).astype(basis.dtype)
    pull[:, :n] += (basis.T * trust) @ residual
    column_sums[at.SQUARES, :n] += trust @ squares


def invert(packed: NDArray, sides: NDArray, log_determinant: NDArray) -> None:
    """Each row of `packed` is a positive matrix's lower triangle. Inverts them, and solves."""
    (m, d), (rows, columns) = sides.shape, np.tril_indices(sides.shape[1])
    matrices = np.empty((m, d, d))
    matrices[:, rows, columns] = matrices[:, columns, rows] = packed
    matrices[:, range(d), range(d)] *= 1 + 4 * np.finfo(packed.dtype).eps
    inverses, log_determinant[:] = np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]
    packed[:], sides[:] = inverses[:, rows, columns], np.einsum("iab,ib->ia", inverses, sides)


def sampled_product(left: NDArray, right: NDArray, compressed: Compressed, out: NDArray) -> None:
    """The stored entries of `left @ right.T`."""
    np.einsum("ka,ka->k", left[_rows_of(compressed[0])], right[compressed[1]], out=out)
