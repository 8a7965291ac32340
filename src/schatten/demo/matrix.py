"""Robust PCA itself: a matrix of low rank, split from gross errors, beside the convex method."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from schatten.api import decompose
from schatten.demo.photo import read_photo

_RANK, _WRONG, _NOISE = 20, 0.2, 0.01
_CREDIT = "Coffee by Rachel Michetti (CC0)."


def damaged_matrix() -> tuple[NDArray, NDArray]:
    """A grey photo cut to a low rank, and the same with noise and many random values."""
    left, sizes, right = np.linalg.svd(read_photo("coffee").mean(axis=2) / 255)
    truth, rng = left[:, :_RANK] * sizes[:_RANK] @ right[:_RANK], np.random.default_rng(0)
    wrong = rng.random(truth.shape) < _WRONG
    return truth, np.where(wrong, rng.random(truth.shape), rng.normal(truth, _NOISE))


def split_matrix(folder: Path) -> str:
    truth, given = damaged_matrix()
    ours, convex = decompose(given), decompose(given, solver="pcp")
    errors = [
        np.linalg.norm(fit.low_rank - truth) / np.linalg.norm(truth) for fit in (ours, convex)
    ]
    panels = {
        f"Given\n{_WRONG:.0%} of the values are random": given,
        f"Low-rank part by schatten\nrank {ours.rank}, error {errors[0]:.1%}": ours.low_rank,
        f"Sparse part by schatten\n{ours.n_outliers:,} outliers": 0.5 + ours.sparse / 2,
        f"Low-rank part by PCP\nrank {convex.rank}, error {errors[1]:.1%}": convex.low_rank,
    }
    figure = Figure(figsize=(12, 2.9))
    figure.subplots_adjust(0.005, 0.11, 0.995, 0.81, wspace=0.025)
    for axes, (title, values) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(values, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    made = f"A photo cut to rank {_RANK}, with slight noise. Neither solver is given any setting."
    figure.supxlabel(f"{made} {_CREDIT}", y=0.03, fontsize=10, color="#57606a")
    figure.savefig(folder / "matrix.png", dpi=100)
    return f"The low-rank part has an error of {errors[0]:.1%}, and PCP's of {errors[1]:.1%}."
