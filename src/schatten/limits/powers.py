"""Concentrations are often nearer normal as roots or logarithms, and so is what limits hide.

The low-rank part stays in the data's units. For skewed columns a second model, of a sample's
powers, may fill the cells that hold a limit.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from schatten.engine.known import Known
from schatten.engine.sources import ArraySource
from schatten.fitted import sampling
from schatten.inputs import Data
from schatten.model.censoring import Powered, to_power
from schatten.result import Decomposition, details_of, with_details

_POWERS = 1.0, 0.5, 0.0
_SHARES = np.linspace(0.02, 0.98, 25)
_QUANTILES = np.array([NormalDist().inv_cdf(share) for share in _SHARES])
_FEWEST_SHARES, _STRAIGHTER = 6, 0.5  # than the values themselves, for a power to be tried
_WORST_SCORE = 4.0  # standard deviations: no cell counts for more against a power


def _modelled(known: Known) -> NDArray:
    return np.array(True) if known.blind is None else ~known.blind


def _crookedness(values: NDArray, sides: NDArray) -> NDArray:
    """For each power: how far a column's quantiles are from a normal's, where they are known."""
    seen = values == values
    ordered = np.sort(np.where(sides, np.copysign(np.inf, sides), values)[seen])
    found = ordered[(_SHARES * len(ordered)).astype(int)]
    if (known := np.isfinite(found)).sum() < _FEWEST_SHARES or not np.ptp(found[known]):
        return np.zeros(len(_POWERS))
    powered = to_power(found[known] / found[known].max(), np.c_[list(_POWERS)])
    return 1 - np.corrcoef(_QUANTILES[known], powered)[0, 1:] ** 2


def _likelihood(values: NDArray, known: Known, powered: Powered) -> float:
    """The log probability of each cell in the columns with limits, given the rest of its row."""
    from scipy.special import log_ndtr

    cells, sides, powers = powered.predict(values, known), known.sides(values), powered.powers
    z = (to_power(values, powers) - cells.expected) / cells.deviation
    z = np.clip(z, -_WORST_SCORE, _WORST_SCORE)
    logs = np.log(values, out=np.zeros(values.shape), where=values > 0)
    stretch = (powers - 1) * logs + np.log(np.where(powers > 0, powers, 1))
    each = np.where(sides, log_ndtr(-sides * z), stretch - np.log(cells.deviation) - z * z / 2)
    return float(np.nansum(each[:, sides.any(axis=0) & _modelled(known)]))


def refined(fit: Decomposition, solve: Callable[[Data], Decomposition]) -> Decomposition:
    """The fit, with a model of powers if that predicts the columns with limits better."""
    details = details_of(fit)
    source, rule = sampling.sample(details.data).source, details.rule
    values, known = source.read(0, source.shape[0]).astype(float), source.known
    assert known and rule.model
    sides, positive = known.sides(values), ~(values <= 0).any(axis=0)
    tried = np.flatnonzero(positive & sides.any(axis=0) & _modelled(known))
    if known.errors is not None or not len(tried):  # error bars are in the data's units
        return fit
    crooked = np.mean([_crookedness(values[:, j], sides[:, j]) for j in tried], axis=0)
    if crooked.min() >= _STRAIGHTER * crooked[0]:
        return fit
    powers = np.where(positive & _modelled(known), _POWERS[crooked.argmin()], 1.0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        other = details_of(solve(Data(ArraySource(to_power(values, powers), known=known))))
    assert other.rule.model
    plain, powered = Powered(np.ones(len(powers)), rule.model), Powered(powers, other.rule.model)
    if _likelihood(values, known, powered) <= _likelihood(values, known, plain):
        return fit
    return with_details(fit, replace(details, rule=rule._replace(powered=powered)))
