"""Finds lines of text, and reads them, with the PP-OCR networks that the `rapidocr` wheel ships.

They are run here and not by `rapidocr`, which downloads any model that it misses.
"""

import os
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.errors import import_extra

# The networks' own settings: the detector's stride, its thresholds for a pixel and for a line,
# how far it shrinks a line, and the recogniser's height.
_STRIDE, _PIXEL, _LINE, _UNSHRINK, _HEIGHT = 32, 0.3, 0.5, 1.6, 48
_SURE = 0.8  # the probability at which a character counts as read
_LEAST_CHARACTERS = 3  # windows and spots often read as one or two
_SMALL, _LARGE, _MOST_ENLARGED = 640, 1600, 2.0  # the longer side at which the detector looks


@dataclass(frozen=True)
class Line:
    """A rectangle, turned by `angle` degrees, and the letters and digits that were read in it."""

    centre: tuple[float, float]
    width: float
    height: float
    angle: float
    characters: str = ""

    @property
    def legible(self) -> bool:
        # A row of posts or rings reads as one character, over and over.
        return len(self.characters) >= _LEAST_CHARACTERS and len(set(self.characters.lower())) > 1

    def corners(self, along: float = 0.0, across: float = 0.0) -> NDArray:
        """From the bottom left, clockwise, with margins in units of the height."""
        size = self.width + 2 * along * self.height, self.height * (1 + 2 * across)
        return cv2.boxPoints((self.centre, size, self.angle))


@cache
def _network(kind: str, threads: int) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    runtime = import_extra("onnxruntime", "vision", "Finding text")
    runtime.disable_telemetry_events()
    package = find_spec("rapidocr")
    if package is None or package.origin is None:
        import_extra("rapidocr", "vision", "Finding text")
    folder = Path(str(package and package.origin)).parent / "models"
    if not (path := folder / f"PP-OCRv6_{kind}_small.onnx").exists():
        raise FileNotFoundError(
            f"{folder} lacks the networks that find text. "
            'Run: pip install --force-reinstall --no-deps "rapidocr~=3.10.0"'
        )
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    options.enable_cpu_mem_arena = False  # it would keep the largest picture's memory for good
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return runtime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


def _run(network: Any, image: NDArray) -> NDArray:
    batch = np.moveaxis(image, 2, 0)[None].astype(np.float32) / 127.5 - 1
    return network.run(None, {"x": batch})[0][0]


def _as_bgr(planes: NDArray) -> NDArray:
    low, high = max(float(planes.min()), -1), min(float(planes.max()), 2)
    low, high = min(low, 0), max(high, 1)
    chosen = planes[[2, 1, 0] if len(planes) > 2 else [0, 0, 0]]
    return cv2.merge(list((((chosen - low) / (high - low)).clip(0, 1) * 255).astype(np.uint8)))


def scales(shape: tuple[int, ...]) -> list[float]:
    """The zooms to search at: a large picture needs one for large letters, and one for small."""
    side = max(shape)
    if side > 2 * _SMALL:
        return [min(_LARGE / side, 1), _SMALL / side]
    return [float(np.clip(_SMALL / side, 1, _MOST_ENLARGED))]


def find_lines(
    planes: NDArray, scale: float, threads: int, heights: tuple[float, float] = (0, np.inf)
) -> list[Line]:
    """All that looks like a line of text in planes (C, H, W) whose values span about 1."""
    if min(planes.shape[1:]) < 6:
        return []
    image = _as_bgr(planes)
    size = [max(round(length * scale), 1) for length in image.shape[1::-1]]
    seen = cv2.resize(image, size, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR)
    right, below = (-length % _STRIDE for length in size)
    seen = cv2.copyMakeBorder(seen, 0, below, 0, right, cv2.BORDER_REPLICATE)
    chances = _run(_network("det", threads), seen)[0, : size[1], : size[0]]
    count, labels, boxes, _ = cv2.connectedComponentsWithStats((chances > _PIXEL).view(np.uint8))
    lines = []
    for label, (left, top, across, down, _) in zip(range(1, count), boxes[1:], strict=True):
        window = np.s_[top : top + down, left : left + across]
        own = labels[window] == label
        if min(across, down) < 3 or chances[window][own].mean() < _LINE:
            continue
        (x, y), (width, height), angle = cv2.minAreaRect(cv2.findNonZero(own.view(np.uint8)))
        turns = round(angle / 90)
        angle -= 90 * turns
        width, height = (height + 1, width + 1) if turns % 2 else (width + 1, height + 1)
        if height > 1.5 * width:
            width, height, angle = height, width, angle + 90
        margin = _UNSHRINK * width * height / (width + height)
        centre = (left + x + 0.5) / scale - 0.5, (top + y + 0.5) / scale - 0.5
        box = centre, (width + margin) / scale, (height + margin) / scale, angle
        if heights[0] < Line(*box).height < heights[1]:
            lines.append(Line(*box, _read(image, Line(*box), threads)))
    return lines


def read_mask(mask: NDArray, line: Line, threads: int) -> str:
    """What the line says if only these pixels are ink."""
    return _read(cv2.merge([np.where(mask, np.uint8(0), np.uint8(255))] * 3), line, threads)


def _read(image: NDArray, line: Line, threads: int) -> str:
    network = _network("rec", threads)
    whole = max(round(line.width), 2), max(round(line.height), 2)
    frame = np.array([[0, whole[1]], [0, 0], [whole[0], 0]], np.float32)
    matrix = cv2.getAffineTransform(line.corners()[:3], frame)
    strip = cv2.warpAffine(image, matrix, whole, borderMode=cv2.BORDER_REPLICATE)
    size = int(np.clip(_HEIGHT * line.width / line.height, 16, 3200)), _HEIGHT
    method = cv2.INTER_AREA if line.height > _HEIGHT else cv2.INTER_LINEAR
    strip = cv2.resize(strip, size, interpolation=method)
    readings = []
    for view in [strip, strip[::-1, ::-1]] if line.angle > 45 else [strip]:
        chances = _run(network, view)
        best, sure = chances.argmax(axis=1), chances.max(axis=1)
        starts = np.flatnonzero(np.diff(best, prepend=-1))  # a character lasts for several steps
        codes = best[starts][np.maximum.reduceat(sure, starts) > _SURE]
        readings.append("".join(filter(str.isalnum, (_alphabet(network)[k] for k in codes))))
    return max(readings, key=len)


@cache
def _alphabet(network: Any) -> list[str]:
    listed = network.get_modelmeta().custom_metadata_map["character"]
    return ["", *listed.removesuffix("\n").split("\n"), " "]
