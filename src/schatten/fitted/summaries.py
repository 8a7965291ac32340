"""What a fit says of each column, and its list of outliers."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.details import Details
from schatten.fitted.parts import Parts
from schatten.model.errors import RareErrors, rare

if TYPE_CHECKING:
    from pandas import DataFrame

_SAMPLE_CELLS, _FEWEST_ROWS, _STRETCHES = 2**18, 64, 16
_GLANCE_CELLS = 2**14
_GAUSSIAN_CELLS = 100  # what a Gaussian's quantile counts for, beside a column's own
_FEWEST_TO_WARN = 4  # rows
_OVERFITTING = 1.5  # more than the loadings' 1, since the noise and the rank were fitted too
_LEAST_UNFITTED = 0.3
_NEXT_TO_NOTHING = 0.1  # of the variance of the column that is best predicted


def _pieces(details: Details) -> Iterator[tuple[NDArray, NDArray, Parts]]:
    """All the parts, with rows and columns that broadcast against them."""
    if details.data.unstored:
        yield from details.observation_blocks()
        return
    columns = np.arange(details.data.shape[1])
    for rows, parts in details.blocks("outliers"):
        yield np.arange(rows.start, rows.stop)[:, None], columns, parts


def _sampled_pieces(details: Details) -> Iterator[tuple[NDArray, NDArray, Parts]]:
    m, n = details.data.shape
    height = max(_SAMPLE_CELLS // n, _FEWEST_ROWS) // _STRETCHES
    if details.data.unstored or m <= height * _STRETCHES:
        yield from _pieces(details)
        return
    for top in np.linspace(0, m - height, _STRETCHES).astype(int).tolist():
        yield np.arange(top, top + height)[:, None], np.arange(n), details.parts(top, top + height)


def _where(chosen: NDArray, *fields: NDArray) -> list[NDArray]:
    return [np.broadcast_to(field, chosen.shape)[chosen] for field in fields]


class Sample(NamedTuple):
    """Observed cells that are no outliers, from all over the matrix."""

    columns: NDArray
    values: NDArray
    errors: NDArray  # of their predictions
    scores: NDArray  # of the fills that they would get, in standard deviations
    counts: NDArray  # by column
    unfitted: NDArray  # by column: the share of a new cell's error that a fitted one shows

    @classmethod
    def of(cls, details: Details, wanted: NDArray | None = None) -> Sample:
        """`wanted` marks the columns to take, by default all."""
        (m, n), found, n_rows = details.data.shape, [], 0
        for rows, columns, p in _sampled_pieces(details):
            kept, n_rows = ~(np.isnan(p.data) | p.outliers | p.censored), n_rows + len(rows)
            kept &= True if wanted is None else wanted[columns]
            with np.errstate(over="ignore"):
                misses = (p.data - p.forecast) / p.deviation
            found.append(_where(kept, columns, p.data, p.data - p.predicted, misses))
        columns, values, errors, scores = map(np.concatenate, zip(*found, strict=True))
        counts, rule = np.bincount(columns, minlength=n), details.rule
        # Each column's own loadings were fitted to these very cells.
        d = details.U.shape[1]
        if rule.model:  # whose long rows allow for that themselves
            d = (rule.model.latent.rank + 1) * rule.whole_rows
        unfitted = np.maximum(1 - d / np.maximum(counts * m / min(n_rows, m), 1), _LEAST_UNFITTED)
        return cls(columns, values.astype(float), errors.astype(float), scores, counts, unfitted)

    def _means(self, values: NDArray) -> NDArray:
        return np.bincount(self.columns, values, len(self.counts)) / np.maximum(self.counts, 1)

    def _rms(self, values: NDArray) -> NDArray:
        unit = self._means(np.abs(values)) + np.finfo(float).tiny  # squares could overflow
        return unit * np.sqrt(self._means((values / unit[self.columns]) ** 2))

    @property
    def noise(self) -> NDArray:
        return np.where(self.counts > 0, self._rms(self.errors) / self.unfitted, np.nan)

    @property
    def predicted(self) -> NDArray:
        """The share of each column's variance; NaN where there is none."""
        level = self._means(self.values)
        spread = self._rms(self.values - level[self.columns])
        spread[spread <= 1e-12 * np.abs(level)] = np.nan
        return 1 - np.minimum(self.noise / spread, 1) ** 2

    def reach(self, level: float) -> NDArray:
        """By column, the score that this share of new cells would stay within."""
        gaussian, sizes = NormalDist().inv_cdf(0.5 + level / 2), np.abs(self.scores)
        ordered = np.append(sizes[np.lexsort((sizes, self.columns))], 0)
        own = ordered[np.cumsum(self.counts) - self.counts + (level * self.counts).astype(int)]
        trust = self.counts / (self.counts + _GAUSSIAN_CELLS)
        return (trust * own + (1 - trust) * gaussian) / self.unfitted**_OVERFITTING


