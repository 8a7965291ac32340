"""`--period auto`, and one series with times: fitted by `decompose_series`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from schatten.cli.common import progress_bar, say
from schatten.cli.jobs.folder import write_report, write_summary
from schatten.cli.jobs.table import Job
from schatten.io import folding, lists, results
from schatten.io.grid import Column
from schatten.io.words import counted, listing
from schatten.model.kinds import MAD_Z

if TYPE_CHECKING:
    from schatten.io.times import Times
    from schatten.series import SeriesDecomposition

Ends = dict[str, NDArray]

_NAMED = 10  # rows
_DEFAULTS = {"penalty": "1/2", "solver": "adaptive", "outliers": "auto"}


def _in_words(step: Any) -> str:
    if not hasattr(step, "total_seconds"):
        return f"{step:g}"
    seconds, day = step.total_seconds(), 86400
    units = {"year": 365.2425 * day, "month": 365.2425 * day / 12, "week": 7 * day, "day": day}
    for unit, size in (units | {"hour": 3600, "minute": 60}).items():
        if (count := round(seconds / size, 6)) and count % 1 == 0:
            return counted(int(count), unit)
    return f"{seconds:g} s"


def _faults(fit: "SeriesDecomposition") -> Iterator[str]:
    """A line for each of the longest."""
    events = fit.events[fit.events.kind.isin(["stuck", "dead", "offset", "drift"])]
    for event in events.nlargest(_NAMED // 2, "rows").itertuples():
        size = f" of {event.size:+.3g}" * (event.kind in ("offset", "drift"))
        done = f"{counted(event.rows, 'reading')} replaced" if event.rows else "no reading changed"
        yield f"{event.series}: {event.kind}{size} from {event.start} to {event.end}; {done}."
    if (more := len(events) - _NAMED // 2) > 0:
        yield f"The events hold {counted(more, 'more such fault')}."


def _cell(columns: Sequence[Column], row: int) -> str:
    cells = (column.cells[int(row)].as_py() for column in columns)
    return " ".join(str(cell) for cell in cells if cell is not None)


class SeriesJob:
    """A table that has been read, taken as series."""

    def __init__(self, job: Job, times: "Times | None") -> None:
        self.job, self.times = job, times
        self.rows: slice | NDArray = slice(None)  # that are fitted
        if not times:
            job.remarks.append("No column holds times, so the rows are taken as evenly spaced.")
            return
        names = " and ".join(column.title or column.place for column in times.columns)
        job.remarks.append(f"Times: {names}" + f", read as {times.form}" * bool(times.form))
        if len(unread := np.flatnonzero(mask := times.unread)):
            self.rows = np.flatnonzero(~mask)
            named = [f"{row + 1:,} ({_cell(times.columns, row)!r})" for row in unread[:_NAMED]]
            more = f" and {len(unread) - _NAMED:,} more" * (len(unread) > _NAMED)
            several = len(unread) > 1
            job.notes.warn(
                f"No time could be read in {names} for row{'s' * several} {', '.join(named)}{more} "
                f"of the data. {'They are' if several else 'It is'} left unchecked and unchanged."
            )

    @classmethod
    def of(cls, job: Job, **settings: Any) -> "SeriesJob | None":
        """None if the job is a table's. Only a table's solver can obey the `settings`."""
        data, asked = job.data, job.automatic
        given = [name for name, value in settings.items() if value != _DEFAULTS.get(name)]
        if asked:
            folding.check_dense(data)
            if given:
                option = given[0].replace("_", "-")
                raise ValueError(f"--{option} does not go with --period auto. Pass --period N.")
            job.refuse_limits("--period auto")
        elif given or job.period or data.keys or data.values.shape[1] > 1 or not data.labels:
            return None
        from schatten.io.times import find_times, garbled_times
        from schatten.series.alone.habits import LEAST_ROWS

        times = find_times(data)
        if asked:
            if not times and (garbled := garbled_times(data)):
                column, row = garbled
                raise ValueError(
                    f"The rows cannot be put in order: many cells of {column.title} are no times, "
                    f"such as {_cell([column], row)!r} in row {row + 1:,} of the data. Write them "
                    "all in one form, or pass --period N to count rows."
                )
            if times and times.instants.nunique() == 1 < len(times.instants):
                raise ValueError(
                    "Every row has the same time, so they cannot be put in order. Give each its "
                    "own, or pass --period N to count rows."
                )
            if times and times.instants.nunique() <= len(times.instants) / 2:
                job.notes.warn(
                    "Most times repeat. If rows hold different series, give each a column."
                )
            return cls(job, times)
        enough = not job.marks and np.count_nonzero(~np.isnan(data.values)) >= LEAST_ROWS
        if not (enough and times and times.of_one_series):
            return None
        job.automatic = True
        return cls(job, times)

    def fit(self, robust: bool, level: float | None) -> tuple["SeriesDecomposition", Ends]:
        """With a `level`, the ends of the intervals too."""
        import pandas as pd

        from schatten.series.api import fit_all
        from schatten.series.intervals import intervals

        job = self.job
        y = pd.DataFrame(np.asarray(job.data.values), columns=job.column_names, copy=False)
        with progress_bar("Fitting", None, job.quiet), job.notes.in_own_words():
            times = self.times.index[self.rows] if self.times else None
            fit = fit_all(y.iloc[self.rows], "auto", times, job.bounds, robust)
            ends = intervals(fit, level, job.bounds) if level else ()
        whole = (pd.DataFrame(end, fit.observed.index).reindex(y.index) for end in ends)
        return fit, {
            part: end.to_numpy() for part, end in zip(results.INTERVALS, whole, strict=False)
        }

    def _with_every_row(self, fit: "SeriesDecomposition") -> "SeriesDecomposition":
        """Rows with no time are as they were read."""
        if isinstance(self.rows, slice) or not self.times:
            return fit
        values, rows = np.asarray(self.job.data.values), range(len(self.times.index))
        observed, cleaned = fit.observed.reindex(rows), fit.cleaned.reindex(rows)
        unread = self.times.unread
        observed.iloc[unread], cleaned.iloc[unread] = values[unread], values[unread]
        return replace(
            fit,
            observed=observed,
            cleaned=cleaned,
            expected=fit.expected.reindex(rows),
            scores=fit.scores.reindex(rows),
            outliers=fit.outliers.reindex(rows, fill_value=False),
            times=self.times.index,
        )

    def outcome(self, fit: "SeriesDecomposition") -> str:
        if not fit.periods:
            return "No period"
        lengths = listing([f"{length:.5g}" for length in fit.periods])
        steps = f"steps of {_in_words(fit.step)}" if self.times else "rows"
        return f"Period{'s' * (len(fit.periods) > 1)} {lengths} ({steps})"

    def write_folder(self, folder: Path, kind: str, level: float | None) -> None:
        job, data = self.job, self.job.data
        fit, ends = self.fit(True, level)
        whole = self._with_every_row(fit)
        with (
            progress_bar("Writing", data.values.size, job.quiet) as advance,
            job.notes.of_warnings(),
        ):
            n_outliers = results.write_series(folder, kind, data, whole, ends, advance)
            columns = self.times.columns if self.times else ()
            lists.write_events(folder, kind, data, whole, columns[0] if len(columns) == 1 else None)
        write_report(job, folder, fit, None if self.times else job.row_names)
        n_missing = int(fit.observed.isna().to_numpy().sum()) - job.data.n_vacant
        errors = (fit.observed - fit.expected).abs().median(axis=None)
        facts = {
            "rank": 1 + len(fit.periods),
            "noise": float(errors) / MAD_Z,
            "n_missing": n_missing,
            "n_outliers": n_outliers,
            "n_events": len(fit.events),
            "converged": True,
            "n_iter": 0,
            "solver": "series",
            "penalty": None,
            "period": fit.period,
            "periods": fit.periods,
        }
        write_summary(folder, data, facts)
        found = f"{counted(n_outliers, 'outlier')} and {counted(n_missing, 'gap')}"
        say(f"{self.outcome(fit)}. {counted(len(fit.events), 'event')}, {found}.", job.quiet)
        for line in _faults(fit):
            say(line, job.quiet)

    def write_filled(self, paths: dict[str, Path], kind: str, level: float | None) -> str:
        """Returns what was done, in words."""
        job, (fit, ends) = self.job, self.fit(False, level)
        with progress_bar("Writing", job.data.values.size, job.quiet) as advance:
            results.write_filled_series(
                paths, kind, job.data, self._with_every_row(fit), ends, advance
            )
        n_missing = int(fit.observed.isna().to_numpy().sum()) - job.data.n_vacant
        return f"{self.outcome(fit)}. Filled {counted(n_missing, 'gap')}"
