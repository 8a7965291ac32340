"""`schatten remove-text`."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from schatten.cli.common import Force, Jobs, Penalty, Quiet, Rank, Solver, say, show_progress


def command(
    image: Annotated[
        Path, typer.Argument(metavar="IMAGE", help="A PNG, JPEG, TIFF or other image file.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT", help="The image to write.")
    ],
    save_mask: Annotated[
        Path | None,
        typer.Option("--save-mask", metavar="FILE", help="Also write the text found, in white."),
    ] = None,
    missing: Annotated[
        Path | None,
        typer.Option(
            "--missing", metavar="MASK", help="An image that is white where pixels are missing."
        ),
    ] = None,
    region: Annotated[
        str | None,
        typer.Option(
            "--region",
            metavar="X,Y,W,H",
            help="Search only this rectangle: its left, top, width and height in pixels.",
        ),
    ] = None,
    penalty: Penalty = "1/2",
    solver: Solver = "adaptive",
    rank: Rank = None,
    jobs: Jobs = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Find text laid over an image, and fill in what it hid."""
    import numpy as np

    from schatten import vision
    from schatten.io.media import images, masks
    from schatten.io.output import new_file

    progress, rectangle = show_progress(quiet), _parse_region(region)
    pixels = images.read_image(image)
    gaps = masks.read_mask(missing, pixels.shape[:2]) if missing else None
    images.check_writable(output, pixels.dtype, np.atleast_3d(pixels).shape[2])
    if save_mask:
        images.check_writable(save_mask, bool, 1)
        if save_mask.resolve() == output.resolve():
            raise ValueError("-o and --save-mask name the same file. Change one of them.")
    inputs = [image, missing] if missing else [image]
    with ExitStack() as stack:
        paths = [
            stack.enter_context(new_file(path, force=force, inputs=inputs))
            for path in filter(None, [output, save_mask])
        ]
        colour, alpha = masks.split_alpha(pixels)
        found = vision.remove_text(
            colour,
            gaps,
            region=rectangle,
            penalty=penalty,
            solver=solver,
            rank=rank,
            n_jobs=jobs,
            progress=progress,
        )
        restored = found.image if alpha is None else np.dstack([found.image, alpha])
        images.write_image(paths[0], restored, colour_profile=images.read_colour_profile(image))
        if save_mask:
            images.write_image(paths[1], found.mask)
    if found.mask.any():
        count, share = found.mask.sum(), found.mask.mean()
        say(f"Removed {count:,} pixels of text ({share:.1%}). Wrote {output}.", quiet)
    else:
        say(f"Found no text. Wrote {output}.", quiet)
        say("To remove text that was missed, paint a mask and run 'schatten inpaint'.", quiet)


def _parse_region(region: str | None) -> list[int] | None:
    if region is None:
        return None
    if not re.fullmatch(r"\d{1,9}(,\d{1,9}){3}", region.replace(" ", "")):
        raise typer.BadParameter(
            f"--region must be left,top,width,height in pixels, like 0,400,640,80, not {region!r}."
        )
    return [int(number) for number in region.replace(" ", "").split(",")]
