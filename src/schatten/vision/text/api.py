"""`remove_text`: find text that was laid over an image, and fill in what it hid."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.api import SolverName
from schatten.penalties import PenaltyName
from schatten.vision.inpainting.api import paper_fit
from schatten.vision.inpainting.filling import Filler
from schatten.vision.lowrank import decompose
from schatten.vision.pixels import Picture, check_options, check_picture
from schatten.vision.text.backdrop import FAINTEST, find_backdrop, misfit_of
from schatten.vision.text.ink import grown, otsu_threshold, parts_with
from schatten.vision.text.reading import find_lines, scales
from schatten.vision.text.search import find_text
from schatten.vision.workers import Report, reporter

_PAPER_RANK, _PAPER_TOL = 20, 1e-4
_PAPER_FAINTEST = 0.02  # five steps of 8 bits, so that a clean image has no mask
_TALLEST = 4  # times the height of the lines that can be read
_RANK = 40

Window = tuple[slice, slice]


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
    region: Sequence[int] | None = None,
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
    region : (left, top, width, height), optional
        In pixels. Text outside this rectangle stays.
    penalty : {"1/2", "2/3"}
        The exponent of the penalty on singular values and outliers.
    solver : {"adaptive", "admm"}
        "adaptive" finds what reads as three or more characters, and inpaints it; if the image has
        low rank, robust PCA finds the text and restores it exactly. "admm" is robust PCA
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
    window = _check_region(region, picture.planes.shape[1:])
    options: dict[str, Any] = {"penalty": penalty, "n_jobs": n_jobs}
    with reporter(progress) as report:
        if solver == "admm":
            text, behind = _as_published(picture, rank or _PAPER_RANK, report, options)
            text = _placed(text[window], window, text.shape)
        else:
            text, behind = _separate(picture, rank or _RANK, window, threads, report, options)
        gaps = picture.gaps | text
        if behind is None:
            filler = Filler(penalty, rank, None, threads, lambda done: report("filling", done))
            behind = filler.fill(picture.planes, gaps)
    return TextRemoval(picture.with_values(behind, gaps), text & ~picture.gaps.all(axis=0))


def _check_region(region: Any, shape: tuple[int, ...]) -> Window:
    if region is None:
        return np.s_[:, :]
    if np.shape(region) != (4,) or not all(isinstance(value, Integral) for value in region):
        raise ValueError(f"region must be (left, top, width, height) in pixels, not {region!r}.")
    left, top, width, height = map(int, region)
    if not (0 <= left < shape[1] and 0 <= top < shape[0] and width > 0 and height > 0):
        raise ValueError(
            f"The region of {width} x {height} pixels at ({left}, {top}) is empty, or starts "
            f"outside the image of {shape[1]} x {shape[0]}. Give its left, top, width and height."
        )
    return np.s_[top : top + height, left : left + width]


def _placed(mask: NDArray, window: Window, shape: tuple[int, ...]) -> NDArray:
    whole = np.zeros(shape, bool)
    whole[window] = mask
    return whole


def _as_published(
    picture: Picture, rank: int, report: Report, options: dict[str, Any]
) -> tuple[NDArray, NDArray | None]:
    low_rank = paper_fit(picture, decompose, rank, report, tol=_PAPER_TOL, **options)
    misfit = misfit_of(picture.planes, picture.gaps, low_rank)
    # S also takes up the fit's own error, so its support is no mask. The paper gives no threshold.
    return misfit > max(otsu_threshold(misfit) / 2, _PAPER_FAINTEST), low_rank


def _separate(
    picture: Picture,
    rank: int,
    window: Window,
    threads: int,
    report: Report,
    options: dict[str, Any],
) -> tuple[NDArray, NDArray | None]:
    """The text, and the image's low-rank part if that is all there is behind the text."""
    planes, gaps, part = picture.planes, picture.gaps, (slice(None), *window)
    found = find_text(planes[part], gaps[part], threads, lambda done: report("finding text", done))
    text, crisp = (_placed(mask, window, planes.shape[1:]) for mask in found)
    fit = find_backdrop(planes, gaps, text, rank, options)
    if fit is None:
        return text, None
    unknown, misfit, cutoff = gaps.min(axis=0), fit.misfit, fit.cutoff
    outliers = _placed(_outliers(misfit, cutoff, text)[window], window, text.shape)
    others = outliers & ~text
    # Text stands far clear of the noise, and can be read. A photo's own detail trails off into it.
    exact = cutoff == FAINTEST
    clear = others.any() and (exact or np.percentile(misfit[others], 20) > 2 * cutoff)
    # Crisp text is known to the pixel, so what lies beside it must be text in its own right.
    if clear and (words := _lettering(outliers & ~crisp, unknown, threads)).any():
        return words | (outliers & text) | crisp, fit.planes
    # A plain backdrop has low rank whatever stands before it, so the fit must hold at the text.
    border = grown(text, 2) & ~text
    if not border.any() or outliers[border].mean() > 0.1:
        return text, None
    return (outliers & text) | crisp, fit.planes


def _outliers(misfit: NDArray, cutoff: float, text: NDArray) -> NDArray:
    """The misfit that may be text: not the faint, local features that a fit passes over."""
    outliers = parts_with(misfit > cutoff, (misfit > 2 * cutoff) | text)
    if not outliers.any():
        return outliers
    faint = outliers & (misfit < 0.1 * np.quantile(misfit[outliers], 0.75))
    # A letter's soft edge is faint too, but keeps to the letter.
    return outliers & ~parts_with(faint, ~grown(outliers & ~faint), 0.1)


def _lettering(outliers: NDArray, unknown: NDArray, threads: int) -> NDArray:
    """The outliers that are letters: none, unless most lie in lines and some line can be read."""
    page = ~(outliers | (unknown & grown(outliers)))
    lines = find_lines(page[None].astype(np.float32), scales(page.shape)[0], threads)
    if not (heights := [line.height for line in lines if line.legible]):
        return np.zeros_like(outliers)
    covered = np.zeros(page.shape, np.uint8)
    for line in lines:
        # The detector may take a whole scene for one line, which then reads as nothing.
        if line.height < _TALLEST * max(heights):
            cv2.fillConvexPoly(covered, line.corners(0.5, 0.2).astype(np.int32), (1,))
    if covered[outliers].mean() < 0.6:
        return np.zeros_like(outliers)
    # The detector misses a word here and there. A thing that is no word is thick, or tall.
    height = int(np.median(heights))
    _, labels, boxes, _ = cv2.connectedComponentsWithStats((~page).view(np.uint8))
    things = ~grown(page, max(height // 8, 2)) | (boxes[labels, cv2.CC_STAT_HEIGHT] > 2 * height)
    return outliers & (parts_with(~page, covered, 0.6) | ~parts_with(~page, things))
