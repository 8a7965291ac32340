"""The low-rank model of a scene: learnt from some frames, then fitted to each frame.

`decompose`, on thumbnails, finds how the light varies from frame to frame. Each pixel's response to
those factors, and then each frame's own factors, follow by robust regression.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.api import SolverName
from schatten.penalties import Penalty
from schatten.vision import robust, warps
from schatten.vision.motion import occlusion
from schatten.vision.motion.samples import Samples
from schatten.vision.stacks import decompose_stack, principal_axes
from schatten.vision.workers import Map

_MOST_FACTORS = 4
_DECOMPOSED = 1500  # values of each thumbnail
_PROBES = 1024  # values of each frame that its factors are fitted to
_GAUGES = 256  # of those, the ones on which its misfit is measured
_STATES = 8
_STRIP = 512  # pixels regressed at a time, which then stay in the cache
_READ = 16 * _STRIP


@dataclass
class Background:
    """The background of a frame is `factors @ basis`."""

    basis: NDArray  # (rank, H, W, C)
    noise: NDArray  # (H, W): each pixel's usual distance from it, such as in leaves or water
    states: NDArray  # the factors of a few unlike samples; the first is a well-lit one
    unknown: NDArray  # (H, W): pixels that no sample showed
    penalty: Penalty

    def __post_init__(self) -> None:
        rank, channels = len(self.basis), self.basis.shape[3]
        pixels = np.random.default_rng(0).choice(np.flatnonzero(~self.unknown), _PROBES)
        self.probes = pixels * channels + np.arange(_PROBES) % channels
        self._design = np.ascontiguousarray(self.basis.reshape(rank, -1)[:, self.probes].T)
        noise = self.noise.ravel()[pixels]
        self._unit = float(np.median(noise))
        self._trust = np.minimum(2 * self._unit / noise, 1)[:, None] ** 2
        usual = self._design[:_GAUGES] @ self.states[0]
        self._bright = np.argsort(-np.abs(usual))[: 3 * _GAUGES // 4]
        self._usual = np.where(usual, usual, np.nan)[self._bright]

    def image(self, factors: NDArray) -> NDArray:
        return np.tensordot(factors, self.basis, 1)

    def fit(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Fit frames by their values at `probes`, NaN in the gaps.

        Returns their factors, and for each its misfit, contrast and black level.
        """
        values = values.astype(np.float32, copy=False)
        seen = np.ascontiguousarray(np.isfinite(values).T)
        filled, trust = np.where(seen, np.ascontiguousarray(values.T), 0), self._trust * seen
        factors = centre = self._start(values[:, :_GAUGES])
        for remaining in range(4, -1, -1):
            fitted = factors.T @ self._design[:_GAUGES].T
            misfit = robust.scale(values[:, :_GAUGES] - fitted)
            if remaining:
                # Until the outliers are told apart, the weak factors could bend to them.
                ridge = self._unit**2 + misfit[None] ** 2 * _PROBES / 100
                cutoff = 2 * np.maximum(misfit, self._unit)
                factors = robust.regress(
                    self._design, filled, trust, cutoff, self.penalty, ridge, centre, factors
                )
        contrast, darkest = fitted.std(axis=1), fitted.min(axis=1)
        # Zero is black in ordinary video, but not where the values lie far above it, or below.
        black = darkest - darkest.clip(0, contrast)
        return np.ascontiguousarray(factors.T), np.column_stack([0.7 * misfit, contrast, black])

    def _start(self, values: NDArray) -> NDArray:
        """Factors that a large object does not sway: a known state, or the first, made brighter."""
        gains = _mode(values[:, self._bright] / self._usual)
        images, cap = self.states @ self._design[:_GAUGES].T, np.float32(10 * self._unit)
        misses = [np.fmin(np.abs(values - x), cap).sum(axis=1) for x in images]
        scaled = np.fmin(np.abs(values - np.outer(gains, images[0])), cap).sum(axis=1)
        known = self.states[np.argmin(misses, axis=0)].T
        return np.where(scaled < np.min(misses, axis=0), np.outer(self.states[0], gains), known)


