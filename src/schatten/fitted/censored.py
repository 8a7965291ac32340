"""What a fit says of the cells that hold only a limit."""

import numpy as np
from numpy.typing import NDArray

from schatten.engine.known import Known
from schatten.model.censoring import Censored
from schatten.model.criteria import Criteria
from schatten.model.errors import Cells

_FLAT = 10.0  # widths of an interval: a normal so wide is about even over it


def distributions(values: NDArray, known: Known, cells: Cells, rule: Criteria) -> Censored:
    """For whole rows, with the limits in `values`. `cells` are the fit's own predictions."""
    assert rule.model
    sides, powers, values = known.sides(values), np.ones(values.shape[1]), values.astype(float)
    if rule.powered:
        cells, powers = rule.powered.predict(values, known), rule.powered.powers
    # As with other fills, what is never negative stays so, unless a bound says otherwise.
    amounts = (powers < 1) | np.all(rule.model.kinds.least >= 0)
    low, high = np.where(amounts & (values > 0), 0, -np.inf), np.array(np.inf)
    if rule.bounds is not None:
        bounded = np.isfinite(rule.bounds[0]) & ((powers == 1) | (rule.bounds[0] > 0))
        low, high = np.where(bounded, rule.bounds[0], low), rule.bounds[1]
    low = np.where(sides > 0, values, np.minimum(low, values))
    high = np.where(sides < 0, values, np.where(sides > 0, np.maximum(high, values), np.nan))
    means, deviations = cells.expected.astype(float), cells.deviation.astype(float)
    if known.blind is not None and (blind := known.blind & (sides != 0)).any():
        low, high = (np.where(blind & np.isinf(end), values, end) for end in (low, high))
        means[blind] = (low[blind] + high[blind]) / 2
        deviations[blind] = np.maximum(_FLAT * (high - low)[blind], np.finfo(float).tiny)
    return Censored(high, low, np.broadcast_to(powers, values.shape), means, deviations)


def filled(values: NDArray, known: Known, censored: Censored) -> NDArray:
    """With each limit replaced by its cell's expected value, which lies strictly past it."""
    some, found = (sides := known.sides(values)) != 0, values.copy()
    past = np.nextafter(values[some], np.copysign(np.inf, sides[some]).astype(values.dtype))
    means = censored.take(some).expected().astype(values.dtype)
    found[some] = np.where(sides[some] < 0, np.minimum(means, past), np.maximum(means, past))
    return found
