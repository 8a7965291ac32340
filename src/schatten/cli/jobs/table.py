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
from numpy.typing import NDArray

import schatten
from schatten.cli.common import progress_bar, say, show_progress
from schatten.cli.jobs.bounds import read_bounds
from schatten.cli.jobs.cluster import fit_on_cluster
from schatten.errors import Message, SentinelWarning
from schatten.fitted.summaries import Sample
from schatten.io import folding, formats, lists, results
from schatten.io.dataset import Dataset, ReadOptions, counted, listing
from schatten.io.output import new_folder
from schatten.io.reading import read
from schatten.result import Decomposition, details_of, with_details

# The library's messages name its arguments, and a command's user needs the options.
_TERMS = {
    **{name: f"--{name.replace('_', '-')}" for name in ("rank", "lam", "tol", "max_iter")},
    "X": "the matrix",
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


def _keep_arrow_from_importing_pandas() -> None:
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
        period: str | int | None,
        quiet: bool,
        written_as: str | None = None,
        fitting: bool = True,
        bounds: tuple[list[str] | None, list[str] | None] = (None, None),
    ) -> None:
        self.automatic = period == "auto"  # a `SeriesJob` takes over, and nothing is folded
        period = int(period) if period and not self.automatic else None
        self.file, self.period, self.quiet = file, period, quiet
        self.remarks: list[str] = []  # on how the table is taken
        if file.suffix.lower() in (".csv", ".tsv"):  # other files' nanoseconds may need it
            _keep_arrow_from_importing_pandas()
        self.notes: list[str] = []  # what was said and warned of, for the report
        with progress_bar("Reading", None, quiet), self.noting_warnings():
            self.data: Dataset = read(file, replace(reading, series=bool(period or self.automatic)))
        if written_as:
            self.data = results.in_plain_dialect(self.data, written_as)
        self.bounds = read_bounds(*bounds, self.data)
        with self.noting_warnings():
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
        self.notes[:0] = self._description(40)
        if self.matrix.shape[1] == 1 and not self.automatic:
            self.warn(
                "One column has no pattern to fit. Pass --period auto for a time series, or "
                "--layout long --columns ROW,COLUMN,VALUE for a list of entries."
            )

    def prepare(self, folder: Path, kind: str, n_entries: int, copies: int) -> None:
        """Make sure that the results will fit, and say what is about to be fitted."""
        data, (m, n) = self.data, self.data.values.shape
        shape = (n_entries, 3 + len(data.keys.more)) if data.keys else (m, n + len(data.labels))
        width = 4 if data.values.dtype == np.float32 else 8  # bytes for a number
        width = _BYTES_AS_TEXT if kind in (*formats.TEXT, *formats.JSON, "mtx") else width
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

    @property
    def folded_bounds(self) -> tuple[NDArray, ...] | None:
        return self.bounds and tuple(np.tile(side, self.period or 1) for side in self.bounds)

    def _named(self, message: object) -> str:
        """A message of the library, with names for the positions in it."""
        text = message.args[0] if isinstance(message, Exception) and message.args else message
        if isinstance(text, Message):
            worded = text.worded(_TERMS, {"row": self.row_names, "column": self.column_names})
            return worded[0].upper() + worded[1:]
        return str(message)

    @contextmanager
    def noting_warnings(self, worded: Callable[[object], str] = str) -> Iterator[None]:
        show = warnings.showwarning

        def note(message: object, *rest: Any, **more: Any) -> None:
            self.notes.append(f"Warning: {worded(message)}")
            show(worded(message), *rest, **more)

        with warnings.catch_warnings():
            warnings.showwarning = note
            yield

    def warn(self, message: str) -> None:
        """On the terminal, and in the report."""
        with self.noting_warnings():
            warnings.warn(message, stacklevel=2)

    @contextmanager
    def in_own_words(self) -> Iterator[None]:
        with self.noting_warnings(self._named):
            warnings.simplefilter("ignore", SentinelWarning)  # reading has dealt with them
            try:
                yield
            except (ValueError, MemoryError) as error:
                kind = MemoryError if isinstance(error, MemoryError) else ValueError
                raise kind(self._named(error)) from error

    def fit(
        self, solve: Callable[..., Decomposition], scheduler: str | None, **options: Any
    ) -> Decomposition:
        options |= {"progress": show_progress(self.quiet), "bounds": self.folded_bounds}
        if scheduler:
            self.refuse_limits("--scheduler")
        elif (below := self.data.below) is not None:
            options["below"] = folding.folded(below, self.period) == 1 if self.period else below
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

    def bounded(self, fit: Decomposition) -> Decomposition:
        """For a fit that came from a model, which takes no bounds."""
        if not (bounds := self.folded_bounds):
            return fit
        details = details_of(fit)
        return with_details(
            fit, replace(details, rule=details.rule._replace(bounds=np.array(bounds)))
        )

    def write_report(self, folder: Path, fit: Any, row_names: Sequence[str] | None) -> None:
        from schatten import report

        with progress_bar("Drawing", None, self.quiet):
            names: dict[str, Any] = {"row_names": row_names, "column_names": self.column_names}
            page = report.render(fit, title=self.file.name, notes=self.notes, **names)
            (folder / "report.html").write_text(page, "utf-8")

    def write_folder(self, folder: Path, kind: str, fit: Decomposition) -> None:
        data, total = self.data, results.count_entries(self.data, kind)
        with progress_bar("Writing", total, self.quiet) as advance, self.noting_warnings():
            n_outliers = results.write_decomposition(folder, kind, data, fit, advance)
            folded = self.column_names if self.period else None
            n_outlying = lists.write_rows(folder, kind, data, fit, folded)
        self.write_report(folder, fit, self.row_names)
        facts = {
            "rank": int(fit.rank),
            "noise": float(fit.noise),
            "n_missing": int(fit.n_missing),
            "n_outliers": n_outliers,
            "n_outlying_rows": n_outlying,
            "converged": bool(fit.converged),
            "n_iter": fit.n_iter,
            "solver": details_of(fit).solver,
            "penalty": details_of(fit).penalty,
            "period": self.period,
        }
        write_summary(folder, data, facts)
        found = f"{counted(n_outliers, 'outlier')} and {counted(fit.n_missing, 'gap')}"
        rows = f" {counted(n_outlying, 'outlying cycle' if self.period else 'outlying row')}."
        say(
            f"Rank {fit.rank}, noise {fit.noise:.3g}, {found}.{rows * bool(n_outlying)}", self.quiet
        )


