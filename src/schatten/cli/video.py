"""`schatten video`: the background and the moving objects of a video of any length."""

from fractions import Fraction
from pathlib import Path
from typing import Annotated

import typer

from schatten.cli.common import Force, Jobs, Penalty, Quiet, Solver, say, show_progress
from schatten.errors import import_extra

_DEFAULT_RATE = Fraction(25)


def command(
    source: Annotated[
        Path,
        typer.Argument(metavar="INPUT", help="A video file, a folder of frames or a TIFF stack."),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write to.")
    ],
    stabilize: Annotated[
        bool | None,
        typer.Option(
            "--stabilize/--no-stabilize",
            help="Undo the camera's shake or slow pan first. By default, if it is seen to move.",
        ),
    ] = None,
    mask: Annotated[
        Path | None,
        typer.Option("--mask", metavar="IMAGE", help="White marks pixels missing in every frame."),
    ] = None,
    fps: Annotated[
        float | None,
        typer.Option(
            "--fps",
            min=0.001,
            max=10000,
            metavar="RATE",
            help="Frames a second in the output. By default the input's, or else 25.",
        ),
    ] = None,
    penalty: Penalty = "1/2",
    solver: Solver = "adaptive",
    jobs: Jobs = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Split a video into its background and its moving objects.

    Writes background.mp4, foreground.mp4, preview.mp4, still.png and a mask for each frame.
    """
    progress = show_progress(quiet)
    import_extra("cv2", "vision", "schatten video")
    from schatten.io.media import video, video_output
    from schatten.io.media.masks import read_mask
    from schatten.io.output import new_folder
    from schatten.penalties import get_penalty
    from schatten.vision import workers
    from schatten.vision.motion import scene, streaming

    clip = video.open_video(source)
    height, width = next((frame.shape[:2] for _, frame in clip.frames({0})), (0, 0))
    scene.check_video_shape(clip.n_frames if height else 0, height, width)
    missing = None if mask is None else read_mask(mask, (height, width))
    rate = Fraction(fps or clip.rate or _DEFAULT_RATE).limit_denominator(1001)
    times = None if fps else clip.times
    inputs = [*clip.files, *filter(None, [mask])]
    with (
        new_folder(output, video_output.NAMES, force=force, inputs=inputs) as folder,
        workers.threads(jobs) as each,
        workers.reporter(progress) as report,
        video_output.SeparationWriter(
            folder, rate, clip.pixel_aspect, times, clip.colours
        ) as writer,
    ):
        separator = streaming.Separator(stabilize, get_penalty(penalty), solver, each, report)
        for part in separator.run(clip.frames, clip.n_frames, missing, scratch=folder.parent):
            writer.write(*part, each)
    share = writer.n_foreground / (writer.count * height * width)
    say(f"{writer.count:,} frames of {width} x {height}: {share:.1%} foreground.", quiet)
    if separator.stabilized and not stabilize:
        say("The camera moves, so the video was stabilized. --no-stabilize prevents that.", quiet)
    say(f"Watch {output / 'preview.mp4'}.", quiet)
