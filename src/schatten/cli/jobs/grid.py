"""`decompose` and `complete` on a file that holds a grid."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

import schatten
from schatten.cli.common import progress_bar, say, show_progress
from schatten.cli.jobs.bounds import read_bounds
from schatten.cli.jobs.folder import outcome, result_folder, save_summary
from schatten.cli.jobs.notes import Notes
from schatten.grids.result import GridDecomposition, fitted_of
from schatten.io import formats, results
from schatten.io.dataset import Dataset
from schatten.io.grids.reading import GridFile, read_grid
from schatten.io.grids.results import FORMATS, is_labelled, write_parts
from schatten.io.options import ReadOptions
from schatten.io.output import new_file
from schatten.io.words import counted


def refuse_for_grids(**given: Any) -> None:
    for name in filter(given.get, given):
        flag = name.replace("_", "-")
        raise ValueError(f"--{flag} does not apply to a grid. Leave it out.")


def _check_format(kind: str) -> None:
    if kind not in FORMATS:
        raise ValueError(
            f"A grid cannot be written as {kind.upper()}. Write nc, zarr, h5, npy, npz or mat."
        )
    results.check_library(kind)


@dataclass
class GridJob:
    path: Path
    reading: ReadOptions
    bounds: tuple[list[str] | None, list[str] | None]
    level: float | None  # of the intervals, if they are wanted
    settings: dict[str, Any]
    force: bool
    quiet: bool

    def __post_init__(self) -> None:
        self._notes = Notes({"X": "the grid"})

    def _read(self) -> GridFile:
        with self._notes.of_warnings():
            file = read_grid(self.path, self.reading)
        sides = [f"{n:,}" for n in file.values.shape]
        if file.header:
            sides = [f"{n} {name}" for n, name in zip(sides, file.header.dims, strict=True)]
        lines = [f"Read {self.path.name}: a grid of {' x '.join(sides)}.", *file.notes]
        say("\n".join(lines), self.quiet)
        self._notes.lines[:0] = lines
        return file

    def _write(
        self, solve: Callable[..., Any], file: GridFile, paths: dict[str, Path], kind: str
    ) -> GridDecomposition:
        sides = read_bounds(*self.bounds, Dataset(np.zeros((1, 1))))
        bounds = sides and tuple(side.item() for side in sides)
        size, width = math.prod(file.values.shape), 4 if file.values.dtype == np.float32 else 8
        results.check_room(paths["cleaned"].parent, kind, (0, 0), size * (len(paths) * width + 1))
        with self._notes.in_own_words():
            options = self.settings | {"bounds": bounds, "progress": show_progress(self.quiet)}
            fit = cast(GridDecomposition, solve(file.values, **options))
        with progress_bar("Writing", size, self.quiet) as advance:
            write_parts(paths, kind, file, fitted_of(fit), self.level or 0.9, advance)
        if fit.n_land:
            frame = fitted_of(fit).frame
            places = fit.n_land // frame.shape[frame.time]
            say(
                f"Left {counted(places, 'place')} empty as land ({fit.n_land / size:.0%}), never "
                f"observed along {frame.names[frame.time]}; --fill-empty fills them too.",
                self.quiet,
            )
        return fit

    def complete(self, targets: dict[str, Path], kind: str) -> None:
        _check_format(kind)
        with ExitStack() as stack:
            paths = {
                part: stack.enter_context(new_file(target, force=self.force, inputs=[self.path]))
                for part, target in targets.items()
            }
            file = self._read()
            fit = self._write(schatten.complete, file, paths, kind)
        marks = f" {file.header.name}_filled marks them." if file.header else ""
        done = f"Filled {counted(fit.n_missing, 'gap')} in {targets['cleaned']}."
        say(done + marks * is_labelled(kind, file), self.quiet)

    def decompose(self, output: Path, kind: str | None) -> None:
        from schatten import report

        file = self._read()
        own = formats.format_of(self.path)
        kind = kind or ("nc" if own == "h5" and file.header else own)
        _check_format(kind)
        with result_folder(output, kind, self.force, [self.path]) as folder:
            paths = results.part_paths(folder, kind, intervals=self.level is not None)
            fit = self._write(schatten.decompose, file, paths, kind)
            with progress_bar("Drawing", None, self.quiet):
                fit.outlier_table().to_csv(folder / "outliers.csv", index=False)
                fit.row_table().to_csv(folder / "rows.csv", index=False)
                page = report.render(fit, title=self.path.name, notes=self._notes.lines)
                (folder / "report.html").write_text(page, "utf-8")
            names = "rank", "noise", "n_missing", "n_land", "n_outliers", "converged", "n_iter"
            facts = {name: np.asarray(getattr(fit, name)).item() for name in names}
            facts |= {"n_outlying_rows": int(fit.outlying_rows.sum()), "prior": fit.prior}
            facts |= {name: self.settings[name] for name in ("solver", "penalty")}
            axes = fitted_of(fit).frame.names
            save_summary(folder, {"shape": list(map(int, fit.shape)), "axes": axes, **facts})
        say(outcome(fit, fit.n_outliers), self.quiet)
