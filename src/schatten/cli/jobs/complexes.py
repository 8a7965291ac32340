"""The results of a complex matrix, which only files of arrays can hold."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from schatten.cli.common import progress_bar, say
from schatten.cli.jobs.folder import facts_of, outcome, write_summary
from schatten.cli.jobs.table import Job
from schatten.complexes.embedding import as_complex
from schatten.io import results
from schatten.io.arrays.writers import array_writer
from schatten.result import Decomposition, details_of

PICTURE = "picture.png"


def write_parts(job: Job, paths: dict[str, Path], kind: str, fit: Decomposition) -> None:
    (m, n), details = fit.shape, details_of(fit)
    kind = "mat" if kind == "mat73" else kind  # whose writer has only real numbers
    chunks = min(max(2**18 // n, 1), m), n
    with ExitStack() as stack, progress_bar("Writing", m, job.quiet) as advance:
        names = {
            part: results.array_name(path, part, job.data, kind) for part, path in paths.items()
        }
        writers = {
            part: stack.enter_context(
                array_writer(path, kind, names[part], (m, n), fit.V.dtype, chunks)
            )
            for part, path in paths.items()
        }
        for rows, parts in details.blocks(*paths):
            for part, write in writers.items():
                write((rows, slice(0, n)), as_complex(getattr(parts, part)))
            advance(rows.stop - rows.start)


def write_folder(job: Job, folder: Path, kind: str, fit: Decomposition) -> None:
    write_parts(job, results.part_paths(folder, kind, details_of(fit).has_intervals), kind, fit)
    table = fit.outlier_table()
    for name in "value", "expected":
        values = table.pop(name).to_numpy()
        table[f"{name}_real"], table[f"{name}_imaginary"] = np.real(values), np.imag(values)
    table.to_csv(folder / "outliers.csv", index=False)
    fit.row_table().to_csv(folder / "rows.csv", index=False)
    fit.plot().savefig(folder / PICTURE)
    write_summary(folder, job.data, facts_of(fit, len(table), int(fit.outlying_rows.sum()), None))
    say(outcome(fit, len(table)), job.quiet)
