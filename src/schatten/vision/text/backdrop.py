"""The low-rank image behind text, if there is one."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import ConvergenceWarning
from schatten.result import Decomposition
from schatten.vision.inpainting.filling import low_rank_plane
from schatten.vision.lowrank import complete, decompose
from schatten.vision.robust import MEDIAN_TO_SIGMA
from schatten.vision.text.ink import grown, otsu_threshold

_CLEAN = 0.002  # the most noise in an image that counts as low-rank: a little over 8-bit rounding
_NOISY = 0.03  # the same, if the noise is Gaussian
FAINTEST = 2e-4  # the least misfit that is more than single precision's own
_PASSES = 60  # an image of low rank needs about half as many
_SCREEN = 256  # rows and columns that suffice to tell whether an image has low rank


@dataclass(frozen=True)
class Backdrop:
    planes: NDArray
    misfit: NDArray  # (H, W), and 0 in the gaps
    cutoff: float  # the misfit from which a pixel is an outlier
    n_parameters: int  # of the factors, for each channel

    def cost(self, cutoff: float) -> int:
        """The numbers that it takes to give the image: the factors, and each outlier."""
        return self.n_parameters + int(np.count_nonzero(self.misfit > cutoff))


class _Endless(Exception):
    """A fit ran into the bound on its rank, as a smooth photo's does."""


def misfit_of(planes: NDArray, gaps: NDArray, fit: NDArray) -> NDArray:
    return np.where(gaps, 0, np.abs(planes - fit)).max(axis=0)


def find_backdrop(
    planes: NDArray, gaps: NDArray, text: NDArray, rank: int, options: dict[str, Any]
) -> Backdrop | None:
    """The cheapest fit that leaves only noise and outliers. `text` is where reading found some."""
    strides = [length // _SCREEN or 1 for length in text.shape]
    sample = np.s_[..., :: strides[0], :: strides[1]]
    small = planes[sample], gaps[sample], text[sample]
    if strides != [1, 1] and not _first_fit(*small, rank, options):
        return None
    best = _first_fit(planes, gaps, text, rank, options)
    if best is None or not text.any():
        return best

    def cheaper(best: Backdrop, hidden: NDArray, solve: Any) -> Backdrop:
        with suppress(_Endless):
            other = _fit(planes, gaps, hidden, rank, options, solve)
            if other and other.cost(best.cutoff) < best.cost(best.cutoff):
                return other
        return best

    # Reading hides whole boxes, which can leave too little to decide the fit.
    best = cheaper(best, np.zeros_like(text), decompose)
    # If reading missed nothing, robustness can only lose the image's small features.
    best = cheaper(best, text, complete)
    # If it missed some, that has bent the fit, which still shows where the strong ink is.
    return cheaper(best, grown(best.misfit > otsu_threshold(best.misfit) / 2), decompose)


def _first_fit(
    planes: NDArray, gaps: NDArray, text: NDArray, rank: int, options: dict[str, Any]
) -> Backdrop | None:
    """With the text hidden; or with nothing hidden, if that left too little to decide the fit."""
    for hidden in (text, np.zeros_like(text)) if text.any() else (text,):
        with suppress(_Endless):
            return _fit(planes, gaps, hidden, rank, options)
    return None


def _fit(
    planes: NDArray,
    gaps: NDArray,
    hidden: NDArray,
    rank: int,
    options: dict[str, Any],
    solve: Any = decompose,
) -> Backdrop | None:
    """None if the fit leaves more than noise."""
    rank = min(rank, min(hidden.shape) // 4)
    if not rank or gaps.all():
        return None
    least, most = (pick(planes[~gaps]) for pick in (np.min, np.max))
    # Clipping breaks low rank just as text does, so the fit sees neither.
    unseen = gaps | hidden | (planes == least) | (planes == most)
    if unseen.mean(axis=(1, 2)).max() > 0.7:
        return None

    solved: list[Decomposition] = []

    def counted(matrix: NDArray, **settings: Any) -> Decomposition:
        solved.append(solve(matrix, **settings))
        return solved[-1]

    fits, noise = np.empty_like(planes), 0.0
    for plane, unknown, fit in zip(planes, unseen, fits, strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the noise judges the fit
            fit[:] = low_rank_plane(plane, unknown, rank, counted, max_iter=_PASSES, **options)
        middle, high = np.percentile(np.abs(plane - fit)[~unknown], [50, 80])
        noise = max(noise, MEDIAN_TO_SIGMA * float(middle))
        # For Gaussian noise the ratio is 1.9. What is left of a photo has far heavier tails.
        if noise > (_NOISY if high < 2 * middle else _CLEAN):
            return None
        if solved and solved[-1].rank == rank and not solved[-1].converged:
            raise _Endless
    misfit = misfit_of(planes, gaps, fits.clip(least, most))
    n_parameters = sum(each.rank for each in solved) * sum(hidden.shape) // len(planes)
    return Backdrop(fits, misfit, max(4 * noise, FAINTEST), n_parameters)
