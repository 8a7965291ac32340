"""Plane transforms as 3 x 3 matrices that take an output pixel (x, y, 1) to an input pixel."""

import copy
from typing import Literal

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

TransformName = Literal["translation", "euclidean", "similarity", "affine", "projective"]
Shape = tuple[int, int]

_IDENTITY = np.eye(3)
_N_PARAMETERS = {"translation": 2, "euclidean": 3, "similarity": 4, "affine": 6, "projective": 8}
# Each family is spanned by the first few of these, in coordinates centred on the frame.
_GENERATORS = np.array(
    [
        [[0, 0, 1], [0, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 0, 0]],
        [[0, -1, 0], [1, 0, 0], [0, 0, 0]],
        [[1, 0, 0], [0, 1, 0], [0, 0, 0]],
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [0, 1, 0]],
    ],
    float,
)


def check_family(name: object) -> None:
    if not isinstance(name, str) or name not in _N_PARAMETERS:
        raise ValueError(f"transform must be one of {', '.join(_N_PARAMETERS)}, not {name!r}.")


def simpler(first: TransformName, second: TransformName) -> TransformName:
    return min(first, second, key=_N_PARAMETERS.__getitem__)


def zoom(factor: float) -> NDArray:
    return np.diag([factor, factor, 1.0])


def shift(x: float, y: float) -> NDArray:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])


def generators(family: TransformName, shape: Shape) -> NDArray:
    """The family's directions at the identity. Each moves the frame's edge by about a pixel."""
    radius = max(shape) / 2
    to_pixels = shift((shape[1] - 1) / 2, (shape[0] - 1) / 2) @ zoom(radius)
    return to_pixels @ _GENERATORS[: _N_PARAMETERS[family]] @ np.linalg.inv(to_pixels) / radius


def small_exp(matrix: NDArray) -> NDArray:
    """The exponential of a step of a pixel or two, far sooner than SciPy's."""
    result = _IDENTITY + matrix / 6
    for power in range(5, 0, -1):
        result = _IDENTITY + matrix @ result / power
    return result


def rotation(degrees: float, shape: Shape) -> NDArray:
    """About the centre of the frame."""
    return expm(generators("euclidean", shape)[2] * np.radians(degrees) * max(shape) / 2)


def corners(transforms: NDArray, shape: Shape) -> NDArray:
    """Where the frame's corners go, as (..., 2, 4)."""
    right, bottom = shape[1] - 1, shape[0] - 1
    points = transforms @ np.array([[0, right, 0, right], [0, 0, bottom, bottom], [1, 1, 1, 1.0]])
    return points[..., :2, :] / points[..., 2:, :]


def mean_transform(transforms: NDArray) -> NDArray:
    """The mean in the logarithm, which stays in the family: rotations average to a rotation."""
    transforms, identity = transforms / transforms[:, 2:, 2:], np.eye(3)
    # The series of 2 artanh converges for rotations of less than a quarter turn.
    term = (transforms - identity) @ np.linalg.inv(transforms + identity)
    square, logarithms = term @ term, np.zeros_like(term)
    for power in range(1, 16, 2):
        logarithms += 2 * term / power
        term = term @ square
    return expm(logarithms.mean(axis=0))


def tidied(transforms: NDArray) -> NDArray:
    """Without rounding errors on the 0s and 1s, so that an affine transform is exactly so."""
    return np.where(np.abs(transforms - _IDENTITY) < 1e-12, _IDENTITY, transforms)


def warp(
    image: NDArray, transform: NDArray, shape: Shape, *, cubic: bool = False, extend: bool = False
) -> NDArray:
    """Sample the image. Beyond its border is NaN, or with `extend` the nearest pixel."""
    flags = cv2.WARP_INVERSE_MAP | (cv2.INTER_CUBIC if cubic else cv2.INTER_LINEAR)
    border = cv2.BORDER_REPLICATE if extend else cv2.BORDER_CONSTANT
    beyond = 0 if extend else np.nan  # OpenCV 4 computes with it even where it extends
    warped = cv2.warpPerspective(
        image, transform, shape[::-1], flags=flags, borderMode=border, borderValue=(beyond,) * 4
    )
    return warped.reshape(shape + image.shape[2:])


def warp_mask(mask: NDArray, transform: NDArray, shape: Shape) -> NDArray:
    """Sample a boolean image at the nearest pixel. Beyond its border is False."""
    flags = cv2.WARP_INVERSE_MAP | cv2.INTER_NEAREST
    return cv2.warpPerspective(mask.view(np.uint8), transform, shape[::-1], flags=flags).view(bool)


def fill_gaps(image: NDArray, gaps: NDArray) -> NDArray:
    """A float32 copy in which each gap holds the mean of the nearest known pixels."""
    unknown = gaps.reshape(gaps.shape + (1,) * (image.ndim - 2))
    values = np.where(unknown, 0, image).astype(np.float32)
    known, size = (~gaps).astype(np.float32), 3
    filled = values.copy()
    while unknown.any() and size < 6 * max(gaps.shape):
        counts = cv2.boxFilter(known, -1, (size, size), normalize=False).reshape(unknown.shape)
        sums = cv2.boxFilter(values, -1, (size, size), normalize=False).reshape(values.shape)
        np.divide(sums, counts, out=filled, where=unknown & (counts > 0.5))
        unknown, size = unknown & (counts < 0.5), 3 * size
    return filled


class Pyramid:
    """An image in grey, smoothed, at each halving of its size from level `first` on."""

    def __init__(self, image: NDArray, gaps: NDArray | None = None, first: int = 0) -> None:
        grey: NDArray = image.astype(np.float32, copy=False)
        if grey.ndim == 3:
            grey = cv2.transform(grey, np.full((1, grey.shape[2]), 1 / grey.shape[2]))
            grey = grey.reshape(image.shape[:2])
        if gaps is not None:
            grey = fill_gaps(grey, gaps)
        self._levels: dict[int, NDArray] = {}
        for level in range(32):
            if level >= first or min(grey.shape) < 8:
                self._levels[level] = cv2.GaussianBlur(grey, (0, 0), 0.6 if level else 0.8)
            if min(grey.shape) < 8:
                break
            grey = cv2.pyrDown(grey)

    def detail(self) -> "Pyramid":
        """The fine pattern alone, at even contrast: unlike shading, it stays as a light moves."""
        other = copy.copy(self)
        other._levels = {}
        for level, grey in self._levels.items():
            fine = grey - cv2.GaussianBlur(grey, (0, 0), 2)
            energy = cv2.GaussianBlur(fine * fine, (0, 0), 4)
            other._levels[level] = fine / np.sqrt(energy + (0.2 * energy.mean() + 1e-12))
        return other

    def view(self, transform: NDArray, level: int, shape: Shape, stride: int = 1) -> NDArray:
        """The warped image at a level of the output's pyramid, of that level's `shape`."""
        (a, b, _), (c, d, _), (_, _, w) = transform.tolist()
        own = level + round(np.log2(abs(a * d - b * c) / w**2 + 1e-12) / 2)
        own = min(max(own, min(self._levels)), max(self._levels))
        matrix = zoom(0.5**own) @ transform @ zoom(2**level * stride)
        return warp(self._levels[own], matrix, (-(-shape[0] // stride), -(-shape[1] // stride)))


def level_shape(shape: Shape, level: int) -> Shape:
    return -(-shape[0] // 2**level), -(-shape[1] // 2**level)


def level_within(shape: Shape, n_pixels: int) -> int:
    """The finest level that has no more pixels than this."""
    return next(k for k in range(32) if np.prod(level_shape(shape, k)) <= n_pixels)
