"""The frames that a background is learnt from: in memory, or in a file that is read by strips."""

import math
import threading
from collections.abc import Iterable
from typing import IO

import cv2
import numpy as np
from numpy.typing import NDArray

_THUMBNAIL_PIXELS = 64 * 48
_FILE_POSITION = threading.Lock()


class _Stack:
    """Arrays of one shape and type."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, file: IO[bytes] | None) -> None:
        self._shape, self._dtype, self._file = shape, dtype, file
        self._arrays: list[NDArray] = []
        self._offsets: list[int] = []

    def append(self, array: NDArray) -> None:
        if self._file is None:
            self._arrays.append(array)
        else:
            self._offsets.append(self._file.seek(0, 2))
            self._file.write(np.ascontiguousarray(array).data)

    def pixels(self, start: int, stop: int, which: slice = slice(None)) -> NDArray:
        """These pixels of each array, counted along the rows."""
        if self._file is None:
            return np.stack([array[start:stop] for array in self._arrays[which]])
        offsets = self._offsets[which]
        strips = np.empty((len(offsets), stop - start, *self._shape[1:]), self._dtype)
        with _FILE_POSITION:
            for strip, offset in zip(strips, offsets, strict=True):
                self._file.seek(offset + start * strip.strides[0])
                self._file.readinto(strip.data)  # type: ignore[attr-defined]
        return strips


class Samples:
    """Frames of shape (H, W, C), their gaps, and a thumbnail of each."""

    def __init__(
        self, frames: Iterable[tuple[NDArray, NDArray | None]], file: IO[bytes] | None = None
    ) -> None:
        """The frames must be finite, in their gaps too."""
        self.thumbnails: list[NDArray] = []
        self._with_gaps: list[int] = []
        for frame, gaps in frames:
            if not self.thumbnails:
                self.shape, self.dtype = frame.shape, frame.dtype
                height, width, channels = frame.shape
                cell = max(math.ceil(math.sqrt(height * width / _THUMBNAIL_PIXELS)), 2)
                self._thumbnail_size = max(width // cell, 1), max(height // cell, 1)
                self._frames = _Stack((height * width, channels), frame.dtype, file)
                self._gaps = _Stack((height * width,), np.dtype(bool), file)
            self._append(frame, gaps)
        if len(self) < 2:
            raise ValueError("The video has too few frames that can be decoded. Export it again.")

    def __len__(self) -> int:
        return len(self.thumbnails)

    def frame(self, k: int) -> tuple[NDArray, NDArray | None]:
        size, gaps = self.shape[0] * self.shape[1], None
        if k in self._with_gaps:
            own = self._with_gaps.index(k)
            gaps = self._gaps.pixels(0, size, slice(own, own + 1)).reshape(self.shape[:2])
        return self._frames.pixels(0, size, slice(k, k + 1)).reshape(self.shape), gaps

    def _append(self, frame: NDArray, gaps: NDArray | None) -> None:
        if gaps is None:
            thumbnail = self._shrunk(frame)
        else:
            self._with_gaps.append(len(self.thumbnails))
            self._gaps.append(gaps.ravel())
            sums, known = self._shrunk(frame * ~gaps[..., None]), self._shrunk(~gaps)
            # Among scattered gaps a cell borrows from its neighbours. In a hole it is a gap itself.
            near_sums, near = (cv2.blur(x, (3, 3)).reshape(x.shape) for x in (sums, known))
            usable = near > max(0.4 * float(np.median(near)), 1e-4)
            thumbnail = (sums + 0.01 * near_sums) / np.where(usable, known + 0.01 * near, np.nan)
        self._frames.append(frame.reshape(-1, self.shape[2]))
        self.thumbnails.append(thumbnail)

    def _shrunk(self, image: NDArray) -> NDArray:
        small = cv2.resize(
            image.astype(np.float32), self._thumbnail_size, interpolation=cv2.INTER_AREA
        )
        return np.atleast_3d(small)

    def cells(self) -> NDArray:
        """For each pixel, the number of the thumbnail's pixel that covers it."""
        (height, width, _), (across, down) = self.shape, self._thumbnail_size
        rows, columns = np.arange(height) * down // height, np.arange(width) * across // width
        return (rows[:, None] * across + columns).astype(np.int32).ravel()

    def pixels(self, start: int, stop: int) -> tuple[NDArray, NDArray | None]:
        """Values of shape (K, stop - start, C), and their gaps if there are any."""
        values = self._frames.pixels(start, stop)
        if not self._with_gaps:
            return values, None
        gaps = np.zeros(values.shape[:2], bool)
        gaps[self._with_gaps] = self._gaps.pixels(start, stop)
        return values, gaps
