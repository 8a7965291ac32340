"""A fit shown to people: as a Matplotlib figure, or as one self-contained HTML page."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeGuard, cast

from schatten.engine.blocks import serial_blas_for
from schatten.labels import is_instance
from schatten.report import page
from schatten.report.names import Names
from schatten.report.table.digest import digest
from schatten.report.table.sections import table_account, table_page
from schatten.result import Decomposition, details_of

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure
    from numpy.typing import NDArray

    from schatten.grids.result import GridDecomposition
    from schatten.series import SeriesDecomposition
    from schatten.tables.result import Cleaning

__all__ = ["plot", "render"]

_NOTEBOOK_CELLS = 2**22  # of a matrix, past which showing a result would take seconds


def _is_cleaning(fit: object) -> TypeGuard[Cleaning]:
    return is_instance(fit, "schatten.tables.result", "Cleaning")


def _is_grid(fit: object) -> TypeGuard[GridDecomposition]:
    return is_instance(fit, "schatten.grids.result", "GridDecomposition")


def _is_complex(fit: object) -> bool:
    """The page would count the real and the imaginary part of each cell as two."""
    return isinstance(fit, Decomposition) and fit.V.dtype.kind == "c"


def render(
    fit: Decomposition | Cleaning | SeriesDecomposition,
    *,
    title: str,
    row_names: Sequence | None = None,
    column_names: Sequence | None = None,
    notes: Sequence[str] = (),
    unfilled: NDArray | None = None,
) -> str:
    """The report on a result, as an HTML page that requests nothing.

    It says what was changed and why, and shows the evidence. A matrix is read a block at a time,
    and the page stays under 10 MB.

    Parameters
    ----------
    fit : Decomposition, Cleaning or SeriesDecomposition
    title : str
    row_names, column_names : sequence, optional
        By default the labels of what was fitted, or else positions counted from 0.
    notes : sequence of str
        How the data was read. Those that start with "Warning: " go to the top of the page.
    unfilled : boolean array of the data's shape, optional
        Gaps that you leave empty, which the page then does not count as filled.
    """
    if _is_grid(fit):
        from schatten.report.grid.page import grid_page

        return grid_page(fit, title, notes)
    if _is_complex(fit):
        raise ValueError("There is no report on complex values. Use fit.plot().")
    if isinstance(fit, Decomposition):
        with serial_blas_for(fit.shape):  # its threads would spin for longer than the page takes
            return table_page(fit, title, Names.of(fit, row_names, column_names), notes, unfilled)
    if _is_cleaning(fit):
        from schatten.report.cleaning.sections import cleaning_page

        return cleaning_page(fit, title, (row_names, column_names), notes, unfilled)
    if not is_instance(fit, "schatten.series.result", "SeriesDecomposition"):
        raise TypeError(
            "render takes the result of decompose, complete, clean or decompose_series, "
            f"not {type(fit).__name__}."
        )
    from schatten.report.series.sections import series_page

    return series_page(
        cast("SeriesDecomposition", fit), title, (row_names, column_names), notes, unfilled
    )


def notebook_summary(fit: Decomposition | Cleaning | SeriesDecomposition) -> str | None:
    """The opening of the report, as a piece of HTML; or None if that would take long."""
    if _is_grid(fit):
        return None
    if isinstance(fit, Decomposition):
        if fit.shape[0] * fit.shape[1] > _NOTEBOOK_CELLS or details_of(fit).data.lazy:
            return None
        with serial_blas_for(fit.shape):
            account = table_account(fit)
    elif _is_cleaning(fit):
        from schatten.report.cleaning.sheet import Sheet

        account = Sheet(fit).account
    else:
        from schatten.report.series.sections import series_account

        account = series_account(cast("SeriesDecomposition", fit))
    return page.summary(repr(fit).strip("<>"), account)


def plot(fit: Decomposition | SeriesDecomposition) -> Figure:
    """The figure of `fit.plot()`. It shows itself in a notebook; elsewhere, call `savefig`."""
    if _is_grid(fit):
        from schatten.report.grid.figure import draw_grid

        return draw_grid(fit)
    if not isinstance(fit, Decomposition):
        from schatten.report.series.figure import draw_series

        return draw_series(fit)
    from schatten.report.figure import draw

    return draw(fit, digest(details_of(fit)), *Names.of(fit))
