"""The moment steps' passes: all that happens to a block of rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, brief
from schatten.model.columns import Columns
from schatten.model.rows.posterior import Posterior, row_levels
from schatten.model.tally import Tally
from schatten.solvers.linalg import multiply_in_place

_SMALL_ROW = 1e-3  # a mean square, in spreads, under which an evened row stays small


class Sums(NamedTuple):
    """Over the rows that teach: not those with far more outliers than chance would give them.

    What such a row keeps is suspect too, and would teach the fit to expect the rest.
    """

    n_rows: int
    total: NDArray  # of the completed rows
    products: NDArray
    uncertainty: NDArray
    cost: float
    earlier_cost: float  # with the rows and cut-offs of the step before
    n_outliers: float  # in all rows
    deviations: NDArray  # of the cells, added up by column
    tally: Tally | None


class Pass(NamedTuple):
    posterior: Posterior
    columns: Columns
    earlier: Columns | None  # if the cut-offs have moved
    most_outliers: float  # in a row that teaches
    tallied: bool
    sharp: bool
    advanced: bool  # or else the last pass was undone
    evened: bool  # whether large rows are brought to one size


def gather(block: Block, step: Pass) -> Sums:
    state, (m, n), (posterior, columns, earlier) = block.state, block.shape, step[:3]
    total, products, uncertainty = np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    cost, earlier_cost, volume = 0.0, 0.0, posterior.volume
    tally = Tally.empty(n, by_column=True, pooled=step.sharp) if step.tallied else None
    n_outliers, deviations = np.empty(m, np.uint16), np.zeros(n)
    if fresh := state.levels is None:
        state.levels = np.empty(m)
    elif step.advanced:
        state.n_outliers, state.teaching = state.latest
    for some, tile in block.tiles():
        values = tile.dense().astype(float, copy=False)
        if fresh:
            state.levels[some] = row_levels(values, columns)
        levels = state.levels[some]
        rows = posterior.solve(values, columns, levels, block.scratch)
        n_outliers[some], costs = rows.n_outliers, rows.cost + volume
        teaching = rows.n_outliers <= step.most_outliers
        cost, uncertainty = cost + costs @ teaching, uncertainty + rows.uncertainty
        if not teaching.all():
            rows.completed[~teaching], rows.scores[~teaching] = 0, np.nan
            uncertainty -= posterior.solve(
                values[~teaching], columns, levels[~teaching]
            ).uncertainty
        if step.evened:
            squares = np.square(rows.completed * (posterior.noise / columns.spread))
            rows.completed[:] /= np.sqrt(squares.mean(axis=1) + _SMALL_ROW)[:, None]
        else:
            total += np.ones(len(values)) @ rows.completed
        products += rows.completed.T @ rows.completed
        if tally:
            deviations += np.ones(len(values)) @ rows.deviations
            tally.add(values, rows.scores, np.arange(n), columns)
            tally.add_trends(rows.expected, rows.scores, np.arange(n), columns)
        if earlier and (either := (rows.n_outliers > 0) | (state.n_outliers[some] > 0)).any():
            costs[either] = posterior.solve(values[either], earlier, levels[either]).cost + volume
        earlier_cost += costs @ (teaching if fresh else state.teaching[some])
    state.latest = n_outliers, n_outliers <= step.most_outliers
    sums = total, products, uncertainty, cost, earlier_cost, float(n_outliers.sum())
    return Sums(int(state.latest[1].sum()), *sums, deviations, tally)


@brief
def start(block: Block) -> None:
    block.state.levels = None


def coefficients(block: Block, posterior: Posterior, columns: Columns) -> NDArray:
    """Leave `U` as [1, U], and return its Gram."""
    state = block.state
    U = state.U = block.writable(state.U)
    gram = np.zeros((U.shape[1],) * 2)
    for some, tile in block.tiles():
        rows = posterior.solve(tile.dense(), columns, state.levels[some], block.scratch)
        U[some, 0], U[some, 1:] = 1, posterior.coefficients(rows.completed)
        stored = U[some].astype(float, copy=False)
        gram += stored.T @ stored
    return gram


def finish(block: Block, to_U: NDArray) -> None:
    """In place, since U can be as large as the data."""
    block.state.U = multiply_in_place(block.writable(block.state.U), to_U)
    block.state.row_scale = np.ones(block.shape[0], np.float32)
