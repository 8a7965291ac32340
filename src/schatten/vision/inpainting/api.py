"""`inpaint`: fill the missing pixels of an image."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.api import SolverName
from schatten.penalties import PenaltyName
from schatten.vision.inpainting.filling import Filler, low_rank_plane
from schatten.vision.lowrank import complete
from schatten.vision.pixels import Picture, as_planes, check_options, check_picture
from schatten.vision.workers import Report, reporter

_PAPER_RANK = 9


def inpaint(
    image: Any,
    missing: Any = None,
    *,
    penalty: PenaltyName = "1/2",
    solver: SolverName = "adaptive",
    rank: int | None = None,
    lam: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> NDArray:
    """Fill the missing pixels of an image, and leave the others exactly as they are.

    Parameters
    ----------
    image : array of shape (H, W) or (H, W, C)
        Up to four channels, of any real type and range. NaN marks a gap. It is never changed.
    missing : boolean array of shape (H, W) or (H, W, C), optional
        True marks a gap.
    penalty : {"1/2", "2/3"}
        The exponent of the penalty on singular values.
    solver : {"adaptive", "admm"}
        "adaptive" applies the penalty to groups of similar patches, and combines that with
        whole-image low rank and smoothness as held-out pixels advise. "admm" is the D-N or F-N
        completion of Shang et al. (2018), section 6.3.4, on each channel.
    rank : int, optional
        An upper bound on the rank of the whole-image fit: 30, or the paper's 9 for "admm".
    lam : float, optional
        The weight of that fit's penalty, as in `schatten.complete`.
    n_jobs : int, optional
        Threads; by default all cores.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    array
        Of the image's shape and type. Filled values lie within the range of the known ones.
    """
    threads = check_options(penalty, solver, rank, n_jobs)
    picture = check_picture(image, missing)
    if not picture.gaps.any():
        return picture.original.copy()
    with reporter(progress) as report:
        report("filling", 0)
        if solver == "adaptive":
            filler = Filler(penalty, rank, lam, threads, lambda done: report("filling", done))
            filled = filler.fill(picture.planes, picture.gaps)
        else:
            options = {"penalty": penalty, "lam": lam, "n_jobs": n_jobs}
            filled = paper_fit(picture, complete, rank or _PAPER_RANK, report, **options)
    return picture.with_values(filled, picture.gaps)


def paper_fit(picture: Picture, solve: Any, rank: int, report: Report, **options: Any) -> NDArray:
    """ADMM's low-rank part of each channel, on the scale of `picture.planes`."""
    fits = np.empty_like(picture.planes)
    # The paper's models change with a shift of the values, so they see the image's own.
    for k, channel in enumerate(as_planes(picture.original)):
        report("fitting", k / len(fits))
        values, gaps = channel.astype(float), picture.gaps[k]
        fit = low_rank_plane(values, gaps, rank, solve, solver="admm", **options)
        fits[k] = (fit - picture.offset) / picture.scale
    return fits
