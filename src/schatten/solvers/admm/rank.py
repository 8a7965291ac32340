"""The paper's rank estimator (section 6.1), and the leading singular values that it reads."""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks

_SEARCHED = 100  # singular values, as in the paper
_OVERSAMPLING, _PASSES = 10, 3
_CLEAR_DROP = 4.0


def _gram_times(block: Block, directions: NDArray, gain: float, gaps: bool) -> NDArray:
    total = np.zeros(directions.shape)
    for _, tile in block.tiles():
        filled = tile.zero_filled(gain, directions.dtype, gaps)
        total += ((filled @ directions).T @ filled).T
    return total


def leading_singular(
    blocks: Blocks, count: int | None, gain: float, gaps: bool, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Singular values and right vectors of `gain * D`, with zeros in the gaps.

    Without a count, they are for `paper_rank`, which looks only at the large ones: float32 will do.
    """
    n, dtype = blocks.shape[1], blocks.dtype if count else np.float32
    count = min(count or _SEARCHED, *blocks.shape)
    image = rng.standard_normal((n, min(count + _OVERSAMPLING, n)))
    for index in range(_PASSES):
        directions = np.linalg.qr(image)[0] if index else image
        image = blocks.run(_gram_times, directions.astype(dtype), gain, gaps)
    squares, vectors = np.linalg.eigh(directions.T @ image)
    squares, vectors = squares[::-1][:count], vectors[:, ::-1][:, :count]
    return np.sqrt(np.maximum(squares, 0)), directions @ vectors


def paper_rank(values: NDArray, shape: tuple[int, int], n_observed: int) -> int:
    """The widest spectral gap or, with missing entries, the ratio rule of Keshavan and Oh."""
    m, n = shape
    if values[0] == 0 or len(values) == 1:
        return int(values[0] > 0)
    by_gap = int(np.argmax(values[:-1] - values[1:])) + 1
    if n_observed == m * n:
        return by_gap
    per_line = n_observed / math.sqrt(m * n)
    allowance = values[0] * np.sqrt(np.arange(1, len(values)) / per_line)
    by_ratio = int(np.argmin((values[1:] + allowance) / np.maximum(values[:-1], 1e-30))) + 1
    # With few entries a row the ratio rule answers 1, and too small a rank is the worse mistake.
    return max(by_gap, by_ratio)


def before_last_drop(values: NDArray) -> int | None:
    """How many singular values come before a clear drop in their latter half, if there is one."""
    half = (len(values) + 1) // 2
    drops = values[half - 1 : -1] / values[half:]
    return half + int(drops.argmax()) if drops.max(initial=0) > _CLEAR_DROP else None
