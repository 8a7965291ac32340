"""The page on a table: how far to trust the fit, its outliers in context, and then the whole."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.fitted import summaries
from schatten.fitted.details import Details
from schatten.report import charts, page
from schatten.report.names import Names
from schatten.report.table import cells, findings, maps, windows
from schatten.report.table import rows as whole_rows
from schatten.report.table.digest import LISTED, Digest, digest
from schatten.report.words import counted, percent
from schatten.result import Decomposition, details_of, row_verdicts_of

_SPREAD = 500  # columns, that stand for all of a wide table's
_OTHER_COLUMNS, _SPARED, _LISTED_ROWS, _COUNTED_ROWS = 20, 10, 30, 10
_MANY_ROWS = 0.1
_LISTED_IF_SLOW, _LONG_ROW = 15, 2**14


def _is_slow(details: Details) -> bool:
    """Whether looking up a row costs much, as when Dask computes its whole chunk again."""
    return details.data.lazy or details.data.shape[1] > _LONG_ROW


def _listed_cells(found: Digest, details: Details) -> NDArray:
    """The worst, and then the worst of other columns, which one broken column would crowd out."""
    if not found.n_flagged:
        return found.spared[:_SPARED]
    if _is_slow(details):
        return found.cells[:_LISTED_IF_SLOW]
    others = np.delete(found.column_peaks, found.cells["column"])
    others = others[np.argsort(-np.abs(others["score"]), kind="stable")[:_OTHER_COLUMNS]]
    return np.concatenate([found.cells, others[others["score"] != 0]])


def _sample(details: Details, needed: NDArray) -> tuple[summaries.Sample, NDArray]:
    """Of the `needed` columns and an even spread of others, with the latter's shares."""
    n = details.data.shape[1]
    wanted, spread = np.zeros(n, bool), slice(None, None, n // _SPREAD + 1)
    wanted[spread] = wanted[needed] = True
    sample = windows.by_column(summaries.Sample.of(details, wanted))
    return sample, sample.predicted[spread]


def _columns(
    lines: NDArray, details: Details, sample: summaries.Sample, names: Names
) -> Iterator[dict[str, Any]]:
    kinds, noise, shares = summaries.kinds_of(details), sample.noise, sample.predicted
    for j, outliers, gaps, _ in lines.tolist():
        facts = names(j), sample.values[windows.cells_of(sample, j)], shares[j], noise[j]
        yield page.column_line(j, *facts, kind=kinds[j], gaps=gaps, outliers=outliers)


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


def _cell_scope(listed: NDArray, total: int) -> str:
    if not total:
        return "None of these is flagged: each is within what its column's tail allows."
    if len(listed) == total:
        return ""
    others = ", and the worst of some other columns" * (len(listed) > LISTED)
    return f"These are the {min(len(listed), LISTED)} worst of {total:,}{others}."


def table_page(
    fit: Decomposition, title: str, rows: Names, columns: Names, notes: Sequence[str]
) -> str:
    details, (m, n) = windows.held_if_small(details_of(fit)), fit.shape
    found, verdicts, robust = digest(details), row_verdicts_of(fit), details.robust
    listed = _listed_cells(found, details).copy()
    if not (flagged := robust and found.n_flagged > 0):
        listed["expected"] = listed["predicted"]  # the fit leans towards the cells that it keeps
    shown = page.shown_columns(found.columns["flagged"], found.columns["gaps"])
    sample, shares = _sample(details, np.append(shown, listed["column"]))
    outlying = whole_rows.worst(verdicts, _LISTED_IF_SLOW if _is_slow(details) else _LISTED_ROWS)
    row_ids = {i: f"row-{k}" for k, i in enumerate(outlying)}
    extreme, n_outlying = whole_rows.beyond_limits(verdicts)[:, 0], int(verdicts.outlying.sum())

    headline = [("rows", m, ""), ("columns", n, "columns"), ("rank", fit.rank, "spectrum")]
    headline += [("outliers", found.n_flagged, "cells" * bool(len(listed)))] * robust
    headline += [("outlying rows", n_outlying, "rows"), ("gaps", fit.n_missing, "")]
    unnamed = [k for k, names in (("Rows", rows), ("Columns", columns)) if names.labels is None]
    heat_maps = maps.heat_maps(fit, found)[: 2 if robust and not flagged else 3]
    worst = found.cells[: maps.RINGED * robust]
    return page.fill(
        "table.html",
        title,
        notes,
        findings.cautions(fit, found),
        verdict=findings.verdict(shares),
        headline=headline,
        findings=findings.findings(fit, found, rows, columns),
        robust=robust,
        flagged=flagged,
        columns=list(_columns(found.columns[shown], details, sample, columns)),
        n_columns=n,
        entries=cells.entries(listed, details, sample, (rows, columns), extreme, row_ids, flagged),
        scope=_cell_scope(listed, found.n_flagged),
        row_map=whole_rows.distance_map(verdicts, row_ids, rows),
        outlying=whole_rows.entries(row_ids, verdicts, details, rows, columns),
        n_outlying=n_outlying,
        many_outlying=n_outlying > _MANY_ROWS * m,
        row_share=f"{counted(n_outlying, 'row')} ({percent(n_outlying, m)})",
        counted_rows=_counted_rows(found, rows, n, robust),
        maps=[(heat, maps.picture(heat)) for heat in heat_maps],
        rings=list(zip((worst["column"] + 0.5) / n, (worst["row"] + 0.5) / m, strict=True)),
        corners=[rows(0), rows(m - 1), columns(0, 16), columns(n - 1, 16)],
        caption=findings.caption(fit, found),
        progress=_progress(fit),
        made=f"the {details.solver} solver"
        + f" and the {details.penalty} penalty" * (details.solver != "pcp"),
        passes=findings.passes(fit),
        unnamed=" and ".join(unnamed).capitalize(),
    )
