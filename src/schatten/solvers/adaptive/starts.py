"""Whether a second start is called for, and which of the two fits is the better.

The first start sets large residuals aside from the beginning. That withstands many errors, but a
valid pattern on some rows and columns is set aside too, and then nothing pulls the fit towards it.
The second keeps every cell until no component is left to explain it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, brief
from schatten.model.columns import NEVER, Columns
from schatten.model.priors import CLEAR_GAP, middle
from schatten.model.rows.posterior import Posterior
from schatten.solvers.adaptive.problem import NEGLIGIBLE, Problem
from schatten.solvers.common import Solution

_LARGE = 3.0  # standard deviations
_BEYOND_CHANCE = 1.5  # times the squared singular value that scattered signs would have
_FEW_CELLS = 3  # that chance may put in one line, where large residuals are rare
_POWER_STEPS = 8
_ERROR_SHARE = 0.1  # of the cells, in the prices that both fits pay
_FINEST = 1e-4  # of the spread. The two kinds of step fit exact data to different depths
_MARGIN = 0.01  # nats a cell: less is within what the approximations can tell
# No objective tells a block of like errors from a component. It is taken for a valid pattern if it
# has this share of the cells, or else runs across this share of the columns in so many rows.
_CLUMP, _WIDE, _FEWEST_IN_GROUP = 0.02, 0.4, 3


class Score(NamedTuple):
    objective: float
    outliers: NDArray  # by column
    rank: int
    volume: float  # the part of the objective that all rows pay for having coefficients


@brief
def _glimpsed_residuals(block: Block, V: NDArray) -> list[NDArray]:
    return [values - block.state.U[rows] @ V.T for rows, values in block.state.glimpse]


def _block_share(signs: NDArray) -> float:
    """The share of the cells in the largest block of large residuals, beyond chance."""
    signs = signs - signs.mean(axis=0)
    (m, n), energies = signs.shape, np.einsum("ij,ij->i", signs, signs)
    direction, square = signs[energies.argmax()], 0.0
    for _ in range(_POWER_STEPS):
        image = signs @ (direction / (np.linalg.norm(direction) + 1e-30))
        direction, square = image @ signs, float(image @ image)
    scattered = float(energies.sum()) * (m**-0.5 + n**-0.5) ** 2  # by Marchenko and Pastur
    return (square - _BEYOND_CHANCE * scattered - _FEW_CELLS) / (m * n)


def is_doubtful(problem: Problem, solution: Solution) -> bool:
    """Whether large residuals form a block that, if valid, would outweigh the weak components.

    Real data has many of those, and blocks of every size beside them.
    """
    if not problem.settings.robust or problem.settings.pictures or problem.blocks.density < 1:
        return False
    noise, some = solution.rule.column_scale, slice(None, None, problem.glimpse_stride)
    residuals = np.concatenate(problem.blocks.run(_glimpsed_residuals, solution.V[some]))
    limit = _LARGE * noise[some]
    signs = (residuals > limit).astype(np.float32) - (residuals < -limit)
    signal = middle((problem.columns.spread / noise)[problem.varying])
    (values, edge, rank), prior = solution.spectrum, problem.prior
    weak = values[:rank][values[:rank] ** 2 < CLEAR_GAP * edge**2]
    return _block_share(signs) * signal**2 > weak @ weak / (prior.m * prior.n) + NEGLIGIBLE


def _prices(values: NDArray, centre: NDArray, spread: NDArray) -> NDArray:
    """Under a Cauchy distribution, and less the `log(2 pi) / 2` that the objective leaves out."""
    unit = spread * _ERROR_SHARE * math.sqrt(2 / math.pi)
    return 2 * np.log(np.hypot(spread, values - centre)) - np.log(unit)


def _cost_of_long_rows(
    block: Block, V: NDArray, noise: NDArray, centre: NDArray, spread: NDArray
) -> tuple[float, NDArray]:
    """Also each column's number of outliers."""
    state, cost, counts = block.state, 0.0, np.zeros(len(V))
    for rows, tile in block.tiles():
        values, scales = tile.dense(), np.outer(state.row_scale[rows], noise)
        with np.errstate(over="ignore"):
            kept = ((values - state.U[rows] @ V.T) / scales) ** 2 / 2 + np.log(scales)
        prices = _prices(values, centre, spread)
        cost += np.nansum(np.minimum(kept, prices))
        counts += np.count_nonzero(kept > prices, axis=0)
    return cost, counts


def _cost_of_short_rows(
    block: Block, posterior: Posterior, centre: NDArray, spread: NDArray
) -> tuple[float, NDArray]:
    least_gains = _prices(centre, centre, spread) - np.log(posterior.deviations)
    keeping, cost, counts = Columns.plain(centre, spread, NEVER), 0.0, np.zeros(len(centre))
    judging = Columns.plain(centre, spread, 0).with_cutoffs(
        np.sqrt(np.maximum(2 * least_gains, _LARGE**2))
    )
    for _, tile in block.tiles():
        values, levels = tile.dense(), np.ones(tile.shape[0])
        outliers = posterior.solve(values, judging, levels, block.scratch).outliers
        kept = posterior.solve(np.where(outliers, np.nan, values), keeping, levels, block.scratch)
        cost += kept.cost.sum() + len(values) * posterior.volume
        cost += _prices(values, centre, spread)[outliers].sum()
        counts += np.count_nonzero(outliers, axis=0)
    return cost, counts


def score(problem: Problem, solution: Solution) -> Score:
    """Of the fit that the blocks hold, at prices for outliers that all starts share."""
    prior, rule, (values, _, rank) = problem.prior, solution.rule, solution.spectrum
    noise = np.maximum(rule.column_scale, problem.least_noise(_FINEST))
    errors = problem.columns.centre, problem.units
    if posterior := rule.posterior:
        loadings = posterior.loadings * (posterior.noise / noise)[:, None]
        posterior = Posterior.of_loadings(posterior.centre, noise, loadings)
        sizes, (cost, counts) = (
            posterior.sizes,
            problem.blocks.run(_cost_of_short_rows, posterior, *errors),
        )
    else:
        sizes = np.maximum(
            (values[:rank] * middle(rule.column_scale / noise)) ** 2 / prior.m - 1, 0
        )
        cost, counts = problem.blocks.run(_cost_of_long_rows, solution.V, noise, *errors)
        cost += prior.m / 2 * np.sum(np.log1p(sizes) + sizes / (1 + sizes))
    return Score(cost + prior.cost(sizes), counts, rank, prior.m / 2 * np.log1p(sizes).sum())


def _are_patterns(regained: NDArray, count: int, n_observed: int) -> bool:
    """Whether the cells that so many components took back, by column, are more than clumps."""
    each, gains = regained.sum() / count, np.maximum(regained, 0)
    width = gains.sum() ** 2 / (gains @ gains + 1) / count  # in columns
    group = width > _WIDE * len(regained) and each > _FEWEST_IN_GROUP * width
    return bool(group or each > _CLUMP * n_observed)


def is_better(second: Score, first: Score, n_observed: int) -> bool:
    gain, more = first.objective - second.objective, second.rank - first.rank
    if more > 0 and not _are_patterns(first.outliers - second.outliers, more, n_observed):
        return False
    # Gaussian coefficients make every row pay for a pattern that few of them have.
    return gain + max(second.volume - first.volume, 0) > _MARGIN * n_observed
