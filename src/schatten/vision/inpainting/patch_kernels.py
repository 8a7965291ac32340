"""Compiled loops over groups of patches.

Planes are (C, H, W) float32. A patch is named by the flat position of its top left pixel, and a
group is a matrix with one patch in each row.
"""

import numpy as np
from numpy.typing import NDArray

from schatten.vision.jit import inline, kernel

SIDE = 8  # a constant, so that a row of a patch is one vector instruction
_AREA = SIDE * SIDE


@kernel
def match(
    guide: NDArray, handicap: NDArray, references: NDArray, reach: int, groups: NDArray
) -> None:
    """Write each reference's nearest patches, itself first, into its row of `groups`.

    A patch starts with its `handicap` as its squared distance.
    """
    height, width = guide.shape
    count = groups.shape[1]
    nearest = np.empty(count, np.float32)
    squares = np.empty(2 * reach + 1, np.float32)
    for g in range(len(references)):
        y, x = divmod(references[g], width)
        left = max(x - reach, 0)
        span = min(x + reach, width - SIDE) + 1 - left
        nearest[:] = np.inf
        groups[g] = references[g]
        # Near rows first: they hold the best matches, so that later ones are seldom inserted.
        for turn in range(2 * reach + 1):
            top = y + (turn + 1) // 2 * (1 if turn % 2 else -1)
            if top < 0 or top > height - SIDE:
                continue
            for k in range(span):
                squares[k] = handicap[top, left + k]
            for i in range(SIDE):
                own, other = guide[y + i, x:], guide[top + i, left:]
                for k in range(span):
                    total = squares[k]
                    for j in range(SIDE):
                        apart = other[np.uint64(k + j)] - own[j]
                        total += apart * apart
                    squares[k] = total
            if top == y:
                squares[x - left] = -1
            for k in range(span):
                if squares[k] < nearest[-1]:
                    place = count - 1
                    while place and nearest[place - 1] > squares[k]:
                        nearest[place], groups[g, place] = nearest[place - 1], groups[g, place - 1]
                        place -= 1
                    nearest[place], groups[g, place] = squares[k], top * width + left + k


@inline
def _gather(planes: NDArray, group: NDArray, matrix: NDArray) -> None:
    channels, height, width = planes.shape
    source, target = planes.ravel(), matrix.ravel()
    for k in range(len(group)):
        for c in range(channels):
            start, to = c * height * width + group[k], (k * channels + c) * _AREA
            for i in range(SIDE):
                for j in range(SIDE):
                    target[np.uint64(to + i * SIDE + j)] = source[np.uint64(start + i * width + j)]


@kernel
def grams(planes: NDArray, groups: NDArray, out: NDArray) -> None:
    """The inner products between each group's patches, less the group's mean patch."""
    count = groups.shape[1]
    matrix = np.empty((count, len(planes) * _AREA), np.float32)
    mean = np.empty(matrix.shape[1], np.float32)
    for g in range(len(groups)):
        _gather(planes, groups[g], matrix)
        mean[:] = 0
        for k in range(count):
            for j in range(len(mean)):
                mean[j] += matrix[k, j] / np.float32(count)
        for k in range(count):
            for j in range(len(mean)):
                matrix[k, j] -= mean[j]
        np.dot(matrix, matrix.T, out[g])


@kernel
def spread(planes: NDArray, groups: NDArray, multipliers: NDArray, out: NDArray) -> None:
    """Multiply each group by its matrix, and add the patches to `out` where they came from."""
    channels, height, width = planes.shape
    matrix = np.empty((groups.shape[1], channels * _AREA), np.float32)
    product = np.empty_like(matrix)
    source, target = product.ravel(), out.ravel()
    for g in range(len(groups)):
        _gather(planes, groups[g], matrix)
        np.dot(multipliers[g], matrix, product)
        for k in range(groups.shape[1]):
            for c in range(channels):
                to, start = c * height * width + groups[g, k], (k * channels + c) * _AREA
                for i in range(SIDE):
                    for j in range(SIDE):
                        at = np.uint64(to + i * width + j)
                        target[at] += source[np.uint64(start + i * SIDE + j)]
