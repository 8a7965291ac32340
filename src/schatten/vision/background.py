"""The low-rank model of a scene: learnt from some frames, then fitted to each frame.

`decompose`, on thumbnails, finds how the light varies from frame to frame. Each pixel's response to
those factors, and then each frame's own factors, follow by robust regression.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter
from numpy.typing import NDArray

from schatten.api import SolverName
from schatten.penalties import Penalty
from schatten.vision import robust, warps
from schatten.vision.batch import K, decompose_stack, nanmedian
from schatten.vision.samples import Samples
from schatten.vision.workers import Map

_MOST_FACTORS = int(K("MF", 4))
_DECOMPOSED = 1500  # values of each thumbnail
_PROBES = 1024  # values of each frame that its factors are fitted to
_STRIP = 512  # pixels regressed at a time, which then stay in the cache
_DOUBT = K("DOUBT", 0.003)  # the weight of a sample in which something seems to cover the pixel


@dataclass
class Background:
    """The background of a frame is `factors @ basis`."""

    basis: NDArray  # (rank, H, W, C)
    noise: NDArray  # (H, W): each pixel's usual distance from it, such as in leaves or water
    typical: NDArray  # the factors of a usual frame
    unknown: NDArray  # (H, W): pixels that no sample showed
    penalty: Penalty

    def __post_init__(self) -> None:
        known = np.flatnonzero(~self.unknown)
        rng, channels = np.random.default_rng(0), self.basis.shape[3]
        self.probes = np.sort(rng.choice(known, _PROBES)) * channels + np.arange(_PROBES) % channels
        self.probes = rng.permutation(self.probes)
        self._design = np.ascontiguousarray(
            self.basis.reshape(len(self.basis), -1)[:, self.probes].T
        )
        noise = self.noise.ravel()[self.probes // channels]
        self._unit = float(np.median(noise))
        self._trust = np.minimum(2 * self._unit / noise, 1)[:, None] ** 2

    def image(self, factors: NDArray) -> NDArray:
        return np.tensordot(factors, self.basis, 1)

    def fit(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Fit frames by their values at `probes`, NaN in the gaps.

        Returns their factors, and for each its misfit, contrast and black level.
        """
        values = np.ascontiguousarray(values.T, np.float32)
        trust = self._trust * np.isfinite(values)
        filled = np.where(trust > 0, values, 0)
        factors = np.repeat(self.typical[:, None], values.shape[1], axis=1)
        ridge, cutoff = np.full(len(factors), self._unit**2), math.inf
        for _ in range(5):
            factors = robust.regress(
                self._design, filled, trust, [cutoff], self.penalty, ridge, factors
            )
            fitted = self._design[:192] @ factors
            misfit = 1.4826 * np.nan_to_num(nanmedian(np.abs(values[:192] - fitted)))
            cutoff = 2 * np.maximum(misfit, 0.5 * self._unit)
        contrast, darkest = fitted.std(axis=0), fitted.min(axis=0)
        # Zero is black in ordinary video, but not where the values lie far above it, or below.
        black = darkest - darkest.clip(0, contrast)
        return np.ascontiguousarray(factors.T), np.column_stack([misfit, contrast, black])


