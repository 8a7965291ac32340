"""How series move together: the core's model of what their cycles and levels leave."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster import hierarchy

from schatten.api import fit_data
from schatten.inputs import check_data
from schatten.model.judging import ShortPredictions
from schatten.model.model import Model
from schatten.result import details_of
from schatten.series.robust import spread

_ROWS, _FEWEST_ROWS = 2**12, 24  # that a model is fitted to
_RELATED, _CHANCE = 0.3, 4.0  # a correlation; and times its standard error
_MOSTLY, _FEW = 0.7, 0.005  # of the rows
_TWIN = 0.7
_LARGEST = 128  # series in a group. A row costs their square
_CLIP = 3.0
_ENTRIES = 2**16  # that are predicted at a time
_FURTHEST = 1e6  # standard deviations


class Testimony(NamedTuple):
    """What the others say of each value, in the data's units. A row for each series."""

    predicted: NDArray
    doubt: NDArray  # its variance, over that with none of the others missing


@dataclass(frozen=True)
class Relations:
    """Of one group of series."""

    members: NDArray
    units: NDArray
    model: Model

    @cached_property
    def precision(self) -> NDArray:
        latent = self.model.latent
        scale = latent.noise * self.units
        return latent.precision[:, : len(scale)] / np.outer(scale, scale)

    @cached_property
    def variances(self) -> NDArray:
        latent = self.model.latent
        return (latent.noise * self.units) ** 2 * (1 + (latent.loadings**2).sum(axis=0))

    @cached_property
    def shares(self) -> NDArray:
        """Of each member's variance, that the others predict."""
        return 1 - 1 / (self.precision.diagonal() * self.variances)

    @cached_property
    def weights(self) -> NDArray:
        """Row j predicts member j from the others."""
        return np.eye(len(self.units)) - self.precision / self.precision.diagonal()[:, None]

    def say(self, j: int, doubt: NDArray) -> NDArray:
        """How much of what they could tell of member j the others do tell, from 0 to 1."""
        share = min(max(float(self.shares[j]), 1e-6), 1 - 1e-6)
        return np.clip((1 - (1 - share) * doubt) / share, 0, 1)

    def chief_witness(self, j: int) -> int:
        """The member that says most of member j."""
        return int(np.abs(self.weights[j] / np.sqrt(self.precision.diagonal())).argmax())

    def correlation(self, j: int, k: int) -> float:
        latent = self.model.latent
        a, b = latent.loadings[:, j].astype(float), latent.loadings[:, k].astype(float)
        return float(a @ b / np.sqrt((1 + a @ a) * (1 + b @ b)))

    def has_twin(self, j: int) -> bool:
        """Whether another member measures much the same, in whatever units."""
        return any(self.correlation(j, k) > _TWIN for k in range(len(self.units)) if k != j)

    def without(self, j: int, others: list[int]) -> tuple[NDArray, float]:
        """The weights and the share of member j, if these others have no say."""
        precision = self.precision
        block = precision[np.ix_(others, others)]
        row = precision[j] - np.linalg.solve(block, precision[others, j]) @ precision[others]
        weights = -row / row[j]
        weights[[j, *others]] = 0
        return weights, float(1 - 1 / (row[j] * self.variances[j]))

    def testify(
        self, values: Sequence[NDArray], baselines: Sequence[NDArray], room: NDArray | None = None
    ) -> Testimony:
        """Each member from the others' baselines, and from what those leave at the same time."""
        latent, shape = self.model.latent, (len(self.units), len(values[0]))
        found, least = (
            Testimony(np.empty(shape) if room is None else room, np.empty(shape, np.float32)),
            1 - latent.leverage,
        )
        for top in range(0, shape[1], height := max(_ENTRIES // shape[0], 1)):
            rows = slice(top, top + height)
            usual = np.array([each[rows] for each in baselines])
            left = (np.array([each[rows] for each in values]) - usual) / self.units[:, None]
            left = np.ascontiguousarray(np.clip(left, -_FURTHEST, _FURTHEST, out=left).T)
            cells = ShortPredictions(self.model, left).posterior.cells
            assert cells
            own = latent.centre + latent.noise * cells.predicted
            found.predicted[:, rows] = (own * self.units).T + self.weights @ usual
            found.doubt[:, rows] = (cells.variance * least).T
        return found


def _groups(sample: NDArray) -> list[NDArray]:
    """Series that are linked by correlations, cut where they are weakest if they are many."""
    seen, clipped = (sample == sample).astype(float), np.nan_to_num(np.clip(sample, -_CLIP, _CLIP))
    squares, counts = (clipped**2).T @ seen, seen.T @ seen
    alike = np.abs(clipped.T @ clipped) / np.maximum(np.sqrt(squares * squares.T), 1e-30)
    alike[(alike**2 * counts < _CHANCE**2) | (counts < _FEWEST_ROWS)] = 0
    apart = np.maximum(1 - alike, 0)[np.triu_indices(len(alike), 1)]
    tree = hierarchy.linkage(apart, "single")
    labels, order = hierarchy.fcluster(tree, 1 - _RELATED, "distance"), hierarchy.leaves_list(tree)
    linked = [order[labels[order] == label] for label in np.unique(labels)]
    parts = (np.array_split(group, -(-len(group) // _LARGEST)) for group in linked)
    return [np.sort(group) for each in parts for group in each if len(group) > 1]


def sample_rows(count: int) -> NDArray:
    return np.sort(np.random.default_rng(0).permutation(count)[:_ROWS])


def unit_of(residual: NDArray) -> float:
    """A standard deviation, also of a series that only moves in bursts."""
    if not len(residual := residual[residual == residual]):
        return np.inf
    return max(spread(residual, least=0), float(np.quantile(np.abs(residual), 0.99)) / 4) or np.inf


def _model_of(sample: NDArray) -> Model | None:
    with warnings.catch_warnings(action="ignore"):  # they would speak of a matrix unseen
        fit = fit_data(check_data(sample, None), robust=True, ordered=False, outliers="rare")
    if not (model := details_of(fit).rule.model) or not model.latent.rank:
        return None
    # Exact inference, whatever the fit used: gaps must widen the doubt as they should.
    loadings = model.latent.loadings.astype(float)  # which it needs in double precision
    return replace(model, latent=replace(model.latent, loadings=loadings, inference="precision"))


def _usual_rows(model: Model, sample: NDArray) -> NDArray:
    """Two sensors that fail together make a weak component, which lives on a few rows."""
    weak = ShortPredictions(model, sample).posterior.basis[:, 2:]
    far = np.abs(weak) > _CHANCE * np.array([spread(each) for each in weak.T])
    return ~far.any(axis=1)


def learn_relations(sample: NDArray, wary: bool) -> list[Relations]:
    """From some rows of residuals, with a column for each series. If `wary`, they hold faults."""
    units = np.array([unit_of(column) for column in sample.T])
    sample, found = np.clip(sample / units, -_FURTHEST, _FURTHEST), []
    for members in _groups(sample):
        some = sample[:, members]
        some = np.ascontiguousarray(some[~np.isnan(some).all(axis=1)])
        model = _model_of(some)
        if model and wary and _MOSTLY < (usual := _usual_rows(model, some)).mean() < 1 - _FEW:
            model = _model_of(some[usual]) or model
        if model:
            found.append(Relations(members, units[members], model))
    return found
