"""Fits a grid tile by tile, and keeps what each cell should be and how sure that is."""

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from schatten.engine.blas_threads import serial_blas
from schatten.engine.blocks import count_threads
from schatten.errors import ConvergenceWarning, Message
from schatten.grids import store, tiles
from schatten.grids.parts import Fitted
from schatten.grids.predicting.axes import bridged
from schatten.grids.predicting.blend import Blend
from schatten.grids.predicting.doubt import GAUSSIAN
from schatten.grids.predicting.judging import judge
from schatten.grids.source import Source
from schatten.grids.survey import Survey, survey
from schatten.grids.units import Units
from schatten.inputs import check_data
from schatten.labels import declared_range
from schatten.model.errors import Choice
from schatten.progress import show_tiles
from schatten.result import Decomposition, details_of
from schatten.solvers.common import Iteration

_ROUGH_PASSES = 10
_CELLS_FOR_THREADS = 2**18


@dataclass
class Core:
    """The solver of matrices, with the caller's options, and a record of what it did."""

    solve: Callable[..., Decomposition]  # `api.fit_data`
    options: dict[str, Any]
    history: list[Iteration] = field(default_factory=list)
    converged: bool = True
    choice: Choice | None = None

    def __call__(self, matrix: Any, *, robust: bool, rough: bool) -> Decomposition:
        options, given = dict(self.options), self.options["max_iter"]
        options["rank"] = options["rank"] and min(options["rank"], *matrix.shape)
        cut = rough and options["solver"] == "adaptive" and (given or np.inf) > _ROUGH_PASSES
        options["max_iter"] = _ROUGH_PASSES if cut else given
        with warnings.catch_warnings():  # they speak of rows and columns that the caller never saw
            warnings.simplefilter("ignore", UserWarning)
            fit = self.solve(check_data(matrix, None), robust=robust, ordered=False, **options)
        self.history += fit.history
        self.converged &= fit.converged or cut
        self.choice = details_of(fit).rule.choice if robust else self.choice
        return fit


class _Answer(NamedTuple):
    """For one tile, in the data's units."""

    expected: NDArray
    deviation: NDArray
    errors: NDArray | None = None
    reaches: NDArray | None = None


def _occupied(sea: NDArray) -> store.Box:
    """The smallest box that holds all of the sea."""
    others = [tuple(k for k in range(sea.ndim) if k != axis) for axis in range(sea.ndim)]
    found = [np.flatnonzero(sea.any(axis=axes)) for axes in others]
    return tuple(slice(int(some[0]), int(some[-1]) + 1) for some in found)


def _predicted(
    values: NDArray, sea: NDArray, wraps: list[bool], core: Core, robust: bool, rng: Any
) -> _Answer:
    units = Units.of(values, rng)
    if not units.spread.all():
        return _Answer(np.full_like(values, units.centre[0]), np.zeros_like(values))
    values, errors = units.standardised(values), None
    if robust:
        blend, estimate, errors = judge(values, sea, wraps, core, rng)
    else:
        blend = Blend.learn(values, sea, wraps, core, rng)
        blend.refit(values)
        estimate = blend.estimate(values)
    expected = units.centre + units.spread * estimate.expected
    return _Answer(expected, units.spread * estimate.deviation, errors, blend.doubt.reaches)


@dataclass
class _Job:
    seen: Survey
    sea: NDArray  # the places to fill
    core: Core
    robust: bool
    bounds: tuple[float, float] | None
    rng: np.random.Generator

    def _unobserved(self, tile: tiles.Tile) -> _Answer:
        """With nothing to go by, each place gets its mean over all time."""
        means = self.seen.means
        usual = tile.read(np.broadcast_to(bridged(means, means), tile.whole))
        return _Answer(usual, np.full(tile.shape, (self.seen.most - self.seen.least) / 4))

    def answer(self, tile: tiles.Tile) -> _Answer | None:
        sea = tile.read(np.broadcast_to(self.sea, tile.whole))
        if not sea.any():
            return None
        values = tile.read(self.seen.values)
        if self.bounds:
            values[(values < self.bounds[0]) | (values > self.bounds[1])] = np.nan
        if np.isnan(values).all():
            return self._unobserved(tile)
        box = slice(0, len(sea)), *_occupied(sea[0])
        inner = np.ascontiguousarray(values[box])
        sides = zip(tile.spans, inner.shape, strict=True)
        wraps = [span.wraps and length == len(span.weights) for span, length in sides]
        found = _predicted(inner, sea[box], wraps, self.core, self.robust, self.rng)
        margins = [(side.start, n - side.stop) for side, n in zip(box, tile.shape, strict=True)]
        expected, deviation = np.pad(found.expected, margins), np.pad(found.deviation, margins)
        errors = None if found.errors is None else np.pad(found.errors, margins)
        return _Answer(expected, deviation, errors, found.reaches)


def _limits(source: Source, seen: Survey) -> tuple[float, float]:
    """What fills keep within: 0 if no value is negative, and a valid range that all keep to."""
    low, high = 0 if seen.least >= 0 else -np.inf, np.inf
    template = source.frame.template
    valid = None if template is None else declared_range(template)
    if valid and (source.valid or valid[0] <= seen.least <= seen.most <= valid[1]):
        return max(low, valid[0]), valid[1]
    return low, high


def _threads(tile: tiles.Tile, n_jobs: int | None) -> AbstractContextManager:
    """Most of the work is products of matrices, which BLAS shares out if they are large."""
    if (count := count_threads(n_jobs)) == 1 or math.prod(tile.shape) < _CELLS_FOR_THREADS:
        return serial_blas
    return nullcontext() if n_jobs is None else threadpool_limits(count, "blas")


def fit_tiles(
    source: Source,
    core: Core,
    rng: np.random.Generator,
    *,
    robust: bool,
    bounds: tuple[float, float] | None,
    fill_land: bool,
    progress: bool,
) -> Fitted:
    seen, shape = survey(source), source.shape
    sea = (seen.counts > 0) | fill_land
    if shape[0] == 1 and not sea.all():
        text = "{X} has one step of time, so each of its gaps counts as land. Use {fill_empty}."
        warnings.warn(Message(text), UserWarning, stacklevel=5)
    job, plan = _Job(seen, sea, core, robust, bounds, rng), tiles.plan(shape, seen.wraps)
    expected, deviation = store.zeros(shape, source.dtype), store.zeros(shape, source.dtype)
    votes, reaches = store.zeros(shape, np.float16) if robust else None, []
    with show_tiles(progress, len(plan)) as advance, _threads(plan[0], core.options["n_jobs"]):
        for tile in plan:
            if found := job.answer(tile):
                tile.add(expected, found.expected)
                tile.add(deviation, found.deviation)
                if found.errors is not None:
                    tile.add(votes, found.errors)
                reaches += [] if found.reaches is None else [found.reaches]
            advance()
    if not core.converged:
        text = "The low-rank fit did not converge. Raise {max_iter}, or loosen {tol}."
        warnings.warn(Message(text), ConvergenceWarning, stacklevel=5)
    reach = np.mean(reaches or [GAUSSIAN], axis=0)
    stores = seen.values, expected, deviation, votes
    return Fitted(source.frame, *stores, sea, seen.counts, _limits(source, seen), bounds, reach)
