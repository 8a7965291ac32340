"""The lists that go with a fit: its outliers, its rows, its events and its factors."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from schatten.fitted.rows import blamed
from schatten.io import formats
from schatten.io.dataset import Dataset, Keys
from schatten.io.grid import Column
from schatten.io.ranking import Ranking
from schatten.io.tables.writers import fits_in_sheet, table_writer
from schatten.io.words import distinct
from schatten.result import Decomposition, details_of, row_verdicts_of

if TYPE_CHECKING:
    from schatten.series import SeriesDecomposition

BATCH = 2**15  # rows that are written at once
_MEASURES = "value", "expected", "score"
_VERDICTS = "score", "outlying", "distance_within", "distance_from"


def list_format(kind: str) -> str:
    """The format of the lists that go with results in the format `kind`."""
    return kind if kind in formats.TABLES and kind != "arff" else "csv"


def _format_that_fits(kind: str, name: str, rows: int, columns: int) -> str:
    """`list_format`, or CSV for a list that a sheet cannot hold."""
    if kind == "xlsx" and not fits_in_sheet(rows, columns):
        warnings.warn(f"The {name} are too many for XLSX, and are in {name}.csv.", stacklevel=2)
        return "csv"
    return list_format(kind)


def _row_titles(dataset: Dataset, own: Sequence[str]) -> list[str]:
    """The titles of `_row_cells`, and then `own`. A label of the same name gets a suffix."""
    labels = [column.title or f"label_{column.position}" for column in dataset.labels]
    keys = [column.name for column in (dataset.keys or Keys(None, None)).row_labels]
    titles = distinct([*own[::-1], *keys, *labels])  # of two alike, the first keeps its name
    first_key, first_label = len(own), len(own) + len(keys)
    return [*titles[first_label:], *titles[first_key:first_label], *titles[:first_key][::-1]]


def _row_cells(dataset: Dataset, positions: NDArray) -> list[Any]:
    """Some rows' labels, and then their keys or positions."""
    rows, keys = pa.array(positions), (dataset.keys or Keys(None, None)).row_labels
    return [rows if c.cells is None else c.cells.take(rows) for c in (*dataset.labels, *keys)]


def _column_keys(dataset: Dataset) -> Any:
    if dataset.keys:
        return dataset.keys.columns
    if dataset.has_header:
        return pa.array(dataset.column_names)
    positions = [column.position for column in dataset.fitted]
    return pa.array(positions or np.arange(dataset.values.shape[1]))


def write_outliers(folder: Path, kind: str, dataset: Dataset, ranking: Ranking) -> None:
    column_title = dataset.keys.titles[1] if dataset.keys else "column"
    titles = _row_titles(dataset, [column_title, *_MEASURES])
    kind = _format_that_fits(kind, "outliers", ranking.count, len(titles))
    columns = _column_keys(dataset)
    with table_writer(folder / f"outliers.{kind}", kind, titles, dataset) as write:
        for batch in ranking.batches():
            for top in range(0, max(len(batch), 1), BATCH):
                records = batch[top : top + BATCH]
                where = [
                    *_row_cells(dataset, records["row"]),
                    columns.take(pa.array(records["column"])),
                ]
                write([*where, np.column_stack([records[name] for name in _MEASURES])])


def write_rows(
    folder: Path, kind: str, dataset: Dataset, fit: Decomposition, folded: Sequence[str] | None
) -> int:
    """`fit.row_table()`; returns how many rows are outlying.

    If the columns have `folded` names, a row is a cycle, known by its first row in the file.
    """
    found = row_verdicts_of(fit)
    blame, outlying = blamed(details_of(fit), found), found.outlying
    columns = pa.array(folded) if folded else _column_keys(dataset)
    titles = _row_titles(dataset, [*_VERDICTS, *(f"column_{k + 1}" for k in range(blame.shape[1]))])
    kind = _format_that_fits(kind, "rows", len(blame), len(titles))
    order = np.argsort(-found.scores, kind="stable")
    period = fit.shape[1] // dataset.values.shape[1]
    with table_writer(folder / f"rows.{kind}", kind, titles, dataset) as write:
        for top in range(0, len(order), BATCH):
            rows = order[top : top + BATCH]
            facts = found.scores[rows, None], pa.array(outlying[rows]), found.distances[rows]
            names = (columns.take(pa.array(each, mask=each < 0)) for each in blame[rows].T)
            write([*_row_cells(dataset, rows * period), *facts, *names])
    return int(outlying.sum())


def write_events(
    folder: Path, kind: str, dataset: Dataset, fit: "SeriesDecomposition", times: Column | None
) -> None:
    """`fit.events`, with times as their column has them, if they come from one."""
    events, kind = fit.events, list_format(kind)
    firsts = np.flatnonzero(~fit.times.duplicated())

    def cells(name: str) -> Any:
        own = events[name]
        if name in ("score", "size"):
            return own.to_numpy()[:, None]
        if name == "series":
            return _column_keys(dataset).take(fit.observed.columns.get_indexer(own))
        if name in ("direction", "kind"):
            return pa.array(own.tolist(), pa.string())
        if times and name != "rows":
            return times.cells.take(firsts[fit.times[firsts].get_indexer(own)])
        return pa.array(own.to_numpy() if own.dtype.kind in "iuf" else [*map(str, own)])

    with table_writer(folder / f"events.{kind}", kind, list(events), dataset) as write:
        write([cells(name) for name in events])


def write_factors(folder: Path, kind: str, dataset: Dataset, fit: Decomposition) -> None:
    assert dataset.keys
    kind = list_format(kind)
    columns = [Column(dataset.keys.titles[1], 0, dataset.keys.columns)]
    for side, factor, labels in ("row", fit.U, dataset.keys.row_labels), ("column", fit.V, columns):
        titles = [*(c.title for c in labels), *(f"factor_{k + 1}" for k in range(factor.shape[1]))]
        with table_writer(folder / f"{side}_factors.{kind}", kind, titles, dataset) as write:
            for top in range(0, len(factor), BATCH):
                some = slice(top, top + BATCH)
                write([*(c.cells[some] for c in labels), *[factor[some]] * bool(factor.size)])
