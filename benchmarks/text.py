"""Text removal on rank-10 images and on photos, against convex robust PCA and a top-hat filter.

Name sections to run only those: python -m benchmarks.text paper photos captions clean
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import cv2
import numpy as np
from numpy.typing import NDArray
from skimage.filters import threshold_otsu
from skimage.restoration import inpaint_biharmonic

from benchmarks.common import f_measure, print_table, rse
from benchmarks.lettering import (
    CAPTIONS,
    FONTS,
    Lettered,
    captioned,
    overlay,
    paper_problem,
    rank_ten,
    scattered_words,
)
from benchmarks.photos import bundled_photos, camera_photos, load_photos, psnr
from schatten.vision import remove_text

__all__ = ["main", "paper_problem", "photo_problem"]

INKS = (1, 1, 1), (0, 0, 0), (1, 1, 0), (1, 1, 1), (0.85, 0.1, 0.1), (0, 0, 0), (0.9, 0.9, 0.9)
STYLES = {
    "crisp, 16 to 22 px": {"smooth": False},
    "anti-aliased, 16 to 22 px": {},
    "anti-aliased, 13 px, thin": {"size": 13, "font": "DejaVuSans"},
    "anti-aliased, JPEG quality 90": {"quality": 90},
}


def photo_problem(photo: NDArray, seed: int, quality: int | None = None, **style) -> Lettered:
    """Words over 6% of a photo, in 8 bits. Font, size and ink change with the seed."""
    style = {"font": FONTS[seed % 5], "size": (16, 22, 18)[seed % 3], "smooth": True, **style}
    ink = np.array(INKS[seed % len(INKS)])
    opacity = scattered_words(photo.shape[:2], seed, cover=0.06, **style)
    problem = overlay(photo, opacity, 255 * (ink if photo.ndim == 3 else ink.mean()))
    problem.image = np.rint(problem.image).astype(np.uint8)
    if quality:
        data = cv2.imencode(".jpg", problem.image, [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
        problem.image = cv2.imdecode(data, cv2.IMREAD_UNCHANGED)
    return problem


def mottled_problem(photo: NDArray, seed: int) -> Lettered:
    """Words on an image of rank 10, with each pixel of ink brighter by an amount of its own."""
    truth = rank_ten(photo)
    ink = truth + np.random.default_rng(seed).uniform(0.2, 0.5, truth.shape)
    return overlay(truth, scattered_words(truth.shape, seed, font=FONTS[seed % len(FONTS)]), ink)


LAYOUTS = {
    "scattered": paper_problem,
    "lines": partial(paper_problem, lines=True),
    "no one colour": mottled_problem,
}


def _ours(**options) -> Callable[[Lettered], tuple[NDArray, NDArray]]:
    def run(problem: Lettered) -> tuple[NDArray, NDArray]:
        found = remove_text(problem.image, **options)
        return found.image, found.mask

    return run


def convex(problem: Lettered) -> tuple[NDArray, NDArray]:
    """TensorLy's robust PCA, with the threshold that scores best against the truth."""
    from tensorly.decomposition import robust_pca

    seen, data = ~problem.missing, np.nan_to_num(problem.image)
    # It penalises both unfoldings, so the usual weight 1 / sqrt(n) doubles.
    weight = 2 / np.sqrt(max(data.shape))
    low_rank, _ = robust_pca(
        data, seen, reg_E=weight, tol=1e-2, mu_init=0.01, learning_rate=1.3, verbose=0
    )
    misfit = np.abs(data - low_rank) * seen
    masks = (misfit > level for level in np.geomspace(0.003, 0.3, 20))
    mask = max(masks, key=lambda mask: f_measure(mask, problem.text))
    return np.where(mask | ~seen, low_rank, data), mask


def top_hat(problem: Lettered) -> tuple[NDArray, NDArray]:
    """Top-hat, Otsu's threshold and biharmonic inpainting, told whether the text is light."""
    grey = np.atleast_3d(problem.image).mean(axis=2)
    light = (
        grey[problem.text].sum() >= np.atleast_3d(problem.truth).mean(axis=2)[problem.text].sum()
    )
    hat = cv2.morphologyEx(grey, cv2.MORPH_TOPHAT if light else cv2.MORPH_BLACKHAT, np.ones((7, 7)))
    mask = hat > threshold_otsu(hat)
    axis = -1 if problem.image.ndim == 3 else None
    return 255 * inpaint_biharmonic(problem.image, mask, channel_axis=axis), mask


