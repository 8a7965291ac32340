"""One stretch of video: learns its background from samples, then separates frames as they come."""

import math
import warnings
from collections.abc import Iterable
from itertools import pairwise
from typing import IO

import numpy as np
from numpy.typing import NDArray

from schatten.api import SolverName
from schatten.penalties import Penalty
from schatten.vision import warps
from schatten.vision.motion import background, camera
from schatten.vision.motion.foreground import clean_mask, compare
from schatten.vision.motion.samples import Samples
from schatten.vision.motion.stabilizer import NoCommonView, Stabilizer
from schatten.vision.workers import Map

_SAMPLES = 128
_LONGEST_STRETCH = 6000  # frames that share a background: four minutes at 25 a second
_CHUNK_VALUES = 2**23
_SMALLEST_SIDE = 8


def plan(n_frames: int) -> list[tuple[range, list[int]]]:
    """Cut a video into stretches, and choose the frames to learn each one's background from."""
    count, rng = -(-n_frames // _LONGEST_STRETCH), np.random.default_rng(0)
    stretches = []
    for start, stop in pairwise(n_frames * k // count for k in range(count + 1)):
        n_samples = min(max((stop - start) // 4, _SAMPLES // 2), _SAMPLES, stop - start)
        edges = np.linspace(start, stop, n_samples + 1).round().astype(int)
        # One at random from each interval: a fixed stride could keep step with a flicker.
        stretches.append((range(start, stop), rng.integers(edges[:-1], edges[1:]).tolist()))
    return stretches


def chunk_length(shape: tuple[int, ...]) -> int:
    """How many frames of this shape to separate in one call."""
    return min(max(_CHUNK_VALUES // math.prod(shape), 1), 128)


def check_video_shape(n_frames: int, height: int, width: int) -> None:
    if n_frames < 3:
        raise ValueError(
            f"The video has {('no frames', 'a single frame', 'only two frames')[n_frames]}. "
            "Telling what moves takes at least 3, and works best from about 20."
        )
    if min(height, width) < _SMALLEST_SIDE:
        raise ValueError(
            f"The frames are {width} x {height} pixels, and need sides of {_SMALLEST_SIDE} "
            "or more. The axes are time, height, width and colour."
        )


def prepared(frames: NDArray, missing: NDArray | None = None) -> tuple[NDArray, NDArray | None]:
    """Frames (n, H, W, C) as the kernels take them, and their gaps (n, H, W) if they have any.

    That is contiguous, finite, grey or RGB, and uint8, uint16 or float32.
    """
    gaps = [] if missing is None else [missing]
    if np.ma.is_masked(frames):
        gaps.append(np.logical_or.reduce(np.ma.getmaskarray(frames), axis=3))
    frames = np.ma.getdata(frames, subok=False)
    if frames.shape[3] in (2, 4):
        gaps.append(frames[..., -1] == 0)
        frames = frames[..., :-1]
    frames = np.ascontiguousarray(frames, working_type(frames.dtype))
    if frames.dtype.kind == "f" and not (finite := np.isfinite(frames)).all():
        gaps.append(~finite.all(axis=3))
        frames = np.where(finite, frames, 0)
    union = np.logical_or.reduce(gaps) if gaps else None
    return frames, union if union is not None and union.any() else None


def working_type(dtype: np.dtype) -> np.dtype:
    native = dtype.newbyteorder("=")
    return native if native in (np.uint8, np.uint16) else np.dtype(np.float32)


def _stabilizer_for(
    samples: Samples, stabilize: bool | None, penalty: Penalty, each: Map
) -> Stabilizer | None:
    """With `stabilize` None, there is one if the camera moves."""
    if stabilize is not None and not stabilize:
        return None
    seen = camera.watch(samples)
    if seen.trouble:
        warnings.warn(
            f"{seen.trouble}, so some background will be taken for objects. "
            "Cut the video into parts that each keep one view.",
            camera.CameraWarning,
            stacklevel=4,
        )
    try:
        return Stabilizer(samples, penalty, each) if stabilize or seen.moves else None
    except NoCommonView:
        if stabilize:
            raise
        return None


class Scene:
    def __init__(
        self,
        frames: Iterable[tuple[NDArray, NDArray | None]],
        *,
        stabilize: bool | None,
        penalty: Penalty,
        solver: SolverName,
        each: Map,
        spill: IO[bytes] | None = None,
    ) -> None:
        """`frames` are the samples, each a `prepared` chunk of one. `spill` keeps them on disk."""
        samples = Samples(((f[0], None if gaps is None else gaps[0]) for f, gaps in frames), spill)
        self._shape, self._dtype = samples.shape, samples.dtype
        self._stabilizer = stabilizer = _stabilizer_for(samples, stabilize, penalty, each)
        self.stabilized = stabilizer is not None
        if stabilizer:
            raw, numbers = samples, range(len(samples))
            groups = (
                each(lambda k: stabilizer.steadied(*raw.frame(k)), numbers[start : start + 4])
                for start in numbers[::4]
            )
            samples = Samples((sample for group in groups for sample in group), spill)
        self._model = background.learn(samples, penalty, solver, each)
        if stabilizer:  # two resamplings blur the background, and no warp is exact: edges get slack
            slopes = np.hypot(*np.gradient(self._model.image(self._model.states[0]), axis=(0, 1)))
            slack = 0.15 * max(math.hypot(*self._shape[:2]) / 400, 1)  # in pixels
            self._noise = np.hypot(self._model.noise, slack * slopes.mean(axis=2))
        if self._dtype.kind == "u":
            self._limits = np.array([0, np.iinfo(self._dtype).max, 0.5], np.float32)
        else:
            self._limits = np.array([-np.inf, np.inf, 0], np.float32)

    def still(self) -> NDArray:
        """The empty scene in its usual light, as (H, W, C)."""
        image = self._model.image(self._model.states[0])
        if self._stabilizer:
            image = warps.warp(image, np.linalg.inv(self._stabilizer.centred), self._shape[:2])
        least, greatest, rounding = self._limits
        return (image.clip(least, greatest) + rounding).astype(self._dtype)

    def separate(
        self, frames: NDArray, gaps: NDArray | None, backgrounds: NDArray, masks: NDArray
    ) -> None:
        """Fill `backgrounds` and `masks` for a `prepared` chunk. Threads may do this at once."""
        model, count = self._model, len(frames)
        if self._stabilizer:
            for t in range(count):
                own = None if gaps is None else gaps[t]
                transform = self._stabilizer.locate(frames[t], own)
                self._separate_moved(frames[t], own, transform, backgrounds[t], masks[t])
            return
        values = frames.reshape(count, -1).take(model.probes, axis=1).astype(np.float32)
        if gaps is not None:
            values[gaps.reshape(count, -1).take(model.probes // self._shape[2], axis=1)] = np.nan
        factors, light = model.fit(values)
        self._compare(frames, factors, light, model.basis, model.noise, backgrounds, masks)
        for t, mask in enumerate(masks):
            clean_mask(mask, None if gaps is None else gaps[t])

    def _separate_moved(
        self, frame: NDArray, gaps: NDArray | None, transform: NDArray, out: NDArray, mask: NDArray
    ) -> None:
        """The background goes to the frame, which stays as sharp as it is."""
        model, shape = self._model, self._shape[:2]
        y, x, channel = np.unravel_index(model.probes, model.basis.shape[1:])
        u, v = np.rint(transform[:2] @ [x, y, np.ones_like(x)]).astype(int)
        x, y = u.clip(0, shape[1] - 1), v.clip(0, shape[0] - 1)
        seen = (x == u) & (y == v) & (True if gaps is None else ~gaps[y, x])
        factors, light = model.fit(np.where(seen, frame[y, x, channel], np.nan)[None])
        back = np.linalg.inv(transform)
        image = warps.warp(model.image(factors[0]), back, shape, cubic=True, extend=True)
        noise = warps.warp(self._noise, back, shape, extend=True)
        one = np.ones((1, 1), np.float32)
        self._compare(frame[None], one, light, image[None], noise, out[None], mask[None])
        unknown = ~warps.warp_mask(~model.unknown, back, shape)
        clean_mask(mask, unknown if gaps is None else unknown | gaps)

    def _compare(
        self,
        frames: NDArray,
        factors: NDArray,
        light: NDArray,
        basis: NDArray,
        noise: NDArray,
        backgrounds: NDArray,
        masks: NDArray,
    ) -> None:
        frames, basis, backgrounds = (
            stack.reshape(*stack.shape[:2], -1) for stack in (frames, basis, backgrounds)
        )
        frames.flags.writeable = False  # or Numba would compile again for read-only input
        compare(frames, factors, light, basis, noise, self._limits, backgrounds, masks)
