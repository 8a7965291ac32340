"""Gives back the pixels of a generous mask that the ink never touched.

A soft letter is `opacity * ink + (1 - opacity) * picture`. A fill of the mask stands for the
picture and so gives each pixel's opacity, and every pixel given back makes the next fill better.
"""

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.vision.inpainting.smoothing import fill_smoothly
from schatten.vision.pixels import around
from schatten.vision.text.ink import SAME, VISIBLE, distance, grown, is_vivid

_ROUNDS = 3
_SOLID, _CORNER, _RIM = 0.4, 0.08, 0.015  # least opacity in a stroke, diagonal to one, beside one
_PURE, _HAIRLINE = 0.93, 3  # no part of a letter is more pixels than this from nearly pure ink
_MERGED = 0.03  # this near the ink's colour, a pixel cannot be told from it
_REPEATS = 0.1  # the share of even thin strokes that has one exact colour, unless compressed
_UNUSUAL = 8.0  # times the picture's texture: ringing or a shadow, whichever way it points
_CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


def trimmed(planes: NDArray, mask: NDArray, others: NDArray, ink: NDArray) -> NDArray:
    """`mask` without its clean pixels. `others` marks the rest of the text."""
    rows, columns = around(mask, 16)
    part, own, others = planes[:, rows, columns], mask[rows, columns].copy(), others[rows, columns]
    apart, unsure = distance(part, ink), grown(own) | others
    if unsure.all():
        return mask
    opacity, _ = _opacity(part, unsure, ink)
    solid = own & (opacity > _SOLID)
    rim = cv2.dilate(solid.view(np.uint8), _CROSS, iterations=2).view(bool) & ~solid
    counts = np.unique(part[:, solid], axis=1, return_counts=True)[1]
    lossless = counts.max(initial=0) > _REPEATS * solid.sum()
    # Neither an outline nor the colour that compression has smeared is such a mix.
    if not rim.any() or np.median(opacity[rim]) < -_RIM or (is_vivid(ink) and not lossless):
        return mask
    texture = _texture(part, unsure)
    for _ in range(_ROUNDS):
        opacity, misfit = _opacity(part, own | others, ink)
        solid = own & ((opacity > _SOLID) | (apart < _MERGED))
        if lossless:
            solid &= grown(own & ((opacity > _PURE) | (apart <= SAME)), _HAIRLINE)
        beside = cv2.dilate(solid.view(np.uint8), _CROSS).view(bool)
        inked = solid | (beside & (opacity > _RIM)) | (grown(solid) & (opacity > _CORNER))
        own &= inked | (misfit > _UNUSUAL * texture + VISIBLE)
    result = np.zeros_like(mask)
    result[rows, columns] = own
    return result


def _opacity(planes: NDArray, unknown: NDArray, ink: NDArray) -> tuple[NDArray, NDArray]:
    """Each pixel's share of the way from the fill to the ink, and its distance from the fill."""
    behind = fill_smoothly(planes, unknown)
    change, way = planes - behind, ink[:, None, None] - behind
    opacity = (change * way).mean(axis=0) / ((way**2).mean(axis=0) + (2 * VISIBLE) ** 2)
    return opacity, np.sqrt((change**2).mean(axis=0))


def _texture(planes: NDArray, unknown: NDArray) -> NDArray:
    """How far the known pixels nearby stray from their neighbours."""
    known = (~grown(unknown)).astype(np.float32)
    rough = np.sqrt(np.mean([(plane - cv2.blur(plane, (3, 3))) ** 2 for plane in planes], axis=0))
    return cv2.blur(rough * known, (21, 21)) / (cv2.blur(known, (21, 21)) + 1e-3)
