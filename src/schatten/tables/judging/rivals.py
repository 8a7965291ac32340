"""Two cells of a row may contradict each other, so that either is wrong, or bear each other out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables.judging.belief import Cells
from schatten.tables.judging.evidence import Inquiry, weigh
from schatten.tables.predicting.predictor import Survey
from schatten.tables.predicting.row import REACH

_SURPRISING = 2.5  # standard deviations


class Rivals(NamedTuple):
    """Cells that would be to blame if an accused one were right, with odds on that one's terms."""

    accused: NDArray  # a place in their list
    columns: NDArray
    odds: NDArray


def _scaled(inquiry: Inquiry, rows: NDArray, j: int) -> NDArray:
    return inquiry.beliefs[j].scale.forward(inquiry.values[rows, j]).clip(-REACH, REACH)


def _moved(inquiry: Inquiry, rows: NDArray, j: int, line: NDArray, doubt: NDArray) -> Cells:
    """The cells, if their rows predicted this instead."""
    cells, forecast = inquiry.cells(rows, j), inquiry.forecast
    carry = forecast.carry[rows, j].clip(0, 1)
    mean = cells.mean + carry * (line - forecast.line[rows, j])
    return cells._replace(
        mean=mean, spread=cells.spread * (doubt / forecast.doubt[rows, j]) ** carry
    )


def find_rivals(
    inquiry: Inquiry, survey: Survey, rows: NDArray, columns: NDArray, rates: NDArray
) -> Rivals:
    """For accused cells that the survey's sheet hides."""
    numbers, predict = survey.layout.numbers, survey.predictor.rows.predict
    places, each = np.searchsorted(numbers, columns), np.arange(len(rows))
    restored = survey.matrix[rows]
    for j in np.unique(columns):
        at = each[columns == j]
        restored[at, places[at]] = _scaled(inquiry, rows[at], j)
    line, doubt = predict(restored)
    found = [Rivals(each[:0], each[:0], np.zeros(0))]
    for j, belief in inquiry.beliefs.items():
        k = np.searchsorted(numbers, j)
        at = each[~np.isnan(restored[:, k] + inquiry.values[rows, j]) & (columns != j)]
        cells = _moved(inquiry, rows[at], j, line[at, k], doubt[at, k])
        odd = np.abs(belief.misses(cells.values, cells)) > _SURPRISING
        odd &= np.abs(cells.mean - inquiry.forecast.mean[rows[at], j]) > cells.spread
        if len(at := at[odd]):
            ways, here = weigh(belief, cells.at(odd))
            before = belief.chances(cells.values[odd], inquiry.cells(rows[at], j)).here
            found.append(Rivals(at, np.full(len(at), j), ways.total @ rates * here / before))
    rivals = Rivals(*map(np.concatenate, zip(*found, strict=True)))

    # The accused cell must then be likely without its rival.
    without = restored[rivals.accused]
    without[np.arange(len(without)), np.searchsorted(numbers, rivals.columns)] = np.nan
    line, doubt = predict(without)
    for j in np.unique(columns[rivals.accused]):
        at, k = np.flatnonzero(columns[rivals.accused] == j), np.searchsorted(numbers, j)
        own, chances = rows[rivals.accused[at]], inquiry.beliefs[j].chances
        cells = inquiry.cells(own, j)
        eased = chances(cells.values, _moved(inquiry, own, j, line[at, k], doubt[at, k])).here
        rivals.odds[at] *= eased / chances(cells.values, cells).here
    return rivals


def ease_pairs(inquiry: Inquiry, survey: Survey, hidden: NDArray, odds: NDArray) -> None:
    """Lower the `odds` of hidden cells that the other hidden cells of their row would predict."""
    hidden = hidden & (inquiry.values > 0)  # zeros and signs go wrong together
    if not len(rows := np.flatnonzero(hidden.sum(axis=1) > 1)):
        return
    hidden, restored = hidden[rows], survey.matrix[rows]
    columns = np.flatnonzero(hidden.any(axis=0)).tolist()
    places = np.searchsorted(survey.layout.numbers, columns)
    for j, k in zip(columns, places, strict=True):
        restored[hidden[:, j], k] = _scaled(inquiry, rows[hidden[:, j]], j)
    line, doubt = survey.predictor.rows.predict(restored)
    logs = np.log1p(odds[rows] * hidden)
    for j, k in zip(columns, places, strict=True):
        at, chances = hidden[:, j], inquiry.beliefs[j].chances
        cells, moved = (
            inquiry.cells(rows[at], j),
            _moved(inquiry, rows[at], j, line[at, k], doubt[at, k]),
        )
        lift = chances(cells.values, moved).here / chances(cells.values, cells).here
        others = np.exp(np.minimum(logs[at].sum(axis=1) - logs[at, j], 300))
        odds[rows[at], j] *= others / (others + np.maximum(lift - 1, 0))
