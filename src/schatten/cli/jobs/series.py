"""`--period auto`, and one series with times: fitted by `decompose_series`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from schatten.cli.common import progress_bar, say
from schatten.cli.jobs.folder import write_report, write_summary
from schatten.cli.jobs.table import Job
from schatten.io import folding, lists, results
from schatten.io.words import counted, listing
from schatten.model.kinds import MAD_Z

if TYPE_CHECKING:
    from schatten.io.times import Times
    from schatten.series import SeriesDecomposition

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


class SeriesJob:
    """A table that has been read, taken as series."""

    def __init__(self, job: Job, times: "Times | None") -> None:
        self.job, self.times = job, times
        if times:
            names = " and ".join(column.title or column.place for column in times.columns)
            if len(absent := np.flatnonzero(times.instants.isna())):
                cell = times.columns[0].cells[int(absent[0])].as_py()
                raise ValueError(
                    f"Row {absent[0] + 1:,} of the data has no time in {names}, but {cell!r}. "
                    "Correct or remove it, or pass --period N to count rows."
                )
            job.remarks.append(f"Times: {names}" + f", read as {times.form}" * bool(times.form))
        else:
            job.remarks.append("No column holds times, so the rows are taken as evenly spaced.")

    @classmethod
    def of(cls, job: Job, intervals: bool, **settings: Any) -> "SeriesJob | None":
        """None if the job is a table's. Only a table's solver can obey the `settings`."""
        data, asked = job.data, job.automatic
        given = [name for name, value in settings.items() if value != _DEFAULTS.get(name)]
        given += ["intervals"] * intervals
        if asked:
            folding.check_dense(data)
            if given:
                option = given[0].replace("_", "-")
                raise ValueError(f"--{option} does not go with --period auto. Pass --period N.")
            job.refuse_limits("--period auto")
        elif given or job.period or data.keys or data.values.shape[1] > 1 or not data.labels:
            return None
        from schatten.io.times import find_times
        from schatten.series.alone.habits import LEAST_ROWS

        times = find_times(data)
        if asked:
            if times and times.instants.nunique() <= len(times.instants) / 2:
                job.notes.warn(
                    "Most times repeat. If rows hold different series, give each a column."
                )
            return cls(job, times)
        enough = data.below is None and np.count_nonzero(~np.isnan(data.values)) >= LEAST_ROWS
        if not (enough and times and times.of_one_series and not times.instants.hasnans):
            return None
        job.automatic = True
        return cls(job, times)

    def fit(self, robust: bool) -> "SeriesDecomposition":
        import pandas as pd

        from schatten.series.api import fit_all

        job = self.job
        y = pd.DataFrame(np.asarray(job.data.values), columns=job.column_names, copy=False)
        with progress_bar("Fitting", None, job.quiet), job.notes.in_own_words():
            return fit_all(y, "auto", self.times and self.times.index, job.bounds, robust)

    def outcome(self, fit: "SeriesDecomposition") -> str:
        if not fit.periods:
            return "No period"
        lengths = listing([f"{length:.5g}" for length in fit.periods])
        steps = f"steps of {_in_words(fit.step)}" if self.times else "rows"
        return f"Period{'s' * (len(fit.periods) > 1)} {lengths} ({steps})"

    def write_folder(self, folder: Path, kind: str) -> None:
        job, data = self.job, self.job.data
        fit = self.fit(robust=True)
        with (
            progress_bar("Writing", data.values.size, job.quiet) as advance,
            job.notes.of_warnings(),
        ):
            n_outliers = results.write_series(folder, kind, data, fit, advance)
            columns = self.times.columns if self.times else ()
            lists.write_events(folder, kind, data, fit, columns[0] if len(columns) == 1 else None)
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

    def write_filled(self, path: Path, kind: str) -> str:
        """Returns what was done, in words."""
        job, fit = self.job, self.fit(robust=False)
        with progress_bar("Writing", job.data.values.size, job.quiet) as advance:
            results.write_filled_series(path, kind, job.data, fit, advance)
        n_missing = int(fit.observed.isna().to_numpy().sum()) - job.data.n_vacant
        return f"{self.outcome(fit)}. Filled {counted(n_missing, 'gap')}"
