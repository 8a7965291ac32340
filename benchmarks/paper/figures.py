"""Figures in one style, saved under benchmarks/results/."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from benchmarks import common

_COLOURS = {"admm": "#d62728", "adaptive": "#1f5fbf"}
_OTHERS = ["#555555", "#2ca02c", "#e69f00", "#9467bd", "#17becf", "#8c564b"]


def panels(rows: int, columns: int, size: tuple[float, float] = (5, 3.8)) -> tuple[Figure, NDArray]:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: Figure, name: str, title: str) -> None:
    figure.suptitle(title, fontweight="bold")
    common.RESULTS.mkdir(exist_ok=True)
    figure.savefig(common.RESULTS / f"paper-{name}.png", dpi=100)


def draw_lines(axes: Axes, lines: Mapping[str, tuple[Sequence, Sequence]], **labels: Any) -> None:
    """Ours are bold, in a colour for each solver and a dash for each penalty."""
    for index, (name, (x, y)) in enumerate(lines.items()):
        if colour := _COLOURS.get(name.split()[0]):
            style = {"color": colour, "linestyle": "--" if "2/3" in name else "-", "marker": "."}
        else:
            style = {"color": _OTHERS[index % 6], "linewidth": 1, "marker": "s^vDx+"[index % 6]}
        axes.plot(x, y, label=name, markersize=4, markerfacecolor="none", **style)
    axes.set(**labels)
    axes.grid(alpha=0.25)
    axes.legend(fontsize=7.5, ncols=2)


def show_sweep(
    axes: Axes, title: str, xlabel: str, x: Sequence, scores: Mapping[str, Sequence], **labels: Any
) -> None:
    """Print a sweep as a table, and draw it."""
    header = [xlabel, *(f"{value:g}" for value in x)]
    common.print_table(title, header, ([name, *map(float, y)] for name, y in scores.items()))
    lines = {name: (x, y) for name, y in scores.items()}
    draw_lines(axes, lines, title=title, xlabel=xlabel, **labels)


def save_pictures(name: str, title: str, rows: Sequence[Mapping[str, NDArray]]) -> None:
    """A grid of captioned images, which are uint8 or run from 0 to 1."""
    height, width = next(iter(rows[0].values())).shape[:2]
    figure, grid = panels(len(rows), max(map(len, rows)), (2, 2 * height / width + 0.3))
    for axes in grid.flat:
        axes.set_axis_off()
    for line, pictures in zip(grid, rows, strict=True):
        for axes, (caption, image) in zip(line, pictures.items(), strict=False):
            shown = image / 255 if image.dtype == np.uint8 else np.clip(image.astype(float), 0, 1)
            axes.imshow(shown, cmap="gray", vmin=0, vmax=1)
            axes.set_title(caption, fontsize=9)
    save(figure, name, title)
