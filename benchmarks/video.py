"""Moving objects, against OpenCV's MOG2 and KNN; and the memory of `schatten video`.

`python -m benchmarks.video [accuracy|speed|memory ...]` runs some of the tables.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
from numpy.typing import NDArray
from skimage import data

from benchmarks.common import SHARED_DATA, f_measure, print_table
from schatten.io.media.images import list_images, read_image
from schatten.io.media.video import open_video
from schatten.io.media.video_output import VideoWriter
from schatten.vision import separate_video
from schatten.vision.motion.foreground import clean_mask

NAMES = "highway", "office", "traffic", "TimeOfDay", "LightSwitch", "fall"
PEERS = {"MOG2": cv2.createBackgroundSubtractorMOG2, "KNN": cv2.createBackgroundSubtractorKNN}


@dataclass
class Clip:
    frames: NDArray
    scored: NDArray  # the frames that have a mask
    truth: NDArray  # 255 is foreground, up to 50 background, and the rest is not scored


@cache
def load(name: str) -> Clip:
    """A video of ChangeDetection.net (Goyette et al., 2012) or Wallflower (Toyama et al., 1999)."""
    folder = SHARED_DATA / "video" / name
    if (folder / "input").is_dir():
        video, region = open_video(folder / "input"), folder / "temporalROI.txt"
        first, last = map(int, region.read_text().split()) if region.exists() else (1, np.inf)
        paths = [p for p in list_images(folder / "groundtruth") if first <= _number(p) <= last]
        scored = np.searchsorted(list(map(_number, video.files)), list(map(_number, paths)))
        truth = [np.atleast_3d(read_image(path))[..., 0] for path in paths]
    else:
        video, paths = open_video(folder / f"{name}.mp4"), list_images(folder)
        scored = np.array(list(map(_number, paths)))
        truth = [(np.atleast_3d(read_image(p)).mean(axis=2) > 127) * np.uint8(255) for p in paths]
    return Clip(np.array([frame for _, frame in video.frames()]), scored, np.array(truth))


def _number(path: Path) -> int:
    return int("".join(filter(str.isdigit, path.stem)))


def score(masks: NDArray, clip: Clip) -> float:
    """The F-measure of a mask for each frame, over all the scored pixels."""
    objects = clip.truth == 255
    return f_measure(masks[clip.scored] & (objects | (clip.truth <= 50)), objects)


def drop_pixels(frames: NDArray, share: float, seed: int = 0) -> NDArray:
    """Gaps at random, as in the paper's section 6.3.2."""
    rng = np.random.default_rng(seed)
    return np.array([rng.random(frames.shape[1:3], np.float32) < share for _ in frames])