def modelled_shares(details: Details) -> NDArray:
    """What `Sample.predicted` should be by the model alone, which takes no look at the data.

    Only the default solver has such a model.
    """
    if not (model := details.rule.model):
        return np.zeros(0)
    # Constant columns have nothing to predict, and in a few rows they cannot be told.
    varying = (model.kinds.tied < 1) & (details.data.shape[0] >= _FEWEST_TO_WARN)
    if details.rule.n_judging is not None:  # neighbours predict something
        return np.zeros(0)
    latent = model.latent
    # The prior shrinks the loadings of few rows, whose coefficients make up for it.
    loadings = latent.loadings if details.spread is None else details.spread / latent.noise
    signal = np.einsum("aj,aj->j", loadings, loadings, dtype=float)
    return (1 - (latent.deviation / latent.noise) ** 2 / (1 + signal))[varying]


def crowd_share(details: Details) -> float:
    """Of the cells, those that a fit for rare errors kept though they look like a crowd of them."""
    model, (m, n) = details.rule.model, details.data.shape
    if not (model and isinstance(model.errors, RareErrors)) or details.data.unstored:
        return 0.0
    cells = details.parts(0, min(max(_GLANCE_CELLS // n, _FEWEST_ROWS), m)).cells
    return rare.crowd_share(cells, model.kinds)


def predicts_nothing(shares: NDArray) -> bool:
    varying = shares[~np.isnan(shares)]
    return bool(len(varying) > 1 and varying.max() < _NEXT_TO_NOTHING)


def kinds_of(details: Details) -> NDArray:
    model = details.rule.model
    return model.kinds.names if model else np.full(details.data.shape[1], "continuous")


def named(positions: NDArray, labels: Any) -> Any:
    from pandas import Index

    if labels is None:
        return positions
    return (labels if isinstance(labels, Index) else Index(labels))[positions]


def column_table(details: Details) -> DataFrame:
    from pandas import DataFrame

    (m, n), sample, labels = details.data.shape, Sample.of(details), details.data.labels
    gaps, outliers = np.full(n, m), np.zeros(n, int)
    for _, columns, parts in _pieces(details):
        gaps -= np.bincount(_where(~np.isnan(parts.data), columns)[0], minlength=n)
        outliers += np.bincount(_where(parts.outliers, columns)[0], minlength=n)
    facts = {"kind": kinds_of(details), "noise": sample.noise, "gaps": gaps, "outliers": outliers}
    index = named(np.arange(n), labels and labels.columns)
    return DataFrame(facts | {"predicted": sample.predicted}, index)


def counts(details: Details) -> NDArray:
    """About how many cells of each column the model was fitted to."""
    (m, n), model = details.data.shape, details.rule.model
    if model and details.rule.new_rows:
        return np.full(n, model.n_rows)
    found, n_rows = np.zeros(n), 0
    for rows, columns, parts in _sampled_pieces(details):
        found += np.bincount(_where(~parts.replaced, columns)[0], minlength=n)
        n_rows += len(rows)
    return found * m / min(n_rows, m)


def outlying_cells(details: Details) -> list[NDArray]:
    """Their rows, columns, values, expected values and scores, in the matrix's order."""
    found = [
        _where(parts.outliers, rows, columns, parts.data, parts.cleaned, parts.score)
        for rows, columns, parts in _pieces(details)
    ]
    return list(map(np.concatenate, zip(*found, strict=True)))


def listed(details: Details, *cells: NDArray) -> DataFrame:
    from pandas import DataFrame

    order, labels = np.argsort(-np.abs(cells[-1]), kind="stable"), details.data.labels
    rows, columns, values, expected, scores = (field[order] for field in cells)
    where = {
        "row": named(rows, labels and labels.index),
        "column": named(columns, labels and labels.columns),
    }
    scores = np.abs(scores, dtype=float)
    return DataFrame(where | {"value": values, "expected": expected, "score": scores})


def outlier_table(details: Details) -> DataFrame:
    return listed(details, *outlying_cells(details))
