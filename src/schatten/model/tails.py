"""Cut-offs from a tally of the cells' scores: where an error becomes likelier than a valid value.

Either the scores are Gaussian on a flat floor of errors, or each side of each column has a
generalised Pareto tail of its own, beside rare errors that are several times the column's spread.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.jit import kernel_for
from schatten.model.columns import Columns
from schatten.model.priors import middle
from schatten.model.tally import BINS, EDGES, Tally

_NEAR = int(np.searchsorted(EDGES, 6.0))  # the bins in which Gaussian noise can show
_MISFIT = 0.004  # nats a cell, beyond chance, up to which scores count as Gaussian on a floor
_FALSE_ALARMS = 0.02  # expected in the whole matrix, if it has only Gaussian noise
_SHOULDER = np.searchsorted(EDGES, [2.8, 8.0])  # where a long tail shows, and a clump does not

_TAIL_SHARE, _FEWEST_IN_TAIL = 0.15, 5  # what a tail is fitted to
_LATEST_START = int(np.searchsorted(EDGES, 1.2))  # so that dense errors are never the whole tail
_WINDOW = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 30, 40, BINS])
_SHAPES = np.array([-0.15, 0.01, 0.15, 0.3, 0.5], np.float32)[:, None, None]
_SHAPE_PRIOR = -40 * _SHAPES**2  # an exponential tail, give or take 0.11
_PRIOR_CELLS, _PRIOR_LENGTH = 2, 0.5  # a Gaussian's tail is half as long as it is far out
_ERROR_WIDTH = 5.0  # of the errors' Cauchy distribution, in the column's spreads
_ERROR_SHARE, _ERROR_PRIOR_CELLS = 0.02, 100
_ERROR_ODDS = 2.0  # errors bunch within their width, where the Cauchy density understates them
_MOST_ERRORS = 0.05  # more, among long tails, are no reason to suspect cells of the shoulder
_ROUNDS = 8
_GRID = np.geomspace(1.5, 600, 64).astype(np.float32)

_SLOPE_PRIOR_CELLS = 10.0
_FEW, _RARE = 20, 2e-3  # outliers: a count, and a share of the cells


class Floor(NamedTuple):
    """The pooled scores as Gaussian noise on a flat floor."""

    noise: float  # the Gaussian's standard deviation
    cutoff: float  # in those
    misfit: float  # nats a cell, beyond chance

    def fits(self, leverage: float = 0.0) -> bool:
        """Left-out scores that were inferred from a mean `leverage` are that much less Gaussian."""
        return self.misfit < _MISFIT * (1 + (leverage / 0.15) ** 2)


def _floor_by_em(counts: NDArray, edges: NDArray) -> tuple[float, float, float, float]:
    """By EM: the Gaussian's deviation and count, the floor's density, and the deviance left."""
    total = 0.0
    for count in counts:
        total += count
    noise, valid, floor, deviance = 1.0, total, 0.01 * total, 0.0
    for _ in range(12):
        new_valid = squares = deviance = inner = 0.0
        for b in range(len(counts)):
            low, high = edges[b], edges[b + 1]
            outer = math.erf(high / noise / math.sqrt(2))
            gaussian, inner = valid * (outer - inner), outer
            both = gaussian + floor * (high - low)
            new_valid += counts[b] * gaussian / both
            squares += counts[b] * gaussian / both * (low * high + (high - low) ** 2 / 6)
            deviance += counts[b] * math.log(counts[b] / both + 1e-30) - counts[b] + both
        valid, floor = new_valid + 1e-9, (total - new_valid + 1e-3) / edges[len(counts)]
        noise = math.sqrt(squares / valid) + 1e-3
    return noise, valid, floor, deviance


# There are so few bins that Python can run the same loop.
_split_floor = kernel_for(lambda *arrays: _floor_by_em(*(a.tolist() for a in arrays)))(_floor_by_em)


def floor_of(tally: Tally, n_observed: int) -> Floor:
    strictest = max(math.sqrt(2 * math.log(n_observed / _FALSE_ALARMS / 6)), 3.5)
    if not (total := (near := np.maximum(tally.pooled[:_NEAR], 0)).sum()):
        return Floor(1.0, strictest, math.inf)
    noise, valid, floor, deviance = _split_floor(near, EDGES)
    even = math.sqrt(2 * math.log(max(math.sqrt(2 / math.pi) * valid / noise / floor, 8)))
    return Floor(noise, min(even, strictest), (deviance - _NEAR) / total)


def _survival(excess: NDArray, length: NDArray) -> NDArray:
    return np.exp(np.log(np.maximum(1 + excess * (_SHAPES / length), 1e-4)) * (-1 / _SHAPES))


def own_cutoffs(counts: NDArray, spreads: NDArray, closed: NDArray | bool = False) -> NDArray:
    """Fit each side's tail, and the share of errors in the table, by EM.

    `spreads` are the columns' in units of the scores. The tail's shape is averaged over a few
    values, by their posterior probability. Arrays here go by shape, bin, and side of a column.
    `closed` columns, on a short scale, do not show how rare errors are among measurements.
    """
    beyond = np.zeros((BINS + 1, 2 * len(spreads)), np.float32)
    beyond[:-1] = np.cumsum(counts.reshape(-1, BINS).T[::-1], axis=0)[::-1]
    cells = np.tile(beyond[0].reshape(2, -1).sum(axis=0), 2)
    enough = beyond > np.maximum(_TAIL_SHARE * cells, _FEWEST_IN_TAIL)
    places = np.minimum(np.clip(enough.sum(axis=0) - 1, 1, _LATEST_START) + _WINDOW[:, None], BINS)
    edges = EDGES[places].astype(np.float32)
    seen, start = -np.diff(np.take_along_axis(beyond, places, 0), axis=0), edges[0]
    excess = edges - start
    middles = np.minimum((excess[1:] + excess[:-1]) / 2, 2 * edges[:-1])
    width = np.tile(_ERROR_WIDTH * np.clip(spreads, 0.1, 1e6), 2).astype(np.float32)
    errors = -np.diff(np.arctan(width / edges), axis=0) * (cells / np.float32(np.pi))

    usual_length, share = _PRIOR_LENGTH * np.maximum(start, 0.1), 1.5 * _ERROR_SHARE
    length, valid = usual_length, seen.sum(axis=0)
    telling = np.tile(~np.broadcast_to(closed, len(spreads)), 2).astype(np.float32)
    n_seen, room = float(valid @ telling), float(errors.sum(axis=0) @ telling)
    for _ in range(_ROUNDS):
        survival = _survival(excess, length)
        tail = (survival[:, :-1] - survival[:, 1:]) * valid
        both = tail + (share * errors + np.float32(1e-30))
        belief = (seen * np.log(both)).sum(axis=1, keepdims=True) - valid + _SHAPE_PRIOR
        belief = np.exp(belief - belief.max(axis=0))
        belief /= belief.sum(axis=0)
        owned = seen * (tail / both)
        valid = owned.sum(axis=1, keepdims=True)
        owned *= middles / np.maximum(1 + middles * (_SHAPES / length), 0.2)
        length = (1 + _SHAPES) * owned.sum(axis=1, keepdims=True) + _PRIOR_CELLS * usual_length
        length /= valid + _PRIOR_CELLS
        n_errors = (
            n_seen - float(np.vdot(valid * telling, belief)) + _ERROR_SHARE * _ERROR_PRIOR_CELLS
        )
        share = min(n_errors / (room + _ERROR_PRIOR_CELLS), 0.5)

    grid = _GRID[:, None]
    beyond_start = np.maximum(grid - start, 0)
    lengths = np.maximum(length + _SHAPES * beyond_start, 1e-4 * length)
    density = (_survival(beyond_start, length) * (belief * valid) / lengths).sum(axis=0)
    density = np.maximum(density / np.maximum(cells, 1), np.exp(-(grid**2) / 2) / 2.5066)
    wrong = min(_ERROR_ODDS * share, _MOST_ERRORS) / np.pi / (width + grid**2 / width)
    return _first_root(np.log(density + 1e-35) - np.log(wrong)).reshape(2, -1)


def _first_root(margins: NDArray) -> NDArray:
    """Where along `_GRID` each column of margins first turns negative."""
    margins[0], margins[-1] = np.maximum(margins[0], 1e-3), -1e-3
    after, each = (margins < 0).argmax(axis=0), np.arange(margins.shape[1])
    last, first = margins[after - 1, each], margins[after, each]
    low, high = _GRID[after - 1], _GRID[after]
    return (low + (high - low) * last / (last - first)).astype(float)


def by_chance(expected: Any, n_tries: float) -> Any:
    """A count that none of so many tries is likely to exceed, by Bernstein's inequality."""
    rarity = math.log(10 * n_tries)
    return expected + np.sqrt(2 * rarity * expected) + rarity / 3


