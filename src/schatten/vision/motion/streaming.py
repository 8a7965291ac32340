"""Separates a video that is read as it goes, in memory that does not grow with its length."""

from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.api import SolverName
from schatten.penalties import Penalty
from schatten.vision.motion import scene
from schatten.vision.workers import Map, Report

Reader = Callable[[Container[int] | None], Iterator[tuple[int, NDArray]]]
_READING = 0.15  # the share of the progress bar that goes to reading the samples


class Part(NamedTuple):
    """A few consecutive frames, their results, and the empty scene of their stretch."""

    frames: NDArray
    backgrounds: NDArray
    masks: NDArray
    still: NDArray


@dataclass
class Separator:
    stabilize: bool | None
    penalty: Penalty
    solver: SolverName
    each: Map
    report: Report
    stabilized: bool = False  # whether any stretch so far was

    def run(
        self, read: Reader, n_frames: int, missing: NDArray | None, scratch: Path
    ) -> Iterator[Part]:
        """`read(wanted)` yields numbered frames (H, W, C). Samples wait in a file in `scratch`."""
        stretches = scene.plan(n_frames)
        # One reader runs a stretch ahead for the samples, and the other follows.
        ahead, behind = read({t for _, sampled in stretches for t in sampled}), read(None)
        for stretch, sampled in stretches:
            before, share = stretch.start / n_frames, len(stretch) / n_frames
            samples = islice(ahead, len(sampled))
            model = self._learn(samples, missing, scratch, stretch.start, n_frames)
            self.stabilized |= model.stabilized
            # A file may decode to a few more frames than it has packets, or a few less.
            rest = behind if stretch.stop == n_frames else islice(behind, len(stretch))
            still, done = model.still(), 0
            length = max(scene.chunk_length(still.shape) // 4, 2)
            while chunk := [_prepared(frame, missing) for _, frame in islice(rest, length)]:
                yield Part(*self._separate(model, chunk), still)
                done += len(chunk)
                progress = _READING + (1 - _READING) * done / len(stretch)
                self.report("separating", before + share * progress)
            del model

    def _learn(
        self,
        frames: Iterable[tuple[int, NDArray]],
        missing: NDArray | None,
        scratch: Path,
        start: int,
        n_frames: int,
    ) -> scene.Scene:
        def samples() -> Iterator[tuple[NDArray, NDArray | None]]:
            for number, frame in frames:
                self.report(
                    "learning the background", (start + _READING * (number - start)) / n_frames
                )
                yield _prepared(frame, missing)

        with TemporaryFile(dir=scratch) as spill:
            return scene.Scene(
                samples(),
                stabilize=self.stabilize,
                penalty=self.penalty,
                solver=self.solver,
                each=self.each,
                spill=spill,
            )

    def _separate(
        self, model: scene.Scene, chunk: list[tuple[NDArray, NDArray | None]]
    ) -> tuple[NDArray, NDArray, NDArray]:
        frames, gaps = np.concatenate([frame for frame, _ in chunk]), None
        backgrounds, masks = np.empty_like(frames), np.empty(frames.shape[:3], bool)
        if any(own is not None for _, own in chunk):
            gaps = np.concatenate([np.zeros_like(masks[:1]) if g is None else g for _, g in chunk])

        def separate(part: slice) -> None:
            own = None if gaps is None else gaps[part]
            model.separate(frames[part], own, backgrounds[part], masks[part])

        step = 1 if model.stabilized else -(-len(frames) // 2)
        self.each(separate, [slice(t, t + step) for t in range(0, len(frames), step)])
        return frames, backgrounds, masks


def _prepared(frame: NDArray, missing: NDArray | None) -> tuple[NDArray, NDArray | None]:
    return scene.prepared(frame[None], None if missing is None else missing[None])
