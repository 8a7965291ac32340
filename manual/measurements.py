"""The pictures of the guide to measurements."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image


def _pixels(figure: Figure) -> Image.Image:
    figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    return Image.open(file)


def spectra(
    wavelengths: NDArray, spectra: NDArray, errors: NDArray, true: NDArray, fits: dict[str, Any]
) -> Image.Image:
    figure = Figure((8, 3), layout="constrained")
    row = int(np.argsort(np.std(fits["without"].low_rank - true, axis=1))[len(true) * 3 // 4])
    axes = figure.add_subplot(xlabel="wavelength", ylim=(-0.4, 1.4))
    axes.errorbar(
        wavelengths, spectra[row], errors[row], fmt=".", color="#b7c0c6", lw=0.7, zorder=0
    )
    axes.plot(wavelengths, true[row], color="black", lw=2.5, label="true")
    for (name, fit), colour in zip(fits.items(), ("#d1402f", "#3fa0f0"), strict=True):
        axes.plot(wavelengths, fit.low_rank[row], color=colour, lw=1.1, label=f"{name} error bars")
    figure.legend(ncols=3, loc="outside upper center")
    return _pixels(figure)


def moving_scene(frames: NDArray, scene: Any) -> Image.Image:
    figure, k = Figure((8, 2.3), layout="constrained"), 13
    still, moving = (part[k].reshape(frames[k].shape) for part in (scene.low_rank, scene.sparse))
    panels = {
        "Modulus of a frame": np.abs(frames[k]),
        "Its phase": np.angle(frames[k]),
        "Low rank": np.abs(still),
        "Outliers": np.abs(moving),
    }
    for axes, (title, panel) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        style: Any = {"cmap": "twilight"} if "phase" in title else {"cmap": "gray", "vmax": 2.2}
        axes.imshow(panel, **style)
        axes.set(title=title, xticks=[], yticks=[])
    return _pixels(figure)
