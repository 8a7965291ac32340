"""Runs a solver on checked data, and turns what it leaves into a `Decomposition`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from schatten.engine.blocks import Blocks, serial_blas, threaded
from schatten.engine.sources import ArraySource
from schatten.errors import ConvergenceWarning, Message, Places
from schatten.fitted.details import Details
from schatten.inputs import Data
from schatten.result import Decomposition
from schatten.sentinels import warn_of_sentinels
from schatten.solvers.adaptive import solver as adaptive
from schatten.solvers.admm import rank
from schatten.solvers.admm import solver as admm
from schatten.solvers.common import Iteration, Settings, Solution
from schatten.solvers.convex import solver as pcp
from schatten.solvers.survey import Survey, survey

_SENTINEL_ROWS, _SMALL = 128, 2**19
_WIDE = 4  # past this many columns a row, "admm" and "pcp" work on the transpose
_OF_EMPTY_ROWS = "the average of the other fitted rows, or of nearby ones if they are in order"
_SPLITTERS = {"admm": admm, "pcp": pcp}  # the solvers of L + S = X


def is_transposed(data: Data, solver: str) -> bool:
    """The default solver never is: its rows and columns play different parts."""
    m, n = data.shape
    return solver in _SPLITTERS and n > _WIDE * m and not (data.sparse_type or data.paired)


@contextmanager
def open_blocks(data: Data, transposed: bool, n_jobs: int | None) -> Iterator[Any]:
    if data.lazy:
        from schatten.engine.cluster import DaskBlocks

        with serial_blas:
            yield DaskBlocks(
                data.source.array.T if transposed else data.source.array, data.source.known
            )
    else:
        source = data.source
        if transposed and isinstance(source, ArraySource):
            source = source.transpose()
        with threaded(source, n_jobs) as blocks:
            yield blocks


def checked_survey(
    blocks: Blocks, data: Data, transposed: bool, rng: np.random.Generator, **sample: int
) -> Survey:
    """Scan the data; refuse infinities and emptiness, and warn of empty rows and columns."""
    seen = survey(blocks, rng, **sample)
    seen.paired = data.paired
    names = {
        "row": data.labels and data.labels.index,
        "column": data.labels and data.labels.columns,
    }

    def places(kind: str, positions: list[int], count: int) -> Places:
        step = 1 + data.paired  # a complex matrix is fitted at twice its size
        return Places(kind, sorted({k // step for k in positions}), -(-count // step), names[kind])

    along, across = ("column", "row") if transposed else ("row", "column")
    if len(infinite := np.flatnonzero(np.isinf(seen.magnitude))):
        where = places(across, infinite.tolist(), len(infinite))
        raise ValueError(Message("{X} holds infinity, in {where}. {infinity_cure}.", where=where))
    if not seen.n_observed:
        raise ValueError(
            Message("{X} has nothing observed: every entry is NaN, masked or marked missing.")
        )
    rows = data.source.read(0, _SENTINEL_ROWS) if transposed else seen.sample
    if not data.paired:
        warn_of_sentinels(rows, names["column"], stacklevel=9)
    unseen = np.flatnonzero(seen.counts == 0).tolist()
    empty = (along, seen.empty_rows, seen.n_empty_rows), (across, unseen, len(unseen))
    for kind, positions, count in empty:
        if count:
            value = _OF_EMPTY_ROWS if kind == "row" else "0"
            where = places(kind, positions, count)
            message = Message(
                "Nothing is observed in {where}. The low-rank part there is {value}.",
                where=where,
                value=value,
            )
            warnings.warn(message, UserWarning, stacklevel=9)
    return seen


def _with_average_rows(U: Any, observed: Any) -> Any:
    if isinstance(U, np.ndarray):  # in place, as it can be as large as the data
        U[~observed] = U.mean(axis=0, dtype=float, where=observed[:, None])
        return U
    observed = observed[:, None]
    return np.where(observed, U, (U * observed).sum(axis=0) / observed.sum())


def _padded(factor: Any, width: int, dtype: np.dtype) -> Any:
    if width > factor.shape[1]:
        factor = np.pad(factor, ((0, 0), (0, width - factor.shape[1])))
    return factor.astype(dtype, copy=False)


class _Solved(NamedTuple):
    """A solver's answer, the way round that the user's matrix is."""

    U: Any
    V: Any
    solution: Solution  # its rule has the scales of both rows and columns
    n_observed: int
    held: Any  # lazy data, cut as the workers hold it


def _collect(blocks: Blocks, seen: Survey, solution: Solution, flipped: bool) -> _Solved:
    """Lines with nothing observed become the average row, or a column of zeros."""
    U, V, observed_columns = blocks.gather("U"), solution.V, seen.counts > 0
    observed_rows = blocks.gather("counts") > 0 if seen.n_empty_rows else None
    row_scale, column_scale = blocks.gather("row_scale"), solution.rule.column_scale
    held = getattr(blocks, "source", None)
    if flipped:
        U, V, row_scale, column_scale = V, U, column_scale, row_scale
        observed_rows, observed_columns = observed_columns, observed_rows
        held = held and ArraySource(held.array.T)
    if observed_rows is not None and not solution.bridged:
        U = _with_average_rows(U, observed_rows)
    if observed_columns is not None:
        V = V * observed_columns[:, None]
    rule = solution.rule._replace(row_scale=row_scale, column_scale=column_scale)
    return _Solved(U, V, solution._replace(rule=rule), seen.n_observed + seen.n_limits, held)


def _by_splitting(name: str, data: Data, settings: Settings, n_jobs: int | None) -> _Solved:
    solver, transposed, (m, n) = _SPLITTERS[name], is_transposed(data, name), data.shape
    with open_blocks(data, transposed, n_jobs) as blocks:
        needed = m * n * solver.state_bytes(blocks.dtype, settings)
        cure = Message("Use {adaptive}, which keeps nothing of size m x n.")
        blocks.require_memory(needed, f"{name.upper()}'s state", cure)
        seen = checked_survey(blocks, data, transposed, settings.rng)
        solution = _scaled(solver.solve(blocks, seen, settings), data)
        return _collect(blocks, seen, solution, transposed)


def _ready(data: Data) -> Data:
    """A small matrix is brought into the kernels' form once, and not in every pass."""
    source, (m, n) = data.source, data.shape
    if isinstance(source, ArraySource) and source.in_memory and m * n <= _SMALL:
        ready = ArraySource(source.read(0, m), watch=source.watch, known=source.known_of(0, m))
        return replace(data, source=ready)
    return data


