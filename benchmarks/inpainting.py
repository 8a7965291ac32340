"""Inpainting against scikit-image's biharmonic interpolation and OpenCV's Telea method.

Name sections to run only those: python -m benchmarks.inpainting random masks bundled
"""

import sys
import time
from collections.abc import Callable, Iterator
from unittest import mock

import cv2
import numpy as np
from numpy.typing import NDArray
from skimage.restoration import inpaint_biharmonic

from benchmarks.common import SHARED_DATA, print_table
from benchmarks.lettering import lines_of_text
from benchmarks.photos import bundled_photos, load_photos, psnr
from schatten.io.media.images import read_image
from schatten.vision import inpaint
from schatten.vision.inpainting.filling import Filler

__all__ = ["bundled_photos", "load_photos", "main", "psnr", "random_gaps", "text_mask"]


def random_gaps(shape: tuple[int, ...], share: float, seed: int = 0) -> NDArray:
    return np.random.default_rng(seed).random(shape[:2]) < share


def text_mask() -> NDArray:
    """The text mask that comes with the eight photos, in which dark means missing."""
    return read_image(SHARED_DATA / "inpaint" / "masks" / "block_text.bmp")[..., 0] < 128


def shaped_gaps(side: int) -> dict[str, NDArray]:
    rng = np.random.default_rng(0)
    scratches, rows, blocks = np.zeros((3, side, side), np.uint8)
    for _ in range(side // 30):
        start, end = rng.integers(side, size=(2, 2)).tolist()
        cv2.line(scratches, start, end, 1, int(rng.integers(1, 4)))
        top, left = rng.integers(side - 16, size=2)
        blocks[top : top + 16, left : left + 16] = 1
    rows[rng.random(side) < 0.1] = 1
    return {"scratches": scratches > 0, "10% of rows": rows > 0, "16 x 16 blocks": blocks > 0}


def biharmonic(image: NDArray, missing: NDArray) -> NDArray:
    axis = -1 if image.ndim == 3 else None
    return 255 * inpaint_biharmonic(image, missing, channel_axis=axis)


def without_whole_image_fit(image: NDArray, missing: NDArray) -> NDArray:
    with mock.patch.object(Filler, "_structure", lambda self, planes, gaps: 0 * planes):
        return inpaint(image, missing)


METHODS: dict[str, Callable[[NDArray, NDArray], NDArray]] = {
    "schatten": inpaint,
    "biharmonic": biharmonic,
    "Telea": lambda image, missing: cv2.inpaint(image, missing.view("u1"), 3, cv2.INPAINT_TELEA),
    "no whole-image fit": without_whole_image_fit,
    "admm 1/2": lambda image, missing: inpaint(image, missing, solver="admm"),
    "admm 2/3": lambda image, missing: inpaint(image, missing, solver="admm", penalty="2/3"),
}


def score(photo: NDArray, missing: NDArray) -> list[float]:
    """Each method's PSNR, then schatten's lead over biharmonic, then the seconds of those two."""
    damaged, decibels, seconds = photo.copy(), [], []
    damaged[missing] = 0
    for method in METHODS.values():
        start = time.perf_counter()
        filled = method(damaged, missing)
        seconds.append(time.perf_counter() - start)
        decibels.append(psnr(filled, photo))
    return [*decibels, decibels[0] - decibels[1], *seconds[:2]]


def _rounded(values: NDArray | list[float]) -> list[str]:
    return [f"{value:.2f}" for value in values]


def _each_photo(photos: dict[str, NDArray]) -> Iterator[list[str]]:
    scores = []
    for seed, (name, photo) in enumerate(photos.items()):
        scores.append(score(photo, random_gaps(photo.shape, 0.8, seed)))
        yield [name, *_rounded(scores[-1])]
    yield ["mean", *_rounded(np.mean(scores, axis=0))]


def _each_mask(photos: dict[str, NDArray], masks: dict[str, NDArray]) -> Iterator[list[str]]:
    for name, missing in masks.items():
        scores = np.array([score(photo, missing) for photo in photos.values()])
        yield [name, *_rounded([*scores.mean(axis=0), scores[:, len(METHODS)].min()])]


def main(sections: tuple[str, ...] = ("random", "masks", "bundled")) -> None:
    photos, bundled = load_photos(), bundled_photos(200)
    score(bundled["astronaut"][:64, :64], random_gaps((64, 64), 0.5))  # compile
    columns = [*METHODS, "lead", "schatten, s", "biharmonic, s"]
    if not photos:
        print(f"The eight photos are not in {SHARED_DATA}; only the bundled ones are scored.")
    if photos and "random" in sections:
        print_table("The eight photos, 80% missing: PSNR", ["photo", *columns], _each_photo(photos))
    header = ["gaps", *columns, "least lead"]
    if photos and "masks" in sections:
        masks = {"text": text_mask(), **shaped_gaps(300)}
        print_table("The eight photos: mean PSNR", header, _each_mask(photos, masks))
    if "bundled" in sections:
        words = lines_of_text((200, 200), font="DejaVuSans") > 0
        masks = {"80% missing": random_gaps((200, 200), 0.8), "text": words, **shaped_gaps(200)}
        print_table("scikit-image's photos: mean PSNR", header, _each_mask(bundled, masks))


if __name__ == "__main__":
    main(tuple(sys.argv[1:])) if sys.argv[1:] else main()
