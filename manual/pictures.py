"""`python -m manual.pictures [NAME...]` draws the guides' pictures, each from its page's examples.

A drawing's parameters are variables of those examples, which run until all of them exist. For a
drawing without any, all the examples run, and it reads the files that they wrote.
"""

import inspect
import io
import sys
from collections.abc import Callable
from contextlib import chdir, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image
from sklearn.decomposition import PCA

from manual.browser import CHROMIUM, Browser
from manual.examples import ROOT, run
from manual.grids import grids
from manual.measurements import moving_scene, spectra
from schatten.demo.matrix import split_matrix

FOLDER = ROOT / "docs" / "pictures"
INCHES, DPI, COLOURS = 8, 110, 256
PAGE_WIDTH = 1100
GREY, BLUE, RED = "#9aa5ad", "#1f6fb2", "#d1402f"
SIGNED = colormaps["RdBu_r"].with_extremes(bad="#555555")
STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def _figure(height: float) -> Figure:
    return Figure((INCHES, height), DPI, layout="constrained")


def _chart(height: float, **labels: str) -> Axes:
    return _figure(height).add_subplot(**labels)


def _pixels(figure: Any) -> Image.Image:
    figure.savefig(file := io.BytesIO(), format="png")
    return Image.open(file)


def _panels(panels: dict[str, NDArray], **style: Any) -> Image.Image:
    rows, columns = next(iter(panels.values())).shape[:2]
    figure = _figure(min(INCHES / len(panels) * rows / columns, 2.4) + 0.3)
    for axes, (title, panel) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(panel, interpolation="nearest", **style)
        axes.set(title=title, xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color=GREY)
    return _pixels(figure)


def _screenshot(page: str, height: int, top: str = "h1") -> Image.Image:
    """A report, from the element that `top` selects."""
    if not CHROMIUM:
        sys.exit("The pictures of reports need chromium or chromium-headless-shell on the PATH.")
    with closing(Browser(Path.cwd())) as browser:
        browser.open(Path(page).read_text("utf-8"), PAGE_WIDTH)
        return Image.open(io.BytesIO(browser.screenshot(top, height)))


def demo() -> Image.Image:
    split_matrix(Path.cwd())
    return Image.open("matrix.png")


def tutorial(patients: pd.DataFrame, result: Any) -> Image.Image:
    axes, flagged = _chart(3, xlabel="ldl", ylabel="cholesterol"), result.outliers.cholesterol
    axes.plot(patients.ldl, patients.cholesterol, ".", color=GREY, label="400 patients")
    ldl, typed = patients.ldl[flagged], patients.cholesterol[flagged]
    expected = result.cleaned.cholesterol[flagged]
    axes.vlines(ldl, expected, typed, RED, ":")
    axes.plot(ldl, typed, "o", color=RED, label="as typed")
    axes.plot(ldl, expected, "o", color=BLUE, label="repaired")
    axes.legend(loc="lower right")
    return _pixels(axes.figure)


def tutorial_report() -> Image.Image:
    return _screenshot("patients.html", 400)


def report() -> Image.Image:
    return _screenshot("wine.html", 580, "#cells")


def arrays(X: NDArray, fit: Any) -> Image.Image:
    parts = {"X (gaps are dark grey)": X, "= low_rank": fit.low_rank, "+ sparse": fit.sparse}
    parts["+ noise"] = np.nan_to_num(X - fit.low_rank - fit.sparse)
    corners = {title: part[:16, :16] for title, part in parts.items()}
    return _panels(corners, cmap=SIGNED, vmin=-5, vmax=5)


def tables() -> Image.Image:
    corner = np.s_[4:10, [0, 1, 2, 4]]
    given, cleaned = (pd.read_csv(name).iloc[corner] for name in ("wine.csv", "out/cleaned.csv"))
    figure, changed = _figure(1.9), (given != cleaned).to_numpy()
    sides = ("wine.csv", given, "#f8cfc9"), ("out/cleaned.csv", cleaned, "#c9e0f5")
    for axes, (title, frame, colour) in zip(figure.subplots(1, 2), sides, strict=True):
        text = frame.map(lambda value: "" if np.isnan(value) else f"{value:.4g}").to_numpy()
        colours = np.where(changed, colour, "white")
        table = axes.table(text, colours, colLabels=frame.columns, bbox=(0, 0, 1, 1))
        table.auto_set_font_size(False)
        for cell in table.get_celld().values():
            cell.set(edgecolor=GREY, linewidth=0.5, fontsize=9)
        axes.set_title(title)
        axes.set_axis_off()
    return _pixels(figure)


def series(load: pd.Series, fit: Any) -> Image.Image:
    axes, weeks = _chart(2.6, ylabel="load"), slice("2025-03-31", "2025-04-24")
    axes.plot(load[weeks], color=GREY, linewidth=1, label="observed")
    axes.plot(fit.cleaned.where(load.isna())[weeks], color=BLUE, linewidth=1, label="filled")
    axes.plot(load.where(fit.outliers)[weeks], ".", color=RED, label="event")
    axes.xaxis.set_major_formatter(DateFormatter("%d %b", load.index.tz))
    axes.legend(loc="lower right", ncols=3)
    return _pixels(axes.figure)