def _mode(values: NDArray) -> NDArray:
    """The middle of the densest third of each row's numbers; 1 if it has few."""
    ordered, third = np.sort(values), values.shape[1] // 3
    widths = np.fmin(ordered[:, third:] - ordered[:, :-third], np.inf)
    modes = ordered[np.arange(len(values)), widths.argmin(axis=1) + third // 2]
    return np.where(np.isfinite(modes), modes, 1)


def learn(samples: Samples, penalty: Penalty, solver: SolverName, each: Map) -> Background:
    thumbnails = np.stack(samples.thumbnails)
    count, (height, width, channels) = len(thumbnails), samples.shape
    if np.isnan(thumbnails).all():
        raise ValueError("Every pixel is missing, so there is no background to learn.")
    # Clean or compressed video may repeat values exactly, and so show no noise at all.
    span, peak = np.nanmax(thumbnails) - np.nanmin(thumbnails), np.nanmax(np.abs(thumbnails))
    least = float(max(span / 400, peak * 1e-5, 0.5 * (samples.dtype.kind == "u"))) or 1.0
    moving = occlusion.moving(thumbnails, least)
    lit = occlusion.relit(thumbnails, moving, least)
    factors, ridge = _light(thumbnails, moving, lit, least, penalty, solver)
    covered = occlusion.covered(thumbnails, moving, lit, factors, ridge, least, penalty)
    trust, cells = occlusion.trust(covered, factors[:, 0]), samples.cells()

    basis = np.empty((factors.shape[1], height * width, channels), np.float32)
    noise, unknown = np.empty(height * width, np.float32), np.zeros(height * width, bool)

    def fit_pixels(first: int) -> None:
        stored, gaps = samples.pixels(first, min(first + _READ, len(cells)))
        for start in range(0, stored.shape[1], _STRIP):
            part, own = slice(start, start + _STRIP), slice(first + start, first + start + _STRIP)
            values = stored[:, part].astype(np.float32).reshape(count, -1)
            columns = np.repeat(cells[own], channels)
            weights, stiffness = trust.take(columns, axis=1), ridge.take(columns, axis=1)
            if gaps is not None:
                weights *= ~np.repeat(gaps[:, part], channels, axis=1)
                unknown[own] = gaps[:, part].all(axis=0)
            found, spread = _responses(factors, values, weights, stiffness, least, penalty)
            basis[:, own] = found.reshape(len(found), -1, channels)
            noise[own] = spread.reshape(-1, channels).mean(axis=1)

    each(fit_pixels, range(0, len(cells), _READ))
    basis, noise = basis.reshape(-1, height, width, channels), noise.reshape(height, width)
    unknown = unknown.reshape(height, width)
    if unknown.any():
        basis = np.stack([warps.fill_gaps(image, unknown) for image in basis])
        noise = warps.fill_gaps(noise, unknown)
    restless = occlusion.restless(thumbnails, least).ravel()[cells].reshape(height, width)
    noise = _with_sway(np.maximum(cv2.blur(noise, (3, 3)), least), restless)
    return Background(basis, noise, _states(factors, basis), unknown, penalty)


def _with_sway(noise: NDArray, restless: NDArray) -> NDArray:
    """Raise the noise in and around parts that are far more restless than the camera's own noise.

    A gust takes leaves further than the samples mostly show, and onto the calm pixels beside them.
    Elsewhere, high noise is an object that stood there long, and must not be hidden further.
    """
    side = max(int(math.sqrt(noise.size) / 32), 3) | 1
    nearby = cv2.blur(cv2.dilate(noise * restless, np.ones((3, 3))), (side, side))
    return np.maximum(noise, 2 * (nearby - 3 * float(np.quantile(noise[::2, ::2], 0.25))))


def _states(factors: NDArray, basis: NDArray) -> NDArray:
    """A well-lit sample, and then each time the one least like those chosen."""
    points = factors * np.abs(basis[:, ::4, ::4]).mean(axis=(1, 2, 3))
    chosen, apart = [np.argsort(factors[:, 0])[3 * len(factors) // 4]], np.inf
    for _ in range(_STATES - 1):
        apart = np.minimum(apart, np.abs(points - points[chosen[-1]]).sum(axis=1))
        chosen.append(np.argmax(apart))
    return factors[chosen]


def _responses(
    factors: NDArray,
    values: NDArray,
    weights: NDArray,
    ridge: NDArray,
    least: float,
    penalty: Penalty,
) -> tuple[NDArray, NDArray]:
    """Each column's regression on the factors, and its noise."""
    found = robust.regress(factors, values, weights, math.inf, penalty, ridge)
    cutoff = np.maximum(1.5 * robust.spread(factors, values, weights, found), 2 * least)
    found = robust.regress(factors, values, weights, cutoff, penalty, ridge, guess=found)
    return found, robust.spread(factors, values, weights, found, 2 * cutoff)


def _light(
    thumbnails: NDArray,
    moving: NDArray,
    lit: NDArray,
    least: float,
    penalty: Penalty,
    solver: SolverName,
) -> tuple[NDArray, NDArray]:
    """The factors of each sample, and for each cell a ridge that keeps its responses plausible."""
    count, channels = len(thumbnails), thumbnails.shape[3]
    values = thumbnails.reshape(count, -1)
    seen = np.flatnonzero(np.isfinite(values).any(axis=0))
    chosen = np.random.default_rng(0).permutation(seen)[:_DECOMPOSED]
    hidden = moving.reshape(count, -1)[:, chosen // channels]
    hidden[hidden.mean(axis=1) > 0.7] = False
    hidden[:, hidden.mean(axis=0) > 0.9] = False
    rank = min(max(count // 8, 1 + (count >= 8)), _MOST_FACTORS)
    values = np.where(hidden, np.nan, values[:, chosen])
    fit = decompose_stack(values, rank, penalty, solver, n_jobs=1)
    if not fit.rank:
        return np.ones((count, 1), np.float32), np.full((1, moving[0].size), 1e-9)
    left, right = principal_axes(fit)
    turn = _majority_axes(left)
    left, right = left @ turn, right @ turn
    # Light changes most pixels and an object few, so only light has a large median response.
    sizes = robust.MEDIAN_TO_SIGMA * np.abs(left) / math.sqrt(count)
    noise = max(fit.noise, least)
    responses = np.tile(np.median(sizes, axis=0)[:, None], moving[0].size)
    # A lamp changes few as well, so the cells that one lights are judged among themselves.
    unlit = (lit.mean(axis=0) <= 0.08).view(np.uint8)
    beyond = np.maximum(cv2.distanceTransform(unlit, cv2.DIST_C, 3).ravel() - 2, 0)
    if np.count_nonzero(under := beyond[chosen // channels] == 0) >= 15:
        # Its light fades out further on, and an object that passes may hide where it ends.
        fading = np.outer(np.median(sizes[under], axis=0), 0.5**beyond)
        responses = np.maximum(responses, fading)
    kept = responses.max(axis=1) > 0.2 * noise
    ridge = 0.2 * count * (noise / np.maximum(responses, 0.1 * noise)) ** 2
    kept[0], ridge[0] = True, 1e-9
    factors = np.ascontiguousarray(right[:, kept] * math.sqrt(count), np.float32)
    return factors, ridge[kept].astype(np.float32)


def _majority_axes(points: NDArray) -> NDArray:
    """Principal axes that most of the points agree on, however far out the others lie."""
    axes = np.eye(points.shape[1])
    for k in range(len(axes) - 1):
        rest = points @ axes[:, k:]
        squares = np.sum(rest**2, axis=1)
        weights = 1 / (squares + np.median(squares) + 1e-300)
        for _ in range(8):
            turn = np.linalg.eigh((rest.T * weights) @ rest)[1][:, ::-1]
            misses = np.maximum(squares - (rest @ turn[:, 0]) ** 2, 0)
            weights = 1 / (misses + np.median(misses) + 1e-12 * squares.max() + 1e-300)
        axes[:, k:] = axes[:, k:] @ (turn * np.where(turn[0] < 0, -1, 1))
    return axes
