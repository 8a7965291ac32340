"""Tables whose rows differ by orders of magnitude, as countries, firms and years of growth do.

A robust spread describes only the small rows, and beside it every cell of a large one is an error.
But errors strike cells one at a time, and garbage has no order. Many rows that are far out in most
columns, all in one direction and at all distances, are part of the table.
"""

import numpy as np
from numpy.typing import NDArray

from schatten.model.columns import Columns
from schatten.model.priors import lower_medians

_FAR = 6.0  # spreads
_LEAST_SHARE, _FEWEST_ROWS = 0.05, 4
_ELSEWHERE = 0.15  # of their share of far cells. If other rows have more, these are only unlucky
_AGREEING = 0.9  # of their far cells, that lie on the same side as the others in that column
_TRAILING = 2.0  # the ratio of their sizes' quartiles, which a code for gaps or garbage lacks


@np.errstate(over="ignore")
def with_large_rows(sample: NDArray, columns: Columns) -> Columns | None:
    """The columns with spreads that allow for such rows, if the sample has them."""
    measured = ~columns.closed
    z = (sample[:, measured] - columns.centre[measured]) / columns.spread[measured]
    counts, far = np.count_nonzero(z == z, axis=1), np.abs(z) > _FAR
    large = 2 * far.sum(axis=1) > np.maximum(counts, 2)
    if large.sum() < max(_LEAST_SHARE * len(z), _FEWEST_ROWS):
        return None
    shares = [far[rows].sum() / max(counts[rows].sum(), 1) for rows in (large, ~large)]
    if shares[1] > _ELSEWHERE * shares[0]:
        return None
    z, far = z[large], far[large]
    above, below = np.sum(far & (z > 0), axis=0), np.sum(far & (z < 0), axis=0)
    # By medians, so that one gross error among them decides nothing.
    direction = np.nan_to_num(lower_medians(np.abs(z.T)))
    sizes = np.nan_to_num(lower_medians(np.abs(z) / np.where(direction > 0, direction, np.nan)))
    low, high = np.quantile(sizes, [0.25, 0.75])
    if np.maximum(above, below).sum() < _AGREEING * far.sum() or not high > _TRAILING * low:
        return None
    spread = columns.spread.copy()
    spread[measured] *= np.hypot(1, direction * np.hypot.reduce(sizes) / len(sample) ** 0.5)
    return columns._replace(spread=spread)