def learn(samples: Samples, penalty: Penalty, solver: SolverName, each: Map) -> Background:
    thumbnails = np.stack(samples.thumbnails)
    count, (height, width, channels) = len(thumbnails), samples.shape
    if np.isnan(thumbnails).all():
        raise ValueError("Too few pixels are observed to learn a background.")
    least = _resolution(thumbnails, samples.dtype)
    moving = _moving(thumbnails, least)
    factors, ridge = _light(thumbnails, moving, least, penalty, solver)
    trust, contrast = _uncovered(thumbnails, moving, factors, ridge, least, penalty)
    cells = samples.cells()
    basis = np.empty((factors.shape[1], height * width, channels), np.float32)
    noise, unknown = np.empty(height * width, np.float32), np.zeros(height * width, bool)

    def fit_strips(first: int) -> None:
        all_values, all_gaps = samples.pixels(first, min(first + 16 * _STRIP, len(cells)))
        for start in range(0, all_values.shape[1], _STRIP):
            part, some = slice(start, start + _STRIP), slice(first + start, first + start + _STRIP)
            values = all_values[:, part].astype(np.float32).reshape(count, -1)
            weights = trust.take(np.repeat(cells[some], channels), axis=1)
            if all_gaps is not None:
                weights *= ~np.repeat(all_gaps[:, part], channels, axis=1)
                unknown[some] = all_gaps[:, part].all(axis=0)
            found = robust.regress(factors, values, weights, [math.inf], penalty, ridge)
            spread = robust.spread(factors, values, weights, found)
            cutoff = np.maximum(K("PC", 1.5) * spread, 2 * least)
            found = robust.regress(factors, values, weights, [cutoff], penalty, ridge, guess=found)
            spread = robust.spread(factors, values, weights, found, 2 * cutoff)
            basis[:, some] = found.reshape(len(found), -1, channels)
            noise[some] = spread.reshape(-1, channels).mean(axis=1)

    each(fit_strips, range(0, len(cells), 16 * _STRIP))
    basis, noise = basis.reshape(-1, height, width, channels), noise.reshape(height, width)
    unknown = unknown.reshape(height, width)
    if unknown.any():
        basis = np.stack([warps.fill_gaps(image, unknown) for image in basis])
        noise = warps.fill_gaps(noise, unknown)
    noise = np.maximum(cv2.blur(noise, (3, 3)), least)
    usual = np.argsort(factors[:, 0])[count // 2]
    return Background(basis, noise, factors[usual], unknown, penalty)


def _resolution(thumbnails: NDArray, dtype: np.dtype) -> float:
    """The least noise to assume, since clean or compressed video may repeat values exactly."""
    span = float(np.nanmax(thumbnails) - np.nanmin(thumbnails))
    return max(span / 400, 0.5 if dtype.kind in "iu" else 0) or 1.0


def _grown(masks: NDArray, size: int) -> NDArray:
    square = np.ones((size, size), np.uint8)
    return np.stack([cv2.dilate(mask.view(np.uint8), square) for mask in masks]).view(bool)


def _distance(differences: NDArray) -> NDArray:
    """The root mean square over the channels; 0 in the gaps."""
    channels = differences.shape[-1]
    squares = np.square(differences) @ np.full(channels, 1 / channels, np.float32)
    return np.sqrt(np.fmax(squares, 0))


def _moving(thumbnails: NDArray, least: float) -> NDArray:
    """Where each sample differs from both the one before and the one after.

    Even someone who stands in one place for most of the video stirs a little, and so is kept out of
    the background, which no vote of the pixel's values could do.
    """
    before, after = thumbnails[:-1], thumbnails[1:]
    some = thumbnails.reshape(len(thumbnails), -1)[:, ::7].T
    levels, contrast = nanmedian(some), _contrast(thumbnails)
    gains = np.nan_to_num((np.abs(levels[1:]) + least) / (np.abs(levels[:-1]) + least), nan=1)
    change = _distance(after - before * gains[:, None, None, None])
    usual = np.median(change.reshape(len(change), -1)[:, ::5], axis=1)
    bar = np.maximum(K("MC", 0.15) * contrast[1:], 4 * np.maximum(usual, least))
    restless = np.sort(change, axis=0)[len(change) // 5]
    changed = change > np.maximum(bar[:, None, None], K("MR", 6) * restless)
    changed = _grown(changed, int(K("MG", 5)))
    return np.concatenate([changed[:1], changed[1:] & changed[:-1], changed[-1:]])


def _contrast(thumbnails: NDArray) -> NDArray:
    some = np.ma.masked_invalid(thumbnails.reshape(len(thumbnails), -1)[:, ::7])
    return some.std(axis=1).filled(0).astype(np.float32)


def _light(
    thumbnails: NDArray, moving: NDArray, least: float, penalty: Penalty, solver: SolverName
) -> tuple[NDArray, NDArray]:
    """The factors of each sample, and a ridge that keeps a pixel's response to each plausible."""
    count, channels = len(thumbnails), thumbnails.shape[3]
    values = thumbnails.reshape(count, -1)
    seen = np.flatnonzero(np.isfinite(values).any(axis=0))
    chosen = np.random.default_rng(0).permutation(seen)[:_DECOMPOSED]
    hidden = moving.reshape(count, -1)[:, chosen // channels]
    hidden[hidden.mean(axis=1) > 0.7] = False
    hidden[:, hidden.mean(axis=0) > 0.9] = False
    values = np.where(hidden, np.nan, values[:, chosen])
    rank = min(max(count // 8, 1 + (count >= 8)), _MOST_FACTORS)
    fit = decompose_stack(values, rank, penalty, solver, n_jobs=1)
    if not fit.rank:
        return np.ones((count, 1), np.float32), np.full(1, 1e-9)
    left, strengths, right = np.linalg.svd(fit.low_rank, full_matrices=False) if 0 else _svd(fit)
    factors = right * math.sqrt(count) * np.where(right.sum(axis=0) < 0, -1, 1)
    # Light changes most pixels and an object few, so only light has a large median response.
    responses = 1.4826 * np.median(np.abs(left), axis=0) * strengths / math.sqrt(count)
    noise = max(fit.noise, least)
    kept = responses > K("KEEP", 0.2) * noise
    kept[0] = True
    ridge = K("RID", 0.2) * count * (noise / np.maximum(responses, 1e-3 * noise)) ** 2
    ridge[0] = 1e-9
    if K("DBG", 0):
        print(fit, responses, strengths / math.sqrt(count * len(left)), noise, ridge)
    return np.ascontiguousarray(factors[:, kept], np.float32), ridge[kept]


def _svd(fit):
    (left, first), (right, second) = (
        np.linalg.qr(f[:, : fit.rank].astype(float)) for f in (fit.U, fit.V)
    )
    a, strengths, b = np.linalg.svd(first @ second.T)
    return left @ a, strengths, right @ b.T


def _uncovered(
    thumbnails: NDArray,
    moving: NDArray,
    factors: NDArray,
    ridge: NDArray,
    least: float,
    penalty: Penalty,
) -> tuple[NDArray, NDArray]:
    """How far to trust each sample in each cell: little where an object covers it, or is near."""
    count, channels = len(thumbnails), thumbnails.shape[3]
    seen = np.isfinite(thumbnails).reshape(count, -1)
    values = np.where(seen, thumbnails.reshape(count, -1), 0)
    trust = _trust(moving)
    weights = np.repeat(trust, channels, axis=1) * seen
    contrast = _contrast(thumbnails)
    scale = max(float(np.median(contrast)), 8 * least)
    found = None
    for share in math.inf, 0.4, 0.2, 0.1:
        stiffness = max(min(share, 0.4) * K("ST", 10), 1) ** 2
        found = robust.regress(
            factors, values, weights, [share * scale], penalty, stiffness * ridge, guess=found
        )
    distance = _distance(thumbnails - (factors @ found).reshape(thumbnails.shape))
    restless = np.sort(distance, axis=0)[count // 5]
    bar = np.maximum(K("UC", 0.25) * contrast, 4 * least)[:, None, None]
    covered = _grown(distance > np.maximum(bar, K("UR", 10) * restless), 3)
    if K("DBG", 0):
        cv2.imwrite(
            f"/tmp/video/m{moving.shape[2]}.png",
            np.vstack(
                [
                    np.hstack(z[::4][h])
                    for h in (slice(0, 16), slice(16, 32))
                    for z in (
                        moving * 255.0,
                        covered * 255.0,
                        (factors @ found).reshape(thumbnails.shape).mean(-1),
                        thumbnails.mean(-1),
                    )
                ]
            ),
        ) if count == 128 else 0
    return _trust(covered), contrast


def _trust(suspect: NDArray) -> NDArray:
    count, reach = len(suspect), max(suspect.shape[1:]) / K("RE", 8)
    nearby = gaussian_filter(suspect.astype(np.float32), (count / 128, reach, reach), truncate=3)
    trust = (np.where(suspect, np.float32(_DOUBT), 1) / (nearby + K("A0", 0.02)) ** 2).reshape(
        count, -1
    )
    return trust / trust.mean(axis=0)
