"""Operations along each axis of an array in turn."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

REAL = np.float32  # of the standardised values that a tile is worked on in


def transformed(values: NDArray, matrices: Sequence[NDArray | None]) -> NDArray:
    """With each line along axis k times `matrices[k]`, from the right, unless that is None."""
    shape = values.shape
    for length, matrix in zip(shape, matrices, strict=True):
        # Each product moves the first axis to the end, so nothing is copied to transpose it.
        lines = values.reshape(length, -1).T
        values = lines if matrix is None else lines @ matrix
    return values.reshape(shape)


def lines_along(values: NDArray, axis: int) -> NDArray:
    """A matrix with a column for each index of the axis."""
    return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])


def from_lines(lines: NDArray, axis: int, shape: tuple[int, ...]) -> NDArray:
    others = shape[:axis] + shape[axis + 1 :]
    return np.ascontiguousarray(np.moveaxis(lines.reshape(*others, -1), -1, axis))


def slice_sums(values: NDArray, axis: int) -> NDArray:
    """Over all the other axes, shaped to broadcast."""
    shape = values.shape
    sums = values.reshape(int(np.prod(shape[:axis])), -1).sum(axis=0).reshape(shape[axis], -1)
    return sums.sum(axis=1).reshape(-1, *[1] * (len(shape) - axis - 1))


def shifted_pair(values: NDArray, axis: int, lag: int = 1) -> tuple[NDArray, NDArray]:
    """Views of the cells, and of those that lie `lag` steps further."""
    moved = np.moveaxis(values, axis, 0)
    return moved[:-lag], moved[lag:]


def mean_step(first: NDArray, second: NDArray) -> float:
    """The mean size of their differences where both are known, or infinity if that is nowhere."""
    steps = np.abs(first - second)
    count = np.count_nonzero(steps == steps)
    return float(np.fmax(steps, 0).sum(dtype=float) / count) if count else np.inf


def blur(length: int, reach: float, wraps: bool = False) -> NDArray:
    """For `transformed`: means whose weights fall by a factor of e over each `reach`."""
    apart = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    apart = np.minimum(apart, length - apart) if wraps else apart
    weights = np.exp(-np.arange(length) / reach)
    weights[weights < 1e-6] = 0  # products of smaller ones are subnormal, and slow
    return (weights[apart] / weights[apart].sum(axis=0)).astype(REAL)


def interpolate(values: NDArray, axis: int) -> None:
    """Fill NaN in place by straight lines along an axis, and by level ones past the last value."""
    moved = np.moveaxis(values, axis, -1)
    holes = np.isnan(moved)
    chosen = holes.any(axis=-1) & ~holes.all(axis=-1)
    lines, holes, n = moved[chosen], holes[chosen], moved.shape[-1]
    steps = np.arange(n, dtype=np.int32)
    row, at = np.nonzero(holes)
    before = np.maximum.accumulate(np.where(holes, -1, steps), axis=1)[row, at]
    after = np.minimum.accumulate(np.where(holes, n, steps)[:, ::-1], axis=1)[row, n - 1 - at]
    before, after = np.where(before < 0, after, before), np.where(after == n, before, after)
    share = (at - before) / np.maximum(after - before, 1)
    lines[row, at] = lines[row, before] + share * (lines[row, after] - lines[row, before])
    moved[chosen] = lines


def bridged(values: NDArray, guide: NDArray) -> NDArray:
    """Without NaN: interpolated along the axis on which `guide` is smoothest, and then the next."""
    if not np.isnan(values).any():
        return values
    values = values.copy()
    roughness = [mean_step(*shifted_pair(guide, axis)) for axis in range(guide.ndim)]
    for axis in np.argsort(roughness).tolist():
        interpolate(values, axis)
    return values
