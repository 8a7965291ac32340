"""`schatten apply`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import schatten
from schatten.cli import table_options as options
from schatten.cli.common import Force, Jobs, Quiet, say
from schatten.io import formats


@options.reads_file
def command(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A file that --save-model or save() wrote.")
    ],
    file: options.File,
    output: options.Folder,
    *,
    reading: Any,
    period: options.Period = None,
    least: options.Min = None,
    most: options.Max = None,
    errors: options.Errors = None,
    saturated: options.Saturated = None,
    intervals: options.Intervals = False,
    level: options.Level = 0.9,
    format: options.Format = None,
    jobs: Jobs = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Find the outliers and fill the gaps of new rows, with a saved model.

    Columns are matched by name, in any order. DIR gets the same files as from decompose, or
    from clean if the model is one of its.
    """
    from schatten.cli.jobs.fits import applied, with_intervals
    from schatten.cli.jobs.folder import result_folder, write_folder
    from schatten.cli.jobs.table import Job
    from schatten.estimators import table_storage
    from schatten.io.folding import unfolded_names

    if cleaner := table_storage.read(model):
        from schatten.cli.jobs.cleaning import apply_cleaner

        if period or least or most or intervals or errors or saturated:
            raise ValueError(
                f"{model} is a model of schatten clean, which keeps its own options. "
                "Leave out --period, --min, --max, --errors, --saturated and --intervals."
            )
        return apply_cleaner(cleaner, file, reading, output, format, force, quiet, [file, model])
    if period == "auto":
        raise ValueError("A model keeps the period that it was fitted with. Leave out --period.")
    kind = format or formats.format_of(file)
    inputs = [file, model, *options.error_files(errors)]
    with result_folder(output, kind, force, inputs) as folder:
        estimator: Any = schatten.load(model)
        names, own_period = unfolded_names(list(getattr(estimator, "feature_names_in_", ())))
        if period and names and int(period) != own_period:
            raise ValueError(f"{model} was not fitted with --period {period}. Leave it out.")
        if names == [str(k) for k in range(len(names))] and own_period:
            names = []  # the series had only positions
        reading = replace(reading, model_columns=tuple(names))
        known = (least, most), errors, saturated
        job = Job(file, reading, period or own_period, quiet, format, False, *known)
        if job.is_complex != (estimator.mean_.dtype.kind == "c"):
            raise ValueError(f"Of {file} and {model}, only one is complex. Use another model.")
        if (found := job.matrix.shape[1]) != (wanted := estimator.n_features_in_):
            found, wanted = (count // (job.period or 1) for count in (found, wanted))
            raise ValueError(
                f"{file} has {found:,} columns of numbers, and the model has {wanted:,}. "
                "Choose them, in the model's order, with --columns."
            )
        if bool(names) != job.data.names_columns:
            unnamed = file if names else model
            job.notes.warn(f"{unnamed} does not name its columns, so they are matched by position.")
        job.prepare_folder(folder, kind, intervals)
        fit = applied(job, estimator, jobs)
        write_folder(job, folder, kind, with_intervals(fit, level) if intervals else fit)
    more = "" if job.is_complex else f"; open {output / 'report.html'}"
    say(f"Results are in {output}{more}.", quiet)
