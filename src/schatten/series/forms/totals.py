"""Running totals, such as a meter's. They are fitted by their rates, and never go back."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from schatten.series.events import Event, Findings
from schatten.series.forms.frozen import LASTING, Repeats
from schatten.series.robust import runs, spread

_FEWEST_RISES = 20
_MOST_FALLS, _RARE_FALLS = 0.2, 0.003  # for each rise: of any size, and of a rise's own size
_DEEP = 3.0  # usual rises
_RETURN = 0.7  # of a fall, that one jump makes up if a reading was wrong
_CAUGHT_UP = 3.0  # times the high rates
_LEAP = 20.0


@dataclass(frozen=True)
class Total:
    """Of a series in order of time."""

    wrong: NDArray  # the readings that the others contradict
    breaks: NDArray  # the rows from which it counts anew
    events: list[Event]

    def rates(self, y: NDArray, steps: NDArray) -> NDArray:
        """Since the row before."""
        rises = np.diff(np.where(self.wrong, np.nan, y), prepend=np.nan)
        rises[self.breaks] = np.nan
        return rises / np.maximum(np.diff(steps, prepend=0), 1)

    def findings(self, y: NDArray, rates: NDArray, steps: NDArray) -> Findings:
        """Each gap's rise is known, and the expected `rates` share it out."""
        rises = np.maximum(np.nan_to_num(rates), 0) * np.maximum(np.diff(steps, prepend=0), 1)
        course = np.cumsum(rises + 1e-6 * (rises.mean() or 1))
        valid, filled = ~(self.wrong | np.isnan(y)), np.empty(len(y))
        for start, stop in zip([0, *self.breaks], [*self.breaks, len(y)], strict=True):
            at, known = course[start:stop], start + np.flatnonzero(valid[start:stop])
            beyond = at - np.clip(at, *course[known[[0, -1]]])
            filled[start:stop] = np.interp(at, course[known], y[known]) + beyond
        filled = np.maximum(filled, min(y[valid].min(), 0))
        expected = np.where(valid, np.append(filled[0], filled[:-1] + rises[1:]), filled)
        expected[self.breaks] = y[self.breaks]
        departure = y - expected
        noise = max(spread(departure[valid]), float(rises.mean()) / 100)
        low, high = np.quantile(departure[valid], [0, 1])
        band = expected + low, expected + high
        return Findings(expected, departure / noise, self.wrong, *band, departure, self.events)


def _contradicted(y: NDArray) -> tuple[NDArray, list[int]]:
    """A fall is a wrong reading if one jump undoes it or led to it, and otherwise a new start."""
    wrong, breaks, first = np.zeros(len(y), bool), list[int](), 0
    falls = np.flatnonzero(np.diff(y) < 0) + 1
    for row in falls.tolist():
        if wrong[row]:
            continue
        before = row - 1
        while wrong[before]:
            before -= 1
        if (fall := y[before] - y[row]) <= 0:
            continue
        options, reach = [], 64
        while not (risen := y[row : row + reach] >= y[before]).any() and row + reach < len(y):
            reach *= 8
        back = row + int(risen.argmax())
        if back == row + 1 or (back > row and y[back] - y[back - 1] >= _RETURN * fall):
            options.append((row, back))
        since = before
        while since > first and (wrong[since - 1] or y[since - 1] > y[row]):
            since -= 1
        if since > first and y[since] - y[since - 1] >= _RETURN * fall:
            options.append((since, row))
        # A counter that starts from nothing every day has fallen there before, and stayed.
        habitual = len(breaks) >= 2 and y[row] <= y[breaks].max()
        if options and not (habitual and options[0][1] - options[0][0] > 1):
            wrong[slice(*min(options, key=lambda span: span[1] - span[0]))] = True
        elif not np.ptp(y[row:]) and not habitual and y[row] <= 0:
            wrong[row:] = True
        else:
            breaks.append(first := row)
    return wrong, breaks


def _stalls(y: NDArray, high: float) -> list[Event]:
    """A total may stand still. It was stuck if it then makes up for the lost time at once."""
    repeats = Repeats(y)
    rises, lengths = np.diff(repeats.values), repeats.lengths[:-1]
    adjacent = np.diff(repeats.rows, prepend=0)[repeats.starts[1:]] == 1
    usual = np.maximum(rises, 0).sum() / len(y)
    caught_up = rises > np.maximum(_CAUGHT_UP * high, usual * lengths / 2)
    stalled = np.flatnonzero((lengths >= LASTING) & caught_up & adjacent)
    return [repeats.event(run) for run in stalled.tolist()]


def total_of(y: NDArray, steps: NDArray) -> Total | None:
    """A total rises or stands, but for a few deep falls. A trend has shallow ones too."""
    rows = np.flatnonzero(~np.isnan(y))
    changes = np.diff(own := y[rows])
    count = np.count_nonzero(changes > 0)
    if count < _FEWEST_RISES or np.count_nonzero(changes < 0) > _MOST_FALLS * count:
        return None
    rises, falls = changes[changes > 0], -changes[changes < 0]
    if np.count_nonzero(falls < _DEEP * np.median(rises)) > _RARE_FALLS * count:
        return None
    contradicted, starts = _contradicted(own)
    wrong, breaks = np.zeros(len(y), bool), rows[starts]
    wrong[rows] = contradicted
    # A sawtooth that does not start from nothing, such as the level in a tank, is no total.
    if len(starts) > 2 and 2 * np.median(np.abs(own[starts])) > np.median(
        own[np.array(starts) - 1]
    ):
        return None
    events = [
        Event(int(rows[start]), int(rows[stop - 1]) + 1, "dead")
        for start, stop in zip(*runs(contradicted), strict=True)
        if stop - start >= LASTING and not np.ptp(own[start:stop])
    ]
    rates = Total(wrong, breaks, []).rates(y, steps)
    if not (rates > 0).any():
        return None
    high = float(np.quantile(rates[rates > 0], 0.95, method="lower"))
    for event in _stalls(np.where(wrong, np.nan, y), high):
        wrong[event.rows] = ~np.isnan(y[event.rows])
        events.append(event)
    leaps = np.flatnonzero(Total(wrong, breaks, []).rates(y, steps) > _LEAP * high)
    for row in [*leaps, *breaks[: 3 * (len(breaks) <= 3)]]:  # more new starts are a habit
        size = float(y[row] - y[rows[rows < row][~wrong[rows[rows < row]]][-1]])
        events.append(Event(int(row), int(row) + 1, "shift", size, size / high))
    return Total(wrong, breaks, events)
