"""One evaluation of the objective, and the form in which an update answers it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels import layout as at
from schatten.model.inference import Query, Sums
from schatten.model.model import Model
from schatten.model.priors import ColumnPrior
from schatten.solvers.adaptive import passes
from schatten.solvers.adaptive.problem import Problem


class Step(NamedTuple):
    """A model to try."""

    model: Model
    move: passes.Move | None = None
    probes: NDArray | None = None  # directions in which long rows may yet have components
    change: float = 1.0  # of the low-rank part, relative to its size
    growing: bool = False  # whether components entered, or are waiting to
    promise: float = math.inf  # what it should gain, by the quadratic that it solved

    @property
    def rank(self) -> int:
        return self.model.latent.rank


class Point(NamedTuple):
    """A model that has been tried."""

    model: Model
    objective: float
    sums: Sums
    energy: float
    rows: NDArray  # the misfit, and the counts of kept and observed cells, of some
    probes: NDArray | None
    loudest: float  # the energy of the row with most

    def by_column(self, which: int) -> NDArray:
        return self.sums.columns[which, : len(self.model.latent.noise)].astype(float)

    @property
    def weights(self) -> NDArray:
        """By column: the cells that were kept, and what its limits are worth."""
        return self.by_column(at.WEIGHT) + self.by_column(at.LIMITS)


def measure(problem: Problem, step: Step, column_prior: ColumnPrior, clip: float = 0.0) -> Point:
    """With `clip`, the rows' steps and the sums are those of the clipped loss."""
    model, latent, m = step.model, step.model.latent, problem.blocks.shape[0]
    query = Query(model, model.rules(clip), step.probes)
    model.whitening(problem.blocks.dtype)  # once, and not in each thread
    cost, energy, sums, rows, loudest = problem.blocks.run(passes.sweep, query, step.move, m)
    cost += problem.seen.counts @ model.column_costs
    if latent.is_short:
        cost += m / 2 * np.log1p(latent.sizes).sum()
    elif latent.inference == "shared":
        cost += m / 2 * latent.curvature[2]
        cost += sums.columns[at.LIMITS, : len(latent.noise)] @ latent.leverage / 2
    else:  # the shared leverage only served to weigh the cells
        cost -= sums.columns[at.WEIGHT, : len(latent.noise)] @ latent.leverage / 2
    cost += problem.prior.cost(latent.sizes) + column_prior.cost(latent)
    return Point(model, float(cost), sums, energy, np.concatenate(rows), step.probes, max(loudest))
