"""Weak components that no single row reveals, found through the order of the rows and columns.

In a time series or an image, what the fit leaves at one entry resembles what it leaves next door.
That is worth a tenth or more of the error in the gaps. So the residual is predicted from its
neighbours, and the leading components of that prediction join the fit. Where order means nothing,
or there are no gaps to fill, nothing is added.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks
from schatten.model.criteria import Criteria
from schatten.model.judging import ShortPredictions
from schatten.model.runs import DEPTHS, Runs, classes
from schatten.solvers.common import Settings, Solution
from schatten.solvers.survey import Survey

_WORTHWHILE = 4e-4  # a component's share of the residual, times the share of gaps
_MOST_COLUMNS = 1024  # past this, no single component has such a share
_TRUSTED = 7.0  # standard deviations from its prediction, within which a residual is a witness
_FEW = 8  # entries, whose mean is mostly chance
_FIRST_LOOK = 2**15  # entries
_KERNELS = np.array([1.0, 0, 1]), np.exp(-np.abs(np.arange(-12, 13)) / 4) * (np.arange(25) != 12)


class _Fitted(NamedTuple):
    V: NDArray
    rule: Criteria
    scale: NDArray
    trusted: float


class _Predictor(NamedTuple):
    fit: _Fitted
    axes: list[int]  # along which neighbours are alike
    weights: NDArray  # of the features, for each column


def _residuals(block: Block, fit: _Fitted, share: float) -> Iterator[tuple[slice, NDArray, Any]]:
    """For the leading `share` of each tile's rows: the scores, and their unit over `fit.scale`."""
    state, model = block.state, fit.rule.model
    for rows, tile in block.tiles():
        values = tile.dense()[: max(int(share * tile.shape[0]), 32)]
        rows = slice(rows.start, rows.start + len(values))
        if model and model.latent.is_short:
            cells = ShortPredictions(model, values).cells()
            scores, unit = (
                np.where(cells.dropped, np.nan, cells.scores),
                cells.deviation / fit.scale,
            )
        else:  # a row's own few large residuals make its scale, so only half of that is believed
            unit = np.sqrt(state.row_scale[rows, None])
            scores = (values - state.U[rows] @ fit.V.T) / fit.scale / unit
        yield rows, np.clip(scores, -1e15, 1e15).astype(np.float32), unit


