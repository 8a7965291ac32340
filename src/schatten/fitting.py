"""Runs a solver on checked data, and turns what it leaves into a `Decomposition`."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from schatten.engine.blocks import Blocks, serial_blas, threaded
from schatten.engine.sources import ArraySource
from schatten.errors import ConvergenceWarning
from schatten.inputs import Data
from schatten.result import Decomposition, Details, Rule
from schatten.solvers import flagging
from schatten.solvers.adaptive import solver as adaptive
from schatten.solvers.adaptive.column_scales import median
from schatten.solvers.admm import rank
from schatten.solvers.admm import solver as admm
from schatten.solvers.common import Iteration, Settings
from schatten.solvers.survey import Survey, survey

_WIDE = 4  # past this many columns a row, the solver works on the transpose


def is_wide(data: Data) -> bool:
    m, n = data.shape
    return n > _WIDE * m and not data.sparse_type


@contextmanager
def open_blocks(data: Data, transposed: bool, n_jobs: int | None) -> Iterator[Any]:
    if data.lazy:
        from schatten.engine.cluster import DaskBlocks

        with serial_blas:
            yield DaskBlocks(data.source.array.T if transposed else data.source.array)
    else:
        source = data.source
        if transposed and isinstance(source, ArraySource):
            source = source.transpose()
        with threaded(source, n_jobs) as blocks:
            yield blocks


def _named(kind: str, positions: Sequence[int], count: int, names: Any) -> str:
    shown = ", ".join(str(k) if names is None else repr(str(names[k])) for k in positions[:10])
    more = f" and {count - 10:,} more" if count > 10 else ""
    return f"{kind}{'s' * (count > 1)} {shown}{more}"


def checked_survey(
    blocks: Blocks, data: Data, transposed: bool, rng: np.random.Generator
) -> Survey:
    """Scan the data; refuse infinities and emptiness, and warn of empty rows and columns."""
    seen = survey(blocks, rng)
    names = {
        "row": data.labels and data.labels.index,
        "column": data.labels and data.labels.columns,
    }
    along, across = ("column", "row") if transposed else ("row", "column")
    if len(infinite := np.flatnonzero(np.isinf(seen.magnitude))):
        where = _named(across, infinite.tolist(), len(infinite), names[across])
        raise ValueError(f"X holds infinity, in {where}. Replace it with NaN to make it a gap.")
    if not seen.n_observed:
        raise ValueError("X has nothing observed: every entry is NaN, masked or marked missing.")
    unseen = np.flatnonzero(seen.counts == 0).tolist()
    empty = (along, seen.empty_rows, seen.n_empty_rows), (across, unseen, len(unseen))
    for kind, positions, count in empty:
        if count:
            value = "the average of the other fitted rows" if kind == "row" else "0"
            where = _named(kind, positions, count, names[kind])
            message = f"Nothing is observed in {where}. The low-rank part there is {value}."
            warnings.warn(message, UserWarning, stacklevel=6)
    return seen


def _with_average_rows(U: Any, observed: Any) -> Any:
    observed = observed[:, None]
    return np.where(observed, U, (U * observed).sum(axis=0) / observed.sum())


def _padded(factor: Any, width: int, dtype: np.dtype) -> Any:
    if width > factor.shape[1]:
        factor = np.pad(factor, ((0, 0), (0, width - factor.shape[1])))
    return factor.astype(dtype, copy=False)


def fit(
    data: Data, solver: str, settings: Settings, history: list[Iteration], n_jobs: int | None
) -> Decomposition:
    transposed, (m, n) = is_wide(data), data.shape
    with open_blocks(data, transposed, n_jobs) as blocks:
        if solver == "admm":
            size = (
                (3 if settings.robust else 1)
                * m
                * n
                * admm.working_type(blocks.dtype, settings).itemsize
            )
            cure = 'Use solver="adaptive", which keeps nothing of size m x n.'
            blocks.require_memory(size, "ADMM's state", cure)
        seen = checked_survey(blocks, data, transposed, settings.rng)
        if solver == "admm":
            solution = admm.solve(blocks, seen, settings)
        else:
            solution = adaptive.solve(blocks, seen, settings, transposed=transposed)
        n_sampled = int(seen.sample.size * seen.share / blocks.density)
        sigma, cutoff = flagging.noise_and_cutoff(blocks, solution, seen.n_observed, n_sampled)
        U, row_scale = blocks.gather("U"), blocks.gather("row_scale")
        V = solution.V * (seen.counts > 0)[:, None]
        if transposed:
            V = _with_average_rows(V, seen.counts > 0)
        if seen.n_empty_rows:
            observed = blocks.gather("counts") > 0
            U = U * observed[:, None] if transposed else _with_average_rows(U, observed)
    if not solution.converged:
        message = f"No convergence in {len(history)} iterations. Raise max_iter, or loosen tol."
        warnings.warn(message, ConvergenceWarning, stacklevel=5)

    found, noise = V.shape[1], sigma * median(solution.column_scale, seen.counts > 0)
    least = np.maximum(solution.resolution / cutoff, np.finfo(data.dtype).tiny)
    column_scale = np.maximum(sigma * solution.column_scale, least).astype(data.dtype)
    U, V = (
        _padded(factor, settings.rank or max(found, data.lazy), data.dtype) for factor in (U, V)
    )
    if transposed:
        U, V, row_scale, column_scale = V, U, column_scale, row_scale
    if data.lazy:  # the results are cut as the workers hold the data
        data = replace(data, source=ArraySource(blocks.array.T if transposed else blocks.array))
    cutoff = cutoff if settings.robust else math.inf
    rule = Rule(row_scale, column_scale, cutoff, solution.sparse_cutoff)
    details = Details(
        data, U, V, rule, solution.spectrum, settings.robust, solver, settings.penalty.name
    )
    return Decomposition(
        details,
        rank=found,
        noise=noise,
        n_missing=m * n - seen.n_observed,
        converged=solution.converged,
        history=history,
    )


def paper_rank(data: Data, rng: np.random.Generator, n_jobs: int | None) -> int:
    transposed = is_wide(data)
    with open_blocks(data, transposed, n_jobs) as blocks:
        seen = checked_survey(blocks, data, transposed, rng)
        gain = 1 / (float(seen.magnitude.max()) or 1)
        values, _ = rank.leading_singular(blocks, None, gain, seen.share < 1, rng)
    return rank.paper_rank(values, data.shape, seen.n_observed)
