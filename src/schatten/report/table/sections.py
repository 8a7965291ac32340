"""The page on a matrix: what was changed, the evidence, and then the fit as a whole."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.fitted import summaries
from schatten.fitted.details import Details
from schatten.io.words import counted
from schatten.report import charts, page
from schatten.report.account import Account
from schatten.report.listing import MOST_CHANGES, MOST_SUSPECTS
from schatten.report.names import Names
from schatten.report.table import findings, maps, windows
from schatten.report.table import rows as whole_rows
from schatten.report.table.cells import Context
from schatten.report.table.digest import SUSPECT, Digest, digest
from schatten.report.words import percent
from schatten.result import Decomposition, details_of, row_verdicts_of

_SPREAD = 500  # columns, that stand for all of a wide table's
_LISTED_ROWS, _RINGED_ROWS, _COUNTED_ROWS = 2000, 30, 10
_MANY_ROWS = 0.1
_DRAWN, _FEWER_DRAWN, _DRAWN_IF_SLOW = 1000, 100, 15  # outliers with all their evidence
_WIDE, _LONG_ROW = 100, 2**14
_MAP_RING = 7.5, 8.0  # in percent of the smallest map


def _most_drawn(details: Details) -> int:
    """Looking up rows costs more if they are long, and most if Dask computes a chunk again."""
    n = details.data.shape[1]
    if details.data.lazy or n > _LONG_ROW:
        return _DRAWN_IF_SLOW
    return max(_DRAWN * _WIDE // max(n, _WIDE), _FEWER_DRAWN)


def _listed_cells(found: Digest) -> NDArray:
    """The worst, and then the worst of other columns, which one broken column would crowd out."""
    others = np.delete(found.column_peaks, found.cells["column"])
    others = others[np.argsort(-np.abs(others["score"]), kind="stable")[: page.MOST_COLUMNS]]
    return np.concatenate([found.cells, others[others["score"] != 0]])


def _sample(details: Details, found: Digest) -> summaries.Sample:
    """Of the columns in which anything happened, and an even spread of others."""
    wanted = found.tallies.any(axis=0) | (found.columns["flagged"] > 0)
    wanted[:: len(wanted) // _SPREAD + 1] = wanted[: page.MOST_COLUMNS] = True
    return windows.by_column(summaries.Sample.of(details, wanted))


def _columns(context: Context) -> Iterator[dict[str, Any]]:
    kinds, sample = summaries.kinds_of(context.details), context.sample
    noise = sample.noise
    for j in page.shown_columns(context.account):
        values, more = sample.values[windows.cells_of(sample, j)], {"name": context.columns(j)}
        yield page.column_line(context.account, j, values, noise[j], kind=kinds[j], **more)


def _counted_rows(found: Digest, names: Names, n: int, robust: bool) -> list[tuple[str, ...]]:
    """Those with the most outliers, if any has several; or with the most gaps."""
    return [
        (names(i), f"{count:,}", percent(count, n - gaps * robust))
        for i, outliers, gaps, _ in found.rows[:_COUNTED_ROWS].tolist()
        if (count := outliers if robust else gaps) > robust
    ]


def _progress(fit: Decomposition) -> dict[str, charts.Chart]:
    numbers, values, fitted = maps.spectrum(fit)
    title = "Singular values, as multiples of the noise edge"
    spectrum = charts.on_log_scale(title, numbers, np.append(values, 1), "component")
    spectrum.rule("edge", y=1)
    for kind, which in ("fitted", fitted), ("left", ~fitted):
        spectrum.dots(kind, numbers[which], values[which])
    if not fit.history:
        return {"Spectrum": spectrum}
    heading, measure, changes = maps.convergence(fit)
    passes = np.arange(fit.n_iter) + 1
    convergence = charts.on_log_scale(measure.capitalize(), passes, changes, "pass")
    convergence.dots("fitted", passes, changes)
    return {"Spectrum": spectrum, heading: convergence}


def _rings(cells: NDArray, shape: tuple[int, int]) -> list[tuple[float, float, int]]:
    """On the map: across and down in percent, and the place in the list."""
    found: list[tuple[float, float, int]] = []
    for k, (i, j) in enumerate(cells[["row", "column"]].tolist()):
        x, y = 100 * (j + 0.5) / shape[1], 100 * (i + 0.5) / shape[0]
        found += [(x, y, k)] * charts.are_apart(x, y, found, _MAP_RING)
    return found


def _read(
    fit: Decomposition, names: tuple[Names, Names], unfilled: NDArray | None = None
) -> tuple[Digest, Context]:
    details = windows.held_if_small(details_of(fit))
    found = digest(details, (MOST_CHANGES, MOST_SUSPECTS), unfilled)
    sample, extreme = _sample(details, found), whole_rows.beyond_limits(row_verdicts_of(fit))[:, 0]
    account = findings.account(fit, found, sample.predicted, names[1])
    context = Context(details, sample, account, *names, extreme)
    account.doubts += context.doubts(found.cells)
    return found, context


def table_account(fit: Decomposition) -> Account:
    return _read(fit, Names.of(fit))[1].account


def table_page(
    fit: Decomposition,
    title: str,
    names: tuple[Names, Names],
    notes: Sequence[str],
    unfilled: NDArray | None,
) -> str:
    (found, context), (m, n), (rows, columns) = _read(fit, names, unfilled), fit.shape, names
    details, account, verdicts = context.details, context.account, row_verdicts_of(fit)
    robust, drawn = details.robust, _most_drawn(details)
    outlying, n_outlying = whole_rows.worst(verdicts, _LISTED_ROWS), int(verdicts.outlying.sum())
    context.row_entries = {i: f"row-{k}" for k, i in enumerate(outlying[: drawn // 3])}
    lists = [
        context.listing(_listed_cells(found), True, drawn),
        context.listing(found.suspects, False, drawn // 3),
        whole_rows.listing(outlying, verdicts, context, drawn // 3),
    ]
    headline = [
        ("replaced", found.n_flagged, "cells"),
        ("filled", int(account.filled.sum()), ""),
        ("suspects", int(account.suspects.sum()), "suspects"),
        ("outlying rows", n_outlying, "rows"),
        ("rows", m, ""),
        ("columns", n, "columns"),
    ]
    unnamed = [k for k, names in (("Rows", rows), ("Columns", columns)) if names.labels is None]
    heat_maps = maps.heat_maps(fit, found)[: 2 if robust and not found.n_flagged else 3]
    ringed = dict(list(context.row_entries.items())[:_RINGED_ROWS])
    return page.fill(
        "table.html",
        title,
        notes,
        account,
        lists,
        headline=headline,
        findings=findings.findings(fit, found, rows, columns),
        robust=robust,
        suspect=f"{SUSPECT:g}",
        columns=list(_columns(context)),
        row_map=whole_rows.distance_map(verdicts, ringed, rows),
        n_outlying=n_outlying,
        many_outlying=n_outlying > _MANY_ROWS * m,
        row_share=f"{counted(n_outlying, 'row')} ({percent(n_outlying, m)})",
        counted_rows=_counted_rows(found, rows, n, robust),
        maps=[(heat, maps.picture(heat)) for heat in heat_maps],
        rings=_rings(found.cells[: maps.RINGED * robust], fit.shape),
        corners=[rows(0), rows(m - 1), columns(0, 16), columns(n - 1, 16)],
        caption=findings.caption(fit, found),
        progress=_progress(fit),
        made=f"the {details.solver} solver"
        + f" and the {details.penalty} penalty" * (details.solver != "pcp"),
        passes=findings.passes(fit),
        unnamed=" and ".join(unnamed).capitalize(),
    )