def _has_shoulder(counts: NDArray) -> NDArray:
    """The columns with far more moderately large scores than the quieter ones."""
    cells, large = counts.sum(axis=(0, 2)), counts[..., slice(*_SHOULDER)].sum(axis=(0, 2))
    rates = np.sort(large[cells > 0] / cells[cells > 0])
    expected = cells * rates[: max(len(rates) // 2, 1)].mean() if len(rates) else cells
    return large > expected + by_chance(expected, len(cells))


def next_slopes(trend: NDArray, columns: Columns) -> NDArray:
    """One scoring step of a gamma regression of the squared scores on the expected values."""
    count, squares, x, x_squares, products = trend.T
    slope = columns.slope * columns.spread
    gradient = products * count / (squares + 1e-9) - x - _SLOPE_PRIOR_CELLS * slope
    return np.clip(slope + gradient / (x_squares + _SLOPE_PRIOR_CELLS), -1, 2) / columns.spread


def remeasured(columns: Columns, tally: Tally, deviations: NDArray, floor: Floor | None) -> Columns:
    """The columns with the cut-offs and slopes that a tally of scores calls for.

    `deviations` are what the columns' scores were typically divided by. With a `floor`, only a
    column that plainly has a tail of its own is given one.
    """
    spreads = columns.spread / deviations
    by_column = tally.by_column
    own = ~columns.exempt
    if floor:
        own &= by_column and _has_shoulder(tally.counts)
    cutoffs = np.full((2, len(spreads)), floor.cutoff * max(floor.noise, 1) if floor else np.nan)
    if own.any() and by_column:
        cutoffs[:, own] = own_cutoffs(tally.counts[:, own], spreads[own], columns.closed[own])
        columns = columns._replace(slope=np.where(own, next_slopes(tally.trend, columns), 0))
    elif own.any():
        cutoffs[:] = own_cutoffs(tally.counts, np.array([middle(spreads)]))
    return columns.with_cutoffs(cutoffs)


def verdicts_moved(tally: Tally, old: Columns, new: Columns) -> float:
    """The share of the outliers whose verdict the new cut-offs would change.

    Where outliers are very rare, one verdict would be a large share, and yet move nothing else.
    """
    counts = tally.counts
    sides = [
        cutoffs if tally.by_column else np.array([[middle(side)] for side in cutoffs])
        for cutoffs in (old.cutoffs, new.cutoffs)
    ]
    before, after = (
        (counts * np.clip((EDGES[1:] - side[..., None]) / np.diff(EDGES), 0, 1)).sum(axis=-1)
        for side in sides
    )
    return float(np.abs(after - before).sum() / (after.sum() + _FEW + _RARE * counts.sum()))
