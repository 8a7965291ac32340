"""All that happens to a block of rows, and all that it keeps between passes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, brief
from schatten.engine.kernels import layout as at
from schatten.engine.tiles import DenseTile, Tile
from schatten.model.errors import Cells
from schatten.model.inference import Posterior, Query, Rows, Sums, infer
from schatten.model.judging import LongPredictions, ShortPredictions
from schatten.model.latent import LatentModel
from schatten.model.marked import MarkedPredictions
from schatten.model.model import Model
from schatten.solvers.linalg import multiply_in_place

_ROWS_SHOWN = 512  # to learn the prior on the rows' scales from


class Solved(NamedTuple):
    """Long rows after a pass. The next pass starts from a mix of the basis's columns."""

    basis: NDArray
    scale: NDArray
    dropped: NDArray  # the share of its cells; more than all, if it is wrong throughout


@dataclass(frozen=True)
class BlockFit:
    sample: list[tuple[NDArray, Tile]]  # some rows, to learn the prices from
    latest: Solved | None = None
    accepted: Solved | None = None  # what the latest pass started from
    aside: "BlockFit | None" = None  # the first start's, during the second


class Move(NamedTuple):
    """How the long rows follow a step of the model."""

    from_latest: bool  # or else from where that started, as it was undone
    rotation: NDArray  # from the basis to the coefficients
    gauge: float  # the factor on the scales


class Measured(NamedTuple):
    cost: float  # what the rows add to the objective
    energy: float  # of the weighted residual
    sums: Sums
    rows: list[NDArray]  # the misfit, and the counts of kept and observed cells, of some
    loudest: list[float]  # the energy of the row with most, in each tile


@brief
def begin(block: Block, every: int) -> None:
    """Keep every so many rows of the survey's sample."""
    state, sample = block.state, []
    for rows, tile in state.sample:
        if len(some := np.arange(0, len(rows), every)):
            sample.append((rows[some], tile if every == 1 else tile.take(some)))
    state.fit, state.sample = BlockFit(sample), []


def sweep(block: Block, query: Query, move: Move | None, m: int) -> Measured:
    """One pass. Without a move, long rows are solved from scratch."""
    fit, latent, height = block.state.fit, query.latent, block.shape[0]
    before = None if move is None else fit.latest if move.from_latest else fit.accepted
    block.state.fit = fit = replace(fit, latest=None, accepted=before)
    real, after = latent.loadings.dtype, None
    if not latent.is_short:
        basis = np.empty((height, query.count + 1), real)
        after = Solved(basis, *np.empty((2, height), np.float32))
    sums, cost, energy, shown, every = query.zeros(), 0.0, 0.0, [], m // _ROWS_SHOWN | 1
    loudest = []
    for rows, tile in block.tiles(long=latent.inference == "shared"):
        start = None if latent.rank else Rows(np.zeros((tile.shape[0], 0)), np.ones(tile.shape[0]))
        if before and move:
            scale = np.minimum(before.scale[rows] * move.gauge, latent.cap)
            start = Rows(before.basis[rows] @ move.rotation.astype(real), scale)
        found = infer(query, tile, start, sums)
        if after:
            after.basis[rows], after.scale[rows] = found.basis, found.scale
            after.dropped[rows] = _dropped_share(found, latent)
        cost += float(found.sums[:, at.COST].sum())
        energy += float((energies := found.sums[:, at.ENERGY] / found.scale).sum())
        loudest.append(float(energies.max()))
        some = slice(-(block.first_row + rows.start) % every, None, every)
        shown.append(found.sums[some, at.MISFIT : at.ENERGY].copy())  # a view would hold them all
    block.state.fit = replace(fit, latest=after)
    return Measured(cost, energy, sums, shown, loudest)


@brief
def set_aside(block: Block) -> None:
    block.state.fit = BlockFit(block.state.fit.sample, aside=block.state.fit)


@brief
def settle(block: Block, restore: bool) -> None:
    fit = block.state.fit
    block.state.fit = fit.aside if restore else replace(fit, aside=None)


