"""What `clean` returns."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.tables import outcome
from schatten.tables.cleaner import Record
from schatten.tables.describing import describe_columns
from schatten.tables.frames import Frame
from schatten.tables.table import Table


class Cleaning:
    """A table with its gaps filled and its mistakes repaired, and an account of what was done.

    The frames have the rows and columns of the input, and are pandas or Polars as that was. Each
    is formed when it is first read.
    """

    def __init__(
        self, frame: Frame, record: Record, sample: Table, places: Sequence[int] | None = None
    ) -> None:
        self._frame, self._record, self._sample = frame, record, sample
        self._table, self._layout = record.table, record.table.layout
        self._places = np.arange(len(frame.names)) if places is None else np.array(places)

    def _each(self, own: Callable[[int], Any], other: Callable[[int], Any]) -> Any:
        """A frame from the model's columns, and from the places of any that it does not know."""
        known = {place: j for j, place in enumerate(self._places)}
        return self._frame.like(
            own(known[k]) if k in known else other(k) for k in range(len(self._frame.names))
        )

    def _filled(self, own: Callable[[int], NDArray], fill: Any) -> Any:
        return self._each(own, lambda _: np.full(len(self._table), fill))

    def _edited(self, j: int, field: str = "values") -> Any:
        edits, words = self._record.edits_in(j), self._layout.storage[j] == "words"
        values = getattr(edits, field)
        if field == "expected" and self._layout.kinds[j] not in ("binary", "category"):
            values = edits.values
        done = ~np.isnan(values) | (self._record.reason[edits.rows, j] > 0)
        values = np.rint(values[done]) if words else values[done]
        return self._frame.edited(
            self._places[j], edits.rows[done], values, self._table.levels[j] if words else None
        )

    @cached_property
    def cleaned(self) -> Any:
        """The table in its own types, with possible values for its gaps and its `outliers`."""
        return self._each(self._edited, self._frame.unedited)

    def _in_matrix(self, j: int) -> int | None:
        matrix = self._record.matrix
        return int(np.searchsorted(matrix.columns, j)) if matrix and j in matrix.columns else None

    def _means(self, j: int) -> NDArray:
        record, edits = self._record, self._record.edits_in(j)
        if record.matrix and (k := self._in_matrix(j)) is not None:
            means = record.matrix.fit.low_rank[: len(self._table), k].copy()
        elif record.model and j in record.model.layout.numbers:
            scale = record.model.scales[j]
            means = scale.mean(record.mean[:, j], record.spread[:, j])
            means = means.clip(
                np.fmin.reduce(self._table.columns[j], initial=scale.values[0]),
                np.fmax.reduce(self._table.columns[j], initial=scale.values[-1]),
            )
        else:
            means = self._table.columns[j].astype(float)
        means[edits.rows] = edits.expected
        return means

    @cached_property
    def expected(self) -> Any:
        """Each number's mean, going by the other cells: not rounded, and in every gap.

        A column of words is as it was given, with the likeliest word in each gap.
        """
        in_numbers = self._layout.in_numbers
        return self._each(
            lambda j: self._means(j) if in_numbers[j] else self._edited(j, "expected"),
            self._frame.unedited,
        )

    @cached_property
    def outliers(self) -> Any:
        """True where a value was replaced."""
        return self._filled(lambda j: outcome.is_replaced(self._record.reason[:, j]), False)

    @cached_property
    def suspects(self) -> Any:
        """True where a value is odd, but was left as it is."""
        return self._filled(lambda j: self._record.reason[:, j] >= outcome.BORNE_OUT, False)

    @cached_property
    def _probability(self) -> NDArray:
        record, (found, matrix) = self._record, (self._record.probability, self._record.matrix)
        if matrix:
            found[:, matrix.columns] = matrix.probability()[: len(found)]
            found[record.reason == outcome.INVALID] = 1
            for j in matrix.columns:
                found[:, j] *= ~self._table.trusted[j]
        return found

    @cached_property
    def probability(self) -> Any:
        """That each value is wrong. It is NaN in the gaps, and 0 for what is not judged."""
        given = self._table.columns
        return self._filled(
            lambda j: np.where(np.isnan(given[j]), np.nan, self._probability[:, j]), 0.0
        )

    def _as_written(self, j: int, values: NDArray) -> list[Any]:
        if self._layout.storage[j] == "words":
            return [self._table.levels[j][int(k)] if k == k else None for k in values]
        return values.tolist()

    def _listing(
        self, marked: NDArray, title: str, second: Callable[[int, NDArray], NDArray]
    ) -> pd.DataFrame:
        columns, rows = np.nonzero(marked.T)
        values, seconds = [], []
        for j in np.unique(columns):
            own = rows[slice(*np.searchsorted(columns, [j, j + 1]))]
            values += self._frame.cells(self._places[j], own)
            seconds += self._as_written(j, second(j, own))
        found = {
            "row": self._frame.index[rows].to_flat_index(),
            "column": pd.Index(self._layout.names, tupleize_cols=False)[columns],
            "value": pd.Series(values, dtype=None if values else float),
            title: pd.Series(seconds, dtype=None if values else float),
            "reason": np.array(outcome.REASONS, object)[self._record.reason[rows, columns]],
            "probability": self._probability[rows, columns].astype(float),
        }
        if title == "replacement":
            exact = np.zeros(marked.shape, bool)
            exact[self._record.edits[:2]] = self._record.edits.exact
            found["repair"] = np.where(exact[rows, columns], "exact", "estimate").astype(object)
        order = np.lexsort((self._places[columns], rows))
        return pd.DataFrame(found).iloc[order].reset_index(drop=True)

    def changes(self) -> pd.DataFrame:
        """A pandas frame of the values that were replaced, in the order of the rows.

        It has `row`, `column`, `value`, `replacement`, `reason`, the `probability` that the value
        was wrong, and whether the `repair` is "exact" or an "estimate".
        """

        def replacements(j: int, rows: NDArray) -> NDArray:
            edits = self._record.edits_in(j)
            return edits.values[pd.Index(edits.rows).get_indexer(rows)]

        return self._listing(outcome.is_replaced(self._record.reason), "replacement", replacements)

    def suspect_table(self) -> pd.DataFrame:
        """A pandas frame of the `suspects`: row, column, value, expected, reason, probability."""
        marked = self._record.reason >= outcome.BORNE_OUT
        return self._listing(marked, "expected", lambda j, rows: self._means(j)[rows])

    @cached_property
    def row_scores(self) -> Any:
        """A Series that says how odd each row is as it was given: about 1 if it is typical."""
        from schatten.tables.rows.oddness import row_scores

        return self._frame.by_row(row_scores(self._table, self._sample), "score")

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """`(low, high)`: where each number should lie, going by the others, with this probability.

        For a gap, that is the uncertainty of its fill. Columns of words and dates have NaN.
        """
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
        of_matrix = self._record.matrix and self._record.matrix.fit.interval(level)
        low, high = (
            self._filled(partial(self._end, side=side, level=level, of_matrix=of_matrix), np.nan)
            for side in (0, 1)
        )
        return low, high

    def _end(self, j: int, side: int, level: float, of_matrix: Any) -> NDArray:
        record, m = self._record, len(self._table)
        if of_matrix and (k := self._in_matrix(j)) is not None:
            return of_matrix[side][:m, k].clip(*self._table.ranges[:, j])
        if not (record.model and j in record.model.misses):
            return np.full(m, np.nan)
        scale, edits = record.model.scales[j], record.edits_in(j)
        reach = np.quantile(record.model.misses[j], 0.5 + (side - 0.5) * level)
        mean, limits = record.mean[:, j].astype(float), self._table.ranges[:, j].copy()
        limits[0] = max(limits[0], 0 if scale.values[0] >= 0 else -np.inf)
        if self._layout.kinds[j] in ("scale", "binary"):
            limits = scale.values[[0, -1]]
        ends = scale.back(mean + reach * record.spread[:, j]).clip(*limits)
        # A fill lies in its own interval, also after it was rounded or worked out.
        held = np.where(np.isnan(edits.values), edits.expected, edits.values)
        wider = (np.fmin, np.fmax)[side](ends[edits.rows], held)
        ends[edits.rows] = np.where(record.spread[edits.rows, j] > 0, wider, held)
        return ends

    @cached_property
    def columns(self) -> pd.DataFrame:
        """A pandas frame that says what each column was taken for, and what was done to it.

        It has the `kind`, the `scale` ("linear" or "log"), the `formula` of a derived column, the
        `context` that predicts it, counts of `gaps`, `filled`, `outliers` and `suspects`, and a
        `note`.
        """
        return describe_columns(self._record)

    def _repr_html_(self) -> str | None:
        from schatten.report import notebook_summary

        return notebook_summary(self)

    def __repr__(self) -> str:
        reason, edits = self._record.reason, self._record.edits
        filled = np.count_nonzero(~np.isnan(edits.values) & (reason[edits[:2]] == 0))
        replaced, odd = outcome.is_replaced(reason).sum(), (reason >= outcome.BORNE_OUT).sum()
        size = f"{len(reason)} x {len(self._frame.names)}"
        return f"<Cleaning: {size}, {filled:,} filled, {replaced:,} replaced, {odd:,} listed>"


class Findings(NamedTuple):
    """What the report reads from a `Cleaning`. Columns are known by their places in the model."""

    record: Record
    frame: Frame
    places: NDArray  # in the frame
    probability: NDArray
    means: Callable[[int], NDArray]
    end: Callable[[int, int, float, Any], NDArray]  # of an interval, given the matrix's own


def findings_of(own: Cleaning) -> Findings:
    return Findings(own._record, own._frame, own._places, own._probability, own._means, own._end)
