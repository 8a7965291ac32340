"""`schatten decompose`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

import schatten
from schatten.cli import table_options as options
from schatten.cli.common import Force, Jobs, Penalty, Quiet, Rank, say
from schatten.io import formats
from schatten.io.output import new_file, room_for


@options.reads_file
def command(
    file: options.File,
    output: options.Folder,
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
    format: options.Format = None,
    save_model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also save the model, for schatten apply.")
    ] = None,
    penalty: Penalty = "1/2",
    solver: options.Solver = "adaptive",
    outliers: options.Outliers = "auto",
    lam: options.Lam = None,
    tol: options.Tol = None,
    max_iter: options.MaxIter = None,
    jobs: Jobs = None,
    scheduler: options.Scheduler = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Split a table, an array or a grid into a low-rank part and outliers.

    DIR gets low_rank, cleaned, outliers, rows, summary.json and report.html. Time series get events
    in place of rows.
    """
    from schatten.cli.jobs.fits import fitted, with_intervals
    from schatten.cli.jobs.folder import result_folder, write_folder
    from schatten.cli.jobs.series import SeriesJob
    from schatten.cli.jobs.table import Job
    from schatten.io.grids.reading import holds_grid

    settings: dict[str, Any] = {"rank": rank, "lam": lam, "tol": tol, "max_iter": max_iter}
    settings |= {"penalty": penalty, "solver": solver, "outliers": outliers}
    done = f"Results are in {output}; open {output / 'report.html'}."
    if holds_grid(file, reading):
        from schatten.cli.jobs.grid import GridJob, refuse_for_grids

        refuse_for_grids(period=period, save_model=save_model, scheduler=scheduler)
        refuse_for_grids(errors=errors, saturated=saturated)
        settings |= {"fill_empty": fill_empty, "n_jobs": jobs}
        wishes = (least, most), level if intervals else None, settings
        GridJob(file, reading, *wishes, force, quiet).decompose(output, format)
        return say(done, quiet)
    inputs = [file, *options.error_files(errors)]
    kind = format or formats.format_of(file)
    with ExitStack() as stack:
        # The model is put in place last, so that it may be inside a folder that is still to come.
        model = save_model and stack.enter_context(
            new_file(save_model, force=force, inputs=inputs, option="--save-model")
        )
        folder = stack.enter_context(result_folder(output, kind, force, inputs, save_model))
        job = Job(file, reading, period, quiet, format, True, (least, most), errors, saturated)
        settings |= {"scheduler": scheduler}
        if fill_empty is False:
            job.keep_empty()
        series = SeriesJob.of(job, save_model=save_model, **settings)
        job.prepare_folder(folder, kind, intervals)
        if series:
            series.write_folder(folder, kind, level if intervals else None)
        else:
            fit = fitted(job, schatten.decompose, n_jobs=jobs, **settings)
            if model:
                from schatten.estimators import from_decomposition

                with room_for(save_model, "change --save-model"):
                    from_decomposition(fit, job.feature_names).save(model)
            write_folder(job, folder, kind, with_intervals(fit, level) if intervals else fit)
            if fit.prior == "rare" and job.has_unlike_columns:
                say("These columns are of unlike kinds: schatten clean suits them better.", quiet)
    say(f"Results are in {output}." if job.is_complex else done, quiet)
