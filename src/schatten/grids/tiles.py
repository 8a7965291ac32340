"""A large grid is fitted in tiles that overlap, and whose answers fade into each other."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.grids.store import Box

_MOST_CELLS = 2**20
_LONGEST = 512  # as a transform along an axis costs its length for each cell
_MARGIN = 1 / 16  # of a tile's own length, on either side
_SLAB_CELLS, LARGEST_SLAB = 2**21, 2**24


class Span(NamedTuple):
    """A tile's part of one axis. If that wraps round, it may pass either end."""

    start: int
    weights: NDArray  # those of all the spans add up to 1
    wraps: bool  # whether its own ends meet

    def pieces(self, length: int) -> Iterator[tuple[slice, slice]]:
        """Within the axis, and within the span."""
        stop = self.start + len(self.weights)
        cuts = [self.start, *(cut for cut in (0, length) if self.start < cut < stop), stop]
        for low, high in pairwise(cuts):
            inside = slice(low % length, low % length + high - low)
            yield inside, slice(low - self.start, high - self.start)


def _margin(length: int, count: int) -> int:
    return round(_MARGIN * length / count) if count > 1 else 0


def _spans(length: int, count: int, wraps: bool) -> list[Span]:
    margin, spans = _margin(length, count), []
    for low, high in pairwise(np.linspace(0, length, count + 1).round().astype(int).tolist()):
        before, after = (margin * (wraps or 0 < edge < length) for edge in (low, high))
        weights = np.ones(high - low + before + after, np.float32)
        fade = np.sin(np.pi / 2 * (np.arange(2 * margin) + 0.5) / max(2 * margin, 1)) ** 2
        weights[: 2 * before] = fade[: 2 * before]
        weights[len(weights) - 2 * after :] = fade[: 2 * after][::-1]
        spans.append(Span(low - before, weights, wraps and count == 1))
    return spans


class Tile(NamedTuple):
    spans: tuple[Span, ...]
    whole: tuple[int, ...]  # the grid's shape

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(span.weights) for span in self.spans)

    @property
    def weights(self) -> NDArray:
        return reduce(np.multiply.outer, (span.weights for span in self.spans))

    def _pieces(self) -> Iterator[tuple[Box, ...]]:
        each = (span.pieces(n) for span, n in zip(self.spans, self.whole, strict=True))
        return (tuple(zip(*pairs, strict=True)) for pairs in product(*each))

    def read(self, array: Any) -> NDArray:
        values = np.empty(self.shape, array.dtype)
        for inside, own in self._pieces():
            values[own] = array[inside]
        return values

    def add(self, array: Any, values: NDArray) -> None:
        """Add the tile's share of its values."""
        shares = values if self.shape == self.whole else values * self.weights
        for inside, own in self._pieces():
            array[inside] += shares[own]


def plan(shape: tuple[int, ...], wraps: Sequence[bool]) -> list[Tile]:
    """As few as will do. The longest side is cut first."""
    counts = [1] * len(shape)
    while True:
        sides = [-(-n // k) + 2 * _margin(n, k) for n, k in zip(shape, counts, strict=True)]
        if math.prod(sides) <= _MOST_CELLS and max(sides) <= _LONGEST:
            break
        counts[int(np.argmax(sides))] += 1
    return [Tile(spans, shape) for spans in product(*map(_spans, shape, counts, wraps))]


def slabs(shape: tuple[int, ...], axis: int = 0, multiple: int = 1) -> Iterator[Box]:
    """Boxes of a few megabytes that cut one axis only, and at multiples of this if they can."""
    across = math.prod(shape) // shape[axis]
    step = min(max(_SLAB_CELLS // across // multiple, 1) * multiple, LARGEST_SLAB // across or 1)
    for start in range(0, shape[axis], step):
        cut = slice(start, min(start + step, shape[axis]))
        yield tuple(cut if k == axis else slice(0, n) for k, n in enumerate(shape))
