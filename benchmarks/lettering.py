"""Images with text on them, and the truth underneath."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import matplotlib
import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image, ImageDraw, ImageFont

from benchmarks.photos import square

FONTS = "DejaVuSans-Bold", "DejaVuSans", "DejaVuSerif", "STIXGeneralBolIta", "DejaVuSansMono"
_WORDS = (
    "robust low rank matrix Sparse factor Norm bilinear image signal recovery PCA 2018 quasi "
    "outlier Vision penalty the of singular value Heavy tail convex, jump gap. Pixel 47 model"
)
# The inks that take turns, and the outline.
CAPTIONS = {
    "white": ([(255, 255, 255)], None),
    "coloured": ([(255, 230, 0), (220, 30, 30), (0, 220, 255), (30, 60, 230)], None),
    "outlined": ([(255, 255, 255), (255, 230, 0)], (0, 0, 0)),
    "date stamp": ([(255, 140, 20)], None),
}


@dataclass
class Lettered:
    image: NDArray  # 0 to 1, with NaN in the gaps
    truth: NDArray
    text: NDArray  # the observed pixels that any ink touches
    missing: NDArray


def _draw(shape: tuple[int, ...], font: str, size: int, smooth: bool) -> tuple:
    canvas = Image.new("L", (shape[1], shape[0]))
    pen = ImageDraw.Draw(canvas)
    pen.fontmode = "L" if smooth else "1"
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", f"{font}.ttf")
    return canvas, pen, ImageFont.truetype(path, size)


def scattered_words(
    shape: tuple[int, ...],
    seed: int = 0,
    *,
    cover: float = 0.08,
    font: str = FONTS[0],
    size: int = 16,
    smooth: bool = False,
) -> NDArray:
    """The opacity of words at random places, added until they cover that share of the image."""
    rng, (canvas, pen, face) = np.random.default_rng(seed), _draw(shape, font, size, smooth)
    while np.mean(canvas) < 255 * cover:
        place = rng.integers(-size, shape[1] - size), rng.integers(0, shape[0] - size)
        pen.text(place, rng.choice(_WORDS.split()), 255, face)
    return np.asarray(canvas) / 255


def lines_of_text(
    shape: tuple[int, ...],
    seed: int = 0,
    *,
    font: str = FONTS[0],
    size: int = 16,
    smooth: bool = False,
) -> NDArray:
    """The opacity of lines that run from edge to edge."""
    rng, (canvas, pen, face) = np.random.default_rng(seed), _draw(shape, font, size, smooth)
    for top in range(size // 2, shape[0] - size, round(1.8 * size)):
        pen.text((4, top), " ".join(rng.choice(_WORDS.split(), shape[1] // size)), 255, face)
    return np.asarray(canvas) / 255


def captioned(photo: NDArray, style: str, seed: int = 0, quality: int | None = None) -> Lettered:
    """One of `CAPTIONS` on a photo, in 8 bits. Font, size, words and place change with the seed."""
    rng, (height, width) = np.random.default_rng(seed), photo.shape[:2]
    truth = photo if photo.ndim == 3 else np.dstack([photo] * 3)
    inks, outline = CAPTIONS[style]
    size = max(round(width * rng.uniform(0.035, 0.045 if style == "date stamp" else 0.07)), 14)
    words = " ".join(rng.choice(_WORDS.split(), 4))
    if style == "date stamp":
        words = f"{rng.integers(1995, 2025)}/{rng.integers(1, 13):02}/{rng.integers(1, 29):02}"
    canvas, pen, face = _draw(photo.shape, FONTS[seed % len(FONTS)], size, True)
    room = max(width - pen.textlength(words, face) - 8, 1)
    place = 4 + int(rng.random() * room), int(rng.uniform(0.05, 0.85) * height)
    image = truth.astype(float)
    layers = [(outline, max(size // 12, 1))] * (outline is not None) + [(inks[seed % len(inks)], 0)]
    for ink, stroke in layers:
        layer, pen, _ = _draw(photo.shape, FONTS[0], size, True)
        pen.text(place, words, 255, face, stroke_width=stroke, stroke_fill=255)
        image = overlay(image, np.asarray(layer) / 255, ink).image
        canvas.paste(255, mask=layer)
    image = np.rint(image).astype(np.uint8)
    if quality:
        data = cv2.imencode(".jpg", image[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
        image = cv2.cvtColor(cv2.imdecode(data, cv2.IMREAD_COLOR), cv2.COLOR_BGR2RGB)
    return Lettered(image, truth, np.asarray(canvas) > 0, np.zeros((height, width), bool))


def overlay(
    truth: NDArray, opacity: NDArray, ink: ArrayLike, *, missing: float = 0.0, seed: int = 0
) -> Lettered:
    alpha = opacity[..., None] if truth.ndim == 3 else opacity
    image = (1 - alpha) * truth + alpha * np.asarray(ink)
    gaps = np.random.default_rng(seed).random(opacity.shape) < missing
    image[gaps] = np.nan
    return Lettered(image, truth, (opacity > 0) & ~gaps, gaps)


def rank_ten(photo: NDArray) -> NDArray:
    """The best rank-10 approximation of the photo in grey at 256 x 256, scaled to at most 1."""
    grey = cv2.cvtColor(photo, cv2.COLOR_RGB2GRAY) if photo.ndim == 3 else photo
    matrix = square(grey, 256).astype(float)
    left, values, right = np.linalg.svd(matrix)
    low_rank = (left[:, :10] * values[:10]) @ right[:10]
    return low_rank / max(low_rank.max(), 255)


def paper_problem(photo: NDArray, seed: int = 0, *, lines: bool = False) -> Lettered:
    """Section 6.3.1: rank 10, 8% text, 5% missing. The ink is white for even seeds, else black."""
    truth, font = rank_ten(photo), FONTS[seed % len(FONTS)]
    opacity = (lines_of_text if lines else scattered_words)(truth.shape, seed, font=font)
    return overlay(truth, opacity, float(seed % 2 == 0), missing=0.05, seed=seed)
