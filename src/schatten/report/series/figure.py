"""The figure on time series: a panel for each, with its band, its fills and its events."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from schatten.report.figure import BLUE, RED, NotebookFigure
from schatten.report.series.events import located
from schatten.report.series.view import View
from schatten.series import SeriesDecomposition

_BAND, _VALUES, _KEPT = "#c6dff0", "#3d4651", "#f0b429"
_RANKED = 1000  # of the worst events, which choose the series to draw
_BAND_POINTS = 4000  # more than the figure has pixels, and few enough to fill quickly


def _positions(view: View) -> NDArray:
    """Along the axis: the time on the wall, the rows' own numbers, or else the steps."""
    if view.clock is not None:
        return view.clock
    if view.times.dtype.kind in "iuf" and (own := view.times[view.order]).is_monotonic_increasing:
        return own.to_numpy(float)
    return view.steps


def _draw_panel(axes: Axes, view: View, k: int, x: NDArray) -> None:
    values, expected, flags = view.values[:, k], view.expected[:, k], view.flags[:, k]
    breaks, gaps = np.flatnonzero(view.pauses), np.isnan(values) & ~view.left_open[:, k]
    along = np.insert(x, breaks, x[breaks])
    for label, y, colour in ("expected", expected, BLUE), ("observed", values, _VALUES):
        axes.plot(along, np.insert(y, breaks, np.nan), color=colour, linewidth=0.7, label=label)
    if gaps.any():
        axes.plot(x[gaps], expected[gaps], ".", ms=3, color=BLUE, label="filled")
    if flags.any():
        axes.plot(x[flags], values[flags], ".", ms=6, color=RED, label="outlier")
    axes.set_ylim(axes.get_ylim())  # a wide band must not flatten the values
    starts = np.arange(0, len(along), len(along) // _BAND_POINTS + 1)
    low, high = (np.insert(side[:, k], breaks, np.nan) for side in (view.low, view.high))
    band = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
    axes.fill_between(along[starts], *band, color=_BAND, linewidth=0, label="band")
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.01)


def draw_series(fit: SeriesDecomposition) -> Figure:
    view = View(fit, None, None)
    events, x = located(fit.events.head(_RANKED), view), _positions(view)
    drawn = view.drawn(event.series for event in events)
    figure = NotebookFigure(figsize=(11.5, 1.6 + 1.8 * len(drawn)), layout="constrained")
    panels = figure.subplots(len(drawn), sharex=True, squeeze=False)[:, 0]
    for axes, k in zip(panels, drawn, strict=True):
        _draw_panel(axes, view, k, x)
        for event in events:
            if event.series == k and event.kind == "shift":
                axes.axvline(x[event.start], color=RED, linestyle="--", linewidth=1, label="shift")
            elif event.series == k and event.kind != "shift" and not event.replaced:
                axes.axvspan(
                    x[event.start],
                    x[event.end],
                    color=_KEPT,
                    alpha=0.4,
                    lw=0,
                    zorder=1.5,
                    label="kept event",
                )
        if len(view.keys) > 1 or isinstance(view.keys[0], str):
            axes.set_title(view.series(k), loc="left", fontweight="bold", parse_math=False)
    if view.clock is not None:
        panels[-1].xaxis.set_major_locator(locator := AutoDateLocator())
        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif x is view.steps:
        panels[-1].set_xlabel("step")
    marks = {m.get_label(): m for axes in panels for m in axes.get_legend_handles_labels()[0]}
    figure.legend(handles=[*marks.values()], loc="outside upper right", ncols=7, frameon=False)
    return figure
