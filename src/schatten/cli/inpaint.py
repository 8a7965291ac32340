"""`schatten inpaint`."""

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
    mask: Annotated[
        Path | None,
        typer.Option(
            "--mask",
            metavar="MASK",
            help="An image that is white where pixels are missing. "
            "Without it, IMAGE's transparent or NaN pixels are filled.",
        ),
    ] = None,
    invert_mask: Annotated[
        bool, typer.Option("--invert-mask", help="Black in the mask means missing.")
    ] = False,
    penalty: Penalty = "1/2",
    solver: Solver = "adaptive",
    rank: Rank = None,
    jobs: Jobs = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Fill the missing pixels of an image, and leave the others as they are."""
    import numpy as np

    from schatten import vision
    from schatten.io.media import images, masks
    from schatten.io.output import new_file

    progress = show_progress(quiet)
    pixels = images.read_image(image)
    colour, alpha = masks.split_alpha(pixels)
    missing = np.zeros(pixels.shape[:2], bool)
    if mask:
        missing = masks.read_mask(mask, pixels.shape[:2]) ^ invert_mask
    elif alpha is not None and (transparent := ~masks.is_bright(alpha)).any():
        pixels, missing = colour, transparent ^ invert_mask
    elif invert_mask or not np.isnan(pixels).any():
        raise ValueError(
            f"{image} has no transparent pixels. Pass --mask with an image that is white where "
            "pixels are missing."
        )
    if missing.all():
        raise ValueError("The mask marks every pixel as missing. White means missing, black known.")
    images.check_writable(output, pixels.dtype, np.atleast_3d(pixels).shape[2])
    with new_file(output, force=force, inputs=filter(None, [image, mask])) as path:
        filled = vision.inpaint(
            pixels,
            missing,
            penalty=penalty,
            solver=solver,
            rank=rank,
            n_jobs=jobs,
            progress=progress,
        )
        images.write_image(path, filled, colour_profile=images.read_colour_profile(image))
    missing |= np.isnan(np.atleast_3d(pixels)).any(axis=2)
    say(f"Filled {missing.sum():,} pixels ({missing.mean():.1%}). Wrote {output}.", quiet)
    if mask and not 0 < missing.mean() < 0.5:
        say(f"If that is the wrong part, {'drop' if invert_mask else 'pass'} --invert-mask.", quiet)
