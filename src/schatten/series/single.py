"""One series from end to end: its cycles, its baseline, its noise and its outliers."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from schatten.series.baseline import fit_baseline
from schatten.series.events import judge
from schatten.series.folding import Cycle
from schatten.series.level import protrusion, sloping_median
from schatten.series.noise import Power, find_power, is_usual, relative_noise, resolution_of
from schatten.series.periods import find_cycles
from schatten.series.timeline import Timeline

LEAST_ROWS = 8  # to tell noise from an outlier at all
_PRECISION = 1e-4  # of the series' range: on exact data, less than this is the fit's own error


@dataclass
class SeriesFit:
    """In order of time. `baseline` and `residual` are transformed, and then in `unit`s."""

    baseline: NDArray
    residual: NDArray
    relative_noise: NDArray  # the noise at each row, over the usual
    scores: NDArray
    outliers: NDArray
    low: NDArray
    high: NDArray
    cycles: Sequence[Cycle] = ()
    shifts: dict[int, float] = field(default_factory=dict)
    power: Power = field(default_factory=Power)
    centre: float = 0.0
    unit: float = 1.0

    def restore(self, x: NDArray) -> NDArray:
        """Back in the data's units."""
        return self.power.undo(x * self.unit + self.centre)


def _normalised(x: NDArray) -> tuple[NDArray, float, float]:
    centre = float(np.nanmedian(x))
    sizes = np.abs(x - centre)
    unit = float(np.nanquantile(sizes, 0.9) or np.nanmax(sizes)) or 1.0
    return np.clip((x - centre) / unit, -1e30, 1e30), centre, unit  # so that powers stay finite


def _is_switch(y: NDArray) -> bool:
    """Whether there are just two values, neither of them rare."""
    return len(np.unique(y)) == 2 and is_usual(y != np.median(y))


def _too_short(y: NDArray) -> SeriesFit:
    baseline = np.full(len(y), np.nan if np.isnan(y).all() else np.nanmedian(y))
    unknown = np.full(len(y), np.nan)
    return SeriesFit(
        baseline, y - baseline, np.ones(len(y)), y * 0, np.zeros(len(y), bool), unknown, unknown
    )


def fit_series(
    y: NDArray, timeline: Timeline, given: Sequence[Cycle], search: bool, robust: bool = True
) -> SeriesFit:
    """With `search`, the `given` cycles are only candidates."""
    # No slope is carried further than the series is long, as it would be to a stray date.
    seen, steps = ~np.isnan(y), np.cumsum(np.minimum(np.diff(timeline.steps, prepend=0), len(y)))
    if seen.sum() < LEAST_ROWS:
        return _too_short(y)
    x, centre, unit = _normalised(y)
    cycles = find_cycles(x, timeline, given) if search else given
    base, resolution = fit_baseline(x, steps, cycles), resolution_of(y[seen])
    expected = (base.level + base.seasonal) * unit + centre
    power = find_power(y[seen], expected[seen], resolution)
    if power != Power():
        x, centre, unit = _normalised(power.apply(y))
        cycles = find_cycles(x, timeline, given) if search else given
        base = fit_baseline(x, steps, cycles)
    baseline = base.level + base.seasonal
    residual = x - baseline

    # Departures are weighed in the data's units, over the noise at that level. In logs, a fall to
    # nothing would outweigh any surge.
    expected = power.undo(baseline * unit + centre)
    gain = power.slope(expected) / unit
    departure = ((y - expected) * gain)[seen]
    floor = max(resolution / 2 * float(np.median(gain)), _PRECISION)
    factor = relative_noise(departure, seen, cycles, base.window, floor)
    plain = (x - base.seasonal)[seen]
    median = (
        sloping_median(plain, steps[seen], 2 * base.window) + base.seasonal[seen]
    ) * unit + centre
    off_median = (y[seen] - power.undo(median)) * gain[seen]
    sharp = protrusion(plain, base.window) / factor
    verdict = judge(departure / factor, off_median / factor, sharp, steps[seen], base.window, floor)

    scores, outliers = np.full(len(y), np.nan), np.zeros(len(y), bool)
    scores[seen] = verdict.scores
    outliers[seen] = verdict.outliers & (robust and not _is_switch(y[seen]))
    factor = np.interp(np.arange(len(y)), np.flatnonzero(seen), factor)
    band = expected - verdict.below * factor / gain, expected + verdict.above * factor / gain
    parts = baseline, residual, factor, scores, outliers, *band
    return SeriesFit(*parts, cycles, base.shifts, power, centre, unit)
