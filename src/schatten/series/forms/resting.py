"""Series that rest at zero, as rain and solar power do. Their bursts and dim days are valid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from schatten.series.folding import Cycle
from schatten.series.robust import runs, sampled

_NEAR = 0.01  # of the high values: an inverter draws a little at night
_OFTEN, _FEW = 0.25, 5  # the share of the rows at rest, and the number of rests
_REGULAR = 1.6  # the long rests over the usual ones
_LASTING = 8  # rows
_DARK, _BRIGHT = 0.02, 0.1  # the share of the cycles that are active at a phase; of high values
_LEAST_MARGIN = 1.5


class Rest(NamedTuple):
    level: float  # what is nearer to zero is at rest
    regular: bool  # whether the rests are of one length, as nights are

    def impossible(
        self, y: NDArray, flagged: NDArray, cycles: Sequence[Cycle]
    ) -> tuple[NDArray, float]:
        """Of the flagged values, those that no weather explains; and the most that is valid."""
        active = y > self.level
        ordinary = active.copy()
        for start, stop in zip(*runs(flagged), strict=True):
            ordinary[start:stop] &= stop - start < _LASTING
        sizes = y[ordinary if ordinary.sum() > _LASTING else active]
        high, top = np.quantile(sizes, [0.9, 0.99], method="lower")
        most = top * max((top / high) ** 2, _LEAST_MARGIN)  # the tail goes on as it began
        wrong = (y > most) | (y < -_BRIGHT * high)
        if self.regular and cycles:
            cycle = cycles[0] if len(cycles) == 1 else _most_telling(active, cycles)
            counts = np.bincount(cycle.phase, y == y, cycle.width)
            others = np.maximum(np.bincount(cycle.phase, active, cycle.width) - 1, 0)
            near = uniform_filter1d(others / np.maximum(counts, 1), 3, mode="wrap")
            wrong |= (near < _DARK)[cycle.phase] & (y > _BRIGHT * high)
        return flagged & wrong, float(most)


def _most_telling(active: NDArray, cycles: Sequence[Cycle]) -> Cycle:
    """The shortest cycle that says when the series rests."""

    def share(cycle: Cycle) -> float:
        sums = np.bincount(cycle.phase, active - active.mean())
        return float((sums**2 / np.maximum(np.bincount(cycle.phase), 1)).sum())

    shares = np.array([share(cycle) for cycle in cycles])
    return cycles[int(np.argmax(shares >= shares.max() / 2))]


def rest_of(y: NDArray) -> Rest | None:
    """From values with no gaps."""
    some = y[sampled(len(y))]
    if not len(positive := some[some > 0]):
        return None
    level = _NEAR * float(np.quantile(positive, 0.95))
    if (
        np.mean(np.abs(some) <= level) < _OFTEN
        or np.mean(some < -2 * _BRIGHT / _NEAR * level) > _DARK
    ):
        return None
    starts, stops = runs(y <= level)
    if len(starts) < _FEW or np.count_nonzero(y > level) < _LASTING:
        return None
    lengths = np.repeat(stops - starts, stops - starts)  # of the rest that each row is in
    short, long = np.quantile(lengths, [0.2, 0.7])
    return Rest(level, bool(long <= _REGULAR * short))
