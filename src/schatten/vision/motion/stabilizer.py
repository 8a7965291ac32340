"""Undoes a camera's shake: aligns the sampled frames as a batch, then any frame with those."""

import numpy as np
from numpy.typing import NDArray

from schatten.penalties import Penalty
from schatten.vision import warps
from schatten.vision.alignment.batch import Batch, coarsest_level, search_level
from schatten.vision.alignment.registration import Target, likeness, search, texture
from schatten.vision.motion.samples import Samples
from schatten.vision.warps import Pyramid
from schatten.vision.workers import Map

_WORKING_PIXELS = 320 * 270
_POINTS = 5000
_MOST_ALIGNED = 48  # as a batch; the other samples are then placed like any frame


class NoCommonView(ValueError):
    """The frames cannot be aligned with each other."""


class Stabilizer:
    """Its transforms go from a still canvas, which has a margin all round, to a frame."""

    def __init__(self, samples: Samples, penalty: Penalty, each: Map) -> None:
        self._frame = frame = samples.shape[:2]
        self._finest = finest = warps.level_within(frame, _WORKING_PIXELS)
        self._unit = float(np.nanmax(np.abs(np.nan_to_num(samples.thumbnails)))) or 1.0
        some = range(0, len(samples), -(-len(samples) // _MOST_ALIGNED))
        pyramids = each(lambda k: self._pyramid(*samples.frame(k)), some)
        start = np.tile(np.eye(3), (len(pyramids), 1, 1))
        batch = Batch(pyramids, start, frame, "affine", penalty, each)
        batch.align_to_median(finest, lambda stage, done: None)
        if not len(batch.members):
            raise NoCommonView(
                "The frames have too little detail in common to be stabilized. "
                "Run without stabilization, or cut the video to one view."
            )
        levels = range(max(coarsest_level(frame), finest), finest - 1, -1)
        self._targets = [
            Target(batch.median(k)[None], k, "affine", penalty, _POINTS) for k in levels
        ]
        self._level = max(search_level(frame), finest)
        self._pattern = texture(batch.median(self._level))
        scores = [self._likeness(pyramids[k], batch.transforms[k]) for k in batch.members]
        self._usual_likeness = float(np.median(scores))

        reach = np.abs(warps.corners(batch.transforms, frame) - warps.corners(np.eye(3), frame))
        across, down = np.minimum(1.5 * reach.max(axis=(0, 2)) + 2, max(frame) / 4).astype(int)
        self.shape = int(frame[0] + 2 * down), int(frame[1] + 2 * across)
        self.centred = warps.shift(-across, -down)

    def locate(self, frame: NDArray, gaps: NDArray | None) -> NDArray:
        pyramid = self._pyramid(frame, gaps)
        found = [self._refined(pyramid, np.eye(3))]
        if self._likeness(pyramid, found[0]) < 0.75 * self._usual_likeness:
            start = search(pyramid, np.eye(3), self._pattern, self._level, "euclidean")[0]
            found += [self._refined(pyramid, start), start]
            found.sort(key=lambda transform: -self._likeness(pyramid, transform))
        return found[0] @ self.centred

    def steadied(self, frame: NDArray, gaps: NDArray | None) -> tuple[NDArray, NDArray]:
        """The frame on the canvas, and its gaps there."""
        transform = self.locate(frame, gaps)
        known = np.ones(self._frame, bool)
        if gaps is not None:
            frame, known = warps.fill_gaps(frame, gaps).astype(frame.dtype), ~gaps
        moved = warps.warp(frame, transform, self.shape, cubic=True, extend=True)
        return moved, ~warps.warp_mask(known, transform, self.shape)

    def _pyramid(self, frame: NDArray, gaps: NDArray | None) -> Pyramid:
        return Pyramid(frame / np.float32(self._unit), gaps, first=self._finest)

    def _refined(self, pyramid: Pyramid, transform: NDArray) -> NDArray:
        for target in self._targets:
            steps = 8 if target is self._targets[0] else 3
            transform, _ = target.register(pyramid, transform, steps, tol=0.1)
        return transform

    def _likeness(self, pyramid: Pyramid, transform: NDArray) -> float:
        return likeness(pyramid, transform, self._level, self._pattern)
