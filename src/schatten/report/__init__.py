"""A fit shown to people: as a Matplotlib figure, or as one self-contained HTML page."""

from __future__ import annotations

from typing import TYPE_CHECKING

from schatten.engine.blocks import serial_blas_for
from schatten.report.names import Names
from schatten.report.table.digest import digest
from schatten.report.table.sections import table_page
from schatten.result import Decomposition, details_of

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

    from schatten.series import SeriesDecomposition

__all__ = ["plot", "render"]


def render(
    fit: Decomposition | SeriesDecomposition,
    *,
    title: str,
    row_names: Sequence | None = None,
    column_names: Sequence | None = None,
    notes: Sequence[str] = (),
) -> str:
    """The report on a fit of a table or of time series, as an HTML page that requests nothing.

    A table is read a block at a time, and the page's size does not grow with it. Names default to
    the labels of what was fitted, or else to positions counted from 0. `notes` say how the data was
    read; those that start with "Warning: " go to the top of the page.
    """
    if not isinstance(fit, Decomposition):
        from schatten.report.series.sections import series_page

        return series_page(fit, title, row_names, column_names, notes)
    with serial_blas_for(fit.shape):  # its threads would spin for longer than the page takes
        return table_page(fit, title, *Names.of(fit, row_names, column_names), notes)


def plot(fit: Decomposition | SeriesDecomposition) -> Figure:
    """The figure of `fit.plot()`. It shows itself in a notebook; elsewhere, call `savefig`."""
    if not isinstance(fit, Decomposition):
        from schatten.report.series.figure import draw_series

        return draw_series(fit)
    from schatten.report.figure import draw

    return draw(fit, digest(details_of(fit)), *Names.of(fit))
