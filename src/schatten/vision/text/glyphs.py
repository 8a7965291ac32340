"""Which connected strokes look like letters laid over an image."""

from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

Members = tuple[NDArray, NDArray]  # flat positions of pixels, and the part that each belongs to


def box(height: int, width: int | None = None) -> NDArray:
    return np.ones((height | 1, (width or height) | 1), np.uint8)


def grown(mask: NDArray, height: int = 3, width: int | None = None) -> NDArray:
    return cv2.dilate(mask.view(np.uint8), box(height, width)).view(bool)


def _members(labels: NDArray, where: NDArray) -> Members:
    places = np.flatnonzero(where)
    return places, labels.take(places).astype(np.intp)


class Strokes:
    """The connected parts of a mask, with an array of each measure. Part 0 is the background."""

    def __init__(self, mask: NDArray) -> None:
        self.mask = mask
        self.count, labels, stats, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
        self.labels: NDArray = labels
        self._members = _members(labels, mask)
        self.left, self.top, self.width, self.height, self.area = stats.T
        # A staircase is longer than the slanted edge that it stands for.
        exposed = -cv2.Laplacian(mask.view(np.uint8), cv2.CV_16S, borderType=cv2.BORDER_CONSTANT)
        self.length = np.maximum(0.85 * self.mean(exposed) * self.area / 2, 1)
        self.thickness = self.area / self.length

    def mean(self, values: NDArray, members: Members | None = None) -> NDArray:
        """The mean over each part, or over the pixels that `members` gives to it."""
        places, owners = members or self._members
        sizes = np.bincount(owners, minlength=self.count)
        return np.bincount(owners, values.take(places), self.count) / np.maximum(sizes, 1)

    def pixels(self, chosen: NDArray) -> NDArray:
        return chosen[self.labels] & self.mask

    @cached_property
    def rings(self) -> tuple[Members, Members]:
        """The pixels one step outside each part, and those two steps outside."""
        near = cv2.dilate(self.labels.astype(np.float32), box(3))
        inner = grown(self.mask)
        outer = _members(cv2.dilate(near, box(3)), grown(inner) & ~inner)
        return _members(near, inner & ~self.mask), outer

    @cached_property
    def shapely(self) -> NDArray:
        """Parts that bend or branch, and are not too large for their thickness to be letters."""
        winding = self.length / np.maximum(np.hypot(self.width, self.height), 1)
        small, large = np.minimum(self.width, self.height), np.maximum(self.width, self.height)
        shapely = (self.area >= 12) & (small >= 4) & (large >= 6) & (winding > 1.25)
        shapely &= small < 30 * self.thickness
        shapely[0] = False
        return shapely

    def in_rows(self, chosen: NDArray) -> NDArray:
        """The chosen parts that stand on one baseline with a neighbour of their own size."""
        whole = (self.top > 0) & (self.top + self.height < len(self.mask))
        chosen = chosen & whole & (self.height < 22 * self.thickness)
        found, parts = np.zeros(self.count, bool), np.flatnonzero(chosen)
        if len(parts) < 2:
            return found
        left, width, height = self.left[parts], self.width[parts], self.height[parts]
        base, thickness = self.top[parts] + height, self.thickness[parts]
        starts, ends = np.column_stack([left, 4 * base]), np.column_stack([left + width, 4 * base])
        after = KDTree(starts).query(ends, min(3, len(parts)))[1].T
        beside = (
            (np.abs(left[after] - left - width) <= 1.2 * height)
            & (left[after] > left + width / 2)
            & (np.abs(base[after] - base) <= 0.5 + 0.06 * height)
            & (np.abs(np.log(height[after] / height)) < 0.45)
            & (np.abs(np.log(thickness[after] / thickness)) < 0.35)
        )
        found[parts[beside.any(axis=0)]] = found[parts[after[beside]]] = True
        return found

    def surroundings(self, chosen: NDArray) -> NDArray:
        """Where the rest of the chosen letters' words may lie."""
        height = int(np.median(self.height[chosen])) if chosen.any() else 1
        return grown(self.pixels(chosen), height + 3, 5 * height)
