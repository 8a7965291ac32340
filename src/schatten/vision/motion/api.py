"""Moving objects in video: the model of section 6.3.2 of Shang et al. (2018)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schatten.api import SolverName
from schatten.errors import require_memory
from schatten.penalties import PenaltyName, get_penalty
from schatten.vision import workers
from schatten.vision.motion import scene


@dataclass(frozen=True, repr=False)
class VideoSeparation:
    """What `separate_video` returns.

    Attributes
    ----------
    background : array
        Each frame without its moving objects and with its gaps filled, in the shape and type of the
        frames, less any alpha channel.
    foreground : boolean array of shape (T, H, W)
        True on the moving objects, in each frame's own coordinates.
    still : array like one frame of `background`
        The empty scene in its usual light.
    stabilized : bool
        Whether the camera's movement was undone.
    """

    background: NDArray
    foreground: NDArray
    still: NDArray
    stabilized: bool = False

    def __repr__(self) -> str:
        count, height, width = self.foreground.shape
        share = np.count_nonzero(self.foreground) / self.foreground.size
        return f"<VideoSeparation: {count} frames of {width} x {height}, {share:.1%} foreground>"


def separate_video(
    frames: ArrayLike,
    missing: ArrayLike | None = None,
    stabilize: bool | None = None,
    *,
    penalty: PenaltyName = "1/2",
    solver: SolverName = "adaptive",
    n_jobs: int | None = None,
    progress: bool = False,
) -> VideoSeparation:
    """Split a video from a fixed camera into its background and what moves in front of it.

    The background is low rank, so it follows changes of light. Thresholds come from each pixel's
    noise and the scene's contrast, and the masks are cleaned of specks and holes.

    Parameters
    ----------
    frames : array of shape (T, H, W) or (T, H, W, 3)
        Integers or floats in any range; never changed. NaN, a masked array's mask, or a zero in the
        alpha channel of 2 or 4 channels marks a gap.
    missing : boolean array of shape (T, H, W), (H, W) or that of `frames`, optional
        True marks a gap.
    stabilize : bool, optional
        Undo the camera's shake or slow pan first; by default, if it is seen to move. The results
        are still in each frame's own coordinates. Unless False, a wide pan, a zoom or a cut warns.
    penalty : {"1/2", "2/3"}
    solver : {"adaptive", "admm"}
        What finds the low-rank factors, as in `schatten.decompose`.
    n_jobs : int, optional
        Threads; by default all cores.
    progress : bool
        Show a progress bar on standard error.
    """
    workers.check_options(solver, n_jobs)
    rule, given = get_penalty(penalty), _check_frames(frames)
    gaps = _check_missing(missing, given.shape)
    video = given if given.ndim == 4 else given[..., None]
    shape = (*video.shape[:3], 3 if video.shape[3] >= 3 else 1)
    size = math.prod(shape[:3]) * (shape[3] * video.itemsize + 1)
    require_memory(
        size, "The result", "The command `schatten video` streams a video of any length."
    )
    background, foreground = np.empty(shape, video.dtype), np.empty(shape[:3], bool)

    def read(start: int, stop: int) -> tuple[NDArray, NDArray | None]:
        return scene.prepared(video[start:stop], None if gaps is None else gaps[start:stop])

    def separate(model: scene.Scene, part: range) -> None:
        chunk, chunk_gaps = read(part.start, part.stop)
        target = background[part.start : part.stop]
        out = target if target.dtype == chunk.dtype else np.empty_like(chunk)
        model.separate(chunk, chunk_gaps, out, foreground[part.start : part.stop])
        if out is not target:
            target[:] = _as_type(out, video.dtype)
        report("separating", part.stop / len(video))

    still, stabilized, step = None, False, scene.chunk_length(shape[1:])
    with workers.threads(n_jobs) as each, workers.reporter(progress) as report:
        for stretch, sampled in scene.plan(len(video)):
            report("learning the background", stretch.start / len(video))
            samples = (read(t, t + 1) for t in sampled)
            model = scene.Scene(
                samples, stabilize=stabilize, penalty=rule, solver=solver, each=each
            )
            stabilized |= model.stabilized
            parts = [stretch[start : start + step] for start in range(0, len(stretch), step)]
            each(partial(separate, model), parts)
            still = _as_type(model.still(), video.dtype) if still is None else still
    assert still is not None
    if given.ndim == 3:
        return VideoSeparation(background[..., 0], foreground, still[..., 0], stabilized)
    return VideoSeparation(background, foreground, still, stabilized)


def _as_type(values: NDArray, dtype: np.dtype) -> NDArray:
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu" and values.dtype.kind == "f":
        values = np.rint(values, dtype=float).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def _check_frames(frames: ArrayLike) -> NDArray:
    if isinstance(frames, list | tuple):
        for t, frame in enumerate(frames):
            if np.shape(frame) != np.shape(frames[0]):
                raise ValueError(
                    f"Frame {t} has shape {np.shape(frame)}, and frame 0 has "
                    f"{np.shape(frames[0])}. Give them one size."
                )
        if any(map(np.ma.isMaskedArray, frames)):  # `asanyarray` would drop their masks
            frames = np.ma.stack(frames)
    video = np.asanyarray(frames)
    if video.dtype.kind not in "buif":
        raise TypeError(
            "frames must be an array of real numbers. For a file, use `schatten video`."
        )
    if video.ndim not in (3, 4) or (video.ndim == 4 and not 1 <= video.shape[3] <= 4):
        raise ValueError(f"frames must be T x H x W, or T x H x W x 3, not {video.shape}.")
    if video.ndim == 3 and video.shape[2] in (3, 4):
        raise ValueError(f"frames has shape {video.shape}: a single frame? Give T x H x W x 3.")
    scene.check_video_shape(*video.shape[:3])
    return video


def _check_missing(missing: ArrayLike | None, shape: tuple[int, ...]) -> NDArray | None:
    if missing is None:
        return None
    gaps = np.asarray(missing)
    if gaps.shape not in (shape, shape[:3], shape[1:3]):
        raise ValueError(
            f"missing has shape {gaps.shape}. It must have that of the frames, {shape[:3]}, "
            f"or of one frame, {shape[1:3]}."
        )
    if gaps.dtype != bool:
        raise TypeError(f"missing must be boolean, True for a gap, not {gaps.dtype}.")
    return np.broadcast_to(gaps.any(axis=3) if gaps.ndim == 4 else gaps, shape[:3])
