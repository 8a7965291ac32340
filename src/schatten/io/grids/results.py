"""Writes the parts of a grid's fit, so that they look like the file that it came from."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from schatten.grids import tiles
from schatten.grids.parts import Fitted, Parts
from schatten.io.arrays.writers import array_writer
from schatten.io.grids.header import Header
from schatten.io.grids.reading import GridFile
from schatten.io.grids.writers import Write, labelled_writer

FORMATS = "nc", "zarr", "h5", "npy", "npz", "mat", "mat73"


def is_labelled(kind: str, file: GridFile) -> bool:
    """Whether the output has coordinates and marks its fills."""
    return kind == "nc" or (kind == "zarr" and file.header is not None)


@contextmanager
def _output(
    path: Path, kind: str, part: str, file: GridFile, dtype: np.dtype, chunks: tuple[int, ...]
) -> Iterator[Write]:
    name, shape = (file.member or "").rpartition("/")[2], file.values.shape
    name = name if re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII) else part
    if is_labelled(kind, file):
        header = file.header or Header.bare(name, shape)
        with labelled_writer(path, kind, header, part, dtype, chunks) as write:
            yield write
    else:
        with array_writer(path, kind, name, shape, dtype, chunks) as write_block:
            yield lambda box, blocks: write_block(box, blocks[0])


def write_parts(
    paths: dict[str, Path],
    kind: str,
    file: GridFile,
    fitted: Fitted,
    level: float,
    advance: Callable[[int], None],
) -> None:
    """In one pass."""
    frame = fitted.frame
    # MATLAB stores the last axis outermost.
    boxes = list(tiles.slabs(frame.shape, len(frame.shape) - 1 if "mat" in kind else 0))
    chunks = tuple(side.stop for side in boxes[0])
    if kind == "nc" and np.prod(chunks[1:]) > 2**14:  # a map at a time is how most people read it
        chunks = 1, *chunks[1:]
    with ExitStack() as stack:
        writers = {
            part: stack.enter_context(_output(path, kind, part, file, frame.dtype, chunks))
            for part, path in paths.items()
        }
        for box in boxes:
            parts = Parts(fitted, frame.turned(box), level)
            for part, write in writers.items():
                names = [part, "origin"] if part == "cleaned" else [part]
                write(box, [np.moveaxis(getattr(parts, name), 0, frame.time) for name in names])
            advance(parts.data.size)
