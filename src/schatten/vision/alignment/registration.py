"""Moves one image onto a low-rank model of the others: a search, then robust Gauss-Newton steps."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.penalties import Penalty
from schatten.vision import robust, warps
from schatten.vision.jit import kernel
from schatten.vision.warps import Pyramid, Shape, TransformName

_POINTS = 20_000  # compared in a step
_PATCHES = 40  # misfit is not white: an image holds about this many independent pieces of it
_FIELD = 0.5  # the expected change of the light across the frame
_LONGEST_STEP = 1.5  # pixels of the level
_ANGLES = range(-24, 25, 3)


class Target:
    """What an aligned image looks like at one level: a mix of `basis`, under a smooth light.

    The first image of the basis is the typical one. NaN marks the pixels not to compare.
    """

    def __init__(
        self,
        basis: NDArray,
        level: int,
        family: TransformName,
        penalty: Penalty,
        n_points: int = _POINTS,
    ) -> None:
        self.level, self.penalty = level, penalty
        self.shape = height, width = basis.shape[1:]
        self.stride = stride = math.ceil(math.sqrt(height * width / n_points))
        generators = warps.generators(family, self.shape)
        self.generators = (warps.zoom(2**level) @ generators @ warps.zoom(0.5**level)).reshape(
            -1, 9
        )

        images = np.stack([basis, *np.gradient(basis, axis=(2, 1))])[..., ::stride, ::stride]
        images = images.reshape(3, len(basis), -1)
        self.usable = np.isfinite(images).all(axis=(0, 1))
        images = np.where(self.usable, images, 0)
        images /= np.sqrt(np.mean(images[0] ** 2, axis=1, keepdims=True)) + 1e-30

        y, x = np.mgrid[:height:stride, :width:stride].reshape(2, -1)
        moved = generators @ np.stack([x, y, np.ones_like(x)])
        self.motion = (moved[:, :2] - moved[:, 2:] * [x, y]).swapaxes(0, 1).astype(np.float32, "C")
        u, v = 2 * x / width - 1, 2 * y / height - 1
        field = np.stack([u, v, u * v, u * u - 1 / 3, v * v - 1 / 3])
        offset = np.zeros((3, 1, len(x)))
        offset[0] = 1
        images = np.concatenate([images, offset, images[:, :1] * field], axis=1, dtype=np.float32)
        self.images, self.slopes = images[0].copy(), images[1:].copy()
        # A smooth light can mimic a shift, so it is admitted only as the misfit falls. The steps
        # are damped likewise, which holds an image still along the directions that it cannot tell.
        spreads = [np.inf] * (len(basis) + 1) + [_FIELD] * len(field) + [8] * len(generators)
        self.prior = 1 / np.square(spreads)

        # The misfit is measured where there is detail, since flat parts fit at any position.
        slopes = np.hypot(*self.slopes[:, 0])
        detail = np.cumsum(slopes, dtype=float)
        self.probes = np.searchsorted(detail, np.linspace(0, detail[-1], 402)[1:-1])
        self.edginess = np.minimum(
            slopes / (float(np.quantile(slopes[self.probes], 0.33)) + 1e-30), 1
        )

    def register(
        self, pyramid: Pyramid, transform: NDArray, steps: int, tol: float = 0.02
    ) -> tuple[NDArray, float]:
        """The improved transform, and the length of its first step in pixels of this level."""
        light, first = None, 0.0
        for _ in range(steps):
            values = pyramid.view(transform, self.level, self.shape, self.stride).ravel()
            seen = np.isfinite(values) & self.usable
            probes = self.probes[seen[self.probes]]
            values = np.where(seen, values, 0)
            size = math.sqrt(float(values @ values) / max(int(np.count_nonzero(seen)), 1))
            if len(probes) < 40 or not size:
                break
            values /= size
            if light is None:
                light = self._solve(self.images, values, seen.astype(np.float32), 0.1)
                light = self._reweighted(self.images, values, seen, probes, light)
            count, n = self.images.shape
            design = np.empty((count + self.motion.shape[1], n), np.float32)
            _fill_design(self.images, self.slopes, self.motion, light, design)
            solution = self._reweighted(design, values, seen, probes, light)
            light, step = solution[: len(light)], solution[len(light) :]
            length = math.sqrt(step @ step)
            step *= -min(_LONGEST_STEP / max(length, 1e-30), 1)
            transform = transform @ warps.small_exp((step @ self.generators).reshape(3, 3))
            first = first or length
            if length < tol:
                break
        return transform, first

    def _reweighted(
        self, design: NDArray, values: NDArray, seen: NDArray, probes: NDArray, light: NDArray
    ) -> NDArray:
        residuals = values - light @ self.images
        misfit = float(robust.scale(residuals[probes])) + 1e-5
        # Being out of place explains a misfit at an edge, but not in a flat part.
        flat = min(1.5 * float(robust.scale(residuals[::7][seen[::7]])) + 1e-5, misfit)
        weights = (
            robust.weights(residuals / np.maximum(self.edginess * misfit, flat), 1.7, self.penalty)
            * seen
        )
        return self._solve(design, values, weights, misfit)

    def _solve(self, design: NDArray, values: NDArray, weights: NDArray, misfit: float) -> NDArray:
        ridge = self.prior[: len(design)] * (misfit**2 * len(values) / _PATCHES)
        return _least_squares(design, values, weights, ridge)


@kernel
def _fill_design(
    images: NDArray, slopes: NDArray, motion: NDArray, light: NDArray, design: NDArray
) -> None:
    """The model's images, and below them the change of their mix along each generator."""
    count, n = images.shape
    across, down = np.zeros(n, np.float32), np.zeros(n, np.float32)
    for k in range(count):
        for j in range(n):
            design[k, j] = images[k, j]
            across[j] += light[k] * slopes[0, k, j]
            down[j] += light[k] * slopes[1, k, j]
    for k in range(motion.shape[1]):
        for j in range(n):
            design[count + k, j] = across[j] * motion[0, k, j] + down[j] * motion[1, k, j]


