"""Alignment with known warps, against OpenCV's ECC; and RASL's digits and dummy head.

`python -m benchmarks.alignment [FOLDER]` also draws those two, before and after, into FOLDER.
"""

import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.io import loadmat
from skimage import color, data

from benchmarks.common import SHARED_DATA, print_table
from schatten.io.media.images import list_images, read_image, write_image
from schatten.vision import align, warps
from schatten.vision.alignment.batch import Batch

PHOTOS = "camera", "astronaut", "coffee", "chelsea", "brick"
# The family, the side of the frame, and the two starting points in it, 1-based.
RASL = {
    "digits": ("euclidean", 29, (5 + 15j, 24 + 15j)),
    "dummy": ("similarity", 49, (4.15 + 19.6j, 45.68 + 19.6j)),
}


def photo(name: str, side: int) -> NDArray:
    """The central square of one of scikit-image's photos, in grey from 0 to 1."""
    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image / 255
    top, left = ((length - min(image.shape)) // 2 for length in image.shape)
    square = image[top : top + min(image.shape), left : left + min(image.shape)]
    return cv2.resize(square, (side, side), interpolation=cv2.INTER_AREA)


def planted(
    scenes: NDArray,
    side: int,
    *,
    shift: float = 4.0,
    distortion: float = 0.03,
    degrees: float = 0.0,
    perspective: float = 0.0,
    light: float = 1.0,
    occlusion: float = 0.1,
    seed: int = 0,
) -> tuple[NDArray, NDArray]:
    """A warped, relit, occluded and noisy view of each scene's middle; and the true transforms."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:side, :side]
    centre = warps.shift((side - 1) / 2, (side - 1) / 2)
    images, transforms = [], []
    for scene in scenes:
        change = np.eye(3)
        change[:2, :2] += rng.uniform(-distortion, distortion, (2, 2))
        change[2, :2] = rng.uniform(-perspective, perspective, 2) * 2 / side
        turn = warps.rotation(rng.uniform(-degrees, degrees), (side, side))
        move = warps.shift(*rng.uniform(-shift, shift, 2))
        transform = move @ turn @ centre @ change @ np.linalg.inv(centre)
        margins = (np.array(scene.shape[::-1]) - side) / 2
        source = warps.shift(*margins) @ np.linalg.inv(transform)
        u, v, w = np.tensordot(source, [x, y, np.ones_like(x)], 1)
        image = ndimage.map_coordinates(scene, [v / w, u / w], order=3, mode="nearest")
        gain, across, down, offset = light * rng.uniform(-1, 1, 4) * [0.3, 0.25, 0.25, 0.05]
        image = (
            image * (1 + gain + across * (2 * x / side - 1) + down * (2 * y / side - 1)) + offset
        )
        block = round(side * np.sqrt(occlusion))
        top, left = rng.integers(0, side - block, 2)
        patch = ndimage.gaussian_filter(rng.standard_normal((block, block)), 2) + rng.random()
        image[top : top + block, left : left + block] = patch
        images.append(image + 0.01 * rng.standard_normal(image.shape))
        transforms.append(transform)
    return np.array(images, np.float32), np.array(transforms)


def corner_error(found: NDArray, true: NDArray, shape: tuple[int, int]) -> float:
    """The mean distance of the corners from their true places, less the common transform."""
    errors = np.linalg.inv(true) @ found
    common = np.mean(errors / errors[:, 2:, 2:], axis=0)
    apart = warps.corners(found @ np.linalg.inv(common), shape) - warps.corners(true, shape)
    return float(np.linalg.norm(apart, axis=1).mean())


def ecc(images: NDArray, halvings: int, high_pass: bool) -> NDArray:
    """OpenCV's ECC: onto the first image, then twice onto the median. Runaways are undone."""
    if high_pass:
        images = images - ndimage.gaussian_filter(images, (0, 6, 6))
    transforms, shape = np.tile(np.eye(3), (len(images), 1, 1)), images.shape[1:]
    stop = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-5
    template = images[0]
    for _ in range(3):
        for k, image in enumerate(images):
            pairs = [(template, image)]
            for _ in range(halvings):
                pairs.append(tuple(map(cv2.pyrDown, pairs[-1])))
            for level, pair in reversed(list(enumerate(pairs))):
                start = (warps.zoom(0.5**level) @ transforms[k] @ warps.zoom(2**level))[:2]
                try:
                    _, found = cv2.findTransformECC(
                        *pair, start.astype(np.float32), cv2.MOTION_AFFINE, stop, None, 3
                    )
                except cv2.error:  # it did not converge
                    continue
                moved = np.vstack([found * [1, 1, 2**level], [0, 0, 1]])
                travel = warps.corners(moved, shape) - warps.corners(np.eye(3), shape)
                if np.abs(travel).max() < 0.3 * max(shape):
                    transforms[k] = moved
        views = [
            warps.warp(image, transform, shape, extend=True)
            for image, transform in zip(images, transforms, strict=True)
        ]
        template = np.median(views, axis=0)
    return transforms


def load_rasl(name: str) -> tuple[NDArray, dict]:
    """The images of Peng, Ganesh, Wright, Xu and Ma (2012), and their options for `align`."""
    family, side, (first, second) = RASL[name]
    paths, initial = list_images(SHARED_DATA / "align" / name), []
    for path in paths:
        x, y = loadmat(path.with_name(f"{path.stem}-points.mat"))["points"].astype(float)
        points = x + 1j * y
        turn = (points[1] - points[0]) / (second - first)
        turn /= abs(turn) if family == "euclidean" else 1
        move = points.mean() - (1 + 1j) - turn * ((first + second) / 2 - (1 + 1j))
        initial.append(
            [[turn.real, -turn.imag, move.real], [turn.imag, turn.real, move.imag], [0, 0, 1]]
        )
    options = {"transform": family, "initial": np.array(initial), "shape": (side, side)}
    return np.array([read_image(path) for path in paths]), options


def nuts(seed: int) -> tuple[NDArray, NDArray]:
    """Seven views under a moving light (Li et al., 2015), shifted by 5% and turned by 4 degrees."""
    views = [color.rgb2gray(read_image(path)) for path in list_images(SHARED_DATA / "align/nuts")]
    options = {"shift": 20, "degrees": 4, "distortion": 0, "light": 0, "occlusion": 0}
    return planted(np.array(views), 400, seed=seed, **options)


def without_low_rank(images: NDArray) -> NDArray:
    with mock.patch.object(Batch, "align_to_low_rank"):
        return align(images).transforms


def _problems() -> Iterator[tuple[str, list[tuple[NDArray, NDArray]]]]:
    scenes = [np.broadcast_to(photo(name, 192), (30, 192, 192)) for name in PHOTOS]
    for title, options in {
        "shifts to 4 px, 3% distortion": {},
        "shifts to 10% of the width, 10 degrees": {"shift": 12.8, "degrees": 10},
    }.items():
        yield title, [planted(scene, 128, seed=k, **options) for k, scene in enumerate(scenes)]
    if (folder := SHARED_DATA / "faces" / "yaleB01").is_dir():
        faces = np.array([read_image(path) / 255 for path in list_images(folder)])
        brightest = np.argsort(-faces.mean(axis=(1, 2)))[:30]
        yield "a face under 30 real lights, to 4 px", [planted(faces[brightest], 128, light=0)]
    if (SHARED_DATA / "align" / "nuts").is_dir():
        yield "nuts: 7 images of 400 x 400, moving shadows", [nuts(seed) for seed in range(5)]


def _known_warps() -> Iterator[list[object]]:
    """Each method is a list of settings, of which the best for each batch counts."""
    methods = {
        "schatten": [lambda images: align(images).transforms],
        "schatten, no low-rank stage": [without_low_rank],
        "schatten, admm": [lambda images: align(images, solver="admm").transforms],
        "OpenCV ECC": [
            partial(ecc, halvings=halvings, high_pass=high_pass)
            for halvings in (0, 2)
            for high_pass in (False, True)
        ],
    }
    for title, batches in _problems():
        align(batches[0][0][:5])
        for name, settings in methods.items():
            start = time.perf_counter()
            errors = [
                min(corner_error(method(images), true, images.shape[1:]) for method in settings)
                for images, true in batches
            ]
            seconds = (time.perf_counter() - start) / len(batches) / len(settings)
            yield [title, name, float(np.mean(errors)), min(errors), max(errors), seconds]


def _spread(stack: NDArray) -> float:
    """The share of the images' energy that their best rank-5 fit misses."""
    filled = np.where(np.isnan(stack), np.nanmean(stack, axis=0), stack).reshape(len(stack), -1)
    squares = np.linalg.svd(filled, compute_uv=False) ** 2
    return float(squares[5:].sum() / squares.sum())


def _sheet(stack: NDArray) -> NDArray:
    """Ten images a row, and below them their mean."""
    mean = np.kron(np.nanmean(stack, axis=0), np.ones((10, 10)))
    grid = np.block([list(row) for row in stack.reshape(-1, 10, *stack.shape[1:])])
    return np.pad(np.nan_to_num(np.vstack([grid, mean])).clip(0, 255), 4, constant_values=255)


def _rasl(folder: Path | None) -> Iterator[list[object]]:
    for name in RASL:
        images, options = load_rasl(name)
        result = align(images, **options)
        before = np.array(
            [
                warps.warp(image.astype(np.float32), start, options["shape"], cubic=True)
                for image, start in zip(images, options["initial"], strict=True)
            ]
        )
        if folder:
            parts = before, result.aligned, result.low_rank, np.abs(result.sparse)
            folder.mkdir(parents=True, exist_ok=True)
            write_image(folder / f"{name}.png", np.hstack(list(map(_sheet, parts))).astype("u1"))
        yield [name, _spread(before), _spread(result.aligned), len(result.failed)]


def main(folder: Path | None = None) -> None:
    header = "Warps", "Method", "Mean corner error, px", "Best batch", "Worst", "Seconds"
    print_table("Alignment: 30 images of 128 x 128, 10% occluded", header, _known_warps())
    if (SHARED_DATA / "align").is_dir():
        header = "Images", "Energy past rank 5, before", "After", "Failed"
        print_table("Alignment of RASL's images", header, _rasl(folder))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
