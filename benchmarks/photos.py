"""The photos that the inpainting and text-removal benchmarks share."""

from pathlib import Path

import cv2
import numpy as np
import skimage.data
from numpy.typing import NDArray

from benchmarks.common import SHARED_DATA
from schatten.io.media.images import list_images, read_image

_BUNDLED = (
    "astronaut.png",
    "brick.png",
    "camera.png",
    "chelsea.png",
    "coffee.png",
    "coins.png",
    "motorcycle_left.png",
    "rocket.jpg",
)


def load_photos() -> dict[str, NDArray]:
    """The eight 300 x 300 photos of Hu, Zhang, Ye, Li and He (2013); none if they are absent."""
    folder = SHARED_DATA / "inpaint" / "photos"
    return {path.stem: read_image(path) for path in list_images(folder)} if folder.is_dir() else {}


def camera_photos() -> dict[str, NDArray]:
    """Five busy photos with no text, from exif-samples and OpenCV; none if they are absent."""
    folder = SHARED_DATA / "text"
    return {path.stem: read_image(path) for path in list_images(folder)} if folder.is_dir() else {}


def bundled_photos(side: int = 300) -> dict[str, NDArray]:
    """Eight photos that scikit-image ships, three of them grey, cut square and scaled."""
    folder = Path(skimage.data.data_dir)
    return {Path(name).stem: square(read_image(folder / name), side) for name in _BUNDLED}


def square(photo: NDArray, side: int) -> NDArray:
    size = min(photo.shape[:2])
    top, left = ((length - size) // 2 for length in photo.shape[:2])
    middle = photo[top : top + size, left : left + size]
    return cv2.resize(middle, (side, side), interpolation=cv2.INTER_AREA)


def psnr(found: NDArray, truth: NDArray) -> float:
    """Over the whole image, on the scale 0 to 255."""
    error = np.mean((np.clip(found.astype(float), 0, 255) - truth) ** 2)
    return float(10 * np.log10(255**2 / error)) if error else float("inf")
