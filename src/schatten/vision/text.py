"""`remove_text`: find text that was laid over an image, and fill in what it hid."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage.filters import threshold_otsu

from schatten.api import SolverName, decompose
from schatten.errors import ConvergenceWarning
from schatten.penalties import PenaltyName
from schatten.vision.filling import Filler, low_rank_plane
from schatten.vision.glyphs import Strokes, grown
from schatten.vision.ink import find_text
from schatten.vision.inpainting import paper_fit
from schatten.vision.pixels import Picture, check_options, check_picture
from schatten.vision.workers import Report, reporter

_PAPER_RANK, _PAPER_TOL = 20, 1e-4
_RANK, _PASSES = 40, 60
_SCREEN = 256  # rows and columns that suffice to tell whether an image has low rank
_CLEAN = 0.004  # the most noise in an image that counts as low-rank: a little over 8-bit rounding
_FAINTEST = 2e-4


@dataclass(frozen=True)
class TextRemoval:
    """What `remove_text` returns.

    Attributes
    ----------
    image : array
        Of the input's shape and type, with the text and the gaps filled, and all else as it was.
    mask : boolean array of shape (H, W)
        True where text was found. False at missing pixels, of which nothing is known.
    """

    image: NDArray
    mask: NDArray


def remove_text(
    image: Any,
    missing: Any = None,
    *,
    penalty: PenaltyName = "1/2",
    solver: SolverName = "adaptive",
    rank: int | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> TextRemoval:
    """Find text that was laid over an image, given no mask of it, and fill in what it hid.

    Parameters
    ----------
    image : array of shape (H, W) or (H, W, C)
        Up to four channels, of any real type and range. NaN marks a gap. It is never changed.
    missing : boolean array of shape (H, W) or (H, W, C), optional
        True marks a gap, which is filled too.
    penalty : {"1/2", "2/3"}
        The exponent of the penalty on singular values and outliers.
    solver : {"adaptive", "admm"}
        "adaptive" finds letters of one colour on any photo and inpaints them; if the image has low
        rank, robust PCA finds text of any colours and restores it exactly. "admm" is robust PCA
        alone, as in Shang et al. (2018), section 6.3.1. It suits only images of low rank.
    rank : int, optional
        An upper bound on the rank: 40, or the paper's 20 for "admm".
    n_jobs : int, optional
        Threads; by default all cores.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    TextRemoval
    """
    threads = check_options(penalty, solver, rank, n_jobs)
    picture = check_picture(image, missing)
    options: dict[str, Any] = {"penalty": penalty, "n_jobs": n_jobs}
    with reporter(progress) as report:
        if solver == "admm":
            text, behind = _as_published(picture, rank or _PAPER_RANK, report, options)
        else:
            text, behind = _separate(picture, rank or _RANK, report, options)
        gaps = picture.gaps | text
        if behind is None:
            filler = Filler(penalty, rank, None, threads, lambda done: report("filling", done))
            behind = filler.fill(picture.planes, gaps)
    return TextRemoval(picture.with_values(behind, gaps), text & ~picture.gaps.all(axis=0))


def _misfit(picture: Picture, low_rank: NDArray) -> NDArray:
    return np.where(picture.gaps, 0, np.abs(picture.planes - low_rank)).max(axis=0)


def _as_published(
    picture: Picture, rank: int, report: Report, options: dict[str, Any]
) -> tuple[NDArray, NDArray | None]:
    low_rank = paper_fit(picture, decompose, rank, report, tol=_PAPER_TOL, **options)
    misfit = _misfit(picture, low_rank)
    # S also takes up the fit's own error, so its support is no mask. The paper gives no threshold.
    return misfit > max(threshold_otsu(misfit) / 2, 5 * _CLEAN), low_rank


def _separate(
    picture: Picture, rank: int, report: Report, options: dict[str, Any]
) -> tuple[NDArray, NDArray | None]:
    """The text, and the image's low-rank part if that is all there is behind the text."""
    text, crisp = find_text(picture.planes, picture.gaps, lambda done: report("finding text", done))
    planes, gaps = picture.planes, picture.gaps
    least, most = (pick(planes[~gaps]) for pick in (np.min, np.max))
    # Clipping breaks low rank just as text does, so the fit sees neither.
    unseen = gaps | text | (planes == least) | (planes == most)
    strides = [length // _SCREEN or 1 for length in text.shape]
    sample = np.s_[:, :: strides[0], :: strides[1]]
    fit = _clean_fit(planes[sample], unseen[sample], rank, options)
    if fit and strides != [1, 1]:
        fit = _clean_fit(planes, unseen, rank, options)
    if fit is None:
        return text, None
    low_rank, noise = fit
    cutoff = max(4 * noise, _FAINTEST)
    misfit = _misfit(picture, low_rank.clip(least, most))
    # Text that the first fit saw has bent it. Hide that too, with a margin.
    for _ in range(2):
        strong = misfit > max(cutoff, 0.5 * threshold_otsu(misfit))
        if not (strong & ~unseen.any(axis=0)).any():
            break
        unseen = unseen | grown(strong)
        if fit := _clean_fit(planes, unseen, rank, options):
            low_rank = fit[0]
            misfit = _misfit(picture, low_rank.clip(least, most))
    outliers = misfit > cutoff
    if outliers.any() and not _is_lettering(outliers, misfit, cutoff):
        return text, None
    return outliers | crisp, low_rank


def _clean_fit(
    planes: NDArray, unseen: NDArray, rank: int, options: dict[str, Any]
) -> tuple[NDArray, float] | None:
    """The robust low-rank fit and its noise; None if the fit leaves more than rounding."""
    rank = min(rank, min(planes.shape[1:]) // 4)
    if not rank or unseen.mean(axis=(1, 2)).max() > 0.7:
        return None
    fits, noise = np.empty_like(planes), 0.0
    for plane, gaps, fit in zip(planes, unseen, fits, strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the noise judges the fit
            fit[:] = low_rank_plane(plane, gaps, rank, decompose, max_iter=_PASSES, **options)
        noise = max(noise, 1.4826 * float(np.median(np.abs(plane - fit)[~gaps])))
        if noise > _CLEAN:
            return None
    return fits, noise


def _is_lettering(outliers: NDArray, misfit: NDArray, cutoff: float) -> bool:
    """Text stands far clear of the noise, in letters. A photo's own detail trails off into it."""
    strokes = Strokes(outliers)
    return bool(
        np.percentile(misfit[outliers], 25) > max(2.5 * cutoff, _CLEAN)
        and strokes.shapely.sum() >= 3
        and strokes.pixels(strokes.shapely).sum() > 0.4 * outliers.sum()
    )
