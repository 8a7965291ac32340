"""Moves one image onto a low-rank model of the others: a search, then robust Gauss-Newton steps."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from schatten.penalties import Penalty
from schatten.vision import robust, warps
from schatten.vision.warps import Pyramid, Shape, TransformName

_POINTS = 20_000  # compared in a step
_PATCHES = 40  # misfit is not white: an image holds about this many independent pieces of it
_FIELD = 0.5  # the expected change of the light across the frame
_LONGEST_STEP = 1.5  # pixels of the level
_ANGLES = (0, -6, 6, -12, 12, -18, 18, -24, 24)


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
        self.generators = warps.generators(family, self.shape)

        images = np.stack([basis, *np.gradient(basis, axis=(2, 1))])[..., ::stride, ::stride]
        images = images.reshape(3, len(basis), -1)
        self.usable = np.isfinite(images).all(axis=(0, 1))
        images = np.where(self.usable, images, 0)
        images /= np.sqrt(np.mean(images[0] ** 2, axis=1, keepdims=True)) + 1e-30

        y, x = np.mgrid[:height:stride, :width:stride].reshape(2, -1)
        moved = self.generators @ np.stack([x, y, np.ones_like(x)])
        self.motion = (moved[:, :2] - moved[:, 2:] * [x, y]).swapaxes(0, 1).astype(np.float32)
        u, v = 2 * x / width - 1, 2 * y / height - 1
        field = np.stack([u, v, u * v, u * u - 1 / 3, v * v - 1 / 3])
        offset = np.zeros((3, 1, len(x)))
        offset[0] = 1
        images = np.concatenate([images, offset, images[:, :1] * field], axis=1, dtype=np.float32)
        self.images, self.slopes = images[0], images[1:]
        self.is_field = np.arange(len(self.images)) > len(basis)

        # The misfit is measured where there is detail, since flat parts fit at any position.
        detail = np.cumsum(np.hypot(*self.slopes[:, 0]), dtype=float)
        self.probes = np.searchsorted(detail, np.linspace(0, detail[-1], 402)[1:-1])

    def register(
        self, pyramid: Pyramid, transform: NDArray, steps: int, tol: float = 0.02
    ) -> tuple[NDArray, float]:
        """The improved transform, and the length of its first step in pixels of this level."""
        n_light, to_level = len(self.images), warps.zoom(0.5**self.level)
        design = np.empty((n_light + len(self.generators), self.images.shape[1]), np.float32)
        design[:n_light] = self.images
        light, first = None, 0.0
        for _ in range(steps):
            values = pyramid.view(transform, self.level, self.shape, self.stride).ravel()
            seen = np.isfinite(values) & self.usable
            probes = self.probes[seen[self.probes]]
            values = np.where(seen, values, 0)
            size = math.sqrt(float(values @ values) / max(np.count_nonzero(seen), 1))
            if len(probes) < 40 or not size:
                break
            values /= size
            if light is None:
                light = self._solve(self.images, values, seen.astype(np.float32), 0.1)
                light = self._reweighted(self.images, values, seen, probes, light)
            across, down = light.astype(np.float32) @ self.slopes
            design[n_light:] = across * self.motion[0] + down * self.motion[1]
            solution = self._reweighted(design, values, seen, probes, light)
            light, step = solution[:n_light], solution[n_light:]
            length = float(np.linalg.norm(step))
            step *= min(_LONGEST_STEP / max(length, 1e-30), 1)
            update = expm(-np.tensordot(step, self.generators, 1))
            transform = transform @ warps.zoom(2**self.level) @ update @ to_level
            first = first or length
            if length < tol:
                break
        return transform, first

    def _reweighted(
        self, design: NDArray, values: NDArray, seen: NDArray, probes: NDArray, light: NDArray
    ) -> NDArray:
        residuals = values - light.astype(np.float32) @ self.images
        misfit = 1.4826 * float(np.sort(np.abs(residuals[probes]))[len(probes) // 2]) + 1e-5
        weights = robust.weights(residuals, 2.5 * misfit, self.penalty) * seen
        return self._solve(design, values, weights, misfit)

    def _solve(self, design: NDArray, values: NDArray, weights: NDArray, misfit: float) -> NDArray:
        weighted = design * weights
        gram = (weighted @ design.T).astype(float)
        # A smooth light can mimic a shift, so it is admitted only as the misfit falls. The steps
        # are damped likewise, which holds an image still along the directions that it cannot tell.
        prior = np.full(len(design), 1 / 8**2)
        prior[: len(self.images)] = self.is_field / _FIELD**2
        ridge = prior * misfit**2 * len(values) / _PATCHES + 1e-6 * gram.diagonal() + 1e-7
        return np.linalg.solve(gram + np.diag(ridge), weighted @ values)


def texture(view: NDArray) -> NDArray:
    """Local contrast, which light does not change and an occluder cannot dominate. Gaps are 0."""
    seen = np.isfinite(view).astype(np.float32)
    coverage = cv2.GaussianBlur(seen, (0, 0), 3) + 1e-6
    values = np.nan_to_num(view)
    detail = (values - cv2.GaussianBlur(values, (0, 0), 3) / coverage) * seen
    energy = cv2.GaussianBlur(detail**2, (0, 0), 3) / coverage
    floor = 0.1 * energy.mean() + 1e-8 * np.mean(values**2) + 1e-30
    return detail / np.sqrt(energy + floor)


def likeness(first: NDArray, second: NDArray) -> float:
    """The correlation of two textures."""
    norms = float(np.linalg.norm(first)) * float(np.linalg.norm(second))
    return float(np.vdot(first, second)) / norms if norms else 0.0


def search(
    pyramid: Pyramid, transform: NDArray, pattern: NDArray, level: int, family: TransformName
) -> NDArray:
    """Try shifts to a quarter of the frame, and turns, against the texture `pattern`.

    The transform stays as it is unless one of them is clearly better.
    """
    shape: Shape = pattern.shape
    margin, scale = max(shape) // 4, 2**level
    padded = shape[0] + 2 * margin, shape[1] + 2 * margin
    best, bar = transform, 0.0
    for angle in _ANGLES[: 1 if family == "translation" else None]:
        turn = warps.rotation(angle, shape) @ warps.shift(-margin, -margin)
        moved = transform @ warps.zoom(scale) @ turn
        view = texture(pyramid.view(moved @ warps.zoom(1 / scale), level, padded))
        scores = cv2.matchTemplate(view, pattern, cv2.TM_CCORR) / (np.sum(pattern**2) + 1e-30)
        if not angle:
            near = slice(margin - 1, margin + 2)
            bar = float(scores[near, near].max(initial=0)) + 0.15
        _, score, _, (x, y) = cv2.minMaxLoc(scores)
        if score > bar:
            best, bar = moved @ warps.shift(x, y) @ warps.zoom(1 / scale), score
    return best
