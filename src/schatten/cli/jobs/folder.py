"""The folder of results that `decompose` and `apply` write."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import schatten
from schatten.cli.common import progress_bar, say
from schatten.cli.jobs.table import Job
from schatten.io import lists, results
from schatten.io.dataset import Dataset
from schatten.io.output import new_folder
from schatten.io.words import counted
from schatten.result import Decomposition, details_of


def write_report(job: Job, folder: Path, fit: Any, row_names: Sequence[str] | None) -> None:
    from schatten import report

    with progress_bar("Drawing", None, job.quiet):
        names: dict[str, Any] = {"row_names": row_names, "column_names": job.column_names}
        vacant, shape = job.data.vacant, getattr(fit, "shape", None) or fit.observed.shape
        names["unfilled"] = vacant if vacant is not None and vacant.shape == shape else None
        page = report.render(fit, title=job.file.name, notes=job.notes.lines, **names)
        (folder / "report.html").write_text(page, "utf-8")


def facts_of(fit: Decomposition, n_outliers: int, n_outlying: int, period: int | None) -> dict:
    return {
        "rank": int(fit.rank),
        "noise": float(fit.noise),
        "n_missing": int(fit.n_missing),
        "n_outliers": n_outliers,
        "n_outlying_rows": n_outlying,
        "converged": bool(fit.converged),
        "n_iter": fit.n_iter,
        "solver": details_of(fit).solver,
        "penalty": details_of(fit).penalty,
        "prior": fit.prior,
        "prior_reason": fit.prior_reason,
        "period": period,
    }


def outcome(fit: Decomposition, n_outliers: int) -> str:
    found = f"{counted(n_outliers, 'outlier')} and {counted(fit.n_missing, 'gap')}"
    return f"Rank {fit.rank}, noise {fit.noise:.3g}, {found}."


def write_folder(job: Job, folder: Path, kind: str, fit: Decomposition) -> None:
    if job.is_complex:
        from schatten.cli.jobs import complexes

        return complexes.write_folder(job, folder, kind, fit)
    data, total = job.data, results.count_entries(job.data, kind)
    with progress_bar("Writing", total, job.quiet) as advance, job.notes.of_warnings():
        n_outliers = results.write_decomposition(folder, kind, data, fit, advance)
        folded = job.column_names if job.period else None
        n_outlying = lists.write_rows(folder, kind, data, fit, folded)
    if fit.prior and details_of(fit).robust:
        origin = "by the model" if details_of(fit).rule.new_rows else "--outliers"
        prior = f"Errors are taken to be {fit.prior} ({origin}), as {fit.prior_reason}."
        job.notes.lines.append(prior)
        say(prior, job.quiet)
    write_report(job, folder, fit, job.row_names)
    write_summary(folder, data, facts_of(fit, n_outliers, n_outlying, job.period))
    rows = f" {counted(n_outlying, 'outlying cycle' if job.period else 'outlying row')}."
    say(outcome(fit, n_outliers) + rows * bool(n_outlying), job.quiet)


def write_summary(folder: Path, data: Dataset, facts: dict[str, Any]) -> None:
    summary = {
        "shape": [int(side) for side in data.values.shape],
        **facts,
        "columns": data.column_names if data.fitted else None,
        "labels": [column.name for column in data.labels],
    }
    save_summary(folder, summary)


def save_summary(folder: Path, facts: dict[str, Any]) -> None:
    files = sorted(path.name for path in folder.iterdir())
    summary = facts | {"files": files, "version": schatten.__version__}
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")


def _written_before(folder: Path) -> list[str]:
    try:
        return list(json.loads((folder / "summary.json").read_text("utf-8"))["files"])
    except (OSError, ValueError, LookupError, TypeError):
        return []


def check_model_is_apart(model: Path | None, folder: Path, names: Sequence[str]) -> None:
    if model and model.resolve() in [(folder / name).resolve() for name in ("", *names)]:
        raise ValueError(f"--save-model {model} is where the results go. Choose another name.")


def result_folder(
    path: Path, kind: str, force: bool, inputs: Sequence[Path], model: Path | None = None
) -> Any:
    """The staging folder of `decompose` and `apply`, once nothing stands in the way of writing."""
    results.check_library(kind)
    own, common = results.result_names(kind)
    names = [*own, "summary.json", "report.html"]
    check_model_is_apart(model, path, [*names, *common])
    # A file called events.csv may be the user's, and is then not ours to clear away.
    names += [name for name in (*common, "picture.png") if name in _written_before(path)]
    return new_folder(path, names, force=force, inputs=inputs)
