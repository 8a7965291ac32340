"""What is learnt of one series: its cycles, its baseline and its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.level import protrusion, sloping_median
from schatten.series.alone.noise import Power, find_power, relative_noise, resolution_of
from schatten.series.alone.resolution import Resolution
from schatten.series.alone.verdict import Verdict, judge
from schatten.series.bridging import bridge
from schatten.series.folding import Cycle
from schatten.series.robust import sampled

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
        centre = float(np.median((x := power.apply(y))[some := sampled(len(y))]))
        sizes = np.abs(x - centre)
        return cls(power, centre, float(np.quantile(sizes[some], 0.9) or sizes.max()) or 1.0)

    def apply(self, y: NDArray) -> NDArray:
        x = (self.power.apply(y) - self.centre) / self.unit
        return np.clip(x, -1e30, 1e30)  # so that powers stay finite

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

    def judge(self, y: NDArray, steps: NDArray, window: int | None = None) -> Verdict:
        """For every row, with limits in the data's units. Runs are sought up to `window` / 3."""
        scores, outliers, gaps = y * 0, np.zeros(len(y), bool), np.isnan(y)
        if not self.window or len(y) - gaps.sum() < LEAST_ROWS:
            return Verdict(scores, outliers, np.nan, np.nan)
        seen = np.flatnonzero(~gaps) if gaps.any() else slice(None)
        # Departures are weighed in the data's units, over the noise at that level. In logs, a fall
        # to nothing would outweigh any surge.
        gain = self.scale.gain(self.expected) / self.relative_noise
        own, seasonal, at, weight = y[seen], self.seasonal[seen], steps[seen], gain[seen]
        plain = self.scale.apply(own) - seasonal
        median = self.scale.undo(sloping_median(plain, at, 2 * self.window) + seasonal)
        departures = (own - self.expected[seen]) * weight, (own - median) * weight
        sharp = protrusion(plain, self.window) / self.relative_noise[seen]
        found = judge(*departures, sharp, at, window or self.window, self.floor)
        scores[seen], outliers[seen] = found.scores, found.outliers
        return Verdict(scores, outliers, found.below / gain, found.above / gain)

    def filled(self, y: NDArray, steps: NDArray) -> NDArray:
        """`expected`, which in the gaps of y also draws on the rows beside them."""
        if not self.window or not (gaps := np.isnan(y)).any() or gaps.all():
            return self.expected
        baseline = self.scale.apply(self.expected)
        residual = bridge((self.scale.apply(y) - baseline) / self.relative_noise, steps)
        # What is carried into a gap has the size that it had at the sides.
        noise = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), self.relative_noise[~gaps])
        found = self.expected.copy()
        found[gaps] = self.scale.undo(baseline[gaps] + residual[gaps] * noise)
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
    expected, some = scale.undo(base.level + base.seasonal), sampled(len(own))
    power = (
        find_power(own[some], expected[seen][some], resolution)
        if own.min() >= 0 and not signed
        else Power()
    )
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
