"""`schatten align`: a folder of images of one thing, brought into register."""

import re
import warnings
from pathlib import Path
from typing import Annotated, Literal

import typer

from schatten.cli.common import (
    Force,
    Jobs,
    Penalty,
    Quiet,
    Solver,
    progress_bar,
    say,
    show_progress,
)
from schatten.errors import import_extra


def command(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A folder of images, or a TIFF stack.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write to.")
    ],
    transform: Annotated[
        Literal["translation", "euclidean", "similarity", "affine", "projective"],
        typer.Option("--transform", help="How an image may move."),
    ] = "affine",
    initial: Annotated[
        Path | None,
        typer.Option("--initial", metavar="JSON", help="Where to start, as in transforms.json."),
    ] = None,
    size: Annotated[
        str | None,
        typer.Option("--size", metavar="WxH", help="Of the output. By default that of the images."),
    ] = None,
    penalty: Penalty = "1/2",
    solver: Solver = "adaptive",
    jobs: Jobs = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Align images with each other, despite changing light and occlusion.

    Writes transforms.json, the aligned, low-rank and sparse images, and the mean before and after.
    """
    progress, shape = show_progress(quiet), _parse_size(size)
    import_extra("cv2", "vision", "schatten align")
    from schatten.io.media import alignment as files
    from schatten.io.output import new_folder
    from schatten.vision.alignment import api as alignment

    paths, pixels = files.open_batch(source)
    if len(paths) < 2:
        raise ValueError(f"{source} holds a single image. Alignment needs at least 2.")
    names, stems = [path.name for path in paths], files.output_stems(paths)
    start = None if initial is None else files.read_transforms(initial, names)
    inputs = [*(paths if source.is_dir() else [source]), *filter(None, [initial])]
    with new_folder(output, files.output_patterns(stems), force=force, inputs=inputs) as folder:
        with progress_bar("Reading", len(paths), quiet) as advance:
            images = files.read_batch(paths, pixels, shape is None, advance)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", alignment.AlignmentWarning)  # they are named below
            result = alignment.align(
                images,
                transform,
                start,
                shape=shape,
                penalty=penalty,
                solver=solver,
                n_jobs=jobs,
                progress=progress,
            )
        dtype = images[0].dtype
        files.write_transforms(folder / "transforms.json", names, result.transforms, result.failed)
        before, after = alignment.mean_images(images, start, result)
        files.write_picture(folder / "mean_before", before, dtype)
        files.write_picture(folder / "mean_after", after, dtype)
        with progress_bar("Writing", len(paths), quiet) as advance:
            for k, stem in enumerate(stems):
                sparse = abs(result.sparse[k]) if dtype.kind == "u" else result.sparse[k]
                files.write_picture(folder / "aligned" / stem, result.aligned[k], dtype, gaps=True)
                files.write_picture(folder / "low_rank" / stem, result.low_rank[k], dtype)
                files.write_picture(folder / "sparse" / stem, sparse, dtype)
                advance(1)
    if result.failed:
        warnings.warn(
            f"{', '.join(names[k] for k in result.failed)} would not align, and did not move. "
            "Leave out what shows something else, or give a closer start with --initial.",
            stacklevel=1,
        )
    say(f"Aligned {len(paths) - len(result.failed)} of {len(paths)} images into {output}.", quiet)


def _parse_size(size: str | None) -> tuple[int, int] | None:
    if size is None:
        return None
    match = re.fullmatch(r"(\d{1,5}) ?[xX] ?(\d{1,5})", size)
    if not match or min(map(int, match.groups())) < 8:
        raise typer.BadParameter(f"--size must be like 640x480, each 8 or more, not {size!r}.")
    return int(match[2]), int(match[1])
