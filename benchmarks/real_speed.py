"""Time on real matrices, warm, beside `rpca` (AccAltProj), which is told the rank that we found."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import schatten
from benchmarks import racing
from benchmarks.common import SHARED_DATA, f_measure, print_table

MOVING, SHADOW = 255, 50  # in the video's masks, whose other greys are undecided


def as_rows(paths: list[Path], step: int = 1, quality: int | None = None) -> NDArray:
    pictures = (cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) for path in paths)
    if quality:
        options = [cv2.IMWRITE_JPEG_QUALITY, quality]
        pictures = (cv2.imdecode(cv2.imencode(".jpg", each, options)[1], 0) for each in pictures)
    return np.array([picture[::step, ::step].ravel() for picture in pictures], float)


def highway(part: str, quality: int | None = None) -> NDArray:
    paths = sorted((SHARED_DATA / "video/highway" / part).glob("*.[jp][pn]g"))
    return as_rows(paths[470::5], 2, quality)


def matrices() -> Iterator[tuple[str, NDArray]]:
    yield "highway video", highway("input")
    yield "faces", as_rows(sorted((SHARED_DATA / "faces/yaleB01").glob("*E*.pgm")))
    metro = pd.read_csv(SHARED_DATA / "tables/hangzhou_metro.csv", index_col=0)
    yield "Hangzhou", metro.to_numpy(float)
    for name in "mnist", "musk", "optdigits":
        yield name, np.load(SHARED_DATA / f"rows/{name}.npz")["X"].astype(float)


def tables() -> Iterator[tuple[str, NDArray]]:
    for name in "Waveform", "annthyroid", "cardio", "letter", "SpamBase":
        yield name, np.load(SHARED_DATA / f"rows/{name}.npz")["X"].astype(float)


def races(named: Iterator[tuple[str, NDArray]]) -> Iterator[list[object]]:
    ratios = []
    for name, X in named:
        ratios.append((race := racing.race(X)).ratio)
        yield [name, "{} x {}".format(*X.shape), *race.row()]
    yield ["Geometric mean", "", "", "", "", float(np.exp(np.mean(np.log(ratios)))), "", ""]


def moving_objects() -> Iterator[list[object]]:
    masks = highway("groundtruth")
    for quality in None, 30:
        found = schatten.decompose(highway("input", quality)).outliers
        found &= (masks <= SHADOW) | (masks == MOVING)
        yield [quality or "as published", f_measure(found, masks == MOVING)]


def main() -> None:
    if not SHARED_DATA.is_dir():
        print(f"\nSkipped the real matrices: there is no {SHARED_DATA}.")
        return
    warnings.simplefilter("ignore")
    header = "Matrix", "Shape", *racing.HEADER
    print_table("Real matrices", header, races(matrices()))
    print_table("Small tables", header, races(tables()))
    print_table("`outliers` of the video matrix", ("JPEG quality", "F-measure"), moving_objects())


if __name__ == "__main__":
    main()
