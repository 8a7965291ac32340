"""The files of `schatten align`: a folder or a TIFF stack in; transforms and images out."""

import glob
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from schatten.errors import require_memory
from schatten.io.media.images import is_tiff, list_images, read_image, write_image
from schatten.io.media.video import as_colour, open_video

PARTS = "aligned", "low_rank", "sparse"


def open_batch(source: Path) -> tuple[list[Path], Iterator[NDArray]]:
    """The images, and a path to name each by. A stack's pages are numbered from 1."""
    if not source.is_file():
        paths = list_images(source)
        return paths, map(read_image, paths)
    if not is_tiff(source):
        raise ValueError(f"{source} is a file. Give a folder of images, or a TIFF stack.")
    stack = open_video(source)
    pages = [source / f"{number + 1:06d}" for number in range(stack.n_frames)]
    return pages, (page for _, page in stack.frames())


def read_batch(
    paths: Sequence[Path], pixels: Iterator[NDArray], one_size: bool, advance: Callable[[int], None]
) -> list[NDArray]:
    """The images as (H, W, C), all grey or all colour, and all with alpha if any has it."""
    images: list[NDArray] = []
    for path, stored in zip(paths, pixels, strict=True):
        images.append(image := np.atleast_3d(stored))
        first = images[0]
        if len(images) == 1:
            cure = "Scale the images down, or align fewer at a time."
            require_memory(len(paths) * image.nbytes, "Reading the images", cure)
        if one_size and image.shape[:2] != first.shape[:2]:
            raise ValueError(
                f"{path} is {image.shape[1]} x {image.shape[0]} pixels, and {paths[0].name} is "
                f"{first.shape[1]} x {first.shape[0]}. Give them one size, or pass --size."
            )
        if image.dtype != first.dtype:
            raise ValueError(
                f"{path} holds {image.dtype}, and {paths[0].name} holds {first.dtype}. "
                "Save them at one bit depth."
            )
        advance(1)
    if any(image.shape[2] > 2 for image in images):
        images = [as_colour(image) for image in images]
    channels = max(image.shape[2] for image in images)
    return [
        np.pad(image, ((0, 0), (0, 0), (0, channels - image.shape[2])), constant_values=1)
        for image in images
    ]


def read_transforms(path: Path, names: Sequence[str]) -> NDArray:
    """The matrix of each name, from a file like that of `write_transforms`."""
    example = '{"transforms": {"a.png": [[1, 0, 0], [0, 1, 0], [0, 0, 1]]}}'
    try:
        stored = json.loads(path.read_bytes())["transforms"]
        matrices = {name: np.array(matrix, float) for name, matrix in stored.items()}
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        detail = f" (line {error.lineno})" if isinstance(error, json.JSONDecodeError) else ""
        raise ValueError(f"{path} must be JSON in UTF-8{detail}, like {example}.") from error
    for name in names:
        if name not in matrices or matrices[name].shape != (3, 3):
            raise ValueError(f"{path} has no 3 x 3 matrix for {name}. It must be like {example}.")
    return np.array([matrices[name] for name in names])


def write_transforms(
    path: Path, names: Sequence[str], transforms: NDArray, failed: Sequence[int]
) -> None:
    rows = ",\n".join(
        f"    {json.dumps(name)}: {json.dumps(matrix.tolist())}"
        for name, matrix in zip(names, transforms, strict=True)
    )
    strays = json.dumps([names[k] for k in failed])
    path.write_text(f'{{\n  "failed": {strays},\n  "transforms": {{\n{rows}\n  }}\n}}\n')


def output_stems(paths: Sequence[Path]) -> list[str]:
    """Each name without its suffix; with it, where a.png and a.jpg would meet."""
    counts = Counter(path.stem.casefold() for path in paths)
    return [path.stem if counts[path.stem.casefold()] == 1 else path.name for path in paths]


def output_patterns(stems: Sequence[str]) -> list[str]:
    bases = ["mean_before", "mean_after"]
    bases += [f"{part}/{glob.escape(stem)}" for part in PARTS for stem in stems]
    return ["transforms.json", *(base + suffix for base in bases for suffix in (".png", ".tif"))]


def write_picture(base: Path, values: NDArray, dtype: np.dtype, *, gaps: bool = False) -> None:
    """Write floats (H, W, C) in the inputs' type: PNG for 8 and 16 bits, and else float TIFF.

    With `gaps`, a PNG gains an alpha channel, transparent at NaN.
    """
    base.parent.mkdir(exist_ok=True)
    if dtype not in (np.uint8, np.uint16):
        write_image(base.with_name(f"{base.name}.tif"), values.astype(np.float32))
        return
    white = np.iinfo(dtype).max
    if gaps:  # 16-bit grey with alpha is a PNG that few programs open
        colours = as_colour(values) if dtype == np.uint16 else values
        values = np.dstack([colours, white * ~np.isnan(values[..., 0])])
    pixels = np.nan_to_num(values).round().clip(0, white).astype(dtype)
    write_image(base.with_name(f"{base.name}.png"), pixels)
