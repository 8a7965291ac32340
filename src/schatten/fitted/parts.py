"""The parts of a decomposition: some entries of each, formed on first use."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels.reference.cells import pair_sizes
from schatten.engine.known import Known
from schatten.engine.tiles import DenseTile, Scratch
from schatten.fitted import censored
from schatten.model import judging
from schatten.model.criteria import Criteria
from schatten.model.errors import Cells
from schatten.model.judging import LongPredictions, ShortPredictions
from schatten.model.marked import MarkedPredictions

Value = TypeVar("Value")

_FURTHER_IN_PLANE = 0.5  # deviations: a modulus passes that much more as rarely as one part does


class _on_first_use(Generic[Value]):
    """`cached_property`, without the lock by which Python 3.11 makes all instances take turns."""

    def __init__(self, form: Callable[[Any], Value]) -> None:
        self._form = form

    def __get__(self, parts: Any, owner: type) -> Value:
        return vars(parts).setdefault(self._form.__name__, self._form(parts))


@dataclass
class Parts:
    """Some entries of a decomposition, as plain arrays of one shape."""

    data: NDArray  # NaN in the gaps, and the fills where a cell holds a limit
    low_rank: NDArray
    rule: Criteria  # with scales that broadcast against the data
    judged_by: NDArray | None = None  # if that is not `low_rank`
    columns: NDArray | None = None  # the cells' own, unless they are whole rows
    known: Known | None = None  # of whole rows

    @classmethod
    def of(
        cls,
        values: NDArray,
        U: NDArray,
        V: NDArray,
        rule: Criteria,
        columns: NDArray | None,
        known: Known | None = None,
    ) -> Parts:
        """For a matrix that the rule covers exactly."""
        values = np.ascontiguousarray(values, U.dtype) if rule.filled is None else rule.filled
        d = rule.n_judging
        own = None if d is None or rule.whole_rows else U[:, :d] @ V[:, :d].T
        rule = rule._replace(row_scale=rule.row_scale[:, None])
        parts = cls(values, U @ V.T, rule, own, columns, known)
        if known and known.has_limits:
            cells = censored.distributions(values, known, parts.cells, rule)
            parts.data = censored.filled(values, known, cells)
            parts.rule = rule._replace(censored=cells)
        return parts

    def with_intervals(self, reach: NDArray | None, level: float) -> Parts:
        """The same, with all that has been formed."""
        (other := copy(self)).rule = self.rule._replace(reach=reach, level=level)
        return other

    def having(self, *names: str) -> Parts:
        """The same, with these formed now."""
        for name in names:
            getattr(self, name)
        return self

    @_on_first_use
    def _fitted(self) -> NDArray:
        return self.low_rank if self.judged_by is None else self.judged_by

    @_on_first_use
    def _predictions(self) -> ShortPredictions | LongPredictions | MarkedPredictions:
        model = self.rule.model
        assert model
        if self.known:
            tile = DenseTile.of(self.data, Scratch(), self.known)
            fit = (self._fitted - model.latent.centre) / model.latent.noise
            scale = np.square(self.rule.row_scale)
            return MarkedPredictions(model, tile, fit, scale, not self.rule.new_rows)
        if model.latent.is_short:
            return ShortPredictions(model, self.data)
        cells = self.data, self._fitted, np.square(self.rule.row_scale), self.columns
        return LongPredictions(model, *cells, fitted_rows=not self.rule.new_rows)

    @_on_first_use
    def cells(self) -> Cells:
        return self._predictions.cells()

    @property
    def precision(self) -> NDArray | float:
        """Of each cell, over a typical one's: what its error bar makes it count for."""
        found = self._predictions if self.known else None
        return found.weighed.precision if isinstance(found, MarkedPredictions) else 1.0

    @_on_first_use
    def residual(self) -> NDArray:
        return self.data - self.low_rank

    @_on_first_use
    def predicted(self) -> NDArray:
        """What each cell is judged against: with a model, without any say of its own."""
        return self.cells.expected if self.rule.model else self._fitted

    @_on_first_use
    def coefficients(self) -> NDArray:
        """Of short rows: their expected u."""
        assert isinstance(self._predictions, ShortPredictions)
        return self._predictions.posterior.basis[:, 1:]

    @_on_first_use
    def forecast(self) -> NDArray:
        """What each cell would be filled with: `predicted`, and what neighbouring rows add."""
        forecast = self.predicted
        if self.rule.n_judging is not None:
            forecast = forecast + (self.low_rank - self._predictions.fitted)
        return np.where(np.isnan(self.data), self.low_rank, forecast)

    @_on_first_use
    def deviation(self) -> NDArray:
        """The standard deviation of a cell about that. It may need broadcasting."""
        if self.rule.model:
            return self.cells.deviation
        with np.errstate(over="ignore"):
            return self.rule.column_scale * self.rule.row_scale

    @_on_first_use
    def score(self) -> NDArray:
        """The error of the prediction in standard deviations, with its sign; NaN in the gaps."""
        with np.errstate(over="ignore"):
            return (self.data - self.predicted) / self.deviation

    def _within_range(self, values: NDArray) -> NDArray:
        """Of what each column has shown, if that has an end."""
        if not (model := self.rule.model) or self.rule.paired:
            return values
        some = slice(None) if self.columns is None else self.columns
        ends = model.kinds.least[some], model.kinds.greatest[some]
        return np.clip(values, *(end.astype(values.dtype) for end in ends))

    def possible(self, values: NDArray) -> NDArray:
        return self._within_bounds(self._within_range(values))

    def bound(self, side: int) -> NDArray:
        """The lower end of each cell's interval for -1, and the upper for 1."""
        reach = self.rule.reach
        if self.rule.runs:
            reach = self.rule.runs.widened(reach, self.rule.level, self.data, self.columns)
        end = (self.forecast + side * reach * self.deviation).astype(self.low_rank.dtype)
        end = self._within_range(end)
        if self.rule.censored:
            share = (1 + side * self.rule.level) / 2
            end[self.censored] = self.rule.censored.take(self.censored).quantile(share)
        return self._within_bounds(end)

    def _within_bounds(self, values: NDArray) -> NDArray:
        if self.rule.bounds is None:
            return values
        with np.errstate(over="ignore"):
            return np.clip(values, *self.rule.bounds.astype(values.dtype))

    @_on_first_use
    def censored(self) -> NDArray:
        """True where a cell holds a limit."""
        cells = self.rule.censored
        return ~np.isnan(cells.limits) if cells else np.zeros(self.data.shape, bool)

    low = property(lambda self: self.bound(-1))
    high = property(lambda self: self.bound(1))

    @_on_first_use
    def outliers(self) -> NDArray:
        found = self.misfits
        if self.rule.bounds is not None:
            found = found | (np.abs(self._within_bounds(self.data) - self.data) > 0)
        return found & ~self.censored if self.rule.censored else found

    @_on_first_use
    def misfits(self) -> NDArray:
        """The cells that are too far from what the others predict."""
        rule = self.rule
        if rule.cutoff == math.inf:
            return np.zeros(self.data.shape, bool)
        if not rule.model and rule.paired:
            return pair_sizes(self.score) * math.sqrt(2) > rule.cutoff + _FURTHER_IN_PLANE
        if not rule.model:
            return np.abs(self.score) > rule.cutoff
        if isinstance(found := self._predictions, MarkedPredictions):
            # A column with next to no values has nothing to judge those by.
            blind = self.known.blind if self.known else None
            return judging.outliers(found.alike()) & (True if blind is None else ~blind)
        return judging.outliers(found)

    @_on_first_use
    def sparse(self) -> NDArray:
        own = self.rule.sparse_cutoff
        support = self.outliers
        if own is not None:
            sizes = np.abs(self.residual)
            support = support | (
                (pair_sizes(sizes / own) > 1) if self.rule.paired and own else sizes > own
            )
        return np.where(
            support & ~self.censored if self.rule.censored else support, self.residual, 0
        )

    @_on_first_use
    def replaced(self) -> NDArray:
        """A value that fits, but for being just out of bounds, need only move to the bound."""
        return (self.outliers & self.misfits) | np.isnan(self.data)

    @_on_first_use
    def cleaned(self) -> NDArray:
        fills = self._within_range(self.low_rank)
        return self._within_bounds(np.where(self.replaced, fills, self.data))

    @_on_first_use
    def expected(self) -> NDArray:
        """A cell that is replaced had no say in `low_rank`, which is then its forecast."""
        changed = self.replaced | self.outliers | self.censored
        with np.errstate(over="ignore"):
            forecast = self.forecast.astype(self.low_rank.dtype, copy=False)
        return np.where(changed, self.cleaned, self.possible(forecast))