def with_intervals(fit: Decomposition, level: float) -> Decomposition:
    """The fit, able to form the ends of `fit.interval(level)` some rows at a time."""
    details = details_of(fit)
    rule = details.rule._replace(reach=Sample.of(details).reach(level), level=level)
    return with_details(fit, replace(details, rule=rule))


def write_summary(folder: Path, data: Dataset, facts: dict[str, Any]) -> None:
    summary = {
        "shape": [int(side) for side in data.values.shape],
        **facts,
        "columns": data.column_names if data.fitted else None,
        "labels": [column.name for column in data.labels],
        "files": sorted(path.name for path in folder.iterdir()),
        "version": schatten.__version__,
    }
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")


def _written_before(folder: Path) -> list[str]:
    try:
        return list(json.loads((folder / "summary.json").read_text("utf-8"))["files"])
    except (OSError, ValueError, LookupError, TypeError):
        return []


def result_folder(
    path: Path, kind: str, force: bool, inputs: Sequence[Path], model: Path | None = None
) -> Any:
    """The staging folder of `decompose` and `apply`, once nothing stands in the way of writing."""
    results.check_library(kind)
    own, common = results.result_names(kind)
    names = [*own, "summary.json", "report.html"]
    if model and model.resolve() in [(path / name).resolve() for name in ("", *names, *common)]:
        raise ValueError(f"--save-model {model} is where the results go. Choose another name.")
    # A file called events.csv may be the user's, and is then not ours to clear away.
    names += [name for name in common if name in _written_before(path)]
    return new_folder(path, names, force=force, inputs=inputs)
