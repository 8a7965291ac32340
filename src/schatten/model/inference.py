"""`infer`: what the model says of some rows. Nothing else solves a row."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.kernels import layout as at
from schatten.engine.kernels.layout import Rules
from schatten.engine.kernels.reference.cells import best_scale
from schatten.engine.kernels.reference.long_rows import LOST_BELOW, next_scale, step_rows
from schatten.engine.tiles import DenseTile, Matrix, Scratch, Tile
from schatten.model.latent import LatentModel
from schatten.model.model import Model
from schatten.model.observations import weigh

LEAST_SHARE = 0.7  # of the usual curvature, that a line's step trusts itself to have
_FIRST_CLIP, _SETTLING, _MOST_ROUNDS = 1.5, 0.8, 200
_AT_REST = 1e-3  # a squared step, in standard deviations
_CELL_TYPES = {"predicted": float, "deviation": float, "variance": float, "left_out": bool}
_ENTRIES = 2**19  # of the rows' own curvatures at a time


class Rows(NamedTuple):
    """The posterior means of some rows' coefficients, and the rows' scales."""

    mean: NDArray
    scale: NDArray


class Posterior(NamedTuple):
    basis: NDArray  # by row: 1, the mean, and the residual along each probe
    scale: NDArray
    sums: NDArray  # by row, as `layout` names them; the cost lacks what all rows share
    cells: "ShortCells | None" = None

    def rows(self, d: int) -> Rows:
        return Rows(self.basis[:, 1 : d + 1], self.scale)

    def wrong_throughout(self, latent: LatentModel) -> NDArray:
        """The long rows that lose most cells at any scale. What they keep, they keep by chance."""
        lost = self.sums[:, at.KEPT] < LOST_BELOW * self.sums[:, at.SEEN]
        return lost & (self.scale >= latent.cap) & (not latent.is_short)


class ShortCells(NamedTuple):
    """In units of the noise, and valid while their tile is."""

    predicted: NDArray  # from the other cells that the row keeps
    deviation: NDArray  # of the cell about that
    variance: NDArray  # the square of that, over the row's scale
    left_out: NDArray


@dataclass
class Sums:
    """What rows add up to, each weighted by one over its scale: all that an update needs."""

    columns: NDArray  # padded, as `layout` names them
    pull: NDArray  # long rows: basis times residual, padded. Short ones: their products
    gram: NDArray  # of the basis, then each row's step. Short rows: their total, then their weight
    uncertainty: NDArray  # short rows: of the cells left out. Own curvature: of u, by column
    grams: NDArray  # own curvature: of 1 and the mean, by column

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


class Query:
    """A model, and how its rows are to be solved."""

    def __init__(
        self,
        model: Model,
        rules: Rules | None = None,
        probes: NDArray | None = None,
        with_cells: bool = False,
    ) -> None:
        self.model, self.rules, self.latent = model, rules or model.rules(), model.latent
        self.with_cells = with_cells  # whether short rows tell of each of their cells
        d, n = self.latent.loadings.shape
        self.count = d + (0 if probes is None else len(probes))
        if not self.latent.is_short:
            self.directions = at.padded_zeros(self.count, n, self.latent.loadings.dtype)
            self.directions[:d, :n] = self.latent.loadings
            self.directions[d:, :n] = 0 if probes is None else probes
            self.upright = at.padded_zeros(n, self.count, self.directions.dtype)
            kernels.transpose(self.directions[:, :n], self.upright[:, : self.count])
            self.least_share = LEAST_SHARE * float(self.latent.kept.mean())

    @cached_property
    def outer(self) -> NDArray:
        return outer_products(self.upright[:, : self.latent.rank])

    def zeros(self) -> Sums:
        (d, n), real, none = self.latent.loadings.shape, self.latent.loadings.dtype, np.zeros(0)
        columns, k = at.padded_zeros(at.COLUMN_SUMS, n, real), self.count + 1
        if self.latent.is_short:
            return Sums(columns, np.zeros((n, n)), np.zeros(n + 1), np.zeros((n, n)), none)
        own = self.latent.inference == "own"
        grams = (np.zeros((n * own, size * (size + 1) // 2), real) for size in (d, d + 1))
        return Sums(columns, at.padded_zeros(k, n, real), np.zeros((k + d, k + d)), *grams)


@cache
def triangle(d: int) -> tuple[NDArray, NDArray]:
    """The places of a symmetric matrix that its packed form holds."""
    rows, columns = np.tril_indices(d)
    return rows, columns


def outer_products(factor: NDArray) -> NDArray:
    """Each row's outer product with itself, packed."""
    (m, d), rows = factor.shape, factor if factor.strides[1] == factor.itemsize else factor.copy()
    kernels.outer_products(rows, packed := np.empty((m, d * (d + 1) // 2), factor.dtype))
    return packed


def beyond_rounding(sums: NDArray) -> float:
    """A factor on the diagonal that keeps sums of outer products positive definite."""
    return 1 + 32 * float(np.finfo(sums.dtype).eps)


def own_curvatures(weights: NDArray, outer: NDArray, sides: NDArray) -> tuple[NDArray, NDArray]:
    """Each row's packed covariance and the log determinant of its inverse. Solves `sides`."""
    packed, logs = np.ascontiguousarray(weights @ outer), np.empty(len(sides))
    diagonal = np.equal(*triangle(sides.shape[1]))
    packed[:, diagonal] = packed[:, diagonal] * beyond_rounding(packed) + 1
    kernels.invert(packed, sides, logs)
    return packed, logs


def infer(
    query: Query, tile: Tile, start: Rows | None = None, sums: Sums | None = None
) -> Posterior:
    """The rows' posterior, whose sums are added to `sums`.

    Short rows are always solved afresh. Long ones take one step from `start`, and their cost is
    that of where they started; without a start, they are solved to the end.
    """
    if query.latent.is_short:
        return _short_rows(query, tile, sums)
    if start is None:
        start = _from_scratch(query, tile)
    return _step(query, query.rules, tile, start, sums or query.zeros(), sums is not None)


def _short_rows(query: Query, tile: Tile, sums: Sums | None) -> Posterior:
    latent, values, (m, n) = query.latent, tile.dense(), tile.shape
    get = (tile.scratch if isinstance(tile, DenseTile) else Scratch()).get
    completed, cells, by_row = get("fit", (m, n), float), None, np.empty((m, at.ROW_SUMS))
    if query.with_cells:
        cells = ShortCells(*(get(name, (m, n), kind) for name, kind in _CELL_TYPES.items()))
    totals, whitening = sums or query.zeros(), query.model.whitening(values.dtype)
    given = whitening, query.rules, latent.precision, max(n // 4, 3)
    kernels.short_rows(values, *given, completed, cells, by_row, totals.columns, totals.uncertainty)
    scale = best_scale(by_row[:, at.MISFIT], by_row[:, at.KEPT], query.rules)
    if sums:
        roots = 1 / np.sqrt(scale)
        completed *= roots[:, None]
        sums.pull += completed.T @ completed
        sums.gram += np.append(roots @ completed, roots @ roots)
        return Posterior(np.ones((m, 1)), scale, by_row, cells)
    basis = np.ones((m, latent.rank + 1))
    basis[:, 1:] = completed @ (latent.loadings.T / (1 + latent.sizes))
    return Posterior(basis, scale, by_row, cells)


def _step(
    query: Query, rules: Rules, tile: Tile, start: Rows, sums: Sums, summed: bool
) -> Posterior:
    latent, m, k = query.latent, tile.shape[0], query.count + 1
    mean, scale = np.ascontiguousarray(start.mean, latent.loadings.dtype), start.scale.astype(float)
    found = Posterior(np.empty((m, k), mean.dtype), scale, np.empty((m, at.ROW_SUMS)))
    steps = np.empty_like(mean)
    if latent.inference == "shared" and isinstance(tile, DenseTile) and not tile.marks:
        whitening = query.model.whitening(tile.values.dtype)
        given = whitening, rules, query.directions, query.upright, latent.sizes, query.least_share
        outputs = scale, found.basis, steps, sums.pull, found.sums, sums.columns
        kernels.shared_step(tile.values, *given, mean, *outputs)
    else:
        height = max(_ENTRIES // k**2, 64) if isinstance(tile, DenseTile) else m
        for rows in (slice(top, top + height) for top in range(0, m, height)):
            part = Posterior(found.basis[rows], scale[rows], found.sums[rows])
            some = tile if height >= m else tile.take(rows)
            _step_by_parts(query, rules, some, mean[rows], part, steps[rows], sums, summed)
    before = start.scale.astype(float)
    found.sums[:, at.COST] += rules.freedom / 2 * (np.log(before) + 1 / before - 1)
    if summed:
        both = np.concatenate([found.basis, steps], axis=1)
        both *= (1 / np.sqrt(scale)).astype(both.dtype)[:, None]
        sums.gram += both.T @ both
    return found


def _row_squares(matrix: Matrix) -> NDArray:
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij->i", matrix, matrix)
    return (matrix * matrix).sum(axis=1)


def _step_by_parts(
    query: Query,
    rules: Rules,
    tile: Tile,
    mean: NDArray,
    found: Posterior,
    steps: NDArray,
    sums: Sums,
    summed: bool,
) -> None:
    """For sparse tiles, tiles with marks, and rows that each have their own curvature."""
    latent, (basis, scale, by_row, _), n = query.latent, found, tile.shape[1]
    d, upright = latent.rank, query.upright[:, : query.count]
    if tile.marks:
        given = tile.dense(), tile.marks, tile.product(mean, upright[:, :d]), scale
        residual, weights, squares, *_ = weigh(query.model, rules, *given, by_row, sums.columns)
    else:
        prices = query.model.whitening(tile.dtype), rules
        found_cells = tile.weigh(mean, upright[:, :d], *prices, scale, by_row, sums.columns)
        residual, weights, squares = found_cells
    along, own = residual @ upright, latent.inference == "own"
    if own:
        gradient = along[:, :d] - mean
        covariances, logs = own_curvatures(weights, query.outer, step := gradient.copy())
        length, gain = (np.einsum("ia,ia->i", a, b) for a, b in ((mean, mean), (step, gradient)))
        by_row[:, at.COST] += ((length - gain) / scale + logs) / 2
        left = by_row[:, at.MISFIT] + length - gain * (rules.loss != at.CLIPPED)
        by_row[:, at.MISFIT] = np.maximum(left, 0)
        scale[:], steps[:] = next_scale(scale, by_row, rules), step
        basis[:, 0], basis[:, 1 : d + 1] = 1, mean + step
        if not summed:
            return
        tile.advance(
            residual, weights, None if rules.loss == at.CLIPPED else squares, step, upright[:, :d]
        )
        basis[:, d + 1 :] = residual @ upright[:, d:]
        by_row[:, at.ENERGY] = _row_squares(residual)
    else:
        step_rows(
            along, latent.sizes, query.least_share, n, rules, mean, scale, basis, steps, by_row
        )
    trust = (1 / scale).astype(basis.dtype)
    sums.pull[:, :n] += (basis.T * trust) @ residual
    sums.columns[at.SQUARES, :n] += trust @ squares
    if own:
        sums.uncertainty += weights.T @ covariances
        sums.grams += weights.T @ outer_products(basis[:, : d + 1] * np.sqrt(trust)[:, None])


def _from_scratch(query: Query, tile: Tile) -> Rows:
    """The clipped loss brings each row near, whatever its errors; then the prices take over.

    Until a row has settled its scale has no cap, and falls with its residual.
    """
    latent, m, sums = query.latent, tile.shape[0], query.zeros()
    first = float(1 + latent.sizes.sum() / len(latent.noise))
    found = Rows(np.zeros((m, latent.rank), latent.loadings.dtype), np.full(m, first))
    for clip in (_FIRST_CLIP, 0.0) if query.model.errors else (0.0,):
        rules, rows, some = query.model.rules(clip, cap=1e30), np.arange(m), tile
        moving = np.ones(m, bool)  # of `rows`; the others ride along until a copy is worth making
        for _ in range(_MOST_ROUNDS):
            old = Rows(found.mean[rows], found.scale[rows])
            new = _step(query, rules, some, old, sums, False).rows(latent.rank)
            kept = rows[moving]
            found.mean[kept], found.scale[kept] = new.mean[moving], new.scale[moving]
            unsettled = new.scale < _SETTLING * old.scale
            if not clip:
                stride = (new.mean - old.mean) ** 2 @ latent.sizes
                unsettled |= stride > _AT_REST * latent.rank * new.scale
            moving &= unsettled
            if not moving.any():
                break
            if 2 * moving.sum() <= len(rows):
                rows, some = rows[moving], some.take(np.flatnonzero(moving))
                moving = moving[moving]
    return Rows(found.mean, np.minimum(found.scale, latent.cap))
