"""`schatten clean`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from schatten.cli import table_options as options
from schatten.cli.common import Force, Quiet, say
from schatten.io.output import new_file, room_for


def _listed(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


@options.reads_file
def command(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="CSV, fixed-width text, JSON, a workbook, ARFF, Stata or Parquet; "
            "or - for standard input.",
        ),
    ],
    output: options.Folder,
    *,
    reading: Any,
    repair: Annotated[bool, typer.Option(help="Replace wrong values, or only fill gaps.")] = True,
    kinds: Annotated[
        list[str] | None,
        _listed("A=KIND", "amount, count, scale, binary, category, date, identifier or text."),
    ] = None,
    groups: Annotated[
        list[str] | None, _listed("A,B", "Columns that say which rows belong together.")
    ] = None,
    time: Annotated[
        list[str] | None, _listed("A", "The column that puts the rows in order.")
    ] = None,
    valid: Annotated[
        list[str] | None,
        _listed(
            "A=LOW:HIGH", "Any other value is a gap. An end may be left out; A=x|y lists values."
        ),
    ] = None,
    trusted: Annotated[
        list[str] | None,
        _listed("A,B:ROW", "Columns, or cells by their row from 0, that are right."),
    ] = None,
    format: Annotated[
        Literal["csv", "tsv", "json", "jsonl", "xlsx", "parquet"] | None,
        typer.Option(
            "--format", metavar="NAME", help="Write csv, tsv, json, jsonl, xlsx or parquet."
        ),
    ] = None,
    save_model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also save the model, for schatten apply.")
    ] = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Fill the gaps of a whole table, repair its mistakes, and list what is only odd.

    DIR gets cleaned, changes, suspects, columns, summary.json and report.html.
    """
    from schatten.cli.jobs.cleaning import CleaningJob, cleaning_folder
    from schatten.cli.jobs.wishes import read_wishes
    from schatten.tables.api import fit_and_clean

    with ExitStack() as stack:
        model = save_model and stack.enter_context(
            new_file(save_model, force=force, inputs=[file], option="--save-model")
        )
        folder = stack.enter_context(
            cleaning_folder(output, file, format, force, [file], save_model)
        )
        job = CleaningJob(file, reading, format, quiet)
        wishes = read_wishes(job, reading, kinds, groups, time, valid, trusted)
        with job.working():
            cleaner, cleaning = fit_and_clean(job.source.frame, repair, wishes)
        if model:
            from schatten.estimators import table_storage

            with room_for(save_model, "change --save-model"):
                table_storage.write(model, cleaner)
        job.write_folder(folder, cleaning)
    say(f"Results are in {output}; open {output / 'report.html'}.", quiet)