def _rank_ten(photos: list[NDArray]) -> Iterator[list[object]]:
    methods = {
        "schatten": _ours(),
        "schatten 2/3": _ours(penalty="2/3"),
        "no low-rank stage": _without_low_rank,
        "admm 1/2": _ours(solver="admm"),
        "admm 2/3": _ours(solver="admm", penalty="2/3"),
        "TensorLy, best threshold": convex,
    }
    for layout, make in LAYOUTS.items():
        problems = [make(photo, seed) for seed, photo in enumerate(photos)]
        for name, method in methods.items():
            scores, start = [], time.perf_counter()
            for problem in problems:
                image, mask = method(problem)
                scores.append((f_measure(mask, problem.text), rse(image, problem.truth)))
            seconds = (time.perf_counter() - start) / len(problems)
            figures = *np.mean(scores, axis=0), np.min(scores, axis=0)[0]
            yield [layout, name, *(f"{figure:.4f}" for figure in figures), f"{seconds:.2f}"]


def _full_rank(photos: list[NDArray]) -> Iterator[list[object]]:
    for name, style in STYLES.items():
        scores = []
        for seed, photo in enumerate(photos):
            problem = photo_problem(photo, seed, **style)
            results = _ours()(problem), top_hat(problem)
            scores.append(
                [f_measure(mask, problem.text) for _, mask in results]
                + [psnr(image, photo) for image, _ in results]
                + [psnr(problem.image, photo)]
            )
        means = np.mean(scores, axis=0)
        yield [name, *(f"{f:.3f}" for f in means[:2]), *(f"{db:.1f}" for db in means[2:])]


def _captions(photos: list[NDArray]) -> Iterator[list[object]]:
    """PNG, JPEG 75 and JPEG 90 take turns. Ink that changes no pixel by 8 levels is not there."""
    for style in CAPTIONS:
        scores = []
        for seed, photo in enumerate(photos):
            problem = captioned(photo, style, seed, (None, 75, 90)[seed % 3])
            shows = np.abs(captioned(photo, style, seed).image - problem.truth.astype(int)) > 8
            found = remove_text(problem.image)
            away = cv2.distanceTransform((~problem.text).view(np.uint8), cv2.DIST_L2, 3)
            scores.append(
                [
                    found.mask[shows.any(axis=2)].mean() >= 0.98,
                    (away[found.mask] > 0.06 * photo.shape[1]).any(),
                    psnr(found.image, problem.truth),
                    psnr(problem.image, problem.truth),
                ]
            )
        counts, means = np.sum(scores, axis=0), np.mean(scores, axis=0)
        yield [style, int(counts[0]), int(counts[1]), f"{means[2]:.1f}", f"{means[3]:.1f}"]


def _without_low_rank(problem: Lettered) -> tuple[NDArray, NDArray]:
    with mock.patch("schatten.vision.text.api.find_backdrop", return_value=None):
        return _ours()(problem)


def main(sections: tuple[str, ...] = ("paper", "photos", "captions", "clean")) -> None:
    photos = [*load_photos().values(), *bundled_photos().values()]
    remove_text(paper_problem(photos[0]).image)  # compile
    if "paper" in sections:
        title = f"Rank-10 images from {len(photos)} photos, with text and 5% missing"
        print_table(title, ["text", "method", "F", "RSE", "least F", "s"], _rank_ten(photos))
    if "photos" in sections:
        header = ["text", "F", "top-hat F", "PSNR", "top-hat PSNR", "input PSNR"]
        print_table("Every other photo, with words on 6% of it", header, _full_rank(photos[::2]))
    photos += camera_photos().values()
    if "captions" in sections:
        header = ["text", "98% masked", "masked elsewhere", "PSNR", "input PSNR"]
        print_table(f"A caption on each of {len(photos)} photos", header, _captions(photos))
    if "clean" in sections:
        changed = sum(not np.array_equal(remove_text(photo).image, photo) for photo in photos)
        print_table("Photos without text", ["photos", "changed"], [[len(photos), changed]])


if __name__ == "__main__":
    main(tuple(sys.argv[1:])) if sys.argv[1:] else main()
