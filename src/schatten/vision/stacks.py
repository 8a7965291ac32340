"""`decompose` on a stack of images, with an image in each column."""

import warnings

import numpy as np
from numpy.typing import NDArray

from schatten.api import SolverName
from schatten.errors import ConvergenceWarning
from schatten.penalties import Penalty
from schatten.result import Decomposition
from schatten.vision import robust
from schatten.vision.lowrank import decompose
from schatten.vision.workers import Map

_MOST_COMPARED = 101  # images that a median or a likeness is taken over
_MOST_DECOMPOSED = 2**17  # values of an image; past that, a sample is, and the rest are regressed
_STRIP = 2048


def spaced(count: int) -> NDArray:
    """Enough of so many images to stand for them all."""
    return np.linspace(0, count - 1, min(count, _MOST_COMPARED)).astype(int)


def decompose_stack(
    stack: NDArray, rank: int, penalty: Penalty, solver: SolverName, n_jobs: int | None
) -> Decomposition:
    """Decompose with an image in each column. Pixels that no image covers are expected."""
    columns = np.ascontiguousarray(stack.reshape(len(stack), -1).T)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # pictures settle long before tol
        return decompose(
            columns,
            rank=min(rank, *columns.shape),
            penalty=penalty.name,
            solver=solver,
            max_iter=None if solver == "admm" else 30,
            n_jobs=n_jobs,
        )


def principal_axes(fit: Decomposition) -> tuple[NDArray, NDArray]:
    """The fit's factors by falling strength, the right one orthonormal, with positive sums."""
    (U, first), (V, second) = (np.linalg.qr(F[:, : fit.rank].astype(float)) for F in (fit.U, fit.V))
    left, strengths, right = np.linalg.svd(first @ second.T)
    signs = np.where(V.sum(axis=0) @ right.T < 0, -1, 1)
    return U @ left * (strengths * signs), V @ right.T * signs


def split(
    stack: NDArray, rank: int, penalty: Penalty, solver: SolverName, n_jobs: int | None, each: Map
) -> tuple[NDArray, NDArray, NDArray]:
    """Basis images, each image's mix of them, and where it has outliers.

    A plain backdrop is left out: it has no noise, and beside it all else would be an outlier.
    """
    values = stack.reshape(len(stack), -1)
    size, rows = values.shape[1], spaced(len(stack))
    strips = [slice(start, start + _STRIP) for start in range(0, size, _STRIP)]
    middle, variation = np.hstack(each(lambda strip: _variation(values[rows, strip]), strips))
    plain = np.isfinite(middle) & (variation < 0.05 * np.quantile(variation, 0.9))
    plain &= plain.mean() > 0.2
    chosen = np.flatnonzero(~plain)
    if sampled := len(chosen) > _MOST_DECOMPOSED and solver != "admm":
        chosen = np.random.default_rng(0).choice(chosen, _MOST_DECOMPOSED // 4, replace=False)
    fit = decompose_stack(values[:, chosen], rank, penalty, solver, n_jobs)
    left, mixes = principal_axes(fit)
    mixes = mixes.astype(np.float32)
    basis, outliers = np.zeros((fit.rank, size), np.float32), np.zeros(values.shape, bool)

    def extend(strip: slice) -> None:
        basis[:, strip], outliers[:, strip] = _regressed(
            values[:, strip], mixes, fit.noise, penalty
        )

    if sampled and fit.rank:
        each(extend, strips)
    else:
        basis[:, chosen], outliers[:, chosen] = left.T, fit.outliers.T
    if plain.any() or not fit.rank:
        outliers[:, plain] = np.abs(values[:, plain] - middle[plain]) > 3 * fit.noise
        basis = np.vstack([basis * ~plain, np.where(plain, middle, 0)])
        mixes = np.column_stack([mixes, np.ones(len(stack), np.float32)])
    return basis.reshape(-1, *stack.shape[1:]), mixes, outliers.reshape(stack.shape)


def _variation(values: NDArray) -> NDArray:
    """Each column's median, and how far a quarter of its values stray from that."""
    middle = robust.nanmedian(values)
    distances = np.sort(np.fmax(np.abs(values - middle), 0), axis=0)
    return np.stack([middle, distances[3 * len(values) // 4]])


def _regressed(
    values: NDArray, mixes: NDArray, noise: float, penalty: Penalty
) -> tuple[NDArray, NDArray]:
    """Each column's coefficients and outliers, starting from its median share of the first mix."""
    seen, first = np.isfinite(values), mixes[:, :1]
    filled, trust = np.where(seen, values, 0), seen.astype(np.float32)
    found = start = np.zeros((mixes.shape[1], values.shape[1]), np.float32)
    start[0] = np.nan_to_num(robust.nanmedian(values / np.where(first, first, np.nan)))
    for _ in range(4):
        misfit = robust.MEDIAN_TO_SIGMA * robust.nanmedian(np.abs(values - mixes @ found))
        cutoff = 2.5 * np.fmax(misfit, noise + 1e-30)
        found = robust.regress(mixes, filled, trust, cutoff, penalty, np.array(1e-3), start, found)
    return found, np.abs(values - mixes @ found) > 1.5 * cutoff
