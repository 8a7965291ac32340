"""The figure of a grid: one step of time before and after, and how sure its fills are."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from schatten.grids.result import GridDecomposition, fitted_of
from schatten.report.figure import NotebookFigure
from schatten.report.grid.scenes import GAP, LAND, OUTLIER, Scenes, colour_range, label

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": 9}


def draw_grid(fit: GridDecomposition) -> Figure:
    scenes = Scenes(fitted_of(fit))
    step = scenes.telling_step(np.arange(scenes.fitted.shape[0]))
    scene, ends = scenes.at(step), scenes.ends
    (height, width), values = scene.land.shape, colour_range([scene.after])
    tall = 1.5 + 3.2 * min(max(height / width, 0.3), 1.5)
    figure = NotebookFigure((10.5, tall), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    doubts = 0, colour_range([scene.reach])[1]
    contents = [
        ("As it came", scene.before, "viridis", values),
        ("Cleaned" if scene.outliers.any() else "Filled", scene.after, "viridis", values),
        ("How far a fill may be off (90%)", scene.reach, "magma_r", doubts),
    ]
    how: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}
    for axes, (title, cells, colours, (low, high)) in zip(panels, contents, strict=True):
        shades = colormaps[colours].with_extremes(bad=GAP)
        image = axes.imshow(cells, shades, vmin=low, vmax=high, **how)
        axes.imshow(np.where(scene.land, 1, np.nan), ListedColormap([LAND]), **how)
        axes.set_title(title, fontsize=10)
        axes.set_xticks([0, width - 1], ends[2:], **_PLAIN)
        axes.set_xlabel(scenes.name(scenes.axes[1]), labelpad=-8, **_PLAIN)
        bar = figure.colorbar(image, ax=axes, orientation="horizontal", aspect=30)
        bar.set_label(scenes.units, **_PLAIN)
        bar.ax.tick_params(labelsize=8)
    panels[0].imshow(np.where(scene.outliers, 1, np.nan), ListedColormap([OUTLIER]), **how)
    panels[0].set_yticks([0, height - 1], ends[:2], **_PLAIN)
    panels[0].set_ylabel(scenes.name(scenes.axes[0]), labelpad=-8, **_PLAIN)
    when = f"{scenes.name(0)} {label(scenes.labels(0)[step])}"
    figure.suptitle(", ".join(filter(None, [when, scenes.where])), **_PLAIN | {"fontsize": 11})
    return figure