def estimators(train: NDArray, new: NDArray, model: Any) -> Image.Image:
    axes, row = _chart(2.6, xlabel="column of the new row", ylabel="value"), new[:1]
    for each, colour in (PCA(model.n_components_).fit(train), RED), (model, BLUE):
        rebuilt = each.inverse_transform(each.transform(row))[0]
        axes.plot(rebuilt, color=colour, label=f"rebuilt by {type(each).__name__}")
    axes.plot(row[0], ".", color="black", label="given")
    axes.set_ylim(4, 21)
    wrong = int(row.argmax())
    arrow = {"arrowstyle": "->"}
    axes.annotate(f"{row.max():g}", (wrong, 21), (wrong, 17), ha="center", arrowprops=arrow)
    axes.legend(loc="upper right", ncols=3)
    return _pixels(axes.figure)


def large_data(P: NDArray, Q: NDArray, rows: NDArray, cols: NDArray, fit: Any) -> Image.Image:
    truth, corner = P @ Q.T, tuple(np.indices((20, 30)))
    seen = np.full(truth.shape, np.nan)
    seen[rows, cols] = truth[rows, cols]
    panels = {"Observed": seen[corner], "Predicted": fit.predict(*corner), "True": truth[corner]}
    return _panels(panels, cmap=SIGNED, vmin=-5, vmax=5)


def highlights(matte: dict[str, NDArray]) -> Image.Image:
    panels = {name: images[:, 0].reshape(36, 36) for name, images in matte.items()}
    return _panels(panels, cmap="gray", vmin=0.4, vmax=1.3)


def impulses(repaired: dict[str, NDArray]) -> Image.Image:
    return _panels(repaired, cmap="gray", vmin=0.1, vmax=0.9)


def tracks(tracks: NDArray, seen: NDArray, filled: dict[str, NDArray]) -> Image.Image:
    figure = _figure(3)
    pair = figure.subplots(1, len(filled), sharex=True, sharey=True)
    for axes, (name, fill) in zip(pair, filled.items(), strict=True):
        for matrix, colour, width in (tracks, "#d5dbdf", 5), (fill, RED, 1.2), (seen, BLUE, 1.6):
            axes.plot(*np.split(matrix[:, :8], 2), color=colour, linewidth=width)
        axes.set(title=name, xlabel="x")
    pair[0].set_ylabel("y")
    figure.legend(pair[0].lines[::8], ["true", "filled", "seen"], loc="outside right center")
    return _pixels(figure)


def video(frames: NDArray, result: Any) -> Image.Image:
    parts = {"Frame 30": frames, "background": result.background, "foreground": result.foreground}
    return _panels({title: part[30].astype("uint8") for title, part in parts.items()}, cmap="gray")


def alignment(images: list[NDArray], result: Any) -> Image.Image:
    panels = {
        "Mean before": np.mean(images, axis=0),
        "Mean after": np.nanmean(result.aligned, axis=0),
        "Image 2": images[2],
        "Its low_rank": result.low_rank[2],
    }
    return _panels(panels, cmap="gray", vmin=0, vmax=255)


def inpainting(photo: NDArray, missing: NDArray, filled: NDArray) -> Image.Image:
    given = photo * ~missing[..., None]
    return _panels({f"{missing.mean():.0%} missing": given, "Filled": filled, "Original": photo})


def text_removal(photo: NDArray, found: Any) -> Image.Image:
    return _panels({"Given": photo, "mask": found.mask, "image": found.image}, cmap="gray")


# Each file, with its page and its drawing.
PICTURES: dict[str, tuple[str, Callable[..., Image.Image]]] = {
    "demo.jpg": ("../README", demo),
    "tutorial.png": ("tutorial", tutorial),
    "tutorial-report.png": ("tutorial", tutorial_report),
    "highlights.png": ("robust-pca", highlights),
    "impulses.jpg": ("robust-pca", impulses),
    "tracks.png": ("robust-pca", tracks),
    "arrays.png": ("arrays", arrays),
    "tables.png": ("tables", tables),
    "series.png": ("series", series),
    "spectra.png": ("measurements", spectra),
    "complex.png": ("measurements", moving_scene),
    "grids.jpg": ("grids", grids),
    "estimators.png": ("estimators", estimators),
    "large-data.png": ("large-data", large_data),
    "report.png": ("report", report),
    "video.jpg": ("video", video),
    "alignment.jpg": ("alignment", alignment),
    "inpainting.jpg": ("inpainting", inpainting),
    "text-removal.jpg": ("text-removal", text_removal),
}


def draw(name: str) -> None:
    page, drawing = PICTURES[name]
    wanted, names = inspect.signature(drawing).parameters.keys(), {}
    with TemporaryDirectory() as folder, chdir(folder), rc_context(STYLE):
        for _ in run(ROOT / "docs" / f"{page}.md", names):
            if wanted and wanted <= names.keys():
                break
        picture = drawing(*(names[each] for each in wanted)).convert("RGB")
    if name.endswith(".png"):
        picture = picture.quantize(COLOURS, Image.Quantize.MEDIANCUT)
    picture.save(FOLDER / name, optimize=True, quality=75)
    print(f"{name}: {(FOLDER / name).stat().st_size / 1000:.0f} kB")


def main(chosen: list[str]) -> None:
    files = {Path(name).stem: name for name in PICTURES}
    if unknown := set(chosen) - set(files):
        sys.exit(f"No picture is called {', '.join(unknown)}. Choose from: {', '.join(files)}.")
    for stem in chosen or files:
        draw(files[stem])


if __name__ == "__main__":
    main(sys.argv[1:])
