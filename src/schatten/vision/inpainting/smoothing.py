"""The smoothest surface through the known pixels."""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.typing import NDArray

# A thin plate alone overshoots beside edges; a little membrane tension holds it in.
_TENSION = 0.15
_STEPS = 20


def descend(
    image: NDArray, freedom: NDArray, gradient: Callable[[NDArray], NDArray], steps: int
) -> NDArray:
    """Conjugate gradients on a quadratic form, given as its `gradient`.

    `freedom` is the diagonal preconditioner, and is zero on the pixels that must not move.
    """
    image, residual = image.copy(), -gradient(image)
    direction = freedom * residual
    size = float(np.vdot(residual, direction))
    for step in range(steps):
        bent = gradient(direction)
        curvature = float(np.vdot(direction, bent))
        if curvature < 1e-12:
            break
        image += size / curvature * direction
        if step < steps - 1:
            residual -= size / curvature * bent
            free = freedom * residual
            size, last = float(np.vdot(residual, free)), size
            direction = free + size / last * direction
    return image


def bending(plane: NDArray) -> NDArray:
    """The gradient of the energy that `fill_smoothly` minimises."""
    curvature = cv2.Laplacian(plane, -1, borderType=cv2.BORDER_REPLICATE)
    return cv2.Laplacian(curvature, -1, borderType=cv2.BORDER_REPLICATE) - _TENSION * curvature


def _fill_plane(plane: NDArray, gaps: NDArray) -> NDArray:
    if not gaps.any():
        return plane
    height, width = plane.shape
    half = (width + 1) // 2, (height + 1) // 2
    share = cv2.resize((~gaps).astype(np.float32), half, interpolation=cv2.INTER_AREA)
    total = cv2.resize(np.where(gaps, 0, plane), half, interpolation=cv2.INTER_AREA)
    coarse = _fill_plane(total / np.maximum(share, 1e-9), share <= 0)
    start = np.where(gaps, cv2.resize(coarse, (width, height)), plane)
    # Small planes cost little, and set the shape of the widest holes.
    steps = _STEPS if plane.size > 100**2 else 3 * _STEPS
    return descend(start, gaps.astype(np.float32), bending, steps)


def fill_smoothly(planes: NDArray, gaps: NDArray) -> NDArray:
    """Fill float32 planes (C, H, W), coarse to fine. Each must have a pixel outside `gaps`."""
    gaps = np.broadcast_to(gaps, planes.shape)
    return np.stack([_fill_plane(*pair) for pair in zip(planes, gaps, strict=True)])
