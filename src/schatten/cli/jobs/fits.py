"""A job's fit: made here, on a cluster, or by a saved model."""

from collections.abc import Callable
from typing import Any

import schatten
from schatten.api import checked_data
from schatten.cli.common import show_progress
from schatten.cli.jobs.cluster import fit_on_cluster
from schatten.cli.jobs.table import Job
from schatten.fitted.summaries import Sample
from schatten.limits.checks import check_bounds
from schatten.result import Decomposition, details_of, with_details


def fitted(
    job: Job, solve: Callable[..., Decomposition], scheduler: str | None, **options: Any
) -> Decomposition:
    options |= {"progress": show_progress(job.quiet), "bounds": job.folded_bounds}
    options |= job.folded_marks
    if scheduler and job.is_complex:
        raise ValueError("A complex file is fitted on this machine. Leave out --scheduler.")
    if hasattr(job.matrix, "tocoo") and solve is schatten.complete and not job.data.keys:
        raise ValueError("With --unstored zero there is nothing to complete. Leave it out.")
    with job.notes.in_own_words():
        if scheduler:
            return _unpadded(job, fit_on_cluster(solve, job.matrix, scheduler, options))
        missing = "unstored" if job.data.keys else None
        return _unpadded(job, solve(job.matrix, missing=missing, **options))


def _unpadded(job: Job, fit: Decomposition) -> Decomposition:
    """The gaps that fill up the last cycle are not the user's, nor are vacant cells gaps."""
    m, n = job.data.values.shape
    fit.n_missing -= fit.shape[0] * fit.shape[1] - m * n + job.data.n_vacant
    return fit


def applied(job: Job, model: Any, n_jobs: int | None) -> Decomposition:
    """The job's rows, split by a saved model. That takes no bounds, so they are set afterwards."""
    from schatten.estimators import decompose_checked

    with job.notes.in_own_words():
        data = checked_data(job.matrix, "unstored" if job.data.keys else None, **job.folded_marks)
        fit = _unpadded(job, decompose_checked(model, data, n_jobs))
    if not (bounds := job.folded_bounds):
        return fit
    return with_details(fit, details_of(fit).with_bounds(check_bounds(bounds, data)))


def with_intervals(fit: Decomposition, level: float) -> Decomposition:
    """The fit, able to form the ends of `fit.interval(level)` some rows at a time."""
    details = details_of(fit)
    return with_details(fit, details.with_intervals(Sample.of(details).reach(level), level))
