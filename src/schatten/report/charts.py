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
# Units of NumPy's calendar, their length in seconds, and the multiples that make round ticks.
_UNITS = (
    ("s", 1, (1, 5, 15, 30)),
    ("m", 60, (1, 5, 15, 30)),
    ("h", 3600, (1, 3, 6, 12)),
    ("D", 86400, (1, 2, 4, 7, 14)),
    ("M", 2629746, (1, 2, 3, 6)),
    ("Y", 31556952, (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000)),
)
_MOST_TICKS = 4.5  # what a phone has room for
_LETTER = 2.6  # a letter's width on a phone, in percent of a chart
_RING, _PHONE_RING = (2.8, 4.5), (5.0, 4.5)  # its width and height, in percent of a chart


class Axis(NamedTuple):
    low: float
    high: float
    ticks: Sequence[tuple[float, str]] = ()
    log: bool = False  # then the ends are logarithms

    def place(self, values: NDArray | float) -> Any:
        """What is off the scale stays at its edge."""
        return np.interp(self._bent(values), (self.low, self.high), (_MARGIN, SIZE - _MARGIN))

    def holds(self, values: NDArray | float) -> Any:
        return (self.low <= (bent := self._bent(values))) & (bent <= self.high)

    def _bent(self, values: NDArray | float) -> Any:
        return np.log(np.maximum(values, np.finfo(float).tiny)) if self.log else values


def _extent(values: NDArray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0, 1)
    room = 0 if high - low > 1e-12 * abs(high) else abs(low) / 2 or 1
    return low - room, high + room


def _round_ticks(low: float, high: float) -> list[tuple[float, str]]:
    power = 10.0 ** math.floor(math.log10(high / 4 - low / 4))
    step = next(k * power for k in (1, 2, 5, 10) if high / 5.5 - low / 5.5 <= k * power)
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


def linear(ordinary: NDArray, odd: NDArray | None = None, whole: bool = False) -> Axis:
    """Over the `ordinary` values, and the `odd` ones that are not too far from those."""
    low, high = _extent(ordinary)
    if odd is not None:
        room = _OFF_SCALE * (high - low)
        low, high = _extent(np.append(np.clip(odd, low - room, high + room), (low, high)))
    return Axis(
        low, high, [tick for tick in _round_ticks(low, high) if not (whole and tick[0] % 1)]
    )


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


def round_times(first: np.datetime64, last: np.datetime64) -> tuple[NDArray, list[str]]:
    """A few ticks between two times, and their labels."""
    span = (last - first) / np.timedelta64(1, "s")
    years = np.array([first, last]).astype("datetime64[Y]").astype(int) + 1970
    if years[0] < 1 or years[1] > 9999:  # which only a slip gives
        return np.array([], first.dtype), []
    unit, every = next(
        (unit, k) for unit, size, steps in _UNITS for k in steps if span <= _MOST_TICKS * k * size
    )
    kind = f"datetime64[{unit}]"
    start, stop = (int(end.astype(kind).astype(np.int64)) for end in (first, last))
    ticks = (np.arange(start // every, stop // every + 1) * every).astype(kind).astype(first.dtype)
    ticks = ticks[ticks >= first]
    form = {"s": "%H:%M:%S", "D": "%b %d", "M": "%b %Y", "Y": "%Y"}.get(unit, "%H:%M")
    texts = [
        time.strftime("%b %d" if unit in "hm" and not (time.hour or time.minute) else form)
        for time in ticks.astype("datetime64[s]").tolist()
    ]
    return ticks, texts


def are_apart(x: float, y: float, others: Sequence[Any], size: Sequence[float]) -> bool:
    """Whether a ring here would be clear of the others. Places are in percent."""
    return all(abs(x - other[0]) >= size[0] or abs(y - other[1]) >= size[1] for other in others)


class Spot(NamedTuple):
    """A point that stands out. Its place is in percent, from the top left."""

    x: float
    y: float
    text: str
    target: str  # the entry that a click opens; without one, the text is shown beside it
    crowded: bool = False  # whether a phone has no room for it


def _with_room(ticks: list[tuple[float, str]]) -> list[tuple[float, str, str]]:
    """Each with the class that anchors it, and without those that would collide on a phone."""
    found, taken = [], -math.inf
    for x, text in ticks:
        width = _LETTER * len(text)
        left = x if x < width / 2 - 8 else x - width if x > 101 - width / 2 else x - width / 2
        if left > taken:
            found.append((x, text, {x: "first", x - width: "last"}.get(left, "x")))
            taken = left + width + 1
    return found


class Chart:
    def __init__(self, title: str, x: Axis, y: Axis, x_label: str = "") -> None:
        self.title, self.x, self.y, self.x_label = title, x, y, x_label
        self.marks: list[tuple[str, str]] = []  # the class that styles an SVG path, and the path
        self.spots: list[Spot] = []
        self.legend: list[tuple[str, str]] = []  # a line's class, and its name
        self.x_ticks = _with_room([(round(float(x.place(at)) / 10, 1), t) for at, t in x.ticks])
        self.y_ticks = [(round(100 - float(y.place(at)) / 10, 1), text) for at, text in y.ticks]
        self.margin = max((len(text) for _, text in y.ticks), default=0)  # in characters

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

    def siblings(self, own: str, others: Sequence[tuple[str, NDArray, NDArray]]) -> None:
        """A named line for each of a few other series."""
        self.legend += [("trace", own)] * bool(others)
        for k, (name, x, y) in enumerate(others):
            self.line(f"sibling{k}", x, y)
            self.legend.append((f"sibling{k}", name))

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
        """One that would overlap an earlier one is left out."""
        if not (target or self.y.holds(y)):
            text += " ↑" if self.y.place(y) > SIZE / 2 else " ↓"
        across, up = float(self.x.place(x)), float(self.y.place(y))
        self._ring(Spot(round(across / 10, 1), round(100 - up / 10, 1), text, target))

    def pin(self, x: float, text: str, target: str) -> None:
        """A link on the top edge, where the data cannot hide it."""
        self._ring(Spot(round(float(self.x.place(x)) / 10, 1), -2, text, target))

    def _ring(self, spot: Spot) -> None:
        if are_apart(spot.x, spot.y, self.spots, _RING):
            roomy = [other for other in self.spots if not other.crowded]
            self.spots.append(
                spot._replace(crowded=not are_apart(spot.x, spot.y, roomy, _PHONE_RING))
            )


def on_log_scale(title: str, numbers: NDArray, values: NDArray, x_label: str) -> Chart:
    """Without marks, for values by whole numbers."""
    return Chart(
        title, linear(np.append(numbers, [1, 2]), whole=True), logarithmic(values), x_label
    )


def histogram(values: NDArray, low: float, high: float) -> str:
    """An SVG path. Heights are square roots, so that rare values show."""
    if not len(values):
        return ""
    places = (values / 2 - low / 2) / (high / 2 - low / 2 or 1) * (_BINS - 1)
    heights = np.sqrt(np.bincount(np.rint(places).astype(int), minlength=_BINS))
    heights = np.ceil(heights / heights.max() * _HISTOGRAM_HEIGHT)
    return "".join(f"M{4 * k + 2} 20v-{h:.0f}" for k, h in enumerate(heights.tolist()) if h)
