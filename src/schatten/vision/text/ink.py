"""Find text on a photo by its ink.

Text laid over a photo is one colour whatever lies beneath, and ends within a pixel. So: list the
colours that are common in thin, flat, sharp-edged structures; take the strokes of each; and accept
the colour if they look like letters. Planes are (C, H, W), and their values span about 1.
"""

from collections.abc import Callable
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from schatten.vision.inpainting.smoothing import fill_smoothly
from schatten.vision.pixels import around
from schatten.vision.text.glyphs import Strokes, box, grown

_SAME = 0.002  # colours this close are one colour
_CONTRAST = 0.1  # the least that shows a stroke against what lies beside it
_BODY = 0.4  # a stroke's pixels are at most this share of the way from the ink to the background
_PURE = 0.12  # the same for the pixels that count as pure ink, after compression
_MOST = 0.6  # a colour that would cover more of the image is its background
_ROUNDS = 4  # removing one ink can uncover another


def _distance(planes: NDArray, ink: NDArray) -> NDArray:
    return np.sqrt(
        sum((plane - value) ** 2 for plane, value in zip(planes, ink, strict=True)) / len(ink)
    )


def _widest(planes: NDArray) -> int:
    return max(min(planes.shape[1:]) // 12, 21)


def _candidate_inks(planes: NDArray) -> list[NDArray]:
    def largest(operation: int, size: int) -> NDArray:
        return np.max([cv2.morphologyEx(plane, operation, box(size)) for plane in planes], axis=0)

    thin = np.maximum(
        *(largest(k, _widest(planes)) for k in (cv2.MORPH_TOPHAT, cv2.MORPH_BLACKHAT))
    )
    edged = (thin > 1.5 * _CONTRAST) & (largest(cv2.MORPH_GRADIENT, 5) > 0.6 * thin)
    unlike = np.full(thin.shape, np.inf, np.float32)  # the least step to the next pixel
    unlike[:-1] = np.abs(np.diff(planes, axis=1)).max(axis=0)
    unlike[:, :-1] = np.minimum(unlike[:, :-1], np.abs(np.diff(planes, axis=2)).max(axis=0))
    inks: list[NDArray] = []
    # First the colours that repeat exactly, then those that compression has scattered.
    for tolerance, most in (_SAME, 6), (0.08, 9):
        voters = edged & (unlike <= tolerance / 2)
        colours, weights = planes[:, voters], thin[voters] ** 2
        cells = np.rint(colours.T.clip(-30, 30) / tolerance).astype(np.int64)
        _, first, cell = np.unique(cells @ 2 ** (15 * np.arange(len(planes))), True, True)
        votes = np.bincount(cell, weights) * (np.bincount(cell) >= 6)
        for best in np.argsort(-votes)[: min(np.count_nonzero(votes), 30)]:
            ink = colours[:, first[best]]
            for _ in range(3 * (tolerance > _SAME)):
                apart = _distance(colours, ink)
                ink = np.median(colours[:, apart <= apart.min() + tolerance], axis=1)
            if all(_distance(ink, other) > 0.02 for other in inks):
                inks.append(ink)
            if len(inks) >= most:
                break
    return inks


class _Inked(Strokes):
    """The strokes of one ink, up to `level` of the way from its colour to the background's."""

    def __init__(self, distance: NDArray, widest: int, level: float, faintest: float) -> None:
        self.distance = distance
        closed = cv2.morphologyEx(distance, cv2.MORPH_CLOSE, box(widest))
        self.beside = np.minimum(closed, np.maximum(cv2.dilate(distance, box(7)), 0.25))
        super().__init__((distance <= _SAME + level * self.beside) & (closed > faintest))

    @cached_property
    def contrast(self) -> NDArray:
        return self.mean(self.distance, self.rings[1])

    @cached_property
    def sharpness(self) -> NDArray:
        """Near 1 if the background begins at the very next pixel; a highlight fades instead."""
        return self.mean(self.distance, self.rings[0]) / np.maximum(self.contrast, 1e-6)

    @cached_property
    def prominence(self) -> NDArray:
        """How far a stroke stands out, in standard deviations of what lies around it."""
        variance = self.mean(self.distance**2, self.rings[1]) - self.contrast**2
        return (self.contrast - self.mean(self.distance)) / np.sqrt(np.maximum(variance, 1e-5))

    @cached_property
    def flatness(self) -> NDArray:
        return self.mean(self.distance <= 0.1 * self.beside)

    @cached_property
    def letters(self) -> NDArray:
        if not self.shapely.any():
            return self.shapely
        distinct = (self.contrast > _CONTRAST) & (self.sharpness > 0.7) & (self.flatness > 0.2)
        return self.shapely & distinct


def _is_foreign(distance: NDArray) -> bool:
    """Whether the ink's very colour is far commoner than the shades next to it."""
    exact = np.count_nonzero(distance <= _SAME)
    return bool(np.count_nonzero(distance <= 0.012) - exact < 0.15 * exact)


def _is_crisp(exact: _Inked) -> bool:
    """Whether these are letters without anti-aliasing, whose every pixel is the ink itself."""
    spans = np.maximum(exact.width / np.maximum(exact.height, 1), 1)  # bold letters touch
    return spans[exact.letters].sum() >= 3 and np.median(exact.sharpness[exact.shapely]) > 0.9


def _crisp_text(exact: _Inked) -> NDArray:
    thickness = int(2 * exact.thickness[exact.letters].max()) + 4
    strokes = _Inked(exact.distance, thickness, 0, 0)
    clear = (strokes.sharpness > 0.7) & (strokes.area >= 6) & (strokes.contrast > _CONTRAST / 4)
    near = exact.surroundings(exact.letters) | strokes.surroundings(clear)
    # A lone pixel may have the ink's colour by chance, but then its neighbours nearly have it too.
    alone = strokes.sharpness * strokes.contrast > _CONTRAST
    wanted = clear | ((strokes.mean(near) > 0.5) & (alone | (strokes.area >= 6)))
    return strokes.pixels(wanted)


def _solid_letters(exact: _Inked) -> NDArray:
    """The insides of anti-aliased letters, if they have kept the ink's very colour."""
    if exact.shapely.sum() < 3:
        return exact.shapely & False
    letters = exact.shapely & (exact.contrast > _CONTRAST) & (exact.sharpness > 0.58)
    convincing = _is_foreign(exact.distance) or exact.in_rows(letters).sum() >= 4
    return letters & (convincing and letters.sum() >= max(3, exact.shapely.sum() / 2))


def _soft_letters(strokes: _Inked, vivid: bool) -> NDArray:
    """The letters that are beyond doubt; none, if the strokes as a whole do not read as text."""
    letters = strokes.letters
    if letters.sum() < 3:
        return letters & False
    in_rows = strokes.in_rows(letters)
    count, share = in_rows.sum(), in_rows.sum() / letters.sum()
    sharpness, flatness = (np.median(v[letters]) for v in (strokes.sharpness, strokes.flatness))
    text = sharpness > 0.85 and flatness > 0.4 and (share > 0.3 or letters.sum() >= 12)
    if count >= 4:  # look past the photo's own clutter, at the letters that stand in rows
        sharpness, flatness = (np.median(v[in_rows]) for v in (strokes.sharpness, strokes.flatness))
        text |= flatness > 0.4 and (
            sharpness > 0.86 or (sharpness > 0.76 and count >= 8 and share > 0.6)
        )
        # JPEG halves the resolution of colour, and so washes out the strokes of a vivid ink.
        text |= vivid and flatness > 0.28 and sharpness > 0.8 and count >= 12 and share > 0.4
    sure = in_rows | (letters & (strokes.sharpness > 0.84) & (strokes.flatness > 0.4))
    return sure & bool(text and sure.any() and np.median(strokes.prominence[sure]) > 3.5)


def _soft_text(found: _Inked, sure: NDArray) -> NDArray:
    """The bodies of all the strokes of anti-aliased or compressed text, given some letters."""
    distance, near = found.distance, found.surroundings(sure)
    purity = np.median(found.mean(distance <= _SAME)[sure])
    foreign = _is_foreign(distance)
    lossless = foreign or purity > 0.17
    thickness = int(2 * np.percentile(found.thickness[sure], 95)) + 5
    tallest = int(2 * np.percentile(found.height[sure], 95))

    # The purest pixels show a letter even where it touches something of nearly its own colour.
    pure = _Inked(distance, thickness, 0 if lossless else _PURE, _CONTRAST / 4)
    if foreign:
        edged, marks = (pure.area > 1) | (pure.sharpness > 0.4), pure.area >= 3
    else:
        edged = (pure.sharpness > 0.4) & (pure.contrast > _CONTRAST / 2)
        edged &= (pure.area > 1) | (pure.sharpness > 0.6)
        least_area, least_sharpness = (4, 0.55) if lossless else (8, 0.7)
        marks = edged & (pure.area >= least_area) & (pure.sharpness > least_sharpness)
    near |= grown(pure.pixels(marks), tallest // 2, tallest)

    strokes = _Inked(distance, thickness, _BODY, _CONTRAST / 4)
    flat = (strokes.flatness > 0.1) & (strokes.contrast > _CONTRAST) & (strokes.sharpness > 0.78)
    plain = (
        (strokes.prominence > 3) & (strokes.contrast > _CONTRAST / 2) & (strokes.sharpness > 0.7)
    )
    likely = (strokes.height <= tallest) & ((flat & (strokes.area >= 2)) | plain)
    if lossless and purity > 0.4:  # strokes this thick always have pure pixels
        likely &= strokes.mean(pure.mask) > 0.1
    near |= strokes.pixels(
        likely & strokes.letters & (strokes.flatness > 0.3) & (strokes.prominence > 2)
    )
    for _ in range(2):  # along each line, from letter to letter
        reached = likely & (strokes.area >= 6) & (strokes.mean(near) > 0)
        near |= grown(strokes.pixels(reached), tallest // 2, 2 * tallest)
    cores = pure.pixels(edged & (pure.mean(near) > 0.5))
    return strokes.pixels(likely & (strokes.mean(near) > 0.5)) | (strokes.mask & grown(cores))


def _text_in(planes: NDArray, ink: NDArray) -> tuple[NDArray, bool] | None:
    """The text in one ink, if there is any, and whether it is crisp."""
    distance = _distance(planes, ink)
    exact = _Inked(distance, _widest(planes), 0, _CONTRAST / 2)
    if _is_crisp(exact):
        return _crisp_text(exact), True
    strokes = _Inked(distance, _widest(planes), _BODY, _CONTRAST)
    vivid = bool(np.ptp(ink[:3]) > 0.5) and len(ink) > 2
    for found, sure in (strokes, _soft_letters(strokes, vivid)), (exact, _solid_letters(exact)):
        if sure.any():
            text = _soft_text(found, sure)
            rows, columns = around(text, 32)
            text[rows, columns] = _with_rims(planes[:, rows, columns], ink, text[rows, columns])
            return text, False
    return None


def _with_rims(planes: NDArray, ink: NDArray, body: NDArray) -> NDArray:
    """Add the neighbours that lie part of the way from the background's colour to the ink's."""
    cross, text = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3)), body
    # The first, wider look finds the faint dots and hairlines of small type.
    for reach, least in (5, 0.1), (3, 0.02), (3, 0.02):
        unsure = grown(text, reach)
        if unsure.all():
            break
        behind = fill_smoothly(planes, unsure)
        to_ink = ink[:, None, None] - behind
        room = (to_ink**2).sum(axis=0) + len(ink) * (_CONTRAST / 4) ** 2
        opacity = ((planes - behind) * to_ink).sum(axis=0) / room
        # How much opacity the photo's own texture could feign here.
        texture = sum((plane - cv2.blur(plane, (3, 3))) ** 2 for plane in behind) ** 0.5
        clear = (~unsure).astype(np.float32)
        texture = cv2.blur(texture * clear, (15, 15)) / (cv2.blur(clear, (15, 15)) + 1e-3)
        doubt = texture / np.sqrt(room)
        solid = body | (text & (opacity > 0.5))
        beside = cv2.dilate(solid.view(np.uint8), cross).view(bool)
        text = body | (beside & (opacity > 0.01)) | (unsure & (opacity > least + 7 * doubt))
    return text


def _with_partner(planes: NDArray, text: NDArray) -> NDArray:
    """Add the outline of these letters or, if they are an outline, what it encloses."""
    border = grown(text) & ~text
    if not border.any():
        return text
    colours = planes[:, border]
    samples = colours.T[:: len(colours.T) // 16 + 1]
    ink = max(samples, key=lambda ink: np.count_nonzero(_distance(colours, ink) < 0.05))
    distance, letters = _distance(planes, ink), Strokes(text)
    reach = int(np.average(letters.height[1:], weights=letters.area[1:]) / 2)
    parts = Strokes((distance < 0.15) & ~text)
    # The background would go on, away from the letters.
    close = parts.pixels((parts.mean(grown(text, reach)) > 0.98) & (parts.mean(border) > 0))
    touching = close & border & (distance < 0.05)
    if touching.sum() < max(0.3 * border.sum(), (parts.mask & border & ~close).sum()):
        return text
    return grown(text | close)


def find_text(
    planes: NDArray, gaps: NDArray, report: Callable[[float], None]
) -> tuple[NDArray, NDArray]:
    """The pixels that text touches, and those of them that are crisp text, and so beyond doubt."""
    found, crisp = np.zeros((2, *planes.shape[1:]), bool)
    if gaps.any():  # copying the nearest pixel keeps strokes whole, and their colour exact
        planes = np.stack(
            [
                plane[
                    tuple(distance_transform_edt(gap, return_distances=False, return_indices=True))
                ]
                for plane, gap in zip(planes, gaps, strict=True)
            ]
        )
    else:
        planes = planes.copy()
    for turn in range(_ROUNDS):
        before, inks = np.count_nonzero(found), _candidate_inks(planes)
        for k, ink in enumerate(inks):
            report(1 - (1 - k / len(inks) / 2) / 2**turn)
            if (result := _text_in(planes, ink)) and found.mean() < (
                found | result[0]
            ).mean() < _MOST:
                text, is_crisp = result
                crisp |= text & is_crisp
                rows, columns = around(text, 32)
                text = _with_partner(planes[:, rows, columns], text[rows, columns])
                found[rows, columns] |= text
                planes[:, rows, columns] = fill_smoothly(planes[:, rows, columns], text)
        if np.count_nonzero(found) == before:
            break
    return found, crisp