@kernel
def _normal_equations(
    design: NDArray, values: NDArray, weights: NDArray, ridge: NDArray, system: NDArray
) -> None:
    """Fill `system` with the Gram matrix, and the right-hand side as a last column."""
    size, n = design.shape
    weighted = np.empty(n, np.float32)
    for row in range(size):
        for j in range(n):
            weighted[j] = design[row, j] * weights[j]
        for column in range(row, size + 1):
            other, total = design[column] if column < size else values, np.float32(0)
            for j in range(n):
                total += weighted[j] * other[j]
            system[row, column] = total
            if column < size:
                system[column, row] = total
        system[row, row] += ridge[row] + 1e-6 * system[row, row] + 1e-7


def _least_squares(design: NDArray, values: NDArray, weights: NDArray, ridge: NDArray) -> NDArray:
    system = np.empty((len(design), len(design) + 1))
    _normal_equations(design, values, weights, ridge, system)
    return np.linalg.solve(system[:, :-1], system[:, -1]).astype(np.float32)


def texture(view: NDArray) -> NDArray:
    """Local contrast, which light does not change and an occluder cannot dominate. Gaps are 0."""
    seen = np.isfinite(view).astype(np.float32)
    coverage = cv2.GaussianBlur(seen, (0, 0), 3) + 1e-6
    values = np.nan_to_num(view)
    detail = (values - cv2.GaussianBlur(values, (0, 0), 3) / coverage) * seen
    energy = cv2.GaussianBlur(detail**2, (0, 0), 3) / coverage
    floor = 0.1 * energy.mean() + 1e-8 * np.mean(values**2) + 1e-30
    return detail / np.sqrt(energy + floor)


def likenesses(first: NDArray, second: NDArray) -> NDArray:
    """The correlation of each texture in one stack with each in the other."""
    first, second = (stack.reshape(len(stack), -1) for stack in (first, second))
    norms = np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    return first @ second.T / np.maximum(norms, 1e-30)


def likeness(pyramid: Pyramid, transform: NDArray, level: int, pattern: NDArray) -> float:
    view = texture(pyramid.view(transform, level, pattern.shape))
    return float(likenesses(view[None], pattern[None])[0, 0])


def chance(pattern: NDArray) -> float:
    """The likeness that the best of many wrong places may gain by luck: more, on few pixels."""
    return max(9 / math.sqrt(pattern.size), 0.15)


def search(
    pyramid: Pyramid,
    transform: NDArray,
    pattern: NDArray,
    level: int,
    family: TransformName,
    count: int = 1,
) -> list[NDArray]:
    """The best few of many shifts, to a quarter of the frame, and turns, by the texture `pattern`.

    The transform as it is has a head start, so that only a clearly better one displaces it.
    """
    shape: Shape = pattern.shape
    margin, to_level = max(shape) // 4, warps.zoom(0.5**level)
    padded = shape[0] + 2 * margin, shape[1] + 2 * margin
    found = []
    for angle in [0] if family == "translation" else _ANGLES:
        turn = warps.rotation(angle, shape) @ warps.shift(-margin, -margin)
        moved = transform @ warps.zoom(2**level) @ turn
        view = texture(pyramid.view(moved @ to_level, level, padded))
        scores = cv2.matchTemplate(view, pattern, cv2.TM_CCORR) / (np.sum(pattern**2) + 1e-30)
        if not angle:
            near = slice(margin - 1, margin + 2)
            found.append(
                (float(scores[near, near].max()) + chance(pattern) * (count == 1), transform)
            )
        for _ in range(count):
            _, score, _, (x, y) = cv2.minMaxLoc(scores)
            found.append((score, moved @ warps.shift(x, y) @ to_level))
            scores[max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3] = -1
    found.sort(key=lambda candidate: -candidate[0])
    return [transform for _, transform in found[:count]]
