"""Angles, such as the wind's direction. They are fitted as a cosine and a sine."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.noise import limits_of
from schatten.series.events import Findings
from schatten.series.robust import NEIGHBOURS, sampled, spread

_CIRCLES = (0, 360), (-180, 360), (0, 2 * math.pi), (-math.pi, 2 * math.pi)  # start and turn
_NEAR_END, _ROUNDING = 0.04, 1e-3  # of a turn
_STEADY = 0.25  # of a spike: how near its neighbours must be to each other
_RARE, _FEW = 0.002, 5  # of the rows, and a count. More flips than this are the way of the wind


class Circle(NamedTuple):
    start: float
    turn: float

    def nearest(self, difference: NDArray) -> NDArray:
        """The short way round."""
        return (difference + self.turn / 2) % self.turn - self.turn / 2

    def parts(self, y: NDArray) -> list[NDArray]:
        radians = y * (2 * math.pi / self.turn)
        return [np.cos(radians), np.sin(radians)]

    def flips(self, y: NDArray) -> NDArray:
        """The single readings that point far away from steady ones on both sides."""
        rows, found = np.flatnonzero(~np.isnan(y)), np.zeros(len(y), bool)
        own = y[rows]
        lags = [lag for lag in range(-NEIGHBOURS, NEIGHBOURS + 1) if lag]
        apart = np.array([self.nearest(np.roll(own, lag) - np.roll(own, 1)) for lag in lags])
        away = self.nearest(own - np.roll(own, 1) - apart.mean(axis=0))
        far = np.abs(limits_of(away, 0).excess(away)) > 1
        far &= (np.ptp(apart, axis=0) < _STEADY * np.abs(away)) & (np.abs(away) > self.turn / 4)
        found[rows] = far & (far.sum() <= max(_RARE * len(own), _FEW))
        return found

    def findings(self, y: NDArray, parts: list[NDArray], wrong: NDArray) -> Findings:
        """From the expected cosine and sine."""
        angle = np.arctan2(parts[1], parts[0]) * (self.turn / (2 * math.pi))
        expected = (angle - self.start) % self.turn + self.start
        departure = self.nearest(y - expected)
        noise = spread(departure)
        reach = min(4 * noise, self.turn / 2)
        band = expected - reach, expected + reach
        return Findings(expected, departure / noise, wrong, *band, departure, [])


def circle_of(y: NDArray) -> Circle | None:
    """Values with no gaps are angles if they fill a circle, and jump between its ends more often
    than half-way across it, as nothing on a line does."""
    least, most = np.quantile(y[sampled(len(y))], [0.001, 0.999], method="nearest")
    for start, turn in _CIRCLES:
        low, high = (least - start) / turn, (most - start) / turn
        if not (-_ROUNDING <= low < _NEAR_END and 1 - _NEAR_END < high <= 1 + _ROUNDING):
            continue
        jumps = np.abs(np.diff(y)) / turn
        across = jumps > 0.875
        half_way = np.count_nonzero(np.abs(jumps - 0.5) < 0.125) / 2
        # A dropout to zero, or a switch, jumps to the same value each time.
        lows = np.unique(np.minimum(y[1:], y[:-1])[across])
        if len(lows) >= 2 and across.sum() > half_way:
            return Circle(start, turn)
    return None
