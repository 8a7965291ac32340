"""Tells from a few sampled frames whether the camera moved, and how."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.vision import warps
from schatten.vision.alignment.registration import texture
from schatten.vision.motion.samples import Samples

_COMPARED, _WIDTH, _GRID = 16, 320, 10
_CLOSE = 0.6  # pixels, at up to that width: a camera that moves less harms no mask
_QUORUM = 0.3  # of the tracked points; the rest may be on objects
_FEWEST = 8
_WIDEST_PAN, _MOST_ZOOM = 0.25, 1.15


class CameraWarning(UserWarning):
    """The camera does what no one background can follow."""


@dataclass(frozen=True)
class Camera:
    """`moves` is for shake and pans. `trouble` names what stabilizing cannot undo."""

    moves: bool
    trouble: str | None


def watch(samples: Samples) -> Camera:
    numbers = np.unique(np.linspace(0, len(samples) - 1, _COMPARED).astype(int))
    views = [_view(*samples.frame(k)) for k in numbers]
    lights = [np.abs(np.nan_to_num(samples.thumbnails[k])).mean() for k in numbers]
    height, width = views[0].shape
    if min(height, width) < 24:
        return Camera(False, None)
    # A slow pan shows only against an anchor that is kept for as long as nothing moves.
    anchor, points, place = views[0], _points(views[0]), np.eye(3)
    shots, moved = [[place]], 0
    for k, view in enumerate(views[1:], 1):
        step = _step(anchor, points, view)
        if step is None:
            # A flash or a passer-by hides the scene for a moment. A cut does so for good.
            later = views[k + 1 : k + 3]
            if any(_step(anchor, points, other) is not None for other in later):
                continue
            own = _points(view)
            # In the dark, too, a scene looks like another one.
            dim, bright = sorted(lights[k - 1 : k + 1])
            comparable = len(points) >= _FEWEST and bright < 2 * dim
            if comparable and later and _step(view, own, later[0]) is not None:
                shots.append([])
            anchor, points = view, own
        elif not np.array_equal(step, np.eye(3)):
            anchor, points, place, moved = view, _points(view), step @ place, moved + 1
        shots[-1].append(place)

    centre, pan, zoom = [width / 2, height / 2, 1], 0.0, 1.0
    for places in map(np.array, shots):
        path, sizes = np.linalg.inv(places) @ centre, np.sqrt(np.linalg.det(places))
        pan = max(pan, np.ptp(path[:, 0]) / width, np.ptp(path[:, 1]) / height)
        zoom = max(zoom, sizes.max() / sizes.min())
    trouble = None
    if zoom > _MOST_ZOOM:
        trouble = f"The camera zooms by {zoom - 1:.0%}"
    elif pan > _WIDEST_PAN:
        trouble = f"The camera pans across {pan:.0%} of the frame"
    elif len(shots) > 1:
        trouble = "The view changes altogether, as at a cut"
    # One small jolt is not worth the time.
    return Camera(bool(moved > 1 or pan * width > 3 * _CLOSE), trouble)


def _view(frame: NDArray, gaps: NDArray | None) -> NDArray:
    """Local contrast in 8 bits, which a change of light leaves as it is."""
    grey: NDArray = frame[..., frame.shape[2] // 2].astype(np.float32)
    if gaps is not None:
        grey = warps.fill_gaps(grey, gaps)
    if (factor := math.ceil(max(grey.shape) / (1.25 * _WIDTH))) > 1:
        size = [max(side // factor, 1) for side in grey.shape[::-1]]
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    grey = cv2.GaussianBlur(grey / (np.abs(grey).max() or 1), (0, 0), 1)
    return (128 + 50 * texture(grey)).clip(0, 255).astype(np.uint8)


def _points(view: NDArray) -> NDArray:
    """Corners from all over the frame, so that no one object has most of them."""
    spacing = math.sqrt(view.size) / _GRID
    found = cv2.goodFeaturesToTrack(view, _GRID**2, 0.1, spacing, blockSize=7)
    return np.empty((0, 2), np.float32) if found is None else found[:, 0]


def _step(anchor: NDArray, points: NDArray, view: NDArray) -> NDArray | None:
    """The similarity from the anchor to the view: the identity if still, None if there is none."""
    if len(points) < _FEWEST:
        return None
    quorum = max(_QUORUM * len(points), _FEWEST / 2)
    before, after = _tracked(anchor, points, view, np.zeros(2), levels=0)
    if np.count_nonzero(np.hypot(*(after - before).T) < _CLOSE) >= 1.5 * quorum:
        return np.eye(3)
    shift, _ = cv2.phaseCorrelate(*(image.astype(np.float32) - 128 for image in (anchor, view)))
    for start, levels in (np.zeros(2), 0), (np.array(shift), 0), (np.zeros(2), 2):
        before, after = _tracked(anchor, points, view, start, levels)
        if len(before) < quorum:
            continue
        matrix, agree = cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=1.5)
        if matrix is not None and agree.sum() >= quorum:
            travel = np.hypot(*(after - before)[agree[:, 0] > 0].T)
            return np.eye(3) if np.median(travel) < _CLOSE else np.vstack([matrix, [0, 0, 1]])
    return None


def _tracked(
    anchor: NDArray, points: NDArray, view: NDArray, shift: NDArray, levels: int
) -> tuple[NDArray, NDArray]:
    """The points that are found again in the view, and where."""
    found, status, errors = cv2.calcOpticalFlowPyrLK(
        anchor,
        view,
        points,
        (points + shift).astype(np.float32),
        winSize=(15, 15),
        maxLevel=levels,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    # Unrelated patches differ by about 45 levels.
    alike = (status.ravel() > 0) & (errors.ravel() < 25)
    return points[alike], found[alike]