def planted(
    n_frames: int,
    height: int = 72,
    width: int = 96,
    *,
    light: Callable[[float, NDArray, NDArray], NDArray | float] = lambda t, x, y: 1.0,
    side: int = 14,
    pause: float = 0.0,
    shake: int = 0,
    noise: float = 2.0,
    seed: int = 0,
) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """A square crosses a photo, resting halfway for a share `pause` of the time.

    Yields each frame, its background and its mask. `light` takes time from 0 to 1, and x and y from
    -1 to 1.
    """
    rng = np.random.default_rng(seed)
    size = width + 2 * shake, height + 2 * shake
    scene = 0.8 * cv2.resize(data.coffee(), size, interpolation=cv2.INTER_AREA).astype(np.float32)
    x, y = np.linspace(-1, 1, width)[:, None], np.linspace(-1, 1, height)[:, None, None]
    for t in np.linspace(0, 1, n_frames):
        top, left = rng.integers(0, 2 * shake + 1, 2)
        gain = np.float32(light(t, x, y))
        background = gain * scene[top : top + height, left : left + width]
        way = np.interp(t, [0, 0.5 - pause / 2, 0.5 + pause / 2, 1], [0, 0.5, 0.5, 1])
        mask, start = np.zeros((height, width), bool), int(way * (width - side))
        mask[height // 3 : height // 3 + side, start : start + side] = True
        frame = np.where(mask[..., None], gain * np.float32([40, 170, 190]), background)
        if noise:
            frame += noise * rng.standard_normal(frame.shape, np.float32)
        yield frame.clip(0, 255).round().astype(np.uint8), background, mask


def _peer_score(name: str, clip: Clip) -> float:
    """With our clean-up, and its shadows counted as whichever scores better."""
    subtractor = PEERS[name]()
    labels = np.array([subtractor.apply(frame) for frame in clip.frames[: clip.scored[-1] + 1]])
    scores = []
    for masks in labels == 255, labels > 0:
        for t in clip.scored:
            clean_mask(masks[t])
        scores.append(score(masks, clip))
    return max(scores)


def _brightness(thumbnails: NDArray, *rest: object) -> tuple[NDArray, NDArray]:
    """In place of `decompose`: a single factor of light, each frame's median."""
    medians = np.nanmedian(thumbnails.reshape(len(thumbnails), -1), axis=1, keepdims=True)
    ridge = np.full((1, thumbnails[0, ..., 0].size), 1e-9, np.float32)
    return (medians / np.sqrt(np.mean(medians**2))).astype(np.float32), ridge


def _accuracy() -> Iterator[list[object]]:
    for name in NAMES:
        clip = load(name)
        missing = drop_pixels(clip.frames, 0.1)
        results = [
            separate_video(clip.frames),
            separate_video(clip.frames * ~missing[..., None], missing),
            separate_video(clip.frames, solver="admm"),
        ]
        with mock.patch("schatten.vision.motion.background._light", _brightness):
            results.append(separate_video(clip.frames))
        scores = [score(result.foreground, clip) for result in results]
        scores += [_peer_score(peer, clip) for peer in PEERS]
        yield [name + ", stabilized" * results[0].stabilized, *scores]


def _run_mog2(frames: NDArray) -> None:
    subtractor = PEERS["MOG2"]()
    for frame in frames:
        subtractor.apply(frame)


def _speed() -> Iterator[list[object]]:
    """CPU seconds on one thread, taking turns, so that other work sways both alike."""
    runs = partial(separate_video, stabilize=False, n_jobs=1), _run_mog2
    cv2.setNumThreads(1)
    runs[0](load(NAMES[0]).frames[:40])
    for name in NAMES:
        frames, seconds = load(name).frames, []
        for run in 3 * runs:
            start = time.process_time()
            run(frames)
            seconds.append(time.process_time() - start)
        ours, theirs = np.median(np.reshape(seconds, (3, 2)), axis=0).tolist()
        yield [name, " x ".join(map(str, frames.shape[:3])), ours, theirs, ours / theirs]
    cv2.setNumThreads(-1)


# A child's peak starts from its parent's size, so a small process in between does the asking.
_MEASURE = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-c", "import schatten.cli as c; exit(c.main())", *sys.argv[1:]],
               check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _run_command(folder: Path, n_frames: int, height: int, width: int) -> tuple[float, float]:
    """Peak megabytes, and seconds."""
    with VideoWriter(folder / "input.mp4", Fraction(25)) as writer:
        for frame, _, _ in planted(n_frames, height, width, side=height // 5, noise=0):
            writer.write(frame)
    arguments = "video", folder / "input.mp4", "-o", folder / "output", "--force", "--quiet"
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", _MEASURE, *arguments]))
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6, time.perf_counter() - start


def _memory() -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory() as name:
        _run_command(Path(name), 40, 72, 96)  # compiles
        for height, width, n_frames in (240, 320, 200), (1080, 1920, 20):
            short, _ = _run_command(Path(name), n_frames, height, width)
            long, seconds = _run_command(Path(name), 10 * n_frames, height, width)
            yield [
                f"{width} x {height}",
                n_frames,
                short,
                long,
                long / short,
                10 * n_frames / seconds,
            ]


def main(tables: tuple[str, ...] = ("accuracy", "speed", "memory")) -> None:
    shared = (SHARED_DATA / "video").is_dir()
    if "accuracy" in tables and shared:
        header = "Video", "schatten", "10% missing", "admm", "brightness only", *PEERS
        print_table("Moving objects: F-measure", header, _accuracy())
    if "speed" in tables and shared:
        header = "Video", "Frames", "schatten, s", "MOG2 without clean-up, s", "Ratio"
        print_table("Moving objects: time on frames in memory", header, _speed())
    load.cache_clear()
    if "memory" in tables and os.name == "posix":
        header = "Size", "Frames", "Peak, MB", "At 10x the length", "Ratio", "Frames a second"
        print_table("The command `schatten video`", header, _memory())


if __name__ == "__main__":
    main(tuple(sys.argv[1:])) if sys.argv[1:] else main()
