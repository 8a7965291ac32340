"""The paper's section 6.3, on the data that could be had.

Rows named for a solver alone fit the bare matrix model, as the comparison methods do. Rows that end
in a function's name are the package's whole job, with all that it adds to the model.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

import schatten
from benchmarks import alignment, lettering, video
from benchmarks.common import SHARED_DATA, f_measure, print_table, rse
from benchmarks.paper import baselines
from benchmarks.paper.figures import panels, save, save_pictures, show_sweep
from benchmarks.paper.methods import OURS, TABLE_3, Effort, best_f_measure, low_rank
from benchmarks.photos import bundled_photos, load_photos, psnr
from schatten import vision

# F-measure and RSE, from the caption of the paper's Fig. 8.
_PUBLISHED_TEXT = {
    "RPCA": (0.9543, 0.1051),
    "PSVT": (0.9560, 0.1007),
    "WNNM": (0.9536, 0.0943),
    "Unifying": (0.9584, 0.0976),
    "LpSq": (0.9665, 0.1097),
    "admm 1/2": (0.9905, 0.0396),
    "admm 2/3": (0.9872, 0.0463),
}
_DEFAULTS = "adaptive 1/2", "adaptive 2/3"
_FRAMES, _FRAME_WIDTH = 120, 80


def _clocked(call: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(*args, **options), time.perf_counter() - start


def _photos(effort: Effort) -> list[NDArray]:
    if not (photos := load_photos()):
        print("\nThe paper's photos are absent, so these are scikit-image's.")
    return list((photos or bundled_photos()).values())[:: 4 if effort.quick else 1]


def _means(scores: dict[str, list]) -> dict[str, list[float]]:
    return {name: np.mean(values, axis=0).tolist() for name, values in scores.items()}


def _bare_text(name: str, case: lettering.Lettered, d: int, **options: Any) -> tuple[NDArray, list]:
    options |= {} if name in _DEFAULTS else {"tol": 1e-4}
    L, seconds = _clocked(low_rank, name, case.image, d, **options)
    return L, [best_f_measure(case.image - L, case.text), rse(L, case.truth), seconds]


def text_removal(effort: Effort) -> None:
    # Odd seeds give dark ink, and even ones light.
    cases = [lettering.paper_problem(photo, seed) for seed, photo in enumerate(_photos(effort))]
    vision.remove_text(cases[0].image)  # loads its kernels
    scores, pictures = defaultdict(list), []
    for case in cases:
        shown = {"given": case.image, "truth": case.truth}
        for name in TABLE_3:
            shown[name], score = _bare_text(name, case, 20)
            scores[name].append(score)
        for name in _DEFAULTS:
            found, seconds = _clocked(vision.remove_text, case.image, **OURS[name])
            score = [f_measure(found.mask, case.text), rse(found.image, case.truth), seconds]
            scores[f"{name}, remove_text"].append(score)
            shown["remove_text"] = shown.get("remove_text", found.image)
        pictures.append(shown)
    rows = [
        [name, _PUBLISHED_TEXT.get(name, "--")[0], f, _PUBLISHED_TEXT.get(name, "--")[1], *rest]
        for name, (f, *rest) in _means(scores).items()
    ]
    title = f"Text removal: {len(cases)} images of rank 10, d = 20, 5% missing"
    print_table(title, ["Method", "F, paper", "F", "RSE, paper", "RSE", "Seconds"], rows)
    save_pictures("text", title, pictures[:4])

    bounds, (figure, grid), swept = [10, 20, 30, 40], panels(1, 2), {}
    for name in ("Unifying", *OURS):
        runs = [(case, d, {"rank": d} if name in OURS else {}) for d in bounds for case in cases]
        found = [_bare_text(name, case, d, **options)[1] for case, d, options in runs]
        swept[name] = np.reshape(found, (len(bounds), -1, 3)).mean(axis=1).T
    for k, measure in enumerate(("F-measure", "RSE")):
        show_sweep(grid[0, k], measure, "d", bounds, {name: s[k] for name, s in swept.items()})
    save(figure, "text-d", "Text removal against d")


def _excerpt(name: str) -> video.Clip:
    """Frames that have a mask, evenly spread and scaled down, so that every method can be run."""
    clip = video.load(name)
    video.load.cache_clear()
    picks = np.linspace(0, len(clip.scored) - 1, _FRAMES).round().astype(int)
    size = _FRAME_WIDTH, clip.frames.shape[1] * _FRAME_WIDTH // clip.frames.shape[2]
    frames = [
        cv2.resize(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY), size, interpolation=cv2.INTER_AREA)
        for frame in clip.frames[clip.scored[picks]]
    ]
    truth = [cv2.resize(m, size, interpolation=cv2.INTER_NEAREST_EXACT) for m in clip.truth[picks]]
    return video.Clip(np.array(frames), np.arange(_FRAMES), np.array(truth))


def moving_objects(effort: Effort) -> None:
    if not (SHARED_DATA / "video").is_dir():
        print(f"\nSkipped: there are no videos in {SHARED_DATA}.")
        return
    names = ("highway",) if effort.quick else ("highway", "office", "traffic")
    scores, pictures = defaultdict(list), []
    for clip in map(_excerpt, names):
        missing, objects = video.drop_pixels(clip.frames, 0.1), clip.truth == 255
        frames, unscored = np.where(missing, np.nan, clip.frames), ~objects & (clip.truth > 50)
        D, busiest = frames.reshape(_FRAMES, -1).T.copy(), objects.sum(axis=(1, 2)).argmax()
        d = schatten.estimate_rank(D, solver="admm")
        backgrounds, masks = {"given": frames[busiest] / 255}, {"truth": objects[busiest]}
        for name in ("RegL1", "Unifying", "factEN", *OURS):
            options = {} if name in _DEFAULTS else {"tol": 1e-4}
            L, seconds = _clocked(low_rank, name, D, d, **options)
            background = L.T.reshape(frames.shape)
            residual = np.where(unscored, np.nan, frames - background)
            scores[name] += [best_f_measure(residual, objects), seconds]
            backgrounds[name] = background[busiest] / 255
            masks[f"{name}, residual"] = np.nan_to_num(np.abs(residual[busiest])) / 64
        vision.separate_video(clip.frames[:20], missing[:20])  # loads its kernels
        for name, options in OURS.items():
            found, seconds = _clocked(vision.separate_video, frames, **options)
            scores[f"{name}, separate_video"] += [video.score(found.foreground, clip), seconds]
            if name == _DEFAULTS[0]:
                backgrounds["separate_video"] = found.background[busiest] / 255
                masks["its mask"] = found.foreground[busiest]
        pictures += [backgrounds, masks]
    title = f"Moving objects: {_FRAMES} grey frames, {_FRAME_WIDTH} pixels wide, 10% missing"
    header = ["Method", *(f"{name}, {what}" for name in names for what in ("F", "s"))]
    print_table(title, header, ([name, *row] for name, row in scores.items()))
    save_pictures("video", title, pictures)


def image_alignment(effort: Effort) -> None:
    photos, scores, pictures = (
        alignment.PHOTOS[: 1 if effort.quick else None],
        defaultdict(list),
        [],
    )
    for seed, photo in enumerate(photos):
        # Like the paper's Windows set: 16 views through a perspective camera, partly hidden.
        scenes = np.broadcast_to(alignment.photo(photo, 192), (16, 192, 192))
        images, true = alignment.planted(scenes, 128, perspective=0.02, seed=seed)
        vision.align(images[:4])  # loads its kernels
        shown, still = {"one view": images[0], "mean": images.mean(axis=0)}, true * 0 + np.eye(3)
        scores["not aligned"].append([alignment.corner_error(still, true, (128, 128)), 0])
        for name, options in OURS.items():
            found, seconds = _clocked(vision.align, images, "projective", **options)
            error = alignment.corner_error(found.transforms, true, (128, 128))
            scores[f"{name}, align"].append([error, seconds])
            shown[f"low rank, {name}"] = found.low_rank[0]
        pictures.append(shown)
    title = f"Alignment: 16 projective views, 10% occluded, of {', '.join(photos)}"
    rows = ([name, *row] for name, row in _means(scores).items())
    print_table(title, ["Method", "Mean corner error, px", "Seconds"], rows)
    save_pictures("align", title, pictures)


def _by_channel(
    method: Callable[..., baselines.Iterates], photo: NDArray, gaps: NDArray
) -> NDArray:
    channels = np.where(gaps[..., None], np.nan, np.atleast_3d(photo)).transpose(2, 0, 1)
    filled = np.dstack([baselines.last(method(channel)) for channel in channels])
    filled = filled.round().clip(0, 255).astype(np.uint8).reshape(photo.shape)
    filled[~gaps] = photo[~gaps]
    return filled


def _inpainters(d: int = 9) -> dict[str, Callable[[NDArray, NDArray], NDArray]]:
    return {
        "nuclear norm": partial(_by_channel, baselines.nuclear_completion),
        "TNNR": partial(_by_channel, partial(baselines.truncated_completion, d=d)),
        **{
            name: partial(vision.inpaint, **options, rank=None if name in _DEFAULTS else d)
            for name, options in OURS.items()
        },
    }


def _inpainted(method: Callable, photo: NDArray, share: float, seed: int) -> tuple[NDArray, list]:
    gaps = np.random.default_rng(seed).random(photo.shape[:2]) < share
    given = photo.copy()
    given[gaps] = 0
    filled, seconds = _clocked(method, given, gaps)
    return filled, [psnr(filled, photo), seconds]


def inpainting(effort: Effort) -> None:
    photos, methods = _photos(effort), _inpainters()
    _inpainted(vision.inpaint, photos[0][:64, :64], 0.5, 0)  # loads its kernels
    scores, pictures = defaultdict(list), [{"truth": photo} for photo in photos]
    for seed, (photo, shown) in enumerate(zip(photos, pictures, strict=True)):
        for name, method in methods.items():
            filled, score = _inpainted(method, photo, 0.85, seed)
            scores[name].append(score)
            shown[f"{name}, {score[0]:.1f} dB"] = filled
    title = f"Inpainting: {len(photos)} photos, 85% missing, d = 9"
    rows = ([name, *row] for name, row in _means(scores).items())
    print_table(title, ["Method", "PSNR, dB", "Seconds"], rows)
    save_pictures("inpaint", title, pictures)

    def mean_psnr(method: Callable, share: float) -> float:
        runs = (_inpainted(method, photos[0], share, seed) for seed in range(effort.seeds))
        return float(np.mean([score[0] for _, score in runs]))

    shares, bounds = (
        ([0.8, 0.95], [7, 15]) if effort.quick else ([0.8, 0.85, 0.9, 0.95], [7, 9, 11, 13, 15])
    )
    figure, ((left, right),) = panels(1, 2)
    swept = {name: [mean_psnr(method, s) for s in shares] for name, method in methods.items()}
    show_sweep(left, "PSNR against gaps, d = 9", "share missing", shares, swept)
    swept = {
        name: [mean_psnr(_inpainters(d)[name], 0.85) for d in bounds]
        for name in ("TNNR", "admm 1/2", "admm 2/3")
    }
    show_sweep(right, "PSNR against d, 85% missing", "d", bounds, swept)
    save(figure, "inpaint-sweeps", "Inpainting the first photo")
