"""The figure: three heat maps above the spectrum and the convergence."""

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from schatten.report.digest import Digest
from schatten.report.names import Names
from schatten.result import Decomposition, details_of

BLUE, RED, GREY = "#2166ac", "#b2182b", "#8a8f98"
_GAP = "#d9d9d9"
_MIXED_UNITS = 5  # a column this many times wider than is typical would wash out the others
_CROWDED = 0.6  # with outliers in more of the pixels than this, their number says more than size
_RINGED = 5
_ALL_NAMED = 24


class NotebookFigure(Figure):
    """Unknown to pyplot, so it needs no screen, is freed like any object, and shows only once."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


def has_mixed_units(digest: Digest) -> bool:
    centre, spread = digest.centre, digest.spread
    if len(centre) < 8:
        return False
    typical, widest = np.median(spread), max(np.ptp(centre), spread.max())
    return bool(widest > _MIXED_UNITS * typical or typical > _MIXED_UNITS**2 * spread.min())


def is_crowded(digest: Digest) -> bool:
    return bool((digest.counts > 0).mean() > _CROWDED and digest.counts.max() > 1)


def _plain(value: float, _: object = None) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def _heat_map(axes: Axes, values: NDArray, shape: tuple[int, int], label: str, **style: Any) -> Any:
    """Draws the map in the matrix's coordinates, with a colour bar below, which it returns."""
    extent = -0.5, shape[1] - 0.5, shape[0] - 0.5, -0.5
    style["cmap"] = colormaps.get_cmap(style["cmap"]).with_extremes(bad=style.pop("bad", _GAP))
    image = axes.imshow(values, aspect="auto", interpolation="none", extent=extent, **style)
    below = axes.inset_axes((0.04, -0.27, 0.92, 0.03))
    bar = axes.figure.colorbar(image, cax=below, orientation="horizontal", label=label)
    bar.ax.xaxis.set_major_formatter(FuncFormatter(_plain))
    bar.ax.xaxis.set_minor_formatter(NullFormatter())
    bar.ax.xaxis.label.set_fontsize(9)
    bar.ax.tick_params(labelsize=8)
    return bar


def _draw_values(left: Axes, right: Axes, digest: Digest, shape: tuple[int, int]) -> None:
    data, expected, label = digest.shown["value"], digest.shown["expected"], "value"
    if has_mixed_units(digest):
        with np.errstate(over="ignore"):
            data, expected = ((x - digest.centre) / digest.spread for x in (data, expected))
        label = "standard deviations from the column's mean"
    inliers = data[np.abs(digest.shown["score"]) <= digest.cutoff]
    low, high = np.quantile(np.concatenate([expected.ravel(), inliers]), [0.005, 0.995])
    if high - low <= 1e-6 * abs(high):  # a constant: leave room on both sides for what is not
        room = np.nanmax(np.abs(data - high), initial=abs(high)) or 1.0
        low, high = low - room, high + room
    for axes, values in (left, data), (right, expected):
        values = np.clip(values, low, high)
        bar = _heat_map(axes, values, shape, label, cmap="viridis", norm=Normalize(low, high))
        bar.locator = MaxNLocator(4)


def _draw_outliers(axes: Axes, digest: Digest, shape: tuple[int, int]) -> None:
    if is_crowded(digest):
        norm = Normalize(0, digest.counts.max())
        _heat_map(axes, digest.counts, shape, "outliers in each pixel", cmap="Oranges", norm=norm)
    else:
        # Even the mildest outlier gets a full colour, so that a lone pixel shows on white.
        shades = colormaps["RdBu_r"](np.r_[np.linspace(0, 0.3, 64), np.linspace(0.7, 1, 64)])
        sizes = np.where(digest.counts > 0, np.abs(digest.peaks), np.nan)
        top = np.nanmax(sizes, initial=2 * digest.cutoff)
        levels = np.sign(digest.peaks) * np.interp(
            np.log(sizes), np.log([digest.cutoff, top]), [0.01, 1]
        )
        label = "noise levels below or above the expected value"
        style = {"cmap": ListedColormap(shades), "norm": Normalize(-1, 1), "bad": "white"}
        bar = _heat_map(axes, levels, shape, label, **style)
        marks = f"-{_plain(top)}", f"±{digest.cutoff:.1f}", f"+{_plain(top)}"
        bar.set_ticks([-1, 0, 1], labels=marks)
    worst = digest.cells[:_RINGED]
    axes.plot(worst["column"], worst["row"], "o", ms=11, mfc="none", mec="black", clip_on=False)


