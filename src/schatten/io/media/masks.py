"""Which pixels an image file marks as missing."""

import numpy as np
from numpy.typing import NDArray

from schatten.io.media.images import AnyPath, read_image


def split_alpha(image: NDArray) -> tuple[NDArray, NDArray | None]:
    """The colour channels of an image from `read_image`, and its alpha channel if it has one."""
    if image.ndim == 2 or image.shape[2] == 3:
        return image, None
    return image[..., 0] if image.shape[2] == 2 else image[..., :3], image[..., -1]


def is_bright(values: NDArray) -> NDArray:
    """Past half of white, which is 1, 255 or 65535: the least of those that holds the values."""
    peak = np.fmax.reduce(values, axis=None)
    return values > next((white for white in (1, 255) if peak <= white), 65535) / 2


def read_mask(path: AnyPath, shape: tuple[int, ...]) -> NDArray:
    """True where the file is white or of a bright colour, or else where it is transparent."""
    colour, alpha = split_alpha(read_image(path))
    if colour.shape[:2] != shape:
        raise ValueError(
            f"The mask {path} is {colour.shape[1]} x {colour.shape[0]} pixels, and the image is "
            f"{shape[1]} x {shape[0]}. Make the mask at the image's size, the same way up."
        )
    bright = is_bright(np.atleast_3d(colour).max(axis=2))
    if alpha is None or (opaque := is_bright(alpha)).all():
        return bright
    # Strokes of one bright colour on an empty layer mark themselves; otherwise the holes do.
    paint = colour[opaque]
    strokes = paint.size and bright[opaque].all() and (paint == paint[0]).all()
    return opaque if strokes else ~opaque
