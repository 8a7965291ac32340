"""The input of `decompose`, `complete` and `apply`, ready to fit. Importing this loads Arrow."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.cli.common import progress_bar, say
from schatten.cli.jobs.arrow import spare_arrow_pandas
from schatten.cli.jobs.bounds import read_bounds
from schatten.cli.jobs.marks import read_marks
from schatten.cli.jobs.notes import Notes
from schatten.io import folding, formats, results
from schatten.io.dataset import Dataset
from schatten.io.options import ReadOptions
from schatten.io.reading import read
from schatten.io.words import counted, listing

_COMPLEX, _MOST_IN_MAT = ("npy", "npz", "mat", "mat73", "h5", "zarr"), 2 * 10**9  # formats; bytes
_UNLIKE = 10  # the ratio of two columns' sizes
_BYTES_AS_TEXT = 10  # for a number, on the low side


class Job:
    """A file that has been read, and folded if it holds time series."""

    def __init__(
        self,
        file: Path,
        reading: ReadOptions,
        period: str | int | None,
        quiet: bool,
        written_as: str | None = None,
        fitting: bool = True,
        bounds: tuple[list[str] | None, list[str] | None] = (None, None),
        errors: str | None = None,
        saturated: list[str] | None = None,
    ) -> None:
        self.automatic = period == "auto"  # a `SeriesJob` takes over, and nothing is folded
        period = int(period) if period and not self.automatic else None
        self.file, self.period, self.quiet = file, period, quiet
        self.remarks: list[str] = []  # on how the table is taken
        if file.suffix.lower() in (".csv", ".tsv"):  # other files' nanoseconds may need it
            spare_arrow_pandas()
        self.notes = Notes()
        with progress_bar("Reading", None, quiet), self.notes.of_warnings():
            series = bool(period or self.automatic)
            self.data: Dataset = read(file, replace(reading, series=series, complex=not series))
            self.marks = read_marks(self.data, errors, saturated)
        self.is_complex = self.data.values.dtype.kind == "c"
        if written_as:
            self.data = results.in_plain_dialect(self.data, written_as)
        self.bounds = self.data.bounds = read_bounds(*bounds, self.data)
        with self.notes.of_warnings():
            self.matrix = folding.fold(self.data, period, fitting) if period else self.data.values
        self.row_names, self.column_names = self.data.row_names, self.data.column_names
        if period:
            names = self.column_names or [str(k) for k in range(self.data.values.shape[1])]
            self.column_names = folding.folded_names(names, period)
            self.row_names = self.row_names and self.row_names[::period]
        self.notes.names = {"row": self.row_names, "column": self.column_names}
        if self.data.vacant is not None and not period:
            self.notes.n_vacant_rows = int(self.data.vacant.all(axis=1).sum())

    def keep_empty(self) -> None:
        """Rows and columns in which nothing is observed are to stay empty."""
        values, (m, n) = self.data.values, self.data.values.shape
        if hasattr(values, "tocoo"):
            raise ValueError("--keep-empty does not go with sparse input. Leave it out.")
        step = max(2**20 // n, 1)
        gaps = np.vstack([np.isnan(values[top : top + step]) for top in range(0, m, step)])
        empty: Any = gaps.all(axis=1, keepdims=True) | gaps.all(axis=0, keepdims=True)
        self.data.vacant = empty if self.data.vacant is None else empty | self.data.vacant
        self.notes.keeps_empty = True

    @property
    def feature_names(self) -> list[str] | None:
        """The names that a model keeps: positions are none, but the period is kept in them."""
        return self.column_names if self.data.names_columns or self.period else None

    @property
    def has_unlike_columns(self) -> bool:
        """Whether they are different variables, by the sizes and the variety of their values."""
        values = self.data.values
        plain = isinstance(values, np.ndarray) and not (self.marks or self.period)
        if not (plain and self.data.has_header):
            return False
        seen = [x[~np.isnan(x)] for x in values[:: len(values) // 500 + 1, :200].T]
        if not (sizes := [np.abs(x).mean() for x in seen if x.any()]):
            return False
        few = [len(np.unique(x)) <= min(10, len(x) / 3) for x in seen]
        return bool(max(sizes) > _UNLIKE * min(sizes) or 0 < sum(few) < len(few))

    def _description(self, most_names: int) -> list[str]:
        data, (m, n) = self.data, self.data.values.shape
        lines = [
            f"Read {self.file.name}: {counted(m, 'row')}, {counted(n, 'column')}.",
            *data.notes,
        ]
        for title, columns in ("Columns used", data.fitted), ("Labels, not fitted", data.labels):
            if columns:
                names = [column.title or column.place for column in columns]
                lines.append(f"{title}: {listing(names, most_names)}")
        lines += self.remarks
        if self.period:
            lines.append(f"Folded into {len(self.matrix):,} cycles of {self.period} rows.")
        return lines

    def _describe(self) -> None:
        say("\n".join(self._description(12)), self.quiet)
        self.notes.lines[:0] = self._description(40)
        if self.matrix.shape[1] == 1 and not self.automatic:
            self.notes.warn(
                "One column has no pattern to fit. Pass --period auto for a time series, or "
                "--layout long --columns ROW,COLUMN,VALUE for a list of entries."
            )

    def prepare(self, folder: Path, kind: str, n_entries: int, copies: int) -> None:
        """Make sure that the results will fit, and say what is about to be fitted."""
        data, (m, n) = self.data, self.data.values.shape
        shape = (n_entries, 3 + len(data.keys.more)) if data.keys else (m, n + len(data.labels))
        width = 4 if data.values.dtype == np.float32 else 8  # bytes for a number
        if self.is_complex:
            width = data.values.dtype.itemsize
            if kind not in _COMPLEX or ("mat" in kind and m * n * width > _MOST_IN_MAT):
                raise ValueError(
                    f"These complex results cannot be written as {kind.upper()}. Write npy or h5."
                )
        width = _BYTES_AS_TEXT if kind in (*formats.TEXT, *formats.JSON, "arff", "mtx") else width
        results.check_room(folder, kind, shape, copies * n_entries * width)
        self._describe()

    def prepare_folder(self, folder: Path, kind: str, intervals: bool) -> None:
        if intervals and results.lists_entries(self.data, kind):
            raise ValueError("For a list of entries, --intervals needs complete, or --format npy.")
        self.prepare(folder, kind, results.count_entries(self.data, kind), 2 + 2 * intervals)

    def refuse_limits(self, where: str) -> None:
        if self.data.below is not None:
            raise ValueError(
                f"Detection limits, as in <0.5, do not go with {where}. Name such cells in "
                "--na-values to make them gaps."
            )
        if self.marks:
            raise ValueError(f"--errors and --saturated do not go with {where}. Leave them out.")

    @property
    def folded_marks(self) -> dict[str, Any]:
        if not self.period:
            return self.marks
        shape, found = self.data.values.shape, {}
        for name, given in self.marks.items():
            whole = np.broadcast_to(
                given if np.ndim(given) != 1 or shape[1] > 1 else given[:, None], shape
            )
            cycles = folding.folded(whole, self.period)
            found[name] = cycles if name == "errors" else cycles == 1
        return found

    @property
    def folded_bounds(self) -> tuple[NDArray, ...] | None:
        return self.bounds and tuple(np.tile(side, self.period or 1) for side in self.bounds)
