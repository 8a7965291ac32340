"""A whole table: find slipped decimal points in a real table, and fill its gaps."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from sklearn.datasets import load_breast_cancer

from schatten.report import render
from schatten.report.figure import BLUE, RED
from schatten.tables.api import clean
from schatten.tables.result import Cleaning

_SLIPPED, _MISSING = 0.04, 0.12
_SHOWN_EVERY = 7  # of the rows, so that single cells can be seen
_CREDIT = "Data: Breast Cancer Wisconsin (Diagnostic), by Wolberg, Street and Mangasarian."


@dataclass(frozen=True)
class Table:
    original: NDArray
    damaged: pd.DataFrame
    slipped: NDArray
    gaps: NDArray


def damaged_table() -> Table:
    """30 measurements of 569 biopsies, in units from thousandths to thousands."""
    frame = load_breast_cancer(as_frame=True).data.rename_axis("sample")
    original, rng = frame.to_numpy(), np.random.default_rng(0)
    fate = rng.random(frame.shape)
    slipped, gaps = (fate < _SLIPPED) & (original != 0), fate > 1 - _MISSING
    factors = np.where(slipped, rng.choice([0.1, 10], frame.shape), 1)
    return Table(original, (frame * factors).mask(gaps), slipped, gaps)


def _draw_maps(panels: list[Axes], table: Table, cleaned: NDArray) -> None:
    centre, spread = table.original.mean(axis=0), table.original.std(axis=0)
    rows = np.argsort(((table.original - centre) / spread).mean(axis=1))[::_SHOWN_EVERY]
    colours = colormaps["RdYlBu_r"].with_extremes(bad="#30343a")
    titles = (
        "Given: errors, and gaps in black",
        "Cleaned by schatten",
        "The original, never shown to it",
    )
    versions = table.damaged.to_numpy(), cleaned, table.original
    for axes, title, values in zip(panels, titles, versions, strict=True):
        scaled = ((values - centre) / spread)[rows]
        axes.imshow(scaled, cmap=colours, vmin=-2.5, vmax=2.5, aspect="auto", interpolation="none")
        axes.set(title=title, xticks=[], yticks=[])
    panels[1].set_xlabel("30 measurements, each on its own scale")
    panels[0].set_ylabel(f"every {_SHOWN_EVERY}th sample, from small values to large")


def _draw_errors(axes: Axes, table: Table, cleaned: NDArray) -> None:
    truth = table.original[table.slipped]
    axes.loglog(truth, table.damaged.to_numpy()[table.slipped], ".", ms=3, c=RED, label="given")
    axes.loglog(truth, cleaned[table.slipped], ".", ms=3, c=BLUE, label="cleaned")
    axes.set(title=f"The {len(truth)} slipped decimal points", xlabel="original value")
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, markerscale=3, handletextpad=0)


def _score(table: Table, fit: Cleaning) -> str:
    flagged, untouched = fit.outliers.to_numpy(), ~table.slipped & ~table.gaps
    cleaned, gaps = fit.cleaned.to_numpy(), table.gaps & (table.original != 0)
    exact = np.isclose(cleaned, table.original)[table.slipped].mean()
    error = np.median(np.abs(cleaned[gaps] / table.original[gaps] - 1))
    return (
        f"Replaced {flagged[table.slipped].mean():.0%} of the errors ({exact:.0%} exactly) and "
        f"{flagged[untouched].mean():.1%} of the other cells. The median error of a fill is "
        f"{error:.1%}."
    )


def repair_table(folder: Path) -> str:
    table = damaged_table()
    fit = clean(table.damaged)
    cleaned, score = fit.cleaned.to_numpy(), _score(table, fit)

    figure = Figure(figsize=(12, 4.9), layout="constrained")
    *maps, errors = figure.subplots(1, 4)
    _draw_maps(maps, table, cleaned)
    _draw_errors(errors, table, cleaned)
    figure.suptitle(
        f"A real table with {_SLIPPED:.0%} of its decimal points slipped and {_MISSING:.0%} of "
        "its cells blanked, repaired with no settings",
        fontweight="bold",
    )
    figure.supxlabel(f"{score}\n{_CREDIT}", fontsize=9, color="#57606a")
    figure.savefig(folder / "table.png", dpi=100)

    table.damaged.to_csv(folder / "damaged.csv", float_format="%.6g")
    fit.cleaned.to_csv(folder / "cleaned.csv", float_format="%.6g")
    page = render(fit, title="Biopsy measurements, with errors and gaps put in")
    (folder / "report.html").write_text(page, encoding="utf-8")
    return score
