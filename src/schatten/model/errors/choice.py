"""Which prior suits a matrix. Likelihood cannot say: a long tail may look like many errors."""

from typing import Literal, NamedTuple

import numpy as np

from schatten.model.kinds import Description, middle

PriorName = Literal["auto", "many", "rare"]

_FEWEST_LINES = 16
_WIDEST_RATIO = 100  # between the sizes of the columns at their 10th and 90th percentiles
_FEWEST_VALUES, _MEASURED = 20, 0.8  # in a column of measurements; and the share of such columns
_MOST_VARIABLES, _SPREADS_IN_RANGE = 256, 4
_MOSTLY, _NEARLY_ALL, _MANY_COLUMNS = 0.5, 0.75, 48


class Choice(NamedTuple):
    name: Literal["many", "rare"]
    reason: str


def _are_measured(m: int, columns: Description) -> bool:
    """Whether the columns hold many different values. Still pixels do so only between them."""
    distinct, spreads = (each[columns.varying] for each in (columns.distinct, columns.kinds.spread))
    if len(distinct) > _MOST_VARIABLES:
        steps = np.ptp(columns.kinds.centre[columns.varying]) / middle(spreads)
        distinct = distinct * max(steps / _SPREADS_IN_RANGE, 1)
    return bool(len(distinct) and np.mean(distinct > min(_FEWEST_VALUES, m / 2)) >= _MEASURED)


def choose(wanted: PriorName, shape: tuple[int, int], columns: Description) -> Choice:
    if wanted != "auto":
        return Choice(wanted, "it was asked for")
    if min(shape) < _FEWEST_LINES:
        return Choice("rare", f"there are under {_FEWEST_LINES} rows or columns")
    if not _are_measured(shape[0], columns):
        return Choice("rare", "many columns hold only a few different values")
    # Among many pixels or bands, some are always dark. Among few columns, one such is a variable.
    tied = columns.kinds.tied[columns.varying]
    if middle(tied) > _MOSTLY or (shape[1] < _MANY_COLUMNS and tied.max() > _NEARLY_ALL):
        return Choice("rare", "some columns hold mainly one value")
    sizes = np.sort(columns.size[columns.varying])
    if sizes[-1 - len(sizes) // 10] / _WIDEST_RATIO > sizes[len(sizes) // 10]:
        return Choice("rare", "the columns differ widely in size")
    return Choice("many", "the columns look like measurements of one kind")
