"""Series that rest at one end, as rain, solar power and visibility do. Their bursts are valid."""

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
_FAINT = 4  # times the level of rest
_LEAST_MARGIN = 1.5


class Rest(NamedTuple):
    origin: float
    side: int  # on which the other values lie
    level: float  # what is nearer to the origin is at rest
    regular: bool = False  # whether the rests are of one length, as nights are

    def height(self, y: NDArray) -> NDArray:
        return self.side * (y - self.origin)

    def holds(self, y: NDArray) -> NDArray:
        return self.height(y) <= self.level

    def is_faint(self, y: NDArray) -> NDArray:
        return self.height(y) <= _FAINT * self.level

    def impossible(self, y: NDArray, flagged: NDArray, cycles: Sequence[Cycle]) -> NDArray:
        """The values that no weather explains, given those that are far from expected."""
        y = self.height(y)
        active = y > self.level
        ordinary = active.copy()
        # A wrong stretch must not vouch for itself. Unlike a storm, it is high throughout.
        plateaus = [
            slice(start, stop)
            for start, stop in zip(*runs(flagged), strict=True)
            if stop - start >= _LASTING
            and 2 * np.quantile(y[start:stop], 0.1) > y[start:stop].max()
        ]
        for rows in plateaus:
            ordinary[rows] = False
        sizes = y[ordinary if ordinary.sum() > _LASTING else active]
        high, top = np.quantile(sizes[sampled(len(sizes))], [0.9, 0.99], method="lower")
        # The tail goes on as it began, to where one record in seven would have a value.
        most = top * max((top / high) ** max(np.log10(7 * len(sizes) / 100), 1), _LEAST_MARGIN)
        wrong = (y > most) | (y < -_BRIGHT * high)
        for rows in plateaus:
            wrong[rows] |= np.median(y[rows]) > 2 * top
        wrong &= flagged | self.regular
        if self.regular and cycles:
            cycle = cycles[0] if len(cycles) == 1 else _most_telling(active, cycles)
            counts = np.bincount(cycle.phase, y == y, cycle.width)
            others = np.maximum(np.bincount(cycle.phase, active, cycle.width) - 1, 0)
            near = uniform_filter1d(others / np.maximum(counts, 1), 3, mode="wrap")
            wrong |= flagged & (near < _DARK)[cycle.phase] & (y > _BRIGHT * high)
        return wrong


def _most_telling(active: NDArray, cycles: Sequence[Cycle]) -> Cycle:
    """The shortest cycle that says when the series rests."""

    def share(cycle: Cycle) -> float:
        sums = np.bincount(cycle.phase, active - active.mean())
        return float((sums**2 / np.maximum(np.bincount(cycle.phase), 1)).sum())

    shares = np.array([share(cycle) for cycle in cycles])
    return cycles[int(np.argmax(shares >= shares.max() / 2))]


def _rest_at(y: NDArray, origin: float, side: int, near: float) -> Rest | None:
    some = side * (y[sampled(len(y))] - origin)
    if not len(active := some[some > 0]):
        return None
    rest = Rest(origin, side, near * (high := float(np.quantile(active, 0.95))))
    if np.mean(np.abs(some) <= rest.level) < _OFTEN or np.mean(some < -_BRIGHT * high) > _DARK:
        return None
    starts, stops = runs(resting := rest.holds(y))
    if len(starts) < _FEW or np.count_nonzero(~resting) < _LASTING:
        return None
    lengths = np.repeat(stops - starts, stops - starts)  # of the rest that each row is in
    short, long = np.quantile(lengths, [0.2, 0.7])
    return rest._replace(regular=bool(long <= _REGULAR * short and short >= _FEW))


def _with_nights(y: NDArray, steps: NDArray) -> NDArray:
    """An inverter logs nothing in the dark. So a gap between faint readings is taken for zeros."""
    faint = np.abs(y) < _BRIGHT * np.quantile(np.abs(y[sampled(len(y))]), 0.95)
    dusks = np.flatnonzero(faint[:-1] & faint[1:] & (np.diff(steps) > _FEW))
    if len(dusks) < _FEW:
        return y
    lengths = steps[dusks + 1] - steps[dusks] - 1
    lengths = np.minimum(lengths, min(3 * int(np.median(lengths)), 3 * len(y) // len(dusks)))
    return np.insert(y, np.repeat(dusks + 1, lengths), 0)


def rest_of(y: NDArray, steps: NDArray) -> Rest | None:
    """At about zero, or exactly at an end of the range. From values with no gaps."""
    if rest := _rest_at(_with_nights(y, steps), 0.0, 1, _NEAR) or _rest_at(y, 0.0, -1, _NEAR):
        return rest
    some = y[sampled(len(y))]
    low, high = np.quantile(some, [_DARK, 1 - _DARK], method="nearest")
    # Coarse rounding also heaps values on an end, but no more than on the value beside it.
    values, counts = np.unique(some, return_counts=True)
    for end, side in (low, 1), (high, -1):
        if counts[values == end] > 2 * counts[values != end].max(initial=0) and (high > low):
            return _rest_at(y, float(end), side, 0.0)
    return None
