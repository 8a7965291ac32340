"""The four vision jobs."""

from collections.abc import Mapping
from pathlib import Path

import cv2
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from schatten import vision
from schatten.demo.photo import read_photo

_CAT = "Cat by Stefan van der Walt (CC0)."
_COFFEE = "Coffee by Rachel Michetti (CC0)."
_ASTRONAUT = "Eileen Collins by NASA (public domain)."
_ROCKET = "Rocket by SpaceX (public domain)."


def _bytes(values: NDArray) -> NDArray:
    return np.nan_to_num(values).round().clip(0, 255).astype(np.uint8)


def _f_measure(found: NDArray, truth: NDArray) -> float:
    return 2 * int(np.sum(found & truth)) / int(found.sum() + truth.sum())


def _save(path: Path, pictures: Mapping[str, NDArray], score: str, credit: str) -> str:
    shapes = [image.shape[1] / image.shape[0] for image in pictures.values()]
    figure = Figure(figsize=(12, 11.6 / sum(shapes) + 0.9), layout="constrained")
    panels = figure.subplots(1, len(pictures), width_ratios=shapes)
    for axes, (title, image) in zip(panels, pictures.items(), strict=True):
        axes.imshow(image, cmap="gray")
        axes.set_title(title)
        axes.set_axis_off()
    figure.supxlabel(f"{score}\n{credit}", fontsize=9, color="#57606a")
    figure.savefig(path, dpi=100)
    return score


def find_moving_cat(folder: Path) -> str:
    scene, cat = read_photo("coffee"), read_photo("cat")[:, 60:260]
    cat = cv2.resize(cat, (56, 56), interpolation=cv2.INTER_AREA)
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 60)
    frames = np.repeat(scene[None].astype(np.float32), len(times), axis=0)
    moving = np.zeros(frames.shape[:3], bool)
    rows, columns = np.nonzero(np.hypot(*np.indices((56, 56)) - 27.5) < 28)
    for frame, mask, t in zip(frames, moving, times, strict=True):
        place = rows + int(52 + 50 * np.sin(9 * t)), columns + int(184 * t)
        frame[place], mask[place] = cat[rows, columns], True
        frame *= 0.85 + 0.15 * np.cos(6 * t)
        frame += 2 * rng.standard_normal(frame.shape, np.float32)
    video = _bytes(frames)
    found, shown = vision.separate_video(video), 25
    pictures = {
        f"One of {len(video)} frames, in changing light": video[shown],
        "Its background": found.background[shown],
        "What moves": found.foreground[shown],
    }
    score = f"Found the moving cat with an F-measure of {_f_measure(found.foreground, moving):.3f}."
    return _save(folder / "video.png", pictures, score, f"{_COFFEE} {_CAT}")


def align_portraits(folder: Path) -> str:
    portrait = read_photo("astronaut")
    rng, side = np.random.default_rng(0), 112
    views, to_view = [], []
    for _ in range(16):
        warp = cv2.getRotationMatrix2D((80, 80), rng.uniform(-8, 8), rng.uniform(0.96, 1.04))
        warp[:, 2] = warp[:, 2] + rng.uniform(-6, 6, 2) - (len(portrait) - side) / 2
        view = cv2.warpAffine(portrait, warp, (side, side)) * rng.uniform(0.65, 1.05)
        top, left = rng.integers(0, side - 30, 2)
        view[top : top + 30, left : left + 30] = rng.uniform(0, 255, 3)
        views.append(_bytes(view))
        to_view.append(np.vstack([warp, [0, 0, 1]]))
    found = vision.align(views, "similarity")

    def scatter(transforms: NDArray) -> float:
        """How far apart in the portrait the views' corners lie, in pixels."""
        corners = np.array([[0, 0, side, side], [0, side, 0, side], [1, 1, 1, 1]])
        places = np.linalg.inv(to_view) @ transforms @ corners
        return float(np.linalg.norm(places - places.mean(axis=0), axis=1).mean())

    def sheet(stack: NDArray) -> NDArray:
        return _bytes(np.vstack([np.hstack(row) for row in stack[:9].reshape(3, 3, side, side, 3)]))

    pictures = {
        f"9 of {len(views)} views": sheet(np.array(views)),
        "Aligned, low-rank part": sheet(found.low_rank),
        "Mean before": _bytes(np.mean(views, axis=0)),
        "Mean after": _bytes(np.ma.masked_invalid(found.aligned).mean(axis=0).filled(0)),
    }
    before, after = scatter(np.eye(3)), scatter(found.transforms)
    score = f"Brought the views from {before:.1f} pixels apart to {after:.2f}."
    return _save(folder / "align.png", pictures, score, _ASTRONAUT)


def fill_photo(folder: Path) -> str:
    photo = read_photo("cat")
    missing = np.random.default_rng(0).random(photo.shape[:2]) < 0.8
    given = photo * ~missing[..., None]
    filled = vision.inpaint(given, missing)
    pictures = {"80% of the pixels missing": given, "Filled": filled, "The original": photo}
    psnr = cv2.PSNR(photo, filled)
    score = f"Filled in 80% of a photo, to a PSNR of {psnr:.1f} dB."
    return _save(folder / "inpaint.png", pictures, score, _CAT)


def erase_words(folder: Path) -> str:
    photo = read_photo("rocket")
    ink = np.zeros(photo.shape[:2], np.uint8)
    words = ["low rank", "sparse", "outliers", "robust", "Schatten", "noise", "matrix", "gaps"]
    for k, word in enumerate(words):
        place = 12 + k * 107 % 290, 28 + 30 * k
        cv2.putText(ink, word, place, cv2.FONT_HERSHEY_SIMPLEX, 0.7, (255,), 2)
    text = ink > 127
    given = np.where(text[..., None], np.uint8(255), photo)
    found = vision.remove_text(given)
    pictures = {"Given, with no mask": given, "Text found": found.mask, "Removed": found.image}
    score = f"Found the text with an F-measure of {_f_measure(found.mask, text):.3f}."
    return _save(folder / "remove-text.png", pictures, score, _ROCKET)


JOBS = {
    "video": find_moving_cat,
    "align": align_portraits,
    "inpaint": fill_photo,
    "remove-text": erase_words,
}
