"""Which pixels stand out from the background, and the clean-up of that mask."""

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.vision.jit import inline, kernel

# A pixel stands out when its distance from the background passes three things: its own noise, a
# share of the scene's contrast, and a share of its brightness, which soft shadows stay under.
_NOISE, _CONTRAST, _BRIGHTNESS = 4.0, 0.08, 0.13
_HUE = 2.3  # how much more a change of hue counts than one of brightness
_REFERENCE_PIXELS = 320 * 240


@inline
def _squared_bar(noise: float, misfit: float, contrast: float, brightness: float) -> np.float32:
    random = np.float32(_NOISE) * (noise if noise > misfit else misfit)
    smooth = np.float32(_CONTRAST) * contrast + np.float32(_BRIGHTNESS) * abs(brightness)
    return random * random + smooth * smooth


@inline
def _compare_grey(
    seen: NDArray, model: NDArray, noise: NDArray, light: NDArray, out: NDArray
) -> None:
    misfit, contrast, black = light[0], light[1], light[2]
    for x in range(len(out)):
        change = np.float32(seen[x]) - model[x]
        out[x] = change * change > _squared_bar(noise[x], misfit, contrast, model[x] - black)


@inline
def _compare_colour(
    seen: NDArray, model: NDArray, noise: NDArray, light: NDArray, out: NDArray
) -> None:
    misfit, contrast, black = light[0], light[1], light[2]
    third, hue = np.float32(1 / 3), np.float32(_HUE**2)
    grey = np.float32(0.2) * contrast + misfit - black  # gives dark pixels a neutral hue
    unit = np.float32(1) / (contrast + noise[0])  # keeps the fourth powers below in range
    for x in range(len(out)):
        # Unsigned, so that no test for a negative index keeps the loop from being vectorised.
        i, j, k = np.uintp(3 * x), np.uintp(3 * x + 1), np.uintp(3 * x + 2)
        r, g, b = model[i], model[j], model[k]
        bar = _squared_bar(noise[x], misfit, contrast, (r + g + b) * third - black)
        dr = np.float32(seen[i]) - r
        dg = np.float32(seen[j]) - g
        db = np.float32(seen[k]) - b
        r, g, b = (r + grey) * unit, (g + grey) * unit, (b + grey) * unit
        along = dr * r + dg * g + db * b
        along *= along / (r * r + g * g + b * b + np.float32(1e-30))
        out[x] = (along + hue * (dr * dr + dg * dg + db * db - along)) * third > bar


@kernel
def compare(
    frames: NDArray,
    factors: NDArray,
    light: NDArray,
    basis: NDArray,
    noise: NDArray,
    limits: NDArray,
    background: NDArray,
    outliers: NDArray,
) -> None:
    """Form each frame's background, and mark the pixels that stand out from it.

    Images are (H, W * C). `light` has each frame's misfit, contrast and black level, and `limits`
    the least and greatest value to store, and what to add to round it.
    """
    model = np.empty(basis.shape[2], np.float32)
    least, greatest, rounding = limits[0], limits[1], limits[2]
    for y in range(basis.shape[1]):  # outermost, so that the basis is read once for all the frames
        for t in range(len(frames)):
            model[:] = 0
            for k in range(len(basis)):
                factor, row = factors[t, k], basis[k, y]
                for x in range(len(model)):
                    model[x] += factor * row[x]
            stored = background[t, y]
            for x in range(len(model)):
                value = model[x] if model[x] > least else least
                model[x] = value = value if value < greatest else greatest
                stored[x] = value + rounding
            if len(model) == noise.shape[1]:
                _compare_grey(frames[t, y], model, noise[y], light[t], outliers[t, y])
            else:
                _compare_colour(frames[t, y], model, noise[y], light[t], outliers[t, y])


def clean_mask(mask: NDArray, gaps: NDArray | None = None) -> None:
    """In place: a majority vote among observed neighbours, closing, and hole filling."""
    scale = (mask.size / _REFERENCE_PIXELS) ** 0.25
    vote, closing = (max(2 * int(size * scale / 2) + 1, 3) for size in (5, 9))
    pixels, window = mask.view(np.uint8), (min(vote, 15),) * 2  # the counts must fit a byte
    if gaps is None:
        votes = cv2.boxFilter(pixels, -1, window, normalize=False)
        np.greater(votes, window[0] ** 2 // 2, out=mask)
    else:
        known = ~gaps
        mask &= known
        votes = cv2.boxFilter(pixels, -1, window, normalize=False)
        voters = cv2.boxFilter(known.view(np.uint8), -1, window, normalize=False)
        np.greater(votes, voters // 2, out=mask)
    left, top, width, height = cv2.boundingRect(pixels)
    if not width:
        return
    box = pixels[top : top + height, left : left + width]
    padded = cv2.copyMakeBorder(box, *(closing,) * 4, cv2.BORDER_CONSTANT, value=0)
    padded = cv2.morphologyEx(padded, cv2.MORPH_CLOSE, np.ones((closing, closing), np.uint8))
    cv2.floodFill(padded, None, (0, 0), (2,))
    np.not_equal(padded[closing:-closing, closing:-closing], 2, out=box.view(bool))
