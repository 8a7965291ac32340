"""Within one line of text, tells ink and outline from the picture.

The ink is the colour that makes thin strokes inside the line and not around it. Its mask then
grows for as long as the pixels around the strokes are out of keeping with those beyond them, which
takes in anti-aliasing, an outline, a shadow and JPEG's ringing alike.
"""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.vision.text.reading import Line

SAME = 0.002  # colours this close are one colour
_CONTRAST = 0.06  # the least that shows a stroke against what lies beside it
_ALIKE = 0.12  # how far compression scatters an ink's colour
_BODY = 0.35  # the opacity from which a pixel is part of a stroke
_CANDIDATES = 8
_UNUSUAL = 1.6  # times the picture's own roughness
VISIBLE = 0.004  # one step of 8 bits


def otsu_threshold(values: NDArray) -> float:
    """The middle of the last of 256 bins that Otsu's method counts as low."""
    low, step = float(values.min()), float(np.ptp(values)) / 256
    bins = ((values - low) / (step or 1)).clip(0, 255).astype(np.uint8)
    last, _ = cv2.threshold(bins.reshape(1, -1), 0, 1, cv2.THRESH_OTSU)
    return low + (last + 0.5) * step


def grown(mask: NDArray, radius: int = 1) -> NDArray:
    return cv2.dilate(mask.view(np.uint8), np.ones((2 * radius + 1,) * 2, np.uint8)).view(bool)


def distance(planes: NDArray, colour: NDArray) -> NDArray:
    squares = sum((plane - value) ** 2 for plane, value in zip(planes, colour, strict=True))
    return np.sqrt(squares / len(colour))


def is_vivid(colour: NDArray) -> bool:
    return bool(np.ptp(colour[:3]) > 0.3)


def parts_with(mask: NDArray, marks: NDArray, share: float = 0.0) -> NDArray:
    """The connected parts of `mask` in which the mean of `marks` is above `share`."""
    count, labels = cv2.connectedComponents(mask.view(np.uint8))
    sums, sizes = (np.bincount(labels[mask], w, count) for w in (marks[mask], None))
    return np.take(sums > share * sizes, np.asarray(labels, np.intp)) & mask


def opacity_of(apart: NDArray, height: float) -> tuple[NDArray, NDArray]:
    """From each pixel's distance to an ink: that of the picture beside it, and its opacity."""
    # What is wider or longer than any stroke, such as a window's frame, belongs to the picture.
    wide, long = (int(0.4 * height) | 1) + 2, int(1.3 * height) | 1
    shapes = (wide, wide), (1, long), (long, 1)
    beside = np.min([cv2.morphologyEx(apart, cv2.MORPH_CLOSE, np.ones(s)) for s in shapes], axis=0)
    return beside, (beside - apart) / np.maximum(beside, _CONTRAST)


