"""The page's pictures, as coordinates for its templates. Matplotlib takes too long to load."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.report.words import plain

SIZE = 1000  # of the drawing area, each way. The page stretches it, and sets the text itself
_MARGIN = 25
_BINS, _HISTOGRAM_HEIGHT = 24, 20
_OFF_SCALE = 4  # times the range of the ordinary values: more would flatten them to a line


class Axis(NamedTuple):
    low: float
    high: float
    ticks: Sequence[tuple[float, str]] = ()
    log: bool = False  # then the ends are logarithms

    def place(self, values: NDArray | float) -> Any:
        """What is off the scale stays at its edge."""
        values = np.log(values) if self.log else values
        return np.interp(values, (self.low, self.high), (_MARGIN, SIZE - _MARGIN))


def _extent(values: NDArray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0, 1)
    room = 0 if high - low > 1e-12 * abs(high) else abs(low) / 2 or 1
    return low - room, high + room


def _round_ticks(low: float, high: float) -> list[tuple[float, str]]:
    power = 10.0 ** math.floor(math.log10(high / 4 - low / 4))
    step = next(k * power for k in (1, 2, 5, 10) if high / 4.5 - low / 4.5 <= k * power)
    ticks = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    largest = max(-low, high)
    unit, suffix = next(
        (unit, suffix)
        for unit, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k"), (1, ""))
        if unit == 1 or (10 * step >= unit and max(unit, 1e4) <= largest < 1e12)
    )
    digits = math.ceil(math.log10(largest / step)) + 1
    digits = max(digits, 6) if largest < 1e12 else digits
    return [(tick, f"{tick / unit:.{digits}g}{suffix}" if tick else "0") for tick in ticks]


def linear(ordinary: NDArray, odd: NDArray | None = None) -> Axis:
    """Over the `ordinary` values, and the `odd` ones that are not too far from those."""
    low, high = _extent(ordinary)
    if odd is not None:
        room = _OFF_SCALE * (high - low)
        low, high = _extent(np.append(np.clip(odd, low - room, high + room), (low, high)))
    return Axis(low, high, _round_ticks(low, high))


def logarithmic(values: NDArray) -> Axis:
    low, high = _extent(np.log(values))
    first, last = (math.floor(end / math.log(10)) for end in (low, high))
    decades = (high - low) / math.log(10)
    leading = (1, 1.5, 2, 3, 5, 7) if decades < 0.8 else (1, 2, 5) if decades < 2 else (1,)
    powers = range(first, last + 1, int(decades // 5) + 1)
    ticks = [k * 10.0**power for power in powers for k in leading]
    return Axis(low, high, [(t, plain(t)) for t in ticks if low <= math.log(t) <= high], True)


def labelled(positions: NDArray, ticks: Sequence[tuple[float, str]]) -> Axis:
    return Axis(*_extent(positions), ticks)


class Spot(NamedTuple):
    """A point that stands out. Its place is in percent, from the top left."""

    x: float
    y: float
    text: str
    target: str  # the entry that a click opens; without one, the text is shown beside it


class Chart:
    def __init__(self, title: str, x: Axis, y: Axis, x_label: str = "") -> None:
        self.title, self.x, self.y, self.x_label = title, x, y, x_label
        self.marks: list[tuple[str, str]] = []  # the class that styles an SVG path, and the path
        self.spots: list[Spot] = []
        self.x_ticks = [(round(float(x.place(at)) / 10, 1), text) for at, text in x.ticks]
        self.y_ticks = [(round(100 - float(y.place(at)) / 10, 1), text) for at, text in y.ticks]

    def _points(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        """Those that are not gaps, and which they are."""
        points = np.empty((len(x), 2))
        points[:, 0], points[:, 1] = self.x.place(x), SIZE - self.y.place(y)
        (kept,) = np.nonzero(np.isfinite(points[:, 0] + points[:, 1]))
        return (points[kept] + 0.5).astype(int), kept

    def _add(self, kind: str, pattern: str, points: NDArray) -> None:
        if len(points):
            self.marks.append((kind, pattern % tuple(points.ravel().tolist())))

    def dots(self, kind: str, x: NDArray, y: NDArray) -> None:
        """Of many, one is drawn for each place that a screen can tell apart."""
        points, _ = self._points(x, y)
        if len(points) > SIZE:
            points = points[np.unique(points // 6 @ (SIZE, 1), return_index=True)[1]]
        self._add(kind, "M%d %dh0" * len(points), points)

    def line(self, kind: str, x: NDArray, y: NDArray) -> None:
        """Broken at the gaps."""
        points, kept = self._points(x, y)
        follows = (kept[1:] - kept[:-1] == 1).tolist()
        steps = ["L%d %d" if joined else "M%d %dh0" for joined in (False, *follows)]
        self._add(kind, "".join(steps), points)

    def band(self, x: NDArray, low: NDArray, high: NDArray) -> None:
        points, _ = self._points(np.append(x, x[::-1]), np.append(high, low[::-1]))
        self._add("band", "M" + "%d %d " * len(points), points)

    def rule(self, kind: str, x: float | None = None, y: float | None = None) -> None:
        """A line right across."""
        if x is not None:
            self.marks.append((kind, f"M{self.x.place(x):.0f} 0V{SIZE}"))
        if y is not None:
            self.marks.append((kind, f"M0 {SIZE - self.y.place(y):.0f}H{SIZE}"))

    def shade(self, start: float, end: float) -> None:
        left, right = self.x.place(start), self.x.place(end)
        self.marks.insert(0, ("shade", f"M{left:.0f} 0V{SIZE}H{right:.0f}V0z"))

    def spot(self, x: float, y: float, text: str, target: str = "") -> None:
        if not (target or self.y.log or self.y.low <= y <= self.y.high):
            text += " (off the scale)"
        across, up = float(self.x.place(x)), float(self.y.place(y))
        self.spots.append(Spot(round(across / 10, 1), round(100 - up / 10, 1), text, target))

    def pin(self, x: float, text: str, target: str) -> None:
        """A link on the top edge, where the data cannot hide it."""
        self.spots.append(Spot(round(float(self.x.place(x)) / 10, 1), -2, text, target))


def on_log_scale(title: str, numbers: NDArray, values: NDArray, x_label: str) -> Chart:
    """Without marks, for values by whole numbers."""
    x = linear(np.append(numbers, [1, 2]))
    x = x._replace(ticks=[tick for tick in x.ticks if tick[0] % 1 == 0])
    return Chart(title, x, logarithmic(values), x_label)


def histogram(values: NDArray) -> str:
    """An SVG path. Heights are square roots, so that rare values show."""
    if not len(values):
        return ""
    places = (values - values.min()) / (np.ptp(values) or 1) * (_BINS - 1)
    heights = np.sqrt(np.bincount(np.rint(places).astype(int), minlength=_BINS))
    heights = np.ceil(heights / heights.max() * _HISTOGRAM_HEIGHT)
    return "".join(f"M{4 * k + 2} 20v-{h:.0f}" for k, h in enumerate(heights.tolist()) if h)
