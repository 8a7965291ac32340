"""Batch alignment: the model of section 6.3.3 of Shang et al. (2018)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schatten.api import SolverName
from schatten.errors import require_memory
from schatten.penalties import PenaltyName, get_penalty
from schatten.vision import warps, workers
from schatten.vision.alignment.batch import Batch
from schatten.vision.stacks import split
from schatten.vision.warps import Pyramid, Shape, TransformName

_WORKING_PIXELS = 640**2  # finer levels than this cost much, and add little precision
_MOST_COMPONENTS = 20
_LONGEST_SIDE = 32766  # of an image that OpenCV can warp


@dataclass(frozen=True, repr=False)
class Alignment:
    """What `align` returns. The image stacks are float32, in the units of the input.

    Attributes
    ----------
    transforms : array of shape (N, 3, 3)
        From an output pixel (x, y, 1) to a pixel of each input.
    aligned : array of shape (N, H, W) or (N, H, W, C)
        The warped images, with NaN where a pixel comes from outside the input or from a gap.
    low_rank : array like `aligned`
        What the images share, without occlusions and with their gaps filled.
    sparse : array like `aligned`
        `aligned - low_rank` at the occlusions, and zero elsewhere.
    failed : tuple of int
        The images that would not align. They keep their initial transforms.
    """

    transforms: NDArray
    aligned: NDArray
    low_rank: NDArray
    sparse: NDArray
    failed: tuple[int, ...]

    def __repr__(self) -> str:
        count, height, width = self.aligned.shape[:3]
        return f"<Alignment: {count} images of {width} x {height}, {len(self.failed)} failed>"


class AlignmentWarning(UserWarning):
    """Some images would not align."""


def align(
    images: ArrayLike | Sequence[ArrayLike],
    transform: TransformName = "affine",
    initial: ArrayLike | None = None,
    *,
    shape: Shape | None = None,
    penalty: PenaltyName = "1/2",
    solver: SolverName = "adaptive",
    n_jobs: int | None = None,
    progress: bool = False,
) -> Alignment:
    """Align images of one thing with each other, despite changing light and occlusion.

    Finds the transforms for which the warped images, as the columns of a matrix, are low rank plus
    sparse. Their mean change from `initial` is the identity, so the batch keeps its place and size.

    Parameters
    ----------
    images : N arrays of shape (H, W) or (H, W, C)
        NaN, a masked array's mask, or a zero in the alpha channel of 2 or 4 channels marks a gap.
        Their sizes may differ if `shape` is given.
    transform : {"translation", "euclidean", "similarity", "affine", "projective"}
    initial : array of shape (N, 3, 3) or (3, 3), optional
        Where to start, as in `Alignment.transforms`; by default the identity.
    shape : (height, width), optional
        Of the output; by default that of the images. With `initial`, it selects the part to align.
    penalty : {"1/2", "2/3"}
    solver : {"adaptive", "admm"}
        What finds the low-rank part, as in `schatten.decompose`.
    n_jobs : int, optional
        Threads; by default all cores.
    progress : bool
        Show a progress bar on standard error.

    Warns
    -----
    UserWarning
        Naming the images that would not align.
    """
    warps.check_family(transform)
    workers.check_options(solver, n_jobs)
    rule, stack = get_penalty(penalty), _check_images(images)
    shape = _check_shape(shape, stack)
    start = _check_initial(initial, len(stack))
    n_values = len(stack) * shape[0] * shape[1] * min(np.atleast_3d(stack[0]).shape[2], 3)
    require_memory(20 * n_values, "Aligning", "Scale the images down, or align fewer at a time.")

    finest = warps.level_within(shape, _WORKING_PIXELS)
    with workers.threads(n_jobs) as each, workers.reporter(progress) as report:
        black, unit = _black_and_range(stack)

        def pyramid(image: NDArray) -> Pyramid:
            pixels, gaps = _pixels(image)
            return Pyramid((pixels - black) / unit, gaps, first=max(finest - 1, 0))

        batch = Batch(each(pyramid, stack), start, shape, transform, rule, each)
        batch.align_to_median(finest, report)
        if len(batch.members):
            batch.align_to_low_rank(finest, solver, n_jobs, report)
        report("decomposing", 0.9)
        transforms = warps.tidied(batch.transforms)
        aligned = np.stack(
            each(lambda k: _warped(stack[k], transforms[k], shape), range(len(stack)))
        )
        if np.isnan(aligned).all():
            raise ValueError("No pixel of the images falls inside the output. Check initial.")
        rank = min(max(len(stack) // 4, 1), _MOST_COMPONENTS)
        basis, mixes, outliers = split(aligned, rank, rule, solver, n_jobs, each)
        low_rank = np.tensordot(mixes, basis, 1)

    failed = tuple(np.setdiff1d(np.arange(len(stack)), batch.members).tolist())
    if failed:
        named = f"Image{'s' * (len(failed) > 1)} {', '.join(map(str, failed))} (counted from 0)"
        message = f"{named} would not align. Leave them out, or give a closer start in initial."
        warnings.warn(message, AlignmentWarning, stacklevel=2)
    sparse = np.subtract(aligned, low_rank, out=np.zeros_like(aligned), where=outliers)
    return Alignment(transforms, aligned, low_rank, sparse, failed)


def mean_images(
    images: Sequence[NDArray], initial: NDArray | None, result: Alignment
) -> tuple[NDArray, NDArray]:
    """The mean of the images that aligned, before and after; of them all if none did."""
    numbers = [k for k in range(len(images)) if k not in result.failed] or range(len(images))
    start, shape = _check_initial(initial, len(images)), result.aligned.shape[1:]
    sums, counts = np.zeros((2, *shape)), np.zeros((2, *shape), np.int32)
    for k in numbers:
        pair = np.stack([_warped(images[k], start[k], shape[:2]).reshape(shape), result.aligned[k]])
        sums += np.nan_to_num(pair)
        counts += ~np.isnan(pair)
    before, after = sums / np.where(counts, counts, np.nan)
    return before, after


def _pixels(image: NDArray) -> tuple[NDArray, NDArray | None]:
    """The values in float32 without alpha, zero in the gaps; and the gaps, if there are any."""
    pixels = np.ma.filled(image.astype(np.float32), np.nan)
    gaps = np.logical_or.reduce(~np.isfinite(np.atleast_3d(pixels)), axis=2)
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        gaps |= pixels[..., -1] == 0
        pixels = pixels[..., :-1]
    pixels[gaps] = 0
    return np.ascontiguousarray(pixels), gaps if gaps.any() else None


def _black_and_range(stack: list[NDArray]) -> tuple[np.float32, np.float32]:
    """Light scales an image from zero, unless the values lie far above zero, or below it."""
    values = []
    for image in stack:
        step = max(min(image.shape[:2]) // 32, 1)
        pixels, gaps = _pixels(image[::step, ::step])
        values.append((pixels if gaps is None else pixels[~gaps]).ravel())
    known = np.concatenate(values)
    low, high = np.quantile(known, [0.001, 0.999]) if known.size else (0, 0)
    return np.float32(low - np.clip(low, 0, high - low)), np.float32(high - low or 1)


def _warped(image: NDArray, transform: NDArray, shape: Shape) -> NDArray:
    pixels, gaps = _pixels(image)
    known = np.ones(pixels.shape[:2], bool) if gaps is None else ~gaps
    if gaps is not None:
        pixels = warps.fill_gaps(pixels, gaps)
    warped = warps.warp(pixels, transform, shape, cubic=True, extend=True)
    np.clip(warped, pixels.min(), pixels.max(), out=warped)
    warped[~warps.warp_mask(known, transform, shape)] = np.nan
    return warped


def _check_images(images: Any) -> list[NDArray]:
    if isinstance(images, str) or not np.iterable(images):
        raise TypeError("images must be a sequence of arrays. For files, use `schatten align`.")
    stack = [np.asanyarray(image) for image in images]
    if len(stack) < 2:
        raise ValueError(f"Alignment needs at least 2 images, and got {len(stack)}.")
    for k, image in enumerate(stack):
        if image.dtype.kind not in "buif":
            raise TypeError(f"Image {k} holds {image.dtype}, not real numbers.")
        if image.ndim not in (2, 3) or (image.ndim == 3 and not 1 <= image.shape[2] <= 4):
            raise ValueError(
                f"Image {k} has shape {image.shape}. "
                "Give N images, each H x W, or H x W x C with up to 4 channels."
            )
        if not 8 <= min(image.shape[:2]) <= max(image.shape[:2]) <= _LONGEST_SIDE:
            raise ValueError(
                f"Image {k} has shape {image.shape}. "
                f"Give N images with sides of 8 to {_LONGEST_SIDE} pixels."
            )
        if image.shape[2:] != stack[0].shape[2:]:
            raise ValueError(
                f"Image {k} has shape {image.shape}, and image 0 has {stack[0].shape}. "
                "Give them the same channels."
            )
    return stack


def _check_shape(shape: Any, stack: list[NDArray]) -> Shape:
    if shape is None:
        for k, image in enumerate(stack):
            if image.shape != stack[0].shape:
                raise ValueError(
                    f"Image {k} has shape {image.shape}, and image 0 has {stack[0].shape}. "
                    "Give them one size, or pass shape=(height, width) for the output."
                )
        return stack[0].shape[0], stack[0].shape[1]
    if np.shape(shape) != (2,) or not all(
        isinstance(side, Integral) and 8 <= int(side) <= _LONGEST_SIDE for side in shape
    ):
        raise ValueError(f"shape must be (height, width), each 8 or more, not {shape!r}.")
    return int(shape[0]), int(shape[1])


def _check_initial(initial: ArrayLike | None, count: int) -> NDArray:
    start = np.eye(3) if initial is None else np.asarray(initial, float)
    if start.shape not in ((3, 3), (count, 3, 3)):
        raise ValueError(f"initial must have shape ({count}, 3, 3) or (3, 3), not {start.shape}.")
    start = np.broadcast_to(start, (count, 3, 3))
    for k, matrix in enumerate(start):
        if not np.isfinite(matrix).all() or not matrix[2, 2] or np.linalg.cond(matrix) > 1e14:
            raise ValueError(f"initial[{k}] is no invertible transform: {matrix.tolist()}.")
    return start / start[:, 2:, 2:]