def _draw_residual(axes: Axes, digest: Digest, shape: tuple[int, int]) -> None:
    norm, label = Normalize(-digest.cutoff, digest.cutoff), "noise levels from the expected value"
    scores = np.clip(digest.shown["score"], norm.vmin, norm.vmax)
    _heat_map(axes, scores, shape, label, cmap="RdBu_r", norm=norm)


def _ticks(count: int, names: Names, longest: int) -> tuple[list[int], list[str]]:
    if names.labels is not None and count <= _ALL_NAMED:
        positions = list(range(count))
    else:
        round_numbers = MaxNLocator(6, integer=True).tick_values(0, max(count - 1, 1))
        positions = [int(k) for k in round_numbers if k < count]
    return positions, [names(k, longest) for k in positions]


def _name_axes(maps: list[Axes], shape: tuple[int, int], rows: Names, columns: Names) -> None:
    text: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": 8}
    positions, labels = _ticks(shape[1], columns, 16)
    slanted = sum(map(len, labels)) > 36
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    for axes in maps:
        axes.set_xticks(positions, labels, **text, **(slant if slanted else {}))
        axes.set_yticks([])
    maps[0].set_yticks(*_ticks(shape[0], rows, 19), **text)


def _log_axes(axes: Axes, xlabel: str, ylabel: str, count: int) -> None:
    axes.set(yscale="log", xlim=(0.4, count + 0.6))
    axes.set_xlabel(xlabel, fontsize=9)
    axes.set_ylabel(ylabel, fontsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(FuncFormatter(_plain))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_spectrum(axes: Axes, fit: Decomposition) -> None:
    values, edge, n_fitted = details_of(fit).spectrum
    values = np.asarray(values[: 2 * n_fitted + 10], float) / (edge or 1.0)
    numbers, visible = np.arange(1, len(values) + 1), values > 1e-3
    for label, colour, which in (
        ("in the low-rank part", BLUE, visible & (numbers <= n_fitted)),
        ("left out", GREY, visible & (numbers > n_fitted)),
    ):
        if which.any():
            axes.plot(numbers[which], values[which], "o", ms=4.5, color=colour, label=label)
    axes.axhline(1, color=RED, linestyle="--", linewidth=1, label="noise edge")
    axes.set_ylim(values[visible].min(initial=1) / 2, max(values.max(initial=1) * 2, 12))
    _log_axes(axes, "component", "singular value / noise edge", max(len(values), 1))
    axes.legend(frameon=False, fontsize=8)


def _draw_convergence(axes: Axes, fit: Decomposition) -> None:
    changes = np.array([step.change for step in fit.history], float)
    changes = np.clip(np.nan_to_num(changes, nan=1), 1e-16, 1e16)
    marker = "o" if len(changes) <= 60 else ""
    axes.plot(np.arange(len(changes)) + 1, changes, marker=marker, ms=3.5, color=BLUE)
    axes.set_ylim(changes.min(initial=1) / 4, changes.max(initial=1e-16) * 4)
    measure = "stopping criterion" if details_of(fit).solver == "admm" else "change in the fit"
    _log_axes(axes, "pass over the data", measure, max(len(changes), 1))


def draw(fit: Decomposition, digest: Digest, rows: Names, columns: Names) -> Figure:
    # Fixed places: a layout engine would take longer than all the drawing.
    figure = NotebookFigure(figsize=(11.5, 8.6))
    figure.set_layout_engine("none")
    maps = [figure.add_axes((0.115 + 0.295 * k, 0.505, 0.275, 0.455)) for k in range(3)]
    spectrum, convergence = (figure.add_axes((x, 0.06, 0.385, 0.22)) for x in (0.115, 0.595))
    robust = details_of(fit).robust
    _draw_values(maps[0], maps[1], digest, fit.shape)
    (_draw_outliers if robust else _draw_residual)(maps[2], digest, fit.shape)
    _name_axes(maps, fit.shape, rows, columns)
    _draw_spectrum(spectrum, fit)
    _draw_convergence(convergence, fit)
    titles = (
        "Data",
        f"Low-rank part (rank {fit.rank})",
        f"Outliers ({digest.n_flagged:,})" if robust else "Residual",
        "Spectrum",
        "Convergence" if fit.converged else "Convergence (not reached)",
    )
    for axes, title in zip([*maps, spectrum, convergence], titles, strict=True):
        axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
    return figure
