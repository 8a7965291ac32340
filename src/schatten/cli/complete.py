"""`schatten complete`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

import schatten
from schatten.cli import table_options as options
from schatten.cli.common import Force, Jobs, Penalty, Quiet, Rank, progress_bar, say
from schatten.io import formats
from schatten.io.output import new_file
from schatten.io.piped import Piped

_MOST_ENTRIES = 20_000_000  # written out from sparse input, other than as a binary array


@options.reads_file
def command(
    file: options.File,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="Its ending chooses the format."),
    ],
    *,
    reading: Any,
    rank: Rank = None,
    period: options.Period = None,
    least: options.Min = None,
    most: options.Max = None,
    errors: options.Errors = None,
    saturated: options.Saturated = None,
    fill_empty: options.FillEmpty = None,
    intervals: options.Intervals = False,
    level: options.Level = 0.9,
    at: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For sparse input: a table of the entries to write."),
    ] = None,
    penalty: Penalty = "1/2",
    solver: options.Solver = "adaptive",
    lam: options.Lam = None,
    tol: options.Tol = None,
    max_iter: options.MaxIter = None,
    jobs: Jobs = None,
    scheduler: options.Scheduler = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Fill the gaps of a table, an array or a grid, and leave its other values as they are.

    If the data may also hold gross errors, use decompose, and its result cleaned. With
    --intervals, filled.csv comes with filled_low.csv and filled_high.csv.
    """
    from schatten.cli.jobs.fits import fitted, with_intervals
    from schatten.cli.jobs.series import SeriesJob
    from schatten.cli.jobs.table import Job
    from schatten.io import results
    from schatten.io.grids.reading import holds_grid
    from schatten.io.reading import read_positions
    from schatten.io.words import counted

    kind = formats.format_for(output, file)
    own_dialect = kind == formats.format_of(file)
    results.check_library(kind)
    if at and intervals:
        raise ValueError("--intervals does not go with --at. Leave out one of them.")
    ends = results.INTERVALS if intervals else ()
    targets = {"cleaned": output} | {end: output.with_stem(f"{output.stem}_{end}") for end in ends}
    settings: dict[str, Any] = {"rank": rank, "lam": lam, "tol": tol, "max_iter": max_iter}
    settings |= {"penalty": penalty, "solver": solver}
    if holds_grid(file, reading):
        from schatten.cli.jobs.grid import GridJob, refuse_for_grids

        refuse_for_grids(period=period, at=at, scheduler=scheduler)
        refuse_for_grids(errors=errors, saturated=saturated)
        settings |= {"fill_empty": fill_empty, "n_jobs": jobs}
        wishes = (least, most), level if intervals else None, settings
        GridJob(file, reading, *wishes, force, quiet).complete(targets, kind)
        return _say_more(targets, bool(least or most), quiet)
    with ExitStack() as stack:
        inputs = [file, at] if at else [file]
        inputs += options.error_files(errors)
        paths = {
            part: stack.enter_context(new_file(target, force=force, inputs=inputs))
            for part, target in targets.items()
        }
        path, written_as = paths["cleaned"], None if own_dialect else kind
        job = Job(file, reading, period, quiet, written_as, True, (least, most), errors, saturated)
        if isinstance(file, Piped):  # which has no ending to say that the two are alike
            job.data = results.in_asked_dialect(job.data, kind)
        data, (m, n) = job.data, job.data.values.shape
        if at and not (data.keys and results.lists_entries(data, kind)):
            raise ValueError("--at needs sparse input, and a table, MTX, NPZ or MAT as the output.")
        chosen = read_positions(at, data.keys) if at and data.keys else None
        count = len(chosen[0]) if chosen else m * n
        if results.lists_entries(data, kind) and not chosen and count > _MOST_ENTRIES:
            raise ValueError(
                f"The filled {m:,} x {n:,} matrix has {count:,} entries. List those that you want "
                "with --at FILE, or write them all as .npy, .h5 or .zarr."
            )
        settings |= {"scheduler": scheduler}
        if fill_empty is False:
            job.keep_empty()
        series = SeriesJob.of(job, **settings)
        job.prepare(path.parent, kind, count, copies=len(paths))
        if series:
            done = series.write_filled(paths, kind, level if intervals else None)
        else:
            fit = fitted(job, schatten.complete, n_jobs=jobs, **settings)
            fit = with_intervals(fit, level) if intervals else fit
            done = f"Rank {fit.rank}, noise {fit.noise:.3g}. "
            with progress_bar("Writing", count, quiet or job.is_complex) as advance:
                if job.is_complex:
                    from schatten.cli.jobs.complexes import write_parts

                    write_parts(job, paths, kind, fit)
                    done += f"Filled {counted(fit.n_missing, 'gap')}"
                elif chosen:
                    results.write_chosen(path, kind, data, fit, *chosen)
                    done += f"Wrote {count:,} of the entries"
                else:
                    results.write_completion(paths, kind, data, fit, advance)
                    done += f"Filled {counted(fit.n_missing, 'gap')}"
    say(f"{done} in {output}.", quiet)
    _say_more(targets, bool(least or most), quiet)


def _say_more(targets: dict[str, Path], bounded: bool, quiet: bool) -> None:
    if "low" in targets:
        say(f"The intervals are in {targets['low']} and {targets['high']}.", quiet)
    if bounded:
        say("Any value beyond --min or --max was moved to that bound.", quiet)
