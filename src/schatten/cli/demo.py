"""`schatten demo`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from schatten.cli.common import Force, Quiet, say, show_progress
from schatten.io.output import new_folder

_VISION_MODULES = "cv2", "onnxruntime", "rapidocr"
_PICTURES = "matrix", "table", "video", "align", "inpaint", "remove-text"
_FILES = [*(f"{name}.png" for name in _PICTURES), "damaged.csv", "cleaned.csv", "report.html"]


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ] = Path("schatten-demo"),
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Split a damaged matrix, clean a damaged table, and draw both. Needs no files or network.

    With the extra `vision`, it also runs the four jobs on images.
    """
    show_progress(quiet)
    with new_folder(output, _FILES, force=force) as folder:
        from schatten.demo.matrix import split_matrix
        from schatten.demo.table import repair_table

        say(f"matrix: {split_matrix(folder)}", quiet)
        say(f"table: {repair_table(folder)}", quiet)
        if all(map(find_spec, _VISION_MODULES)):
            from schatten.demo.images import JOBS

            for name, job in JOBS.items():
                say(f"{name}: {job(folder)}", quiet)
        else:
            say('For the jobs on images too, run pip install ".[vision]" in the source.', quiet)
    say(f"The results are in {output}. Start with matrix.png, table.png and report.html.", quiet)
