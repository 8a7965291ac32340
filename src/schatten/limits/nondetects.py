"""`below=`: stochastic EM round the solver, for cells that hold a detection limit.

Each round draws those cells from under their limits, and fits the table so completed. Their
expected values would leave out their noise, and the fit would then flag valid cells.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.sources import ArraySource
from schatten.errors import require_memory
from schatten.fitted.details import Details
from schatten.inputs import Data
from schatten.model import censoring
from schatten.model.censoring import Censored, Gaussian
from schatten.result import Decomposition, details_of, with_details

Fit = Callable[[Data], Decomposition]

_POWERS = 1.0, 0.5, 0.0  # concentrations are often nearer normal as roots or logarithms
_FIRST_ROUNDS, _MOST_ROUNDS = 3, 20  # for every power; and for the best
_SETTLED = 0.03  # standard deviations, that a round may move a typical column's predictions
_FEWEST_DETECTED = 3  # values, that a column needs to be modelled
_WORST_SCORE = 4.0  # standard deviations: no cell counts for more against a power
_COPIES = 20  # of the matrix, in float64, at the peak


class _Table(NamedTuple):
    values: NDArray  # with the limits where `below`
    below: NDArray
    floors: NDArray  # by column


class _Chain:
    """The rounds for one power, which the columns with only positive values are raised to."""

    def __init__(self, table: _Table, power: float, fit: Fit, rng: np.random.Generator) -> None:
        self._table, self._fit, self._rng = table, fit, rng
        self._powers = np.where((table.values <= 0).any(axis=0), 1.0, power)
        self._values = censoring.to_power(table.values, self._powers)
        self._columns = np.nonzero(table.below)[1]
        self.completed = np.where(table.below, np.nan, table.values)
        self.rounds: list[Censored] = []

    def advance(self) -> None:
        (values, below, floors), columns = self._table, self._columns
        powered = censoring.to_power(self.completed, self._powers)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fit = self._fit(Data(ArraySource(powered)))
        model, known = _gaussian(details_of(fit)), ~np.isnan(values) & ~fit.outliers
        self._found = found = censoring.predict(self._values, below, known, model, self._rng)
        powers = self._powers[columns]
        least = np.maximum(floors[columns], np.where(powers < 1, 0, -np.inf))
        cells = Censored(values[below], least, powers, found.means[below], found.deviations[below])
        self.rounds.append(cells)
        noise = np.outer(model.row_scale, model.noise)[below]
        shares = self._rng.uniform(1e-9, 1, len(noise))
        drawn = cells._replace(means=found.drawn[below], deviations=noise).quantile(shares)
        self.completed[below] = drawn

    @property
    def settled(self) -> bool:
        """Whether the last round moved the columns no more than chance would."""
        old, new = self.rounds[-2:]
        counts = np.bincount(self._columns)
        moves = (new.means - old.means) / new.deviations, np.log(new.deviations / old.deviations)
        sums = np.array([np.bincount(self._columns, move) for move in moves])[:, counts > 0]
        return bool(np.abs((sums / counts[counts > 0]).mean(axis=1)).max() < _SETTLED)

    @property
    def likelihood(self) -> float:
        """The log probability of each cell of the censored columns, given the rest of its row."""
        from scipy.special import log_ndtr

        (values, below, _), (means, deviations, _) = self._table, self._found
        z, powers = (
            np.clip((self._values - means) / deviations, -_WORST_SCORE, _WORST_SCORE),
            self._powers,
        )
        logs = np.log(values, out=np.zeros(values.shape), where=values > 0)
        stretch = (powers - 1) * logs + np.log(np.where(powers > 0, powers, 1))
        each = np.where(below, log_ndtr(z), stretch - np.log(deviations) - z * z / 2)
        return float(np.nansum(each[:, below.any(axis=0)]))


def _gaussian(details: Details) -> Gaussian:
    rule = details.rule
    noise, row_scale = (np.asarray(s, float) for s in (rule.column_scale, rule.row_scale))
    if rule.model and rule.whole_rows:
        latent = rule.model.latent
        return Gaussian(latent.centre, noise, latent.loadings.T, row_scale)
    return Gaussian(details.mean(), noise, (details.scatter() / noise).T, row_scale)


def _modelled(table: _Table, fit: Fit, rng: np.random.Generator) -> tuple[Censored, NDArray]:
    """The censored cells in order, and a draw of each."""
    positive = (~(table.values <= 0).any(axis=0) & table.below.any(axis=0)).any()
    best = None
    for power in _POWERS if positive else _POWERS[:1]:
        chain = _Chain(table, power, fit, rng)
        for _ in range(_FIRST_ROUNDS):
            chain.advance()
        best = chain if best is None or chain.likelihood > best.likelihood else best
    assert best
    while not best.settled and len(best.rounds) < _MOST_ROUNDS:
        best.advance()
    best.advance()
    old, new = best.rounds[-2:]  # each has the chance of its draws in it
    means, deviations = (old.means + new.means) / 2, (old.deviations + new.deviations) / 2
    return new._replace(means=means, deviations=deviations), best.completed[table.below]


def _unknown(limits: NDArray, floors: NDArray) -> Censored:
    """For columns with next to nothing detected: evenly from the floor, or 0, to the limit."""
    lower = np.where(limits > 0, 0, np.nextafter(limits, -np.inf))
    floors = np.where(np.isfinite(floors), floors, lower)
    width = np.maximum(limits - floors, np.finfo(float).tiny)
    return Censored(limits, floors, np.ones(len(limits)), limits - width / 2, 10 * width)


def fit(
    data: Data,
    below: NDArray,
    floors: NDArray,
    trial: Fit,
    final: Fit,
    rng: np.random.Generator,
) -> Decomposition:
    """`trial` fits the rounds, and `final` the table that they complete."""
    m, n = data.shape
    require_memory(8 * _COPIES * m * n, "A fit with below=", "Fit fewer rows at a time.")
    values = data.source.read(0, m).astype(float)
    below = below & ~np.isnan(values)
    if not below.any() or np.isinf(values).any():  # which the fit refuses in its own words
        return final(data)
    if (wrong := below & (values < floors)).any():
        i, j = np.argwhere(wrong)[0]
        raise ValueError(
            f"The detection limit {values[i, j]:g} (row {i}, column {j}, counted from 0) is under "
            f"the lower bound {floors[j]:g}. Lower the bound."
        )
    columns, completed = np.nonzero(below)[1], values.copy()
    cells = _unknown(values[below], floors[columns])
    drawn = cells.quantile(rng.uniform(1e-9, 1, len(columns)))
    usable = np.count_nonzero(~below & ~np.isnan(values), axis=0) >= _FEWEST_DETECTED
    if (some := usable[columns]).any():
        table = _Table(values[:, usable], below[:, usable], floors[usable])
        found, drawn[some] = _modelled(table, trial, rng)
        for field, part in zip(cells, found, strict=True):
            field[some] = part
    completed[below] = drawn
    result = final(replace(data, source=ArraySource(completed.astype(data.dtype, copy=False))))

    # As with other fills, what is never negative stays so, unless a bound says otherwise.
    if not (values[:, below.any(axis=0)] < 0).any():
        unbounded = np.isinf(cells.floors) & (cells.limits > 0)
        cells = cells._replace(floors=np.where(unbounded, 0, cells.floors))
    limits = cells.limits.astype(data.dtype)
    under = np.nextafter(limits, -np.inf), cells.expected().astype(data.dtype)
    completed[below] = np.minimum(*under)
    whole = Censored(*np.full((len(cells), m, n), np.nan))
    for field, part in zip(whole, cells, strict=True):
        field[below] = part
    details = details_of(result)
    rule = details.rule._replace(censored=whole, filled=completed.astype(data.dtype, copy=False))
    return with_details(result, replace(details, data=data, rule=rule))