def _correlations(block: Block, fit: _Fitted, entries: int) -> NDArray:
    """Sums of products with the next row and the next column, their counts, and of squares."""
    _, residual, _ = next(_residuals(block, fit, 1.0))
    residual = residual[: max(entries // block.shape[1], 16)]
    known = np.abs(residual) < 3
    z = np.where(known, residual, 0)
    for axis in 0, 1:  # what a whole line shares, as a skewed one does, is no sign of order
        z -= known * (z.sum(axis, keepdims=True) / (known.sum(axis, keepdims=True) + _FEW))
    down, across = np.sum(z[1:] * z[:-1]), np.sum(z[:, 1:] * z[:, :-1])
    pairs = np.sum(known[1:] & known[:-1]), np.sum(known[:, 1:] & known[:, :-1])
    return np.array([[down, across, np.sum(z * z)], [*pairs, known.sum()]], float)


def _features(residual: NDArray, known: NDArray, axes: list[int], depth: int = 1) -> NDArray:
    """Weighted means of each entry's known neighbours, near and far, along each axis.

    Those nearer than `depth` are left out.
    """
    from scipy.ndimage import correlate1d

    both = np.array([np.where(known, residual, 0), known], np.float32)
    kernels = [k * (np.abs(np.arange(len(k)) - len(k) // 2) >= depth) for k in _KERNELS]
    sums = [correlate1d(both, k, axis + 1, mode="constant") for axis in axes for k in kernels]
    return np.array([total / (weight + 0.5) for total, weight in sums])


def _witnesses(residual: NDArray, fit: _Fitted, axes: list[int]) -> tuple[NDArray, NDArray]:
    """Which residuals to learn from (a large one only if it rose gradually), and the features."""
    known = np.abs(residual) < fit.trusted
    features = _features(residual, known, axes)
    for _ in range(2 if fit.trusted < np.inf else 0):
        known |= (np.abs(residual - features) < fit.trusted).any(axis=0)
        features = _features(residual, known, axes)
    return known, features


def _normal_equations(block: Block, fit: _Fitted, axes: list[int], share: float) -> NDArray:
    """For each column, the Gram matrix of [features, residual]."""
    total = np.zeros((block.shape[1], 2 * len(axes) + 1, 2 * len(axes) + 1))
    for _, residual, _ in _residuals(block, fit, share):
        known, features = _witnesses(residual, fit, axes)
        terms = np.where(known, np.concatenate([features, residual[None]]), 0).transpose(2, 0, 1)
        terms = np.ascontiguousarray(terms)
        total += terms @ terms.transpose(0, 2, 1)
    return total


def _predictions(
    block: Block, predictor: _Predictor, share: float
) -> Iterator[tuple[slice, NDArray]]:
    fit, axes, weights = predictor
    for rows, residual, unit in _residuals(block, fit, share):
        yield rows, np.einsum("kij,jk->ij", _witnesses(residual, fit, axes)[1], weights) * unit


def _prediction_gram(block: Block, predictor: _Predictor, share: float) -> NDArray:
    gram = np.zeros((block.shape[1],) * 2)
    for _, predicted in _predictions(block, predictor, share):
        gram += predicted.T @ predicted
    return gram


def _misses_by_depth(block: Block, predictor: _Predictor, basis: NDArray) -> NDArray:
    """Sums of squares, were each entry so deep in a gap along each axis. Then how many of
    the entries are indeed so deep."""
    fit, axes, weights = predictor
    _, residual, unit = next(_residuals(block, fit, 1.0))
    height = max(_FIRST_LOOK // 2 // block.shape[1], 64)
    residual, unit = residual[:height], np.maximum(unit[:height], 1e-30)
    known, shares = np.abs(residual) < fit.trusted, [np.zeros((1, 1, 1))] * 2
    for k, axis in enumerate(axes):
        own = weights[:, 2 * k : 2 * k + 2]
        each = [np.einsum("kij,jk->ij", _features(residual, known, [axis], d), own) for d in DEPTHS]
        shares[axis] = np.array(each) * unit @ basis @ basis.T / unit
    squares = np.square(np.where(known, residual - shares[0][:, None] - shares[1], 0)).sum(axis=2)
    down, across = (classes(~known, k)[known] if k in axes else 0 for k in (0, 1))
    places = np.ravel_multi_index((down, across, np.nonzero(known)[1]), squares.shape)
    counts = np.bincount(places, minlength=squares.size).reshape(squares.shape)
    return np.array([squares, counts])


def _runs(blocks: Blocks, predictor: _Predictor, basis: NDArray) -> Runs:
    squares, counts = blocks.run(_misses_by_depth, predictor, basis)
    gains, by_column = squares - squares[0, 0], counts.sum(axis=(0, 1))
    usual = gains.sum(axis=2, keepdims=True) / max(by_column.sum(), 1)
    gains = np.maximum((gains + 100 * usual) / (by_column + 100), 0)
    return Runs(gains - (gains * counts).sum(axis=(0, 1)) / np.maximum(by_column, 1))


def _extend(block: Block, predictor: _Predictor, basis: NDArray, mix: NDArray | None) -> None:
    state, extended = block.state, block.writable(block.state.extended)
    for rows, predicted in _predictions(block, predictor, 1.0):
        joined = np.concatenate([state.U[rows], predicted @ basis], axis=1)
        extended[rows] = joined if mix is None else joined @ mix.T
    state.U, state.extended = extended, None


def refine(blocks: Blocks, seen: Survey, solution: Solution, settings: Settings) -> Solution:
    """Add the components that are worth it to the blocks' U and to the solution's V."""
    (m, n), V, rule, gaps = blocks.shape, solution.V, solution.rule, 1 - seen.share
    room = min(settings.rank or n, m, n) - V.shape[1]
    if rule.whole_rows and not settings.rank:  # which judges without U, so that U may be reshaped
        room = n
    if room <= 0 or gaps < 25 * _WORTHWHILE or n > _MOST_COLUMNS or blocks.density < 1:
        return solution
    assert rule.model
    latent, scale = rule.model.latent, rule.column_scale
    if latent.is_short:
        # A column that others predict exactly is still uncertain where they are gaps.
        whole = np.sqrt(1 + np.sum(latent.loadings**2, axis=0)) * latent.noise
        scale = np.hypot(latent.deviation, gaps**0.5 * whole / 2)
    fit = _Fitted(V, rule, scale, _TRUSTED if settings.robust else np.inf)
    sums, counts = blocks.run(_correlations, fit, _FIRST_LOOK)
    means = sums / np.maximum(counts, 1)
    needed = np.maximum(4 / np.sqrt(np.maximum(counts, 1)), 0.05) * means[2]
    if not (axes := [axis for axis in (0, 1) if means[axis] > needed[axis]]):
        return solution

    share = min((4096 + 4 * n) / m, 1.0)
    grams = blocks.run(_normal_equations, fit, axes, share)
    # Each column learns its own weights, leaning on those of all columns as on 100 more rows.
    leaning = grams + grams.mean(axis=0) * (100 / (share * m * seen.share))
    weights = (np.linalg.pinv(leaning[:, :-1, :-1], 1e-6) @ leaning[:, :-1, -1:])[..., 0]
    # A neighbour has drawn the fit towards itself, and a gap has not.
    weights = (weights.T / np.maximum(1 - latent.leverage * (not latent.is_short), 0.5)).T.astype(
        np.float32
    )
    predictor = _Predictor(fit, axes, weights)
    squares, vectors = np.linalg.eigh(blocks.run(_prediction_gram, predictor, share))
    worth = gaps * seen.share * squares > _WORTHWHILE * grams[:, -1, -1].sum()
    if not (count := min(int(np.count_nonzero(worth)), room)):
        return solution
    basis, varies = vectors[:, ::-1][:, :count], seen.least < seen.greatest
    V, d = np.concatenate([V, basis * (scale * varies)[:, None]], axis=1), V.shape[1]
    mix = None
    if V.shape[1] > n:
        turn, mix = np.linalg.qr(V / scale[:, None])
        V = turn * scale[:, None]
    runs = _runs(blocks, predictor, basis)
    blocks.reserve("extended", V.shape[1])
    blocks.run(_extend, predictor, basis, mix)
    return solution._replace(V=V, rule=rule._replace(n_judging=d, runs=runs), bridged=True)
