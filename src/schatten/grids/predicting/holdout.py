"""Cells to hide from the predictors, in the shape of the real gaps.

Single cells are far easier to predict than the middle of a cloud. Weights or intervals that were
set on them would be wrong where they are needed.
"""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.grids.predicting.axes import shifted_pair

_SHARE = 0.08  # of the observed cells
_FEWEST = 400  # cells: where the gaps give fewer, single ones make up the number
_LOST = 0.05  # of the average step's values
_MOSTLY = 0.9
_GAPS_IN_A_BLOCK = 2.5  # along each axis


def _block_length(gaps: NDArray, sea: NDArray, axis: int) -> int:
    """A few times as long as the gaps tend to run along the axis."""
    here, there = shifted_pair(gaps, axis)
    pairs = np.count_nonzero(here & shifted_pair(sea, axis)[1])
    share = np.count_nonzero(gaps) / np.count_nonzero(sea)
    memory = (np.count_nonzero(here & there) / (pairs or 1) - share) / (1 - share)
    length = 1 + _GAPS_IN_A_BLOCK * memory / max(1 - memory, 1e-9)
    return int(np.clip(round(length), 1, gaps.shape[axis]))


def block_lengths(observed: NDArray, sea: NDArray) -> list[int]:
    gaps = sea & ~observed
    return [_block_length(gaps, sea, axis) if gaps.any() else 1 for axis in range(gaps.ndim)]


def single_cells(observed: NDArray, count: float, rng: np.random.Generator) -> NDArray:
    share = count / (np.count_nonzero(observed) or 1)
    return observed & (rng.random(observed.shape, np.float32) < share)


def _moved_gaps(
    observed: NDArray, gaps: NDArray, lengths: list[int], count: float, rng: np.random.Generator
) -> NDArray:
    """The gaps, moved along an axis and thinned out block by block to about `count` cells."""
    counts = [math.ceil(n / length) for n, length in zip(gaps.shape, lengths, strict=True)]
    axis = 0 if counts[0] > 2 else int(np.argmax(counts))
    n = gaps.shape[axis]
    moved = observed & np.roll(gaps, int(rng.integers(n // 4, n - n // 4 - 1, endpoint=True)), axis)
    # Each block has a random turn, and they are taken in that order until there are enough cells.
    turns = rng.integers(2**12, size=counts, dtype=np.int16)
    for axis, length in enumerate(lengths):
        turns = turns.take(np.arange(gaps.shape[axis]) // length, axis) if length > 1 else turns
    last = np.searchsorted(np.bincount(turns[moved], minlength=1).cumsum(), count)
    return moved & (turns <= last)


def held_out(
    observed: NDArray, sea: NDArray, lengths: list[int], rng: np.random.Generator
) -> NDArray:
    """Some of the observed cells. Never so many that little is left."""
    n_observed = np.count_nonzero(observed)
    held = _moved_gaps(observed, sea & ~observed, lengths, _SHARE * n_observed, rng)
    if 2 * np.count_nonzero(held) > n_observed:
        held[:] = False
    if (short := min(_FEWEST, 2 * _SHARE * n_observed) - np.count_nonzero(held)) > 0:
        held |= single_cells(observed, short, rng)
    return held if np.count_nonzero(held) < n_observed else np.zeros_like(held)


def _outage(observed: NDArray, sea: NDArray, rng: np.random.Generator) -> tuple[slice, float]:
    """Steps of time to hide, as many as were lost at the longest, and the lost ones' share of the
    gaps. Among clouds, blocks of the usual size would hold nothing so deep."""
    counts, n_steps = observed.reshape(len(observed), -1).sum(axis=1), len(observed)
    lost = counts < _LOST * counts.mean()
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
    longest = int((edges[1::2] - edges[::2]).max(initial=0))
    if (length := min(longest, int(np.count_nonzero(~lost)) // 4)) < 2:
        return slice(0, 0), 0
    # With as much as possible on both sides.
    around = np.convolve(~lost, np.ones(length + 2), "valid") + rng.random(n_steps - length - 1) / 2
    start, n_places = int(around.argmax()) + 1, np.count_nonzero(sea[0])
    share = (n_places - counts[lost]).sum() / (n_places - counts).sum()
    return slice(start, start + length), float(share)


def hide(
    observed: NDArray, sea: NDArray, lengths: list[int], singles: float, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Which cells to hide, and the flat positions of those among them that are to be scored."""
    hidden = held_out(observed, sea, lengths, rng)
    steps, share = _outage(observed, sea, rng)
    wanted = _FEWEST + share / max(1 - share, 1 - _MOSTLY) * np.count_nonzero(hidden)
    if singles:
        hidden |= single_cells(observed, singles, rng)
    scored = hidden.copy()
    if 0 < share < _MOSTLY:  # or else the blocks are whole steps already
        hidden[steps], scored[steps] = observed[steps], single_cells(observed[steps], wanted, rng)
    return hidden, np.flatnonzero(scored)
