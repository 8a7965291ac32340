"""How a finished fit judges cells, and the parts of the decomposition that follow from that."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.jit import plainly
from schatten.model.columns import Columns

if TYPE_CHECKING:
    from schatten.model.censoring import Censored
    from schatten.model.rows.posterior import Posterior
    from schatten.model.rows.verdicts import Rows

Value = TypeVar("Value")


class Rule(NamedTuple):
    """Entry (i, j) has the noise `row_scale[i] * column_scale[j]`."""

    row_scale: Any
    column_scale: Any
    cutoff: float  # the typical one, in standard deviations; infinite if nothing is an outlier
    sparse_cutoff: float | None = None  # ADMM's S has its own support; in the data's units
    columns: Columns | None = None  # without them, `cutoff` holds everywhere
    posterior: Posterior | None = None  # for short rows, which are judged whole
    n_judging: int | None = None  # the leading components, if the rest came from neighbours
    reach: Any = None  # by column: half the width of an interval, in standard deviations
    level: float = 0.9  # and the probability that it holds a cell
    bounds: NDArray | None = None  # the caller's: a row of lower ones, and a row of upper ones
    censored: Censored | None = None  # for every cell, if any holds a detection limit
    filled: NDArray | None = None  # and the data, with those cells at their expected values

    def at(self, rows: Any, columns: Any) -> Rule:
        """The rule for these rows and columns."""
        return self._replace(
            row_scale=self.row_scale[rows],
            column_scale=self.column_scale[columns],
            columns=self.columns and self.columns.take(columns),
            reach=None if self.reach is None else self.reach[columns],
            bounds=None if self.bounds is None else self.bounds[:, columns],
            censored=self.censored and self.censored.take((rows, columns)),
            filled=None if self.filled is None else self.filled[rows, columns],
        )

    def parts(self, values: NDArray, U: NDArray, V: NDArray, small: bool = False) -> Parts:
        """For a matrix that this rule covers exactly."""
        rule, d = self._replace(row_scale=self.row_scale[:, None]), self.n_judging
        own = None if d is None or self.posterior else U[:, :d] @ V[:, :d].T
        return Parts(values if self.filled is None else self.filled, U @ V.T, rule, own, small)


class _on_first_use(Generic[Value]):
    """`cached_property`, without the lock by which Python 3.11 makes all instances take turns."""

    def __init__(self, form: Callable[[Any], Value]) -> None:
        self._form = form

    def __get__(self, parts: Any, owner: type) -> Value:
        return vars(parts).setdefault(self._form.__name__, self._form(parts))


@dataclass
class Parts:
    """Some entries of a decomposition, as plain arrays of one shape, each formed on first use."""

    data: NDArray  # NaN in the gaps, and the fills where a cell holds a detection limit
    low_rank: NDArray
    rule: Rule  # with scales that broadcast against the data
    judged_by: NDArray | None = None  # if that is not `low_rank`
    small: bool = False  # whether the whole matrix is, and so needs no compiled code

    def having(self, *names: str) -> Parts:
        """The same, with these formed now."""
        for name in names:
            getattr(self, name)
        return self

    @_on_first_use
    def _rows(self) -> Rows:
        assert self.rule.posterior and self.rule.columns
        with plainly(self.small):
            return self.rule.posterior.solve(self.data, self.rule.columns)

    @_on_first_use
    def residual(self) -> NDArray:
        return self.data - self.low_rank

    @_on_first_use
    def predicted(self) -> NDArray:
        """What each cell is judged against: for short rows, without any say of its own."""
        if self.rule.posterior:
            return self._rows.expected
        return self.low_rank if self.judged_by is None else self.judged_by

    @_on_first_use
    def coefficients(self) -> NDArray:
        """Of short rows: their expected u."""
        assert self.rule.posterior
        return self.rule.posterior.coefficients(self._rows.completed)

    @_on_first_use
    def forecast(self) -> NDArray:
        """What each cell would be filled with: `predicted`, and what neighbouring rows add."""
        forecast, posterior = self.predicted, self.rule.posterior
        if self.rule.n_judging is not None:
            own = self.predicted
            if posterior:
                own = posterior.centre + posterior.noise * (
                    self.coefficients @ posterior.loadings.T
                )
            forecast = forecast + (self.low_rank - own)
        return np.where(np.isnan(self.data), self.low_rank, forecast)

    @_on_first_use
    def deviation(self) -> NDArray:
        """The standard deviation of a cell about that. It may need broadcasting."""
        rule = self.rule
        if rule.posterior:
            return self._rows.deviations
        with np.errstate(over="ignore"):
            plain = rule.column_scale * rule.row_scale
            return rule.columns.deviations(self.predicted, plain) if rule.columns else plain

    @_on_first_use
    def score(self) -> NDArray:
        """The error of the prediction in standard deviations, with its sign; NaN in the gaps."""
        if self.rule.posterior:
            return self._rows.scores
        with np.errstate(over="ignore"):
            return (self.data - self.predicted) / self.deviation

    def bound(self, side: int) -> NDArray:
        """The lower end of each cell's interval for -1, and the upper for 1."""
        end = (self.forecast + side * self.rule.reach * self.deviation).astype(self.low_rank.dtype)
        end = self.rule.columns.bounded(end) if self.rule.columns else end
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
        """True where a cell holds a detection limit."""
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
        if rule.posterior:
            return self._rows.outliers
        if rule.columns:
            return rule.columns.outliers(self.data, self.score)
        return np.abs(self.score) > rule.cutoff

    @_on_first_use
    def sparse(self) -> NDArray:
        own = self.rule.sparse_cutoff
        support = self.outliers if own is None else self.outliers | (np.abs(self.residual) > own)
        return np.where(
            support & ~self.censored if self.rule.censored else support, self.residual, 0
        )

    @_on_first_use
    def cleaned(self) -> NDArray:
        fills = self.rule.columns.bounded(self.low_rank) if self.rule.columns else self.low_rank
        # A value that fits, but for being just out of bounds, need only move to the bound.
        replaced = (self.outliers & self.misfits) | np.isnan(self.data)
        return self._within_bounds(np.where(replaced, fills, self.data))
