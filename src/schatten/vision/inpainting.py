"""`inpaint`: fill the missing pixels of an image."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.api import SolverName
from schatten.penalties import PenaltyName
from schatten.vision.filling import Filler, low_rank_plane, steps
from schatten.vision.pixels import as_planes, check_options, check_picture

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
    if solver == "adaptive":
        filled = Filler(penalty, rank, lam, threads, progress).fill(picture.planes, picture.gaps)
        return picture.with_values(filled, picture.gaps)
    # The paper's model is neither shift- nor scale-invariant, so it sees the image's own values.
    options: dict[str, Any] = {"solver": solver, "penalty": penalty, "lam": lam, "n_jobs": n_jobs}
    channels = list(zip(as_planes(picture.original), picture.gaps, strict=True))
    fits = [
        low_rank_plane(channel.astype(float), gaps, rank or _PAPER_RANK, **options)
        for channel, gaps in steps(channels, "Filling", progress)
    ]
    return picture.with_values((np.stack(fits) - picture.offset) / picture.scale, picture.gaps)