def _adaptively(data: Data, settings: Settings, n_jobs: int | None) -> _Solved:
    with open_blocks(_ready(data), False, n_jobs) as blocks:
        seen = checked_survey(blocks, data, False, settings.rng, **adaptive.sampling(data.shape[0]))
        return _collect(blocks, seen, _scaled(adaptive.solve(blocks, seen, settings), data), False)


def _scaled(solution: Solution, data: Data) -> Solution:
    """With scales that the data's own type can divide by."""
    scale = np.maximum(solution.rule.column_scale.astype(data.dtype), np.finfo(data.dtype).tiny)
    return solution._replace(rule=solution.rule._replace(column_scale=scale, paired=data.paired))


def fit(
    data: Data, solver: str, settings: Settings, history: list[Iteration], n_jobs: int | None
) -> Decomposition:
    solve = partial(_by_splitting, solver) if solver in _SPLITTERS else _adaptively
    U, V, solution, n_observed, held = solve(data, settings, n_jobs)
    if not solution.converged:
        message = solution.fault or Message(
            "No convergence in {n} iterations. Raise {max_iter}, or loosen {tol}.", n=len(history)
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=7)
    found = solution.V.shape[1]
    U, V = (_padded(each, settings.rank or max(found, data.lazy), data.dtype) for each in (U, V))
    if data.lazy:
        data = replace(data, source=held)
    facts = solution.rule, solution.spectrum, settings.robust, solver, settings.penalty.name
    details = Details(data, U, V, *facts, spread=solution.spread, n_jobs=n_jobs)
    return Decomposition(
        details,
        rank=found,
        noise=solution.noise,
        n_missing=data.shape[0] * data.shape[1] - n_observed,
        converged=solution.converged,
        history=history,
    )


def paper_rank(data: Data, rng: np.random.Generator, n_jobs: int | None) -> int:
    transposed = is_transposed(data, "admm")
    with open_blocks(data, transposed, n_jobs) as blocks:
        seen = checked_survey(blocks, data, transposed, rng)
        gain = 1 / (float(seen.magnitude.max()) or 1)
        values, _ = rank.leading_singular(blocks, None, gain, seen.share < 1, rng)
    return rank.paper_rank(values, data.shape, seen.n_observed)
