"""The input and the folder of results of `clean`, and of `apply` with one of its models."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from schatten import report
from schatten.cli.common import progress_bar, say
from schatten.cli.jobs.folder import check_model_is_apart, save_summary
from schatten.cli.jobs.notes import Notes
from schatten.io import formats, lists, results
from schatten.io.frames import FileFrame, write_table
from schatten.io.options import ReadOptions
from schatten.io.output import new_folder
from schatten.io.words import counted, distinct, listing
from schatten.tables.api import clean_new_rows
from schatten.tables.result import Cleaning

_LISTS = "changes", "suspects", "columns"
_PLURALS = {"binary": "Yes or no", "category": "Categories", "text": "Not used"}
_MOST_LABELS = 3  # that name a row in a list


def cleaning_folder(
    path: Path,
    file: Path,
    format: str | None,
    force: bool,
    inputs: Sequence[Path],
    model: Path | None = None,
) -> Any:
    kind = format or formats.format_of(file)
    if format and format not in formats.TABLES:
        raise ValueError(f"A table with words cannot be written as {format}. Change --format.")
    results.check_library(kind)
    names = [f"{name}.{lists.list_format(kind)}" for name in _LISTS]
    names += ["cleaned" + formats.suffix_of(kind), "summary.json", "report.html"]
    check_model_is_apart(model, path, names)
    return new_folder(path, names, force=force, inputs=inputs)


def _arrow(column: pd.Series) -> Any:
    if column.dtype.kind in "iufb":
        return pa.array(column, from_pandas=True)
    shown = [
        None if pd.isna(x) else f"{x:.15g}" if isinstance(x, float) else str(x) for x in column
    ]
    return pa.array(shown, pa.large_string())


class CleaningJob:
    def __init__(self, file: Path, reading: ReadOptions, format: str | None, quiet: bool) -> None:
        self.kind, self.quiet, self.notes = format or formats.format_of(file), quiet, Notes()
        with progress_bar("Reading", None, quiet), self.notes.of_warnings():
            self.source = FileFrame.read(file, replace(reading, columns=()))
        if format:
            self.source.data = results.in_plain_dialect(self.source.data, format)
        m, n = self.source.frame.shape
        read = f"Read {file.name}: {counted(m, 'row')}, {counted(n, 'column')}."
        self.title, self.notes.lines[:0] = file.name, [read, *self.source.data.notes]
        say("\n".join([read, *self.source.data.notes]), quiet)

    @contextmanager
    def working(self) -> Iterator[None]:
        with progress_bar("Cleaning", None, self.quiet), self.notes.in_own_words():
            yield

    def _describe(self, columns: pd.DataFrame) -> None:
        for kind, own in columns.groupby("kind", sort=False):
            say(
                f"{_PLURALS.get(kind, f'{kind.capitalize()}s')}: {listing(list(own.index), 12)}",
                self.quiet,
            )
        for name, formula in columns.formula[columns.formula != ""].items():
            say(f"Derived: {name} = {formula}", self.quiet)
        for note, own in columns[columns.note != ""].groupby("note", sort=False):
            say(f"{listing(list(own.index), 4)}: {note}", self.quiet)

    def _labelled(self, found: pd.DataFrame) -> pd.DataFrame:
        """With the columns that tell a reader which row this is."""
        frame, data = self.source.frame, self.source.data
        labels = {column.position for column in data.labels}
        names = [
            name for name, c in zip(frame, self.source.columns, strict=True) if c.position in labels
        ]
        names = sorted(names, key=lambda name: -frame[name].nunique())[:_MOST_LABELS]
        own = frame.loc[found.row, [name for name in frame if name in names]].reset_index(drop=True)
        own.columns = distinct([*found, *own])[found.shape[1] :]
        return pd.concat([own, found.round({"probability": 3})], axis=1)

    def write_folder(self, folder: Path, cleaning: Cleaning) -> None:
        source, columns, cleaned = self.source, cleaning.columns.copy(), cleaning.cleaned
        self._describe(columns)
        if (vacant := source.cells(source.data.vacant)).any():
            unfilled = (cleaned.notna() & vacant).sum()
            cleaned, columns["filled"] = (
                cleaned.mask(vacant),
                columns.filled - unfilled[columns.index],
            )
        suspects = cleaning.suspect_table()
        if suspects.expected.dtype.kind == "f":
            suspects["expected"] = [float(f"{x:.5g}") for x in suspects.expected]
        found = [self._labelled(each) for each in (cleaning.changes(), suspects)]
        with progress_bar("Writing", None, self.quiet):
            source.write(folder / ("cleaned" + formats.suffix_of(self.kind)), self.kind, cleaned)
            kind = lists.list_format(self.kind)
            for name, table in zip(
                _LISTS, [*found, columns.reset_index(names="column")], strict=True
            ):
                arrays = [_arrow(table[title]) for title in table]
                write_table(folder / f"{name}.{kind}", kind, list(table), arrays, source.data)
        with progress_bar("Drawing", None, self.quiet):
            page = report.render(
                cleaning, title=self.title, notes=self.notes.lines, unfilled=vacant
            )
            (folder / "report.html").write_text(page, "utf-8")
        counts = {
            name: int(columns[name].sum()) for name in ("gaps", "filled", "outliers", "suspects")
        }
        summary = {
            "shape": list(cleaned.shape),
            **{
                f"n_{'missing' if name == 'gaps' else name}": count
                for name, count in counts.items()
            },
            "kinds": columns.kind.to_dict(),
        }
        save_summary(folder, summary)
        exact = int(np.sum(found[0].repair == "exact"))
        say(
            f"Filled {counts['filled']:,} of {counted(counts['gaps'], 'gap')}, replaced "
            f"{counted(counts['outliers'], 'value')} ({exact:,} exactly), "
            f"and left {counted(counts['suspects'], 'suspect')}.",
            self.quiet,
        )


def apply_cleaner(
    model: Any,
    file: Path,
    reading: ReadOptions,
    output: Path,
    format: str | None,
    force: bool,
    quiet: bool,
    inputs: Sequence[Path],
) -> None:
    with cleaning_folder(output, file, format, force, inputs) as folder:
        job = CleaningJob(file, reading, format, quiet)
        below = job.source.cells(job.source.data.below)
        with job.working():
            cleaning = clean_new_rows(model, job.source.frame, below if below.any() else None)
        job.write_folder(folder, cleaning)
    say(f"Results are in {output}; open {output / 'report.html'}.", quiet)
