"""Whether the rows have offsets of their own, as generous raters and the days of a trend do.

A free component could learn them, but needs a loading for each column. Where columns are short, it
is worth knowing that those are all the same.
"""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block
from schatten.solvers.adaptive.problem import Problem

_SHORT_COLUMN = 32  # observations
_LEAST_SHARE = 0.1  # of the variance
_BY_CHANCE = 6.0  # times the 1 / n of the variance that lies in any one direction
_CLIPPED = 3.0  # standard deviations


def _pair_products(block: Block, centre: NDArray, scale: NDArray) -> NDArray:
    """Over the pairs of cells that share a row: the sum of their products, and their number."""
    sums, n = np.zeros(2), block.shape[1]
    for _, tile in block.tiles():
        cells = tile.cells(np.zeros((tile.shape[0], 1)), np.zeros((1, n)), 1)
        z = np.clip(
            (cells.values - centre[cells.columns]) / scale[cells.columns], -_CLIPPED, _CLIPPED
        )
        rows, z = np.broadcast_to(cells.rows, z.shape)[z == z], z[z == z]
        totals, counts = np.bincount(rows, z), np.bincount(rows)
        sums += totals @ totals - z @ z, counts @ (counts - 1.0)
    return sums


def loadings(problem: Problem, scale: NDArray) -> NDArray | None:
    """Those of the rows' offsets, in units of `scale`, if they are worth a component."""
    n, alike = len(scale), scale.min() / scale * problem.varying
    short = 4 * np.count_nonzero(problem.seen.counts < _SHORT_COLUMN) > n
    same_units = 4 * np.sum(alike**2) ** 2 > n * np.sum(alike**4)  # or a few would decide it
    if not (short and same_units and problem.most > 1):
        return None
    products, pairs = problem.blocks.run(_pair_products, problem.median, scale)
    share = products / max(pairs, 1)
    if share <= max(_LEAST_SHARE, _BY_CHANCE / n):
        return None
    return math.sqrt(share) * np.median(scale) / scale * problem.varying
