"""The steps that `decompose`, `complete` and `apply` share. Importing this loads Arrow."""

import json
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyarrow as pa

import schatten
from schatten.cli.jobs.cluster import fit_on_cluster
from schatten.cli.common import progress_bar, say, show_progress
from schatten.errors import Message, SentinelWarning
from schatten.io import folding, formats, results
from schatten.io.dataset import Dataset, ReadOptions, counted, listing
from schatten.io.output import new_folder
from schatten.io.reading import read
from schatten.result import Decomposition, details_of

# The library's messages name its arguments, and a command's user needs the options.
_TERMS = {
    **{name: f"--{name.replace('_', '-')}" for name in ("rank", "lam", "tol", "max_iter")},
    "X": "The matrix",
    "adaptive": "--solver adaptive",
    "or_none": "",
    "infinity_cure": "--na-values inf,-inf makes it a gap",
}
_BYTES_AS_TEXT = 10  # for a number, on the low side


class _NoPandas:
    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _spare_pandas() -> None:
    """Arrow imports pandas just to see if a list is a Series. That takes longer than most jobs."""
    sys.meta_path.insert(0, finder := cast(Any, _NoPandas))
    try:
        pa.array([0])  # Arrow remembers the answer
    finally:
        sys.meta_path.remove(finder)


