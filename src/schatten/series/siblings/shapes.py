"""Offsets and drifts in what a series' siblings leave of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.model.kinds import MAD_Z
from schatten.series.forms.frozen import LASTING
from schatten.series.robust import block_medians, heaviest_stretch, runs, sampled, spread

_MOST_BLOCKS, _FEWEST_BLOCKS = 2**12, 12
_SEED = 3.0  # standard deviations of a block's median
_MOST_TRIES = 30
_POINTS, _CORNERS = 128, 24  # to which a ramp is fitted; and the places tried for its corners
_CLEARLY = 0.7  # of a step's squared error, that a ramp must get under
_ABRUPT = 0.6  # of a fault's size, that comes or goes at once
_SURE = {"offset": 4.0, "drift": 7.0}  # standard deviations. An offset has its edges to show too
_FAINTEST = {"offset": 1.5, "drift": 2.5}  # times the noise of a single row
_BEYOND = 1.25  # times what the sound stretches reach
_LONGEST_SCALE = 24  # parts of the record
_SHORTEST_DRIFT, BRIEF = 48, 72  # rows
_HABIT = 4


class Shape(NamedTuple):
    """It grows from `start` to `full`, and holds until `stop`."""

    start: int
    full: int
    stop: int
    size: float

    @property
    def kind(self) -> str:
        return "drift" if self.full > self.start else "offset"

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    def profile(self, rows: NDArray) -> NDArray:
        return self.size * np.clip((rows - self.start + 1) / (self.full - self.start + 1), 0, 1)


def _deviation(x: NDArray) -> float:
    return float(np.median(np.abs(x - np.median(x)))) / MAD_Z


def _seeds(r: NDArray, floor: float) -> Iterator[tuple[float, int, int]]:
    """On each scale, the stretches that lie far out, each with how far."""
    size = max(LASTING // 2, len(r) // _MOST_BLOCKS)
    medians, noise = block_medians(r, size), np.inf
    while len(medians) >= _FEWEST_BLOCKS:
        # From the changes between blocks, which a long fault hardly adds to.
        noise = min(noise, max(_deviation(np.diff(medians)) / 2**0.5, floor))
        for side in medians, -medians:
            starts, stops = runs(side > _SEED * noise)
            for start, stop in zip(starts, stops, strict=True):
                weight = float(side[start:stop].mean() / noise * (stop - start) ** 0.5)
                if stop - start > 1:
                    yield weight, start * size, min(stop * size, len(r))
        medians, size = block_medians(medians, 3), 3 * size


def _box(r: NDArray, start: int, stop: int) -> Shape:
    for _ in range(2):
        size, reach = float(np.median(r[start:stop])) or 1.0, stop - start
        left = max(start - reach, 0)
        first, last = heaviest_stretch(np.clip(r[left : stop + reach] / size, -0.5, 1.5) - 0.5)
        start, stop = (left + first, left + last) if last > first else (start, stop)
    return Shape(start, start, stop, float(np.median(r[start:stop])))


def _readings_of(r: NDArray, box: Shape) -> list[Shape]:
    """The box, and a ramp that ends where it does: those that fit, the likelier first."""
    left = max(box.start - 2 * (box.stop - box.start), 0)
    size = max((box.stop - left) // _POINTS, 1)
    medians = block_medians(r[left : box.stop], size)
    at = left + size * np.arange(len(medians)) + (size - 1) / 2
    starts = np.linspace(left, (box.start + box.stop) / 2, 2 * _CORNERS)[:, None, None]
    fulls = np.linspace(box.start, box.stop - 1, _CORNERS)[:, None]
    ramps = np.clip((at - starts) / np.maximum(fulls - starts, 1), 0, 1)
    heights = ramps @ medians / np.maximum((ramps**2).sum(axis=2), 1e-9)
    errors = ((medians - heights[..., None] * ramps) ** 2).sum(axis=2)
    i, k = np.unravel_index(errors.argmin(), errors.shape)
    ramp = Shape(int(starts[i, 0, 0]), int(fulls[k, 0]), box.stop, float(heights[i, k]))
    step = ((medians - box.size * (at >= box.start)) ** 2).sum()
    gradual = ramp.full - ramp.start >= max(_SHORTEST_DRIFT, 3 * size)
    if not gradual or errors[i, k] > step:
        return [box]
    return [ramp] if errors[i, k] < _CLEARLY * step else [box, ramp]


def jump_at(x: NDArray, row: int, reach: int) -> float:
    """From the rows before to those from here on."""
    return float(np.median(x[row : row + reach]) - np.median(x[max(row - reach, 0) : row]))


def _is_abrupt(r: NDArray, shape: Shape, noise: float) -> bool:
    """A fault ends when it is mended, and an offset starts as suddenly. Weather comes and goes."""
    reach = int(np.clip((8 * noise / shape.size) ** 2, 2, max((shape.stop - shape.start) // 4, 2)))
    edges = [(shape.stop, -1)] + [(shape.start, 1)] * (shape.kind == "offset")
    inner = [(row, sign) for row, sign in edges if reach <= row <= len(r) - reach]
    # Among the many rows of a slow swing, some jump by chance. A true edge shows from afar too.
    for rows in (reach, max((shape.stop - shape.full) // 8, reach)) if inner else ():
        shares = [sign * jump_at(r, row, rows) / shape.size for row, sign in inner]
        if np.mean(shares) < _ABRUPT or min(shares) < _ABRUPT / 2:
            return False
    return True


def _to_the_ends(shape: Shape, count: int) -> Shape:
    """A few noisy readings at an end of the record do not show that it was sound there."""
    slack = max((shape.stop - shape.start) // 50, 2)
    if shape.kind == "offset" and shape.start <= slack:
        shape = shape._replace(start=0, full=0)
    return shape._replace(stop=count) if count - shape.stop <= slack else shape


def _stands_out(shape: Shape, rest: NDArray, floor: float) -> bool:
    """Beside what the sound stretches of such a length do. `rest` has the faults taken out."""
    length = shape.stop - shape.start
    medians = block_medians(rest, max(min(length // 2, len(rest) // _LONGEST_SCALE), 2))
    reach = np.sort(np.abs(medians - np.median(medians)))[-2:][0]
    return abs(shape.size) > max(
        _SURE[shape.kind] * max(_deviation(medians), floor),
        _FAINTEST[shape.kind] * _deviation(rest[sampled(len(rest))]),
        _BEYOND * reach,
    )


def _is_habit(shape: Shape, found: list[Shape]) -> bool:
    """What is brief and comes again and again is the place's: a sea breeze, or a mast's shadow."""
    length = shape.stop - shape.start
    alike = [
        o for o in found if abs(o.size) > abs(shape.size) / 2 and o.stop - o.start > length / 3
    ]
    return length < BRIEF and len(alike) >= _HABIT


def without(r: NDArray, shapes: list[Shape]) -> NDArray:
    rest = r.copy()
    for shape in shapes:
        rest[shape.rows] -= shape.profile(np.arange(shape.start, shape.stop))
    return rest


def find_shapes(r: NDArray, floor: float) -> list[Shape]:
    """In a residual with no gaps, which is about zero where the sensor is sound."""
    noise, found, tried = max(spread(np.diff(r)) / 2**0.5, floor), list[Shape](), set()
    free = r.copy()
    for _, start, stop in sorted(_seeds(r, floor), reverse=True)[:_MOST_TRIES]:
        if not np.median(free[start:stop]):
            continue
        box = _to_the_ends(_box(free, start, stop), len(r))
        if box in tried or not box.size or not LASTING <= box.stop - box.start < len(r):
            continue
        tried.add(box)
        for shape in _readings_of(free, box) if box.start else [box]:
            apart = all(other.stop <= shape.start or shape.stop <= other.start for other in found)
            if apart and shape.size and _is_abrupt(r, shape, noise):
                found.append(shape)
                free[shape.rows] = 0
                break
    while found:
        rest = without(r, found)
        sure = [shape for shape in found if _stands_out(shape, rest, floor)]
        sure = [shape for shape in sure if not _is_habit(shape, found)]
        if len(sure) == len(found):
            break
        found = sure
    return found