class Patch:
    """A line of text and its surroundings, cut from planes (C, H, W) that span about 1."""

    def __init__(self, planes: NDArray, line: Line) -> None:
        left, top, width, height = cv2.boundingRect(line.corners(1.2, 0.7))
        self.origin = max(left, 0), max(top, 0)
        self.window = np.s_[self.origin[1] : top + height, self.origin[0] : left + width]
        self.planes, self.line = planes[:, self.window[0], self.window[1]], line
        self.step = max(round(line.height / 56), 1)  # large letters have wide edges
        self.box, self.core = self.within(0, 0), self.within(-0.1, -0.15)
        # The detector may cut off a descender, or a mark at the end.
        self.zone = self.within(0.3, 0.1)
        self.ring = ~self.within(0.1, 0.1)

    def within(self, along: float, across: float) -> NDArray:
        mask = np.zeros(self.planes.shape[1:], np.uint8)
        corners = np.rint(self.line.corners(along, across) - self.origin).astype(np.int32)
        return cv2.fillConvexPoly(mask, corners, (1,)).view(bool)

    @cached_property
    def colours(self) -> list[NDArray]:
        """Those that may be ink."""
        pixels = self.planes[:, self.core]
        pixels = pixels[:, :: pixels.shape[1] // 4000 + 1]
        if not pixels.size:
            return []
        # Ink is at an extreme of the line's colours, since all else is picture or a mix with it.
        apart = distance(pixels, np.median(pixels, axis=1))
        colours: list[NDArray] = []
        for _ in range(_CANDIDATES):
            far = pixels[:, np.argsort(apart)[int(0.985 * len(apart))]]
            near = pixels[:, distance(pixels, far) <= _ALIKE / 2]
            values, counts = np.unique(near, axis=1, return_counts=True)
            repeats = counts.max() > 0.04 * pixels.shape[1]
            colour = values[:, counts.argmax()] if repeats else np.median(near, axis=1)
            apart = np.minimum(apart if colours else np.inf, distance(pixels, colour))
            if all(distance(colour, other) > _CONTRAST / 2 for other in colours):
                colours.append(colour)
        return colours


@dataclass
class Ink:
    """The strokes of one colour in a patch."""

    patch: Patch
    colour: NDArray

    def __post_init__(self) -> None:
        self.apart = distance(self.patch.planes, self.colour)
        self.beside, self.opacity = opacity_of(self.apart, self.patch.line.height)

    @cached_property
    def score(self) -> float:
        """How much more stroke there is inside the line than around it."""
        core, ring = self.patch.core, self.patch.ring
        strength = np.sqrt(self.beside) * self.opacity**2
        if not ring.any():
            return float(strength[core].mean())
        near = self.apart < _ALIKE
        # The picture between the letters makes strokes too, but it goes on outside the line.
        foreign = 1 - min(near[ring].mean() / max(near[core].mean(), 1e-3), 0.9)
        return float((strength[core].mean() - 0.5 * strength[ring].mean()) * foreign)

    @cached_property
    def scatter(self) -> float:
        """How far the middles of the strokes stray from the ink: 0 unless thin or compressed."""
        # The best pixel of every few that a stroke crosses; the picture's own detail does worse.
        best = cv2.erode(self.apart, np.ones((3, 3)))
        middles = best[(self.opacity > 0.6) & self.patch.core]
        return float(np.quantile(middles, 0.5)) if middles.size else 0.0

    @cached_property
    def strokes(self) -> NDArray:
        """All in the patch, those of other lines too."""
        limit = 2.5 * self.scatter + 0.01
        cores = (self.apart < limit) & (self.opacity > 0.5)
        cores |= (self.opacity > 0.75) & (self.apart < min(4 * limit, _ALIKE))
        # A hairline never reaches the ink's colour, but stands out from all that is next to it.
        thin = cv2.morphologyEx(self.apart, cv2.MORPH_BLACKHAT, np.ones((3, 3)))
        hairs = (thin > _CONTRAST) & (self.opacity > 0.4) & grown(cores, 1 + self.patch.step * 3)
        bold = thin > max(0.4 * np.median(self.beside[cores]) if cores.any() else 0, _CONTRAST)
        hairs = parts_with(hairs | cores, cores, 0.15) | (hairs & bold)
        return cores | hairs | ((self.opacity > _BODY) & grown(cores))

    @cached_property
    def body(self) -> NDArray:
        patch = self.patch
        # Where a letter meets something wide of nearly its own colour, it makes no stroke.
        merged = (self.apart <= self.scatter / 2 + SAME) & patch.box
        inside = parts_with(self.strokes, patch.box, 0.5) & patch.zone
        # The box may end in the middle of a letter.
        inside |= parts_with(parts_with(self.strokes, patch.box), patch.within(0.6, 0), 0.95)
        return inside | (self.strokes & patch.box) | merged

    @cached_property
    def crisp(self) -> bool:
        """Whether the letters have no soft edges: each pixel is the ink itself, or has none."""
        exact = (self.apart <= SAME) & self.patch.box
        rim = grown(exact) & ~exact
        beyond = grown(exact, 2) & ~grown(exact)
        if exact.sum() < 0.04 * self.patch.box.sum() or not beyond.any():
            return False
        return bool(self.apart[rim].mean() > 0.9 * self.apart[beyond].mean())

    @cached_property
    def confinement(self) -> float:
        """Near 1 for letters, which leave the edge of their box free; near 0 for what is behind."""
        patch = self.patch
        edge = patch.within(0, 0.05) & ~patch.within(0, -0.08)
        near = self.apart <= max(1.5 * self.scatter, SAME)
        return 1 - min(near[edge].sum() / max(edge.sum() * near[patch.core].mean(), 1e-9), 1)

    @cached_property
    def halo(self) -> float:
        """How many pixels out from the strokes the picture is disturbed; 0 if it is not."""
        patch, step = self.patch, self.patch.step
        strokes = (self.apart <= SAME) if self.crisp else self.strokes | self.body
        away = _away(strokes)
        radii = step * (np.arange(1, int(0.13 * patch.line.height / step) + 6) + 0.3)
        bias, doubt, rough = np.transpose([_surprise(patch, away, r) for r in radii])
        shifted = bias > np.maximum(3 * doubt + np.median(bias[-3:]), VISIBLE)
        ringing = rough > _UNUSUAL * np.median(rough[-3:]) + VISIBLE
        disturbed = np.flatnonzero((shifted | ringing)[:-3])
        return float(radii[disturbed[-1]]) if len(disturbed) else 0.0

    def mask(self, halo: float) -> NDArray:
        """The pixels of the patch that the text touches."""
        # Compression has blurred what it has scattered, and colour most of all.
        least = 1.0 if self.scatter < 0.01 else 2.3 if is_vivid(self.colour) else 1.5
        if max(halo, least) < 1.5:  # the faint side of a soft edge has no ink beyond it
            return self.body | (_away(self.body & (self.opacity > 0.5)) <= 1)
        return _away(self.body) <= max(halo, least)

    @cached_property
    def partner(self) -> NDArray:
        """The outline of these letters, or the letters of this outline.

        Either is met beside the other, and hardly anywhere else.
        """
        patch, mask = self.patch, np.zeros_like(self.body)
        beside = grown(self.body, 1 + int(patch.line.height / 12))
        holes = ~self.body & ~parts_with(~self.body, ~patch.box)
        if holes.sum() > 0.4 * self.body.sum():  # letters enclose less than an outline does
            mask |= holes
        for colour in patch.colours:
            if distance(colour, self.colour) > 3 * _ALIKE:
                near = (distance(patch.planes, colour) < _ALIKE) & patch.zone
                if (near & beside).sum() > max(0.85 * near.sum(), 0.04 * patch.core.sum()):
                    mask |= _away(near & beside) <= 1.5
        return mask


def _away(mask: NDArray) -> NDArray:
    return cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def _surprise(patch: Patch, away: NDArray, radius: float) -> tuple[float, float, float]:
    """How the pixels just within `radius` of the strokes differ from those just beyond it.

    Returns the size of the mean difference, its standard error, and the median difference.
    """
    beyond, size = (away > radius).astype(np.float32), (2 * patch.step + 1,) * 2
    share = cv2.blur(beyond, size)
    band = (away > radius - patch.step) & (away <= radius) & (share > 0.01) & patch.zone
    if not band.any():
        return 0.0, 0.0, 0.0
    guess = np.stack([cv2.blur(plane * beyond, size)[band] for plane in patch.planes])
    errors = patch.planes[:, band] - guess / share[band]
    sizes = np.sqrt(np.mean(errors**2, axis=0))
    bias = np.sqrt(np.mean(errors.mean(axis=1) ** 2))
    doubt = np.sqrt(np.mean(sizes**2) * patch.step / len(sizes))
    return float(bias), float(doubt), float(np.median(sizes))