def _dropped_share(found: Posterior, latent: LatentModel) -> NDArray:
    kept, seen = found.sums[:, at.KEPT], found.sums[:, at.SEEN]
    return (seen - kept) / np.maximum(seen, 1) + found.wrong_throughout(latent)


def by_chance(usual: float, counts: NDArray, rarity: float) -> NDArray:
    """A share of so many cells that is passed with odds of about exp(-rarity), by Bernstein."""
    return usual + np.sqrt(2 * rarity * usual / counts) + rarity / 3 / counts


def solve_again(block: Block, model: Model, latest: bool, usual: float, rarity: float) -> float:
    """Rows that drop far more than chance allows may be stuck. Each is solved from scratch, and
    keeps the better answer. Returns what that gains."""
    solved, d, gain = _solved(block, latest), model.latent.rank, 0.0
    most = by_chance(usual, np.maximum(block.state.counts, 1), rarity)
    if not (suspect := solved.dropped > most).any():
        return gain
    solved, query = Solved(*map(block.writable, solved)), Query(model)
    for rows, tile in block.tiles():
        if len(some := np.flatnonzero(suspect[rows])):
            tile, places = tile.take(some), rows.start + some
            old = infer(query, tile, Rows(solved.basis[places, 1 : d + 1], solved.scale[places]))
            new = infer(query, tile)
            gains = old.sums[:, at.COST] - new.sums[:, at.COST]
            places, gain = places[better := gains > 1], gain + float(gains[gains > 1].sum())
            solved.basis[places, : d + 1], solved.scale[places] = (
                new.basis[better],
                new.scale[better],
            )
    block.state.fit = replace(block.state.fit, **{"latest" if latest else "accepted": solved})
    return gain


def _solved(block: Block, latest: bool) -> Solved:
    return block.state.fit.latest if latest else block.state.fit.accepted


@brief
def sampled_cells(block: Block, model: Model, latest: bool, down: int, every: int) -> list[Cells]:
    """The sample's observed cells, flat, in every so many of its rows and columns."""
    latent, found = model.latent, []
    for rows, tile in block.state.fit.sample:
        predictions: ShortPredictions | LongPredictions | MarkedPredictions
        if down > 1:
            rows, tile = rows[::down], tile.take(np.arange(0, len(rows), down))
        if latent.is_short:
            predictions = ShortPredictions(model, tile.dense())
        elif tile.marks:
            solved = _solved(block, latest)
            fit = solved.basis[rows, 1 : latent.rank + 1] @ latent.loadings
            predictions = MarkedPredictions(model, tile, fit, solved.scale[rows]).alike()
        else:
            solved = _solved(block, latest)
            mean = solved.basis[rows, 1 : latent.rank + 1]
            values, fitted, i, j = tile.cells(mean, latent.loadings, every)
            fitted, whole = latent.centre[j] + latent.noise[j] * fitted, isinstance(tile, DenseTile)
            columns = None if whole and every == 1 else j
            predictions = LongPredictions(model, values, fitted, solved.scale[rows][i], columns)
        seen = predictions.values == predictions.values
        found.append(predictions.cells().flat() if seen.all() else predictions.cells(seen))
    return found


def coefficients(block: Block, model: Model, latest: bool) -> NDArray:
    """Leave `U` as [1, U], and `row_scale`. Returns the Gram matrix of the former."""
    state, k = block.state, model.latent.rank + 1
    U = state.U = block.writable(state.U)
    if model.latent.is_short:
        query, scale = Query(model), np.empty(len(U), np.float32)
        for rows, tile in block.tiles():
            U[rows], scale[rows], *_ = infer(query, tile)
    else:
        basis, scale, dropped = _solved(block, latest)
        U[:] = basis[:, :k]
        U[dropped > 1, 1:] = 0
    state.row_scale, state.fit = np.sqrt(scale), replace(state.fit, latest=None, accepted=None)
    parts = (U[top : top + 4096].astype(float, copy=False) for top in range(0, len(U), 4096))
    return sum((part.T @ part for part in parts), np.zeros((k, k)))


def turn(block: Block, to_U: NDArray) -> None:
    """In place, since U can be as large as the data."""
    block.state.U = multiply_in_place(block.writable(block.state.U), to_U)
