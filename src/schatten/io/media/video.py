"""Frames in, one at a time: from a video file, a folder of images or a TIFF stack.

A frame is an upright array of shape (H, W, C), in the file's own depth.
"""

import logging
import math
import struct
import warnings
from abc import ABC, abstractmethod
from array import array
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import import_extra
from schatten.io.media import images

_NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf"}  # FFmpeg would draw text files as pictures


def _import(module: str) -> Any:
    return import_extra(module, "vision", "Reading video")


class Video(ABC):
    """`frames` may be read several times, and by several readers at once."""

    n_frames: int
    rate: Fraction | None = None  # frames a second, if the source says
    pixel_aspect: Fraction | None = None
    times: NDArray | None = None  # seconds at which each frame starts, then the end; if uneven
    colours: tuple[int, int] | None = None  # FFmpeg's codes of the primaries and transfer curve

    def __init__(self, path: Path) -> None:
        self.path, self.files = path, [path]
        self._first: tuple[str, tuple[int, ...], np.dtype] | None = None

    def frames(self, wanted: Container[int] | None = None) -> Iterator[tuple[int, NDArray]]:
        """The frames in order, each with its number from 0."""
        for number, frame in self._read(range(2**62) if wanted is None else wanted):
            yield number, self._like_first(np.atleast_3d(frame), self._name(number))

    @abstractmethod
    def _read(self, wanted: Container[int]) -> Iterator[tuple[int, NDArray]]: ...

    def _name(self, number: int) -> str:
        return f"Frame {number + 1} of {self.path}"

    def _like_first(self, frame: NDArray, name: str) -> NDArray:
        self._first = first, shape, dtype = self._first or (name, frame.shape, frame.dtype)
        if frame.shape[:2] != shape[:2]:
            raise ValueError(
                f"Frames differ in size. {name} is {frame.shape[1]} x {frame.shape[0]} pixels. "
                f"{first} is {shape[1]} x {shape[0]}. Give all frames one size."
            )
        if frame.dtype != dtype or (frame.shape[2] > 2 and shape[2] <= 2):
            raise ValueError(
                f"Frames differ in type. {name} is {_kind(frame.shape, frame.dtype)}. "
                f"{first} is {_kind(shape, dtype)}. Save all frames in one way."
            )
        return as_colour(frame) if shape[2] > 2 else frame


def _kind(shape: tuple[int, ...], dtype: np.dtype) -> str:
    return f"{dtype.name} {'colour' if shape[2] > 2 else 'grey'}"


def as_colour(image: NDArray) -> NDArray:
    """Grey (H, W, 1) as RGB, keeping any alpha channel."""
    return image if image.shape[2] > 2 else image[..., [0, 0, 0, 1][: image.shape[2] + 2]]


def open_video(path: Path) -> Video:
    if path.is_dir():
        return _Folder(path)
    if not path.is_file():
        if ":/" in str(path)[2:]:
            raise ValueError(f"{path} is not a local file. Download it first.")
        if path.exists():
            raise ValueError(f"{path} can be read only once, and a video is read twice. Save it.")
        raise FileNotFoundError(f"{path} does not exist.")
    if not path.stat().st_size:
        raise ValueError(f"{path} is empty. Copy or export it again.")
    return _TiffStack(path) if images.is_tiff(path) else _VideoFile(path)


class _Folder(Video):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.files = images.list_images(path)
        self.n_frames = len(self.files)

    def _read(self, wanted: Container[int]) -> Iterator[tuple[int, NDArray]]:
        return ((k, images.read_image(path)) for k, path in enumerate(self.files) if k in wanted)

    def _name(self, number: int) -> str:
        return str(self.files[number])


