"""What `schatten video` writes: videos that play in a browser, and lossless masks."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import import_extra
from schatten.io.media.images import write_image
from schatten.io.media.video import as_colour

NAMES = (
    "background.mp4",
    "foreground.mp4",
    "preview.mp4",
    "still.png",
    "still.tif",
    f"masks/{'[0-9]' * 6}*.png",
)
_PREVIEW_SIDE = 640
_LONGEST_SIDE = 16384  # that the encoder takes
_BT709, _LIMITED_RANGE, _UNSTATED = 1, 1, (0, 2, 3)
_TICKS = 90_000  # a second, where the rate varies


def _import(module: str) -> Any:
    return import_extra(module, "vision", "Writing video")


class VideoWriter:
    """H.264 in MP4, from uint8 frames (H, W, 3). An odd side must gain a pixel.

    `times` and `colours` are as in `Video`.
    """

    def __init__(
        self,
        path: Path,
        rate: Fraction,
        pixel_aspect: Fraction | None = None,
        times: NDArray | None = None,
        colours: tuple[int, int] | None = None,
    ) -> None:
        self._av = av = _import("av")
        index_first = {"movflags": "+faststart"}
        self._container = av.open(str(path.resolve()), "w", "mp4", container_options=index_first)
        # With no frames held back, memory is the same however short the video.
        options = {"preset": "veryfast", "tune": "zerolatency", "crf": "20"}
        self._stream = self._container.add_stream("libx264", rate, options)
        codec = self._stream.codec_context
        codec.pix_fmt, codec.color_range = "yuv420p", _LIMITED_RANGE
        codec.colorspace = _BT709
        # The values keep the input's primaries and curve, such as HLG's, so they keep its tags.
        codec.color_primaries, codec.color_trc = (
            _BT709 if code in _UNSTATED else code for code in colours or (_BT709, _BT709)
        )
        self._ticks = None if times is None else np.rint(times * _TICKS).astype(np.int64)
        if times is not None:
            codec.time_base = self._stream.time_base = Fraction(1, _TICKS)
        if pixel_aspect:
            codec.sample_aspect_ratio = pixel_aspect
        self._converter = _import("av.video.reformatter").VideoReformatter()
        self._count = 0

    def write(self, pixels: NDArray) -> None:
        height, width = pixels.shape[:2]
        if height % 2 or width % 2:
            pixels = np.pad(pixels, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
        if not self._count:
            if max(height, width) > _LONGEST_SIDE:
                raise ValueError(
                    f"A video's sides are {_LONGEST_SIDE} pixels at most. Scale it down."
                )
            codec = self._stream.codec_context
            codec.height, codec.width = pixels.shape[:2]
            # Threads share out each frame, and on a small one they only wait for each other.
            codec.thread_count = 1 + height * width // 2**20
        frame = self._converter.reformat(
            self._av.VideoFrame.from_numpy_buffer(np.ascontiguousarray(pixels), "rgb24"),
            format="yuv420p",
            dst_colorspace="ITU709",
            dst_color_range="MPEG",
            threads=1,
        )
        frame.pts, self._count = self._start(self._count), self._count + 1
        for packet in self._stream.encode(frame):  # one for each frame, as none is held back
            if self._ticks is not None:
                packet.duration = self._start(self._count) - frame.pts
            self._container.mux(packet)

    def _start(self, number: int) -> int:
        if self._ticks is None:
            return number
        # A file may decode to a few more frames than it has packets.
        extra = max(number - len(self._ticks) + 1, 0)
        return int(self._ticks[number - extra] + extra * (self._ticks[-1] - self._ticks[-2]))

    def __enter__(self) -> "VideoWriter":
        return self

    def __exit__(self, error: object, *details: object) -> None:
        with suppress(Exception) if error else ExitStack(), self._container:
            if self._count and not error:
                self._container.mux(self._stream.encode(None))


class SeparationWriter(ExitStack):
    """Fills a folder with the results, a chunk of frames at a time."""

    def __init__(
        self,
        folder: Path,
        rate: Fraction,
        pixel_aspect: Fraction | None,
        times: NDArray | None = None,
        colours: tuple[int, int] | None = None,
    ) -> None:
        super().__init__()
        self._cv2, self._folder, self._masks = _import("cv2"), folder, folder / "masks"
        self._masks.mkdir()
        self._videos = [
            self.enter_context(VideoWriter(folder / name, rate, pixel_aspect, times, colours))
            for name in NAMES[:3]
        ]
        self.count = self.n_foreground = 0

    def write(
        self,
        frames: NDArray,
        backgrounds: NDArray,
        masks: NDArray,
        still: NDArray,
        each: Callable[[Callable[[Any], Any], Iterable[Any]], object],
    ) -> None:
        """Only the first `still` is kept. `each` is a `map` that may use threads."""
        if not self.count:
            write_image(self._folder / NAMES[4 if still.dtype.kind == "f" else 3], still)
            self._range = _display_range(still)
        inputs, scenes = self._shown(frames), self._shown(backgrounds)

        def write_one(kind: int) -> None:
            for t, (frame, background, mask) in enumerate(
                zip(inputs, scenes, masks.view(np.uint8), strict=True)
            ):
                if kind == 0:
                    self._videos[0].write(background)
                elif kind == 1:
                    self._videos[1].write(self._cv2.bitwise_and(frame, frame, mask=mask))
                elif kind == 2:
                    self._videos[2].write(self._preview(frame, background, mask))
                else:
                    _, png = self._cv2.imencode(".png", mask, [self._cv2.IMWRITE_PNG_BILEVEL, 1])
                    (self._masks / f"{self.count + t + 1:06d}.png").write_bytes(png)

        each(write_one, range(4))
        self.count += len(frames)
        self.n_foreground += int(np.count_nonzero(masks))

    def _shown(self, frames: NDArray) -> list[NDArray]:
        if frames.dtype != np.uint8:
            black, white = self._range
            frames = (
                ((frames - black) * (255 / (white - black)) + 0.5).clip(0, 255).astype(np.uint8)
            )
        return [np.ascontiguousarray(as_colour(frame)) for frame in frames]

    def _preview(self, frame: NDArray, background: NDArray, mask: NDArray) -> NDArray:
        """The input, the background, and the foreground on a dimmed, tinted scene."""
        cv2, panels = self._cv2, [frame, background, mask]
        if (scale := _PREVIEW_SIDE / max(mask.shape)) < 1:
            size = [max(round(side * scale), 1) for side in mask.shape[::-1]]
            panels = [cv2.resize(panel, size, interpolation=cv2.INTER_AREA) for panel in panels]
        frame, background, mask = panels
        dimmed = cv2.add(frame >> 3, (0, 40, 70, 0))
        return np.hstack([frame, background, cv2.copyTo(frame, mask, dimmed)])


def _display_range(still: NDArray) -> tuple[np.float32, np.float32]:
    """The values shown as black and white, for frames deeper than 8 bits."""
    low, high = np.quantile(still[::2, ::2].astype(np.float32), [0.001, 0.999])
    room = 0.25 * (high - low) or abs(high) or 1.0  # for objects brighter or darker than the scene
    black, white = max(low - room, 0) if low >= 0 else low - room, high + room
    full = 65535 if still.dtype == np.uint16 else 1
    return np.float32(black), np.float32(min(white, full) if black < high <= full else white)