class Job:
    """A file that has been read, and folded if it holds time series."""

    def __init__(
        self,
        file: Path,
        reading: ReadOptions,
        period: int | None,
        quiet: bool,
        written_as: str | None = None,
        fitting: bool = True,
    ) -> None:
        self.file, self.period, self.quiet = file, period, quiet
        if file.suffix.lower() in (".csv", ".tsv"):  # other files' nanoseconds may need it
            _spare_pandas()
        self.notes: list[str] = []  # what was said and warned of, for the report
        with progress_bar("Reading", None, quiet), self._noting_warnings():
            self.data: Dataset = read(file, replace(reading, series=bool(period)))
        if written_as:
            self.data = results.in_plain_dialect(self.data, written_as)
        self.matrix = folding.fold(self.data, period, fitting) if period else self.data.values
        self.row_names, self.column_names = self.data.row_names, self.data.column_names
        if period:
            series = self.column_names or [str(k) for k in range(self.data.values.shape[1])]
            self.column_names = folding.folded_names(series, period)
            self.row_names = self.row_names and self.row_names[::period]

    @property
    def feature_names(self) -> list[str] | None:
        """The names that a model keeps: positions are none, but the period is kept in them."""
        return self.column_names if self.data.names_columns or self.period else None

    def _describe(self) -> None:
        data, (m, n) = self.data, self.data.values.shape
        lines = [
            f"Read {self.file.name}: {counted(m, 'row')}, {counted(n, 'column')}.",
            *data.notes,
        ]
        for title, columns in ("Columns used", data.fitted), ("Labels, not fitted", data.labels):
            if columns:
                names = [column.title or column.place for column in columns]
                lines.append(f"{title}: {listing(names, 12)}")
        if self.period:
            lines.append(f"Folded into {len(self.matrix):,} cycles of {self.period} rows.")
        say("\n".join(lines), self.quiet)
        self.notes[:0] = lines
        if self.matrix.shape[1] == 1:
            message = (
                "One column has no pattern to fit. Pass --period N for a time series, or "
                "--layout long --columns ROW,COLUMN,VALUE for a list of entries."
            )
            warnings.warn(message, stacklevel=2)

    def prepare(self, folder: Path, kind: str, n_entries: int, copies: int) -> None:
        """Make sure that the results will fit, and say what is about to be fitted."""
        data, (m, n) = self.data, self.data.values.shape
        shape = (n_entries, 3 + len(data.keys.more)) if data.keys else (m, n + len(data.labels))
        width = 4 if data.values.dtype == np.float32 else 8
        width = _BYTES_AS_TEXT if kind in (*formats.TEXT, *formats.JSON, "mtx") else width
        results.check_room(folder, kind, shape, copies * n_entries * width)
        self._describe()

    def prepare_folder(self, folder: Path, kind: str) -> None:
        self.prepare(folder, kind, results.count_entries(self.data, kind), copies=2)

    def _named(self, message: object) -> str:
        """A message of the library, with names for the positions in it."""
        text = message.args[0] if isinstance(message, Exception) and message.args else message
        if isinstance(text, Message):
            return text.worded(_TERMS, {"row": self.row_names, "column": self.column_names})
        return str(message)

    @contextmanager
    def _noting_warnings(self, worded: Callable[[object], str] = str) -> Iterator[None]:
        show = warnings.showwarning

        def note(message: object, *rest: Any, **more: Any) -> None:
            self.notes.append(f"Warning: {worded(message)}")
            show(worded(message), *rest, **more)

        with warnings.catch_warnings():
            warnings.showwarning = note
            yield

    @contextmanager
    def in_own_words(self) -> Iterator[None]:
        with self._noting_warnings(self._named):
            warnings.simplefilter("ignore", SentinelWarning)  # reading has dealt with them
            try:
                yield
            except (ValueError, MemoryError) as error:
                kind = MemoryError if isinstance(error, MemoryError) else ValueError
                raise kind(self._named(error)) from error

    def fit(
        self, solve: Callable[..., Decomposition], scheduler: str | None, **options: Any
    ) -> Decomposition:
        options["progress"] = show_progress(self.quiet)
        if hasattr(self.matrix, "tocoo") and solve is schatten.complete and not self.data.keys:
            raise ValueError("With --unstored zero there is nothing to complete. Leave it out.")
        with self.in_own_words():
            if scheduler:
                return self.unpadded(fit_on_cluster(solve, self.matrix, scheduler, options))
            missing = "unstored" if self.data.keys else None
            return self.unpadded(solve(self.matrix, missing=missing, **options))

    def unpadded(self, fit: Decomposition) -> Decomposition:
        """The gaps that fill up the last cycle are not the user's."""
        m, n = self.data.values.shape
        fit.n_missing -= fit.shape[0] * fit.shape[1] - m * n
        return fit

    def write_folder(self, folder: Path, kind: str, fit: Decomposition) -> None:
        from schatten import report

        data = self.data
        with progress_bar("Writing", results.count_entries(data, kind), self.quiet) as advance:
            n_outliers = results.write_decomposition(folder, kind, data, fit, advance)
        with progress_bar("Drawing", None, self.quiet):
            names: dict[str, Any] = {"row_names": self.row_names, "column_names": self.column_names}
            page = report.render(fit, title=self.file.name, notes=self.notes, **names)
            (folder / "report.html").write_text(page, "utf-8")
        summary = {
            "shape": [int(side) for side in data.values.shape],
            "rank": int(fit.rank),
            "noise": float(fit.noise),
            "n_missing": int(fit.n_missing),
            "n_outliers": n_outliers,
            "converged": bool(fit.converged),
            "n_iter": fit.n_iter,
            "solver": details_of(fit).solver,
            "penalty": details_of(fit).penalty,
            "period": self.period,
            "columns": data.column_names if data.fitted else None,
            "labels": [column.name for column in data.labels],
            "version": schatten.__version__,
        }
        (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
        found = f"{counted(n_outliers, 'outlier')} and {counted(fit.n_missing, 'gap')}"
        say(f"Rank {fit.rank}, noise {fit.noise:.3g}, {found}.", self.quiet)


def result_folder(
    path: Path, kind: str, force: bool, inputs: Sequence[Path], model: Path | None = None
) -> Any:
    """The staging folder of `decompose` and `apply`, once nothing stands in the way of writing."""
    results.check_library(kind)
    names = [*results.result_names(kind), "summary.json", "report.html"]
    if model and model.resolve() in [(path / name).resolve() for name in ("", *names)]:
        raise ValueError(f"--save-model {model} is where the results go. Choose another name.")
    return new_folder(path, names, force=force, inputs=inputs)