class _TiffStack(Video):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._opened() as tiff:
            self.n_frames, page, series = len(tiff.pages), tiff.pages.first, tiff.series[0]
            tiff.filehandle.seek(tiff.pages.next_page_offset)
            if any(tiff.filehandle.read(tiff.tiff.offsetsize) or b"cut"):
                raise images.damaged(path, f" after {self.n_frames} frames")
            if sum(length > 1 for length in series.shape[: series.ndim - page.ndim]) > 1:
                raise ValueError(
                    f"{path} has the axes {series.axes}, of lengths {series.shape}. "
                    "Save one channel and one plane of it as a stack of its own."
                )
            # ImageJ describes only the first frame of a large stack. The others follow it directly.
            self._offset = series.dataoffset if self.n_frames == 1 else None
            if self._offset:
                self.n_frames = series.size // page.size
            notes = tiff.imagej_metadata or {}
            if notes.get("images", 0) > self.n_frames * page.samplesperpixel:
                raise images.damaged(path)
            rate = notes.get("fps") or (notes.get("finterval") and 1 / notes["finterval"])
            self.rate = Fraction(rate).limit_denominator(1001) if rate else None

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        tifffile = _import("tifffile")
        logger = tifffile.logger()
        logger.addHandler(quiet := logging.NullHandler())  # it would print what is raised here
        try:
            with tifffile.TiffFile(self.path) as tiff:
                yield tiff
        except (tifffile.TiffFileError, struct.error, IndexError) as error:
            raise images.damaged(self.path) from error
        finally:
            logger.removeHandler(quiet)

    def _read(self, wanted: Container[int]) -> Iterator[tuple[int, NDArray]]:
        with self._opened() as tiff, ExitStack() as stack:
            image = None
            for number in filter(wanted.__contains__, range(self.n_frames)):
                page = tiff.pages[0 if self._offset else number]
                images.check_size(page.imagewidth, page.imagelength, self.path)
                plain = page.photometric in (1, 2) and page.bitspersample == 8 and _has_codec(page)
                direct = plain or not images.suits_pillow(page.bitspersample, page.sampleformat)
                if direct:
                    images.check_tiff_page(page, self.path)
                try:
                    if direct or self._offset:
                        pixels = self._decode(tiff, page, number)
                    else:
                        image = image or stack.enter_context(_import("PIL.Image").open(self.path))
                        image.seek(number)
                        pixels = images.from_pillow(image)
                except Exception as error:  # each codec has its own errors
                    raise images.damaged(self.path, f" at frame {number + 1}") from error
                yield number, pixels

    def _decode(self, tiff: Any, page: Any, number: int) -> NDArray:
        if self._offset:
            tiff.filehandle.seek(self._offset + number * page.nbytes)
            pixels = tiff.filehandle.read_array(tiff.byteorder + page.dtype.char, page.size)
        else:
            pixels = page.asarray()
        return images.from_tifffile(page, pixels)


def _has_codec(page: Any) -> bool:
    return page.compression in _import("tifffile").TIFF.DECOMPRESSORS


