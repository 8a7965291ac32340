"""Cut-offs from the cells' scores: where an error becomes likelier than a valid value.

Each side of each column has a generalised Pareto tail of its own, beside rare errors that are
several times the column's spread.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.kernels.layout import TailRules

# The leading bits of a squared score make four bins to the octave, from 2^-5 to 2^9.
_BINS, _SHIFT, _FIRST = 58, 22, 2 * (127 - 10) - 1
_INNER = ((np.arange(1, _BINS, dtype=np.int32) + _FIRST) << _SHIFT).view("f4")
_EDGES = np.concatenate([[0], np.sqrt(_INNER, dtype=float), [1e9]])

_TAIL_SHARE, _FEWEST_IN_TAIL = 0.15, 5  # what a tail is fitted to
_LATEST_START = int(np.searchsorted(_EDGES, 1.2))  # so that dense errors are never the whole tail
_WINDOW = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 30, 40, _BINS])
# With the log of their prior: an exponential tail, give or take 0.11.
_SHAPES = np.array([[x, -40 * x * x] for x in (-0.15, 0.01, 0.15, 0.3, 0.5)], "f4").T.copy()
_PRIOR_LENGTH = 0.5  # a Gaussian's tail is half as long as it is far out
ERROR_WIDTH = 5.0  # of the errors' Cauchy distribution, in the column's spreads
_RULES = TailRules(rounds=8, length_cells=2, share=0.02, share_cells=100)
_ERROR_ODDS = 2.0  # errors bunch within their width, where the Cauchy density understates them
_MOST_ERRORS = 0.05  # more, among long tails, are no reason to suspect cells of the shoulder
_GRID = np.geomspace(1.5, 600, 64).astype(np.float32)


def histogram(scores: NDArray, above: NDArray, columns: Any, n: int) -> NDArray:
    """Counts by side, column and bin."""
    bits = np.square(scores, dtype=np.float32).view(np.int32)
    places = (above * n + columns) * _BINS + np.clip((bits >> _SHIFT) - _FIRST, 0, _BINS - 1)
    return np.bincount(places, minlength=2 * n * _BINS).reshape(2, n, _BINS)


def cutoffs(counts: NDArray, spreads: NDArray, closed: NDArray) -> NDArray:
    """Fit each side's tail, and the share of errors in the table, by EM.

    `spreads` are the columns' in units of the scores. The tail's shape is averaged over a few
    values, by their posterior probability. Arrays here go by bin, and by side of a column.
    `closed` columns, on a short scale, do not show how rare errors are among measurements.
    """
    beyond = np.zeros((_BINS + 1, 2 * len(spreads)), np.float32)
    beyond[:-1] = np.cumsum(counts.reshape(-1, _BINS).T[::-1], axis=0)[::-1]
    cells = np.tile(beyond[0].reshape(2, -1).sum(axis=0), 2)
    enough = beyond > np.maximum(_TAIL_SHARE * cells, _FEWEST_IN_TAIL)
    places = np.minimum(np.clip(enough.sum(axis=0) - 1, 1, _LATEST_START) + _WINDOW[:, None], _BINS)
    edges = _EDGES[places].astype(np.float32)
    seen, start = -np.diff(np.take_along_axis(beyond, places, 0), axis=0), edges[0]
    excess = edges - start
    middles = np.minimum((excess[1:] + excess[:-1]) / 2, 2 * edges[:-1])
    width = np.tile(ERROR_WIDTH * np.clip(spreads, 0.1, 1e6), 2).astype(np.float32)
    errors = -np.diff(np.arctan(width / edges), axis=0) * (cells / np.float32(np.pi))

    bins = np.array([excess[1:], middles, seen, errors], np.float32)
    sides = np.array([start, _PRIOR_LENGTH * np.maximum(start, 0.1), np.tile(~closed, 2)], "f4")
    density, share = np.empty((len(_GRID), len(start)), np.float32), np.array([1.5 * _RULES.share])
    kernels.fit_tails(bins, sides, _SHAPES, _RULES, _GRID, density, share)

    grid = _GRID[:, None]
    density = np.maximum(density / np.maximum(cells, 1), np.exp(-(grid**2) / 2) / 2.5066)
    wrong = min(_ERROR_ODDS * float(share[0]), _MOST_ERRORS) / np.pi / (width + grid**2 / width)
    found = _first_root(np.log(density + 1e-35) - np.log(wrong))
    return _past_clusters(found, beyond / np.maximum(cells, 1)).reshape(2, -1)


def _past_clusters(found: NDArray, beyond: NDArray) -> NDArray:
    """Far more cells than errors come to in the other columns are a cluster of valid ones."""
    shares = beyond[np.searchsorted(_EDGES, found), np.arange(len(found))]
    usual = 2 * np.sort(shares)[len(shares) // 2] + _RULES.share
    ends = _EDGES[np.minimum((beyond > usual).sum(axis=0), _BINS - 1)]
    return np.where(shares > usual + _MOST_ERRORS, np.maximum(2 * ends, found), found)


def _first_root(margins: NDArray) -> NDArray:
    """Where along `_GRID` each column of margins first turns negative."""
    margins[0], margins[-1] = np.maximum(margins[0], 1e-3), -1e-3
    after, each = (margins < 0).argmax(axis=0), np.arange(margins.shape[1])
    last, first = margins[after - 1, each], margins[after, each]
    low, high = _GRID[after - 1], _GRID[after]
    return (low + (high - low) * last / (last - first)).astype(float)
