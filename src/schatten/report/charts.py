"""The page's pictures, as coordinates for its template. Matplotlib takes too long to load."""

from base64 import b64encode
from io import BytesIO
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor

from schatten.report.maps import Map, plain

# The drawing area of a chart, in the units of the template's view box.
LEFT, RIGHT, TOP, BOTTOM = 58, 392, 8, 132
_BINS, _HISTOGRAM_HEIGHT = 24, 20


class Chart(NamedTuple):
    marks: dict[str, str]  # SVG paths, by the class that styles them
    x_ends: tuple[str, str]
    y_ends: tuple[str, str]
    x_label: str
    y_label: str


class Frame:
    """Brings data into the drawing area."""

    def __init__(self, x: NDArray, y: NDArray) -> None:
        self.x, self.y = (self._extent(np.asarray(values, float)) for values in (x, y))

    @staticmethod
    def _extent(values: NDArray) -> tuple[float, float]:
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if len(values) else (0, 1)
        room = 0 if low < high else abs(low) / 2 or 1
        return low - room, high + room

    def _points(self, x: NDArray, y: NDArray) -> list[str]:
        across = np.interp(x, self.x, [LEFT + 6, RIGHT - 6])
        down = np.interp(y, self.y, [BOTTOM - 6, TOP + 6])
        return [f"{a:.1f} {b:.1f}" for a, b in zip(across, down, strict=True) if a + b == a + b]

    def line(self, x: NDArray, y: NDArray) -> str:
        return "M" + "L".join(points) if (points := self._points(x, y)) else ""

    def dots(self, x: NDArray, y: NDArray) -> str:
        return "".join(f"M{point}h0" for point in self._points(x, y))

    def band(self, x: NDArray, low: NDArray, high: NDArray) -> str:
        return self.line(np.append(x, x[::-1]), np.append(high, low[::-1]))


def ends(low: float, high: float) -> tuple[str, str]:
    """With enough digits to tell them apart."""
    rough = plain(low), plain(high)
    return rough if rough[0] != rough[1] else (f"{low:.8g}", f"{high:.8g}")


def on_log_scale(numbers: NDArray, values: NDArray, kinds: NDArray, *labels: str) -> Chart:
    """Dots in the classes `kinds`, and a line at 1."""
    logs = np.log(values)
    frame = Frame(np.append(numbers, [1, 2]), np.append(logs, 0))
    marks = {kind: frame.dots(numbers[kinds == kind], logs[kinds == kind]) for kind in set(kinds)}
    marks = {"edge": frame.line(np.array(frame.x), np.zeros(2)), **dict(sorted(marks.items()))}
    return Chart(marks, ends(*frame.x), ends(*np.exp(frame.y)), *labels)


def histogram(values: NDArray) -> str:
    """An SVG path. Heights are square roots, so that rare values show."""
    if not len(values):
        return ""
    places = (values - values.min()) / (np.ptp(values) or 1) * (_BINS - 1)
    heights = np.sqrt(np.bincount(np.rint(places).astype(int), minlength=_BINS))
    heights = np.ceil(heights / heights.max() * _HISTOGRAM_HEIGHT)
    return "".join(f"M{4 * k + 2} 20v-{h:.0f}" for k, h in enumerate(heights.tolist()) if h)


def picture(heat: Map) -> str:
    """As a data URL."""
    stops, colours = np.linspace(0, 1, len(heat.colours)), map(ImageColor.getrgb, heat.colours)
    shades = [np.interp(np.linspace(0, 1, 255), stops, c) for c in np.array(list(colours)).T]
    image = Image.fromarray(np.nan_to_num(heat.levels * 254, nan=255).round().astype(np.uint8))
    palette = np.vstack([np.transpose(shades), ImageColor.getrgb(heat.blank)])
    image.putpalette(palette.astype(np.uint8).tobytes())
    image.save(buffer := BytesIO(), "png")
    return "data:image/png;base64," + b64encode(buffer.getvalue()).decode()