def _fraction(ratio: Any) -> Fraction | None:
    """PyAV has a type of its own for these from version 19."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio else None


class _VideoFile(Video):
    _warned = False

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._opened() as (container, stream):
            codec = stream.codec_context
            images.check_size(codec.width, codec.height, path)
            self.pixel_aspect = self._stored_aspect = _fraction(stream.sample_aspect_ratio)
            self.rate = _fraction(stream.average_rate or stream.guessed_rate)
            self.colours = codec.color_primaries, codec.color_trc
            self._count(container, stream)

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        av = _import("av")
        # Before version 19, a title that is not UTF-8 would be an error.
        lenient = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
        with self.path.open("rb") as file:
            try:
                # With no protocol allowed, a playlist cannot make FFmpeg open anything else.
                options = {"protocol_whitelist": "none"}
                container = av.open(file, "r", container_options=options, **lenient)
            except (av.FFmpegError, OSError) as error:
                raise ValueError(
                    f"{self.path} is cut off, damaged, or not a video. Copy or export it again, "
                    "or give a folder of frames or a TIFF stack."
                ) from error
            with container:
                stream = container.streams.best("video")
                if (
                    stream is None
                    or not stream.codec_context
                    or container.format.name in _NOT_VIDEO
                ):
                    raise ValueError(f"{self.path} holds no video that can be read.")
                try:
                    yield container, stream
                except av.FFmpegError as error:
                    raise images.damaged(self.path) from error

    def _count(self, container: Any, stream: Any) -> None:
        """Count the frames without decoding them, and see that the file is as long as it says."""
        self.n_frames, end, broken = 0, 0.0, False
        starts, stop = array("d"), -math.inf
        for packet in container.demux():
            shown = packet.size and packet.stream.index == stream.index and not packet.is_discard
            if shown:
                self.n_frames, broken = self.n_frames + 1, packet.is_corrupt
            if (
                packet.size
                and (time := packet.dts if packet.pts is None else packet.pts) is not None
            ):
                end = max(end, float((time + (packet.duration or 0)) * packet.time_base))
                if shown:
                    starts.append(time * packet.time_base)
                    stop = max(stop, float((time + (packet.duration or 0)) * packet.time_base))
        self._note_timing(np.sort(starts), stop)
        rate, stated = float(self.rate or 25), (container.duration or 0) / 1e6
        if container.format.name == "avi":  # FFmpeg shortens the duration of a short AVI
            stated = stream.frames * float(stream.time_base)
        if end and stated - end > 4 / rate + 0.1:
            raise images.damaged(
                self.path, f": it ends after {end:.1f} of its {stated:.1f} seconds"
            )
        if broken:
            raise images.damaged(self.path, f" at frame {self.n_frames}")

    def _note_timing(self, starts: NDArray, stop: float) -> None:
        if len(starts) < 2 or starts[-1] == starts[0]:
            return
        mean = Fraction((self.n_frames - 1) / (starts[-1] - starts[0])).limit_denominator(10**6)
        if self.rate and mean / self.rate <= 0.1:  # a jump in a broadcast's clock, not a pause
            return
        if not self.rate or mean / self.rate < 0.95:
            self.rate = mean
        steps, times = np.diff(starts), starts - starts[0]
        drift = np.abs(times * float(self.rate) - np.arange(len(times))).max()
        if len(starts) == self.n_frames and steps.min() > 1e-4 and drift > 0.25:
            end = stop if stop > starts[-1] + 1e-4 else starts[-1] + steps[-1]
            self.times = np.append(times, end - starts[0])

    def _read(self, wanted: Container[int]) -> Iterator[tuple[int, NDArray]]:
        with self._opened() as (container, stream):
            codec = stream.codec_context
            codec.thread_type = "AUTO" if codec.width * codec.height > 2**18 else "NONE"
            converter = _import("av.video.reformatter").VideoReformatter()
            for number, frame in enumerate(container.decode(stream)):
                if frame.is_corrupt and not self._warned:
                    self._warned = True
                    message = f"{self.path} is damaged or cut off at frame {number + 1}."
                    warnings.warn(f"{message} The damage may show as foreground.", stacklevel=1)
                if number in wanted:
                    pixels = converter.reformat(
                        frame, format=_layout(frame.format), threads=1
                    ).to_ndarray()
                    yield number, self._upright(pixels, frame)

    def _upright(self, pixels: NDArray, frame: Any) -> NDArray:
        stored = frame.side_data.get("DISPLAYMATRIX")
        if stored is None:
            return pixels
        # A stored pixel (x, y) is shown at (a x + c y, b x + d y).
        a, b, _, c, d = np.frombuffer(bytes(stored), np.int32)[:5].tolist()
        if abs(b) > abs(a):
            pixels, a, d = pixels.swapaxes(0, 1), c, b
            self.pixel_aspect = self._stored_aspect and 1 / self._stored_aspect
        return np.ascontiguousarray(pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1])


def _layout(stored: Any) -> str:
    deep = max(component.bits for component in stored.components) > 8
    if len(stored.components) == 1 and not stored.has_palette and not stored.is_bayer:
        return "gray16le" if deep else "gray"
    return "rgb48le" if deep else "rgb24"
