"""What is learnt of one series: its cycles, its baseline and its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.level import protrusion, sloping_median
from schatten.series.alone.noise import Power, find_power, relative_noise, resolution_of
from schatten.series.alone.resolution import Resolution
from schatten.series.alone.verdict import Verdict, judge, judge_by_blocks
from schatten.series.bridging import bridge
from schatten.series.folding import Cycle
from schatten.series.robust import rows_near, sampled

LEAST_ROWS = 8  # to tell noise from an outlier at all
_PRECISION = 1e-4  # of the series' range: on exact data, less than this is the fit's own error


@dataclass(frozen=True)
class Scale:
    """From the data's units to those of the fit, in which the noise is even."""

    power: Power = field(default_factory=Power)
    centre: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, y: NDArray, power: Power) -> "Scale":
        """From values with no gaps."""
        centre = float(np.median(some := power.apply(y[sampled(len(y))])))
        unit = np.quantile(np.abs(some - centre), 0.9) or np.abs(power.apply(y) - centre).max()
        return cls(power, centre, float(unit) or 1.0)

    def apply(self, y: NDArray) -> NDArray:
        x = (self.power.apply(y) - self.centre) / self.unit
        return np.clip(x, -1e30, 1e30, out=x)  # so that powers stay finite

    def undo(self, x: NDArray) -> NDArray:
        return self.power.undo(x * self.unit + self.centre)

    def gain(self, y: NDArray) -> NDArray | float:
        """The slope of `apply`."""
        return (1.0 if self.power.exponent == 1 else self.power.slope(y)) / self.unit


@dataclass(frozen=True)
class Habits:
    """The arrays have a value for every row, in order of time."""

    expected: NDArray  # in the data's units
    seasonal: NDArray  # the cycles' part of that, in the units of `scale`
    relative_noise: NDArray  # over the usual
    scale: Scale = field(default_factory=Scale)
    cycles: Sequence[Cycle] = ()
    shifts: dict[int, float] = field(default_factory=dict)  # by row, in standard deviations
    window: int = 0  # the rows that set the level; none if the series is too short
    floor: float = 0.0  # under the noise, from rounding

    def judge(self, y: NDArray, grain: Resolution, window: int | None = None) -> Verdict:
        """For every row. Runs are sought up to a third of the `window`."""
        scores, outliers, seen = np.full(len(y), np.nan), np.zeros(len(y), bool), y == y
        if not self.window or np.count_nonzero(seen) < LEAST_ROWS:
            return Verdict(y * 0, outliers, np.nan, np.nan)
        # Departures are weighed in the data's units, over the noise at that level. In logs, a fall
        # to nothing would outweigh any surge.
        weight, at, window = self._weight(), grain.steps[seen], window or self.window
        departure = ((y - self.expected) * weight)[seen]
        if grain.size > 1 and len(at) > LEAST_ROWS * grain.size:
            found = judge_by_blocks(departure, at, window, self.floor, grain.size)
        else:
            plain = self.scale.apply(y[seen]) - (seasonal := self.seasonal[seen])
            median = self.scale.undo(sloping_median(plain, at, 2 * self.window) + seasonal)
            off_median = (y[seen] - median) * weight[seen]
            sharp = protrusion(plain, self.window) / self.relative_noise[seen]
            found = judge(departure, off_median, sharp, at, window, self.floor)
        scores[seen], outliers[seen] = found.scores, found.outliers
        return found._replace(scores=scores, outliers=outliers)

    def _weight(self) -> NDArray:
        return self.scale.gain(self.expected) / self.relative_noise

    def band(self, verdict: Verdict) -> tuple[NDArray, NDArray]:
        weight = self._weight()
        return self.expected - verdict.below / weight, self.expected + verdict.above / weight

    def filled(self, y: NDArray, steps: NDArray) -> NDArray:
        """`expected`, which in the gaps of y also draws on the rows beside them."""
        if not self.window or not 0 < len(gaps := np.flatnonzero(y != y)) < len(y):
            return self.expected
        apply, found = self.scale.power.apply, self.expected.copy()
        baseline = apply(self.expected)
        residual = bridge((apply(y) - baseline) / self.scale.unit / self.relative_noise, steps)
        # What is carried into a gap has the size that it had at the sides.
        sides = rows_near(gaps, (-1, 1), len(y))
        sides = sides[y[sides] == y[sides]]
        noise = np.interp(gaps, sides, self.relative_noise[sides]) * self.scale.unit
        found[gaps] = self.scale.power.undo(baseline[gaps] + residual[gaps] * noise)
        return found


def learn_habits(
    y: NDArray, grain: Resolution, given: Sequence[Cycle], among: int = 0, signed: bool = False
) -> Habits:
    """To search for cycles, say `among` how many series. The `given` are then only candidates.

    The noise of a `signed` series does not grow with its level.
    """
    seen = ~np.isnan(y)
    if len(own := y[seen]) < LEAST_ROWS:
        level = np.full(len(y), np.median(own) if len(own) else np.nan)
        return Habits(level, np.zeros(len(y)), np.ones(len(y)))
    scale, resolution = Scale.of(own, Power()), resolution_of(own)
    cycles, base = grain.fit(scale.apply(y), given, among)
    expected, power = scale.undo(base.level + base.seasonal), Power()
    if not signed and own.min() >= 0:
        rows = np.flatnonzero(seen)[sampled(len(own))]
        power = find_power(y[rows], expected[rows], resolution)
    if power != Power():
        scale = Scale.of(own, power)
        cycles, base = grain.fit(scale.apply(y), given, among)
        expected = scale.undo(base.level + base.seasonal)
    gain = scale.gain(expected)
    floor = max(
        resolution / 2 * float(np.median(scale.gain(expected[sampled(len(y))]))), _PRECISION
    )
    factor = relative_noise((y - expected) * gain, cycles, base.window, floor)
    return Habits(expected, base.seasonal, factor, scale, cycles, base.shifts, base.window, floor)
