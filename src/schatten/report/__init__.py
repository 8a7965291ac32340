"""A fit shown to people: as a Matplotlib figure, or as one self-contained HTML page."""

from __future__ import annotations

from typing import TYPE_CHECKING

from schatten.report.digest import digest
from schatten.report.names import Names
from schatten.report.page import write_page

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

    from schatten.result import Decomposition

__all__ = ["plot", "render"]


def render(
    fit: Decomposition,
    *,
    title: str,
    row_names: Sequence | None = None,
    column_names: Sequence | None = None,
    notes: Sequence[str] = (),
) -> str:
    """The report on a fit, as an HTML page that runs no script and requests nothing.

    The data is read once, a block at a time, and the page's size does not grow with it. Names
    default to the labels of the frame that was fitted, or else to positions counted from 0. `notes`
    say how the data was read.
    """
    rows, columns = Names.of(fit, row_names, column_names)
    return write_page(fit, digest(fit), title, rows, columns, notes)


def plot(fit: Decomposition) -> Figure:
    """Maps and spectrum as one figure. It shows itself in a notebook; elsewhere, call `savefig`."""
    from schatten.report.figure import draw

    return draw(fit, digest(fit), *Names.of(fit))
