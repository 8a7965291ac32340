"""One image and its gaps: the checks on them, and the way to planes and back."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.api import check_count
from schatten.engine.blocks import count_threads
from schatten.errors import require_memory
from schatten.penalties import get_penalty
from schatten.vision import workers

_BYTES_PER_VALUE = 24
_LEAST_LEVELS = 64


@dataclass(frozen=True)
class Picture:
    """An image as float32 planes (C, H, W) that run from about 0 to 1, and are 0 in the gaps."""

    original: NDArray
    planes: NDArray
    gaps: NDArray
    offset: float
    scale: float

    def with_values(self, planes: NDArray, where: NDArray) -> NDArray:
        """A copy of the image that takes `planes` at `where`, within the range of the rest."""
        image = self.original.copy()
        where = np.broadcast_to(where, planes.shape)
        for channel, plane, changed in zip(as_planes(image), planes, where, strict=True):
            values = plane[changed].astype(float) * self.scale + self.offset
            kept = channel[~changed]
            values = np.clip(values, kept.min(), kept.max())
            channel[changed] = values if image.dtype.kind == "f" else np.rint(values)
        return image


def as_planes(image: NDArray) -> NDArray:
    return np.moveaxis(np.atleast_3d(image), 2, 0)


def around(mask: NDArray, margin: int) -> tuple[slice, slice]:
    """The rows and columns that hold the mask, with a margin."""
    left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
    return np.s_[
        max(top - margin, 0) : top + height + margin, max(left - margin, 0) : left + width + margin
    ]


def _check_mask(missing: Any, image: NDArray) -> NDArray:
    mask = np.asarray(missing)
    if mask.shape not in (image.shape, image.shape[:2], (*image.shape[:2], 1)):
        raise ValueError(
            f"missing has shape {mask.shape}, and the image has {image.shape}. "
            "Give a mask of the same height and width."
        )
    if mask.dtype != bool:
        marks = mask[mask != 0] if mask.dtype.kind in "iuf" else None
        if marks is None or (marks != marks[:1]).any():
            raise ValueError(
                "missing must be boolean, or hold only 0 and one other number. "
                "Threshold it first, as in mask > 127."
            )
    return as_planes(mask != 0)


def check_picture(image: Any, missing: Any) -> Picture:
    if getattr(image, "mode", None) in ("P", "PA"):  # a Pillow image of palette indices
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    array = np.asarray(image)
    if array.dtype.kind not in "iufb":
        raise TypeError(f"image must be an array of real numbers, not {array.dtype}.")
    if array.ndim not in (2, 3) or not array.size or np.atleast_3d(array).shape[2] > 4:
        raise ValueError(
            "image must have shape (H, W), or (H, W, C) with up to 4 channels last, "
            f"not {array.shape}."
        )
    require_memory(array.size * _BYTES_PER_VALUE, "This image", "Crop it or scale it down.")
    values = as_planes(array)
    gaps = np.isnan(values, order="C")
    if np.ma.isMaskedArray(image):
        gaps |= as_planes(np.ma.getmaskarray(image))
    if missing is not None:
        gaps |= _check_mask(missing, array)
    if gaps.all(axis=(1, 2)).any():
        raise ValueError(
            "Every pixel is missing, so there is nothing to fill from. The mask may be inverted."
        )
    known = values[~gaps]
    if np.isinf(known).any():
        raise ValueError("image holds infinity. Replace it with NaN to have it filled.")
    # Percentiles, so that a few hot pixels do not set the scale.
    sample = known[:: known.size // 2**18 | 1].astype(float)
    low, high = np.percentile(sample, [0.5, 99.5])
    scale = float(high - low) or float(known.max()) - float(known.min()) or 1.0
    if len(steps := np.diff(np.unique(sample))) > 2:
        # In a dim image, one step of rounding must not become a strong edge.
        scale = max(scale, _LEAST_LEVELS * float(steps.min()))
    planes = np.empty(values.shape, np.float32)
    for plane, channel, absent in zip(planes, values, gaps, strict=True):
        plane[:] = (np.where(absent, low, channel) - low) / scale
    return Picture(array, planes, gaps, float(low), scale)


def check_options(penalty: str, solver: str, rank: int | None, n_jobs: int | None) -> int:
    """Refuse a bad option even if the image needs no work. Returns the number of threads."""
    get_penalty(penalty)
    check_count("rank", rank)
    workers.check_options(solver, n_jobs)
    return count_threads(n_jobs)
