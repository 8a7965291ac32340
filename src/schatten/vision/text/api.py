"""`remove_text`: find text that was laid over an image, and fill in what it hid."""

import warnings
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from skimage.filters import threshold_otsu

from schatten.api import SolverName
from schatten.errors import ConvergenceWarning
from schatten.penalties import PenaltyName
from schatten.vision.inpainting.api import paper_fit
from schatten.vision.inpainting.filling import Filler, low_rank_plane
from schatten.vision.lowrank import decompose
from schatten.vision.pixels import Picture, check_options, check_picture
from schatten.vision.text.glyphs import Strokes, box, grown
from schatten.vision.text.ink import find_text
from schatten.vision.workers import Report, reporter

_PAPER_RANK, _PAPER_TOL = 20, 1e-4
_RANK, _PASSES, _REFITS = 40, 60, 3
_SCREEN = 256  # rows and columns that suffice to tell whether an image has low rank
_CLEAN = 0.004  # the most noise in an image that counts as low-rank: a little over 8-bit rounding
_NOISY = 0.03  # the same, if the noise is Gaussian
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
    unknown, exact = gaps.min(axis=0), 4 * fit[1] < _FAINTEST
    for turn in range(_REFITS + 1):
        low_rank, cutoff = fit[0], max(4 * fit[1], _FAINTEST)
        misfit = _misfit(picture, low_rank.clip(least, most))
        # Text that the fit saw has bent it. Hide that too, with a margin, and fit again.
        strong = misfit > max(3 * cutoff, threshold_otsu(misfit) / 2)
        fresh = (strong & ~unseen.any(axis=0)).any()
        if turn == _REFITS or not fresh or not _is_lettering(strong, unknown, exact):
            break
        unseen = unseen | grown(strong)
        refit = _clean_fit(planes, unseen, rank, options) or fit
        # Hiding more can leave too little to decide the fit, which then misses more, not less.
        if np.sum(_misfit(picture, refit[0].clip(least, most)) > cutoff) > np.sum(misfit > cutoff):
            break
        fit = refit

    strokes = Strokes(misfit > cutoff)
    outliers = strokes.pixels((strokes.mean(misfit > 2 * cutoff) > 0) | (strokes.mean(text) > 0))
    others = outliers & ~grown(text, 5)
    blots = cv2.erode((others | unknown).view(np.uint8), box(5)).view(bool) & others
    stray = exact and not blots.any()  # a blot is a local feature that the fit has passed over
    if not others.any() or (stray and others.sum() < 0.2 * text.sum()):
        return outliers | crisp, low_rank
    # Text stands far clear of the noise, in letters. A photo's own detail trails off into it.
    clear = exact or np.percentile(misfit[others], 20) > 2 * cutoff
    if clear and _is_lettering(others, unknown, exact):
        return outliers | crisp, low_rank
    return (text & outliers) | crisp, None


def _clean_fit(
    planes: NDArray, unseen: NDArray, rank: int, options: dict[str, Any]
) -> tuple[NDArray, float] | None:
    """The robust low-rank fit and its noise; None if the fit leaves more than noise."""
    rank = min(rank, min(planes.shape[1:]) // 4)
    if not rank or unseen.mean(axis=(1, 2)).max() > 0.7:
        return None
    fits, noise = np.empty_like(planes), 0.0
    for plane, gaps, fit in zip(planes, unseen, fits, strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the noise judges the fit
            fit[:] = low_rank_plane(plane, gaps, rank, decompose, max_iter=_PASSES, **options)
        middle, high = np.percentile(np.abs(plane - fit)[~gaps], [50, 80])
        noise = max(noise, 1.4826 * float(middle))
        # For Gaussian noise the ratio is 1.9. What is left of a photo has far heavier tails.
        if noise > (_NOISY if high < 2 * middle else _CLEAN):
            return None
    return fits, noise


def _is_lettering(outliers: NDArray, unknown: NDArray, exact: bool) -> bool:
    """Whether the outliers, joined across gaps, are letters. An `exact` fit needs less proof."""
    strokes = Strokes(outliers | (unknown & grown(outliers)))
    shapely = strokes.shapely
    if exact and shapely.sum() >= 8 and strokes.area[shapely].sum() > 0.4 * outliers.sum():
        return True
    return bool(strokes.in_rows(shapely).sum() >= max(3, 0.2 * shapely.sum()))
