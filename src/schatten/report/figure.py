"""The figure: three heat maps above the spectrum and the convergence."""

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from schatten.report.names import Names
from schatten.report.table import maps
from schatten.report.table.digest import Digest
from schatten.report.words import plain
from schatten.result import Decomposition, details_of

BLUE, RED, GREY = "#2166ac", "#b2182b", "#8a8f98"
_ALL_NAMED = 24


class NotebookFigure(Figure):
    """Unknown to pyplot, so it needs no screen, is freed like any object, and shows only once."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


def _draw_map(axes: Axes, heat: maps.Map, shape: tuple[int, int]) -> None:
    """In the matrix's coordinates, with a colour bar below."""
    extent = -0.5, shape[1] - 0.5, shape[0] - 0.5, -0.5
    colours = LinearSegmentedColormap.from_list("", heat.colours).with_extremes(bad=heat.blank)
    image = axes.imshow(
        heat.levels, colours, Normalize(0, 1), aspect="auto", interpolation="none", extent=extent
    )
    below = axes.inset_axes((0.04, -0.27, 0.92, 0.03))
    bar = axes.figure.colorbar(image, cax=below, orientation="horizontal", label=heat.label)
    bar.set_ticks([0, 0.5, 1], labels=heat.marks, fontsize=8)
    bar.ax.xaxis.label.set_fontsize(9)


def _ticks(count: int, names: Names, longest: int) -> tuple[list[int], list[str]]:
    if names.labels is not None and count <= _ALL_NAMED:
        positions = list(range(count))
    else:
        round_numbers = MaxNLocator(6, integer=True).tick_values(0, max(count - 1, 1))
        positions = [int(k) for k in round_numbers if k < count]
    return positions, [names(k, longest) for k in positions]


def _name_axes(panels: list[Axes], shape: tuple[int, int], rows: Names, columns: Names) -> None:
    text: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": 8}
    positions, labels = _ticks(shape[1], columns, 16)
    slanted = sum(map(len, labels)) > 36
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    for axes in panels:
        axes.set_xticks(positions, labels, **text, **(slant if slanted else {}))
        axes.set_yticks([])
    panels[0].set_yticks(*_ticks(shape[0], rows, 19), **text)


def _log_axes(axes: Axes, xlabel: str, ylabel: str, count: int) -> None:
    axes.set(yscale="log", xlim=(0.4, count + 0.6))
    axes.set_xlabel(xlabel, fontsize=9)
    axes.set_ylabel(ylabel, fontsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(FuncFormatter(plain))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_spectrum(axes: Axes, fit: Decomposition) -> None:
    numbers, values, fitted = maps.spectrum(fit)
    for label, colour, which in ("in the low-rank part", BLUE, fitted), ("left out", GREY, ~fitted):
        if which.any():
            axes.plot(numbers[which], values[which], "o", ms=4.5, color=colour, label=label)
    axes.axhline(1, color=RED, linestyle="--", linewidth=1, label="noise edge")
    axes.set_ylim(values.min(initial=1) / 2, max(values.max(initial=1) * 2, 12))
    _log_axes(axes, "component", "singular value / noise edge", numbers.max(initial=1))
    axes.legend(frameon=False, fontsize=8)


def _draw_convergence(axes: Axes, measure: str, changes: NDArray) -> None:
    marker = "o" if len(changes) <= 60 else ""
    axes.plot(np.arange(len(changes)) + 1, changes, marker=marker, ms=3.5, color=BLUE)
    axes.set_ylim(changes.min(initial=1) / 4, changes.max(initial=1e-16) * 4)
    _log_axes(axes, "pass over the data", measure, max(len(changes), 1))


def draw(fit: Decomposition, digest: Digest, rows: Names, columns: Names) -> Figure:
    # Fixed places: a layout engine would take longer than all the drawing.
    figure = NotebookFigure(figsize=(11.5, 8.6))
    figure.set_layout_engine("none")
    top = [figure.add_axes((0.115 + 0.295 * k, 0.505, 0.275, 0.455)) for k in range(3)]
    bottom = [figure.add_axes((x, 0.06, 0.385, 0.22)) for x in (0.115, 0.595)]
    heat_maps, (last_title, measure, changes) = maps.heat_maps(fit, digest), maps.convergence(fit)
    for axes, heat in zip(top, heat_maps, strict=True):
        _draw_map(axes, heat, fit.shape)
    if details_of(fit).robust:
        worst = digest.cells[: maps.RINGED]
        ring: dict[str, Any] = {"ms": 11, "mfc": "none", "mec": "black", "clip_on": False}
        top[2].plot(worst["column"], worst["row"], "o", **ring)
    _name_axes(top, fit.shape, rows, columns)
    _draw_spectrum(bottom[0], fit)
    _draw_convergence(bottom[1], measure, changes)
    titles = *(heat.title for heat in heat_maps), "Spectrum", last_title
    for axes, title in zip([*top, *bottom], titles, strict=True):
        axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
    return figure
