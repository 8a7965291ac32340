"""Fill gaps so that every group of similar patches has low rank.

Each round gathers, for a grid of reference patches, the most similar ones nearby into a matrix X.
The penalty's thresholding T of X's singular values is a product `T(X) = M X` with a small matrix.
With M held fixed, the round moves the missing pixels to minimise the sum of `|X - M X|^2` over the
groups, which is a least-squares problem. The cut-off falls from round to round.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.engine.blas_threads import limit_worker
from schatten.penalties import Penalty
from schatten.vision.inpainting import patch_kernels
from schatten.vision.inpainting.patch_kernels import SIDE
from schatten.vision.inpainting.smoothing import bending, descend

_GROUP = 16  # patches
_STRIDE = 6  # between reference patches
_REACH = 24  # how far a patch of the group may lie from its reference
_STEPS = 4  # of conjugate gradients in a round
_FIRST_CUTOFF, _LAST_CUTOFF = 1.1, 0.25
_SMOOTHNESS = 0.02


def _references(near_gap: NDArray, turn: int) -> NDArray:
    """The patches of a grid that hold a gap. The grid moves each turn, and so leaves no trace."""
    rows, columns = (
        np.unique(np.arange(-(shift % _STRIDE), length, _STRIDE).clip(0, length - SIDE))
        for shift, length in zip((5 * turn // 2, 11 * turn // 3), near_gap.shape, strict=True)
    )
    grid = (rows[:, None] * near_gap.shape[1] + columns).ravel()
    return grid[near_gap.ravel()[grid] > 0]


def _group(
    planes: NDArray,
    guide: NDArray,
    handicap: NDArray,
    penalty: Penalty,
    level: float,
    references: NDArray,
) -> tuple[NDArray, NDArray]:
    """Each reference's group, and the matrix `(I - M)^2` for it."""
    groups = np.empty((len(references), _GROUP), np.int64)
    grams = np.empty((len(references), _GROUP, _GROUP), np.float32)
    patch_kernels.match(guide, handicap, references, _REACH, groups)
    patch_kernels.grams(planes, groups, grams)
    squares, vectors = np.linalg.eigh(grams)
    squares = np.maximum(squares, 0, dtype=float) / len(planes)
    # A busy group gets a higher cut-off, though not in proportion: it has more real detail too.
    cutoff = level * squares.mean(axis=1, keepdims=True) ** 0.25 + 0.006
    # Lifting the values over the jump in T lets weak components return in later rounds.
    lifted = np.sqrt(squares + (1.001 * cutoff) ** 2)
    removed = (1 - penalty.threshold(lifted, cutoff) / lifted) / (1 - penalty.jump)
    vectors *= removed[:, None, :].astype(np.float32)
    vectors -= vectors.mean(axis=1, keepdims=True)  # the group's mean patch is free
    return groups, vectors @ vectors.transpose(0, 2, 1)


def _gradient(groups: NDArray, multipliers: NDArray, planes: NDArray) -> NDArray:
    total = _SMOOTHNESS * np.stack([bending(plane) for plane in planes])
    patch_kernels.spread(planes, groups, multipliers, total)
    return total


def _diagonal(groups: NDArray, multipliers: NDArray, shape: tuple[int, int]) -> NDArray:
    own = np.einsum("gii->gi", multipliers).ravel()
    corners = np.bincount(groups.ravel(), own, shape[0] * shape[1]).reshape(shape)
    covered = cv2.boxFilter(
        corners,
        -1,
        (SIDE, SIDE),
        anchor=(SIDE - 1, SIDE - 1),
        normalize=False,
        borderType=cv2.BORDER_CONSTANT,
    )
    return (covered + 20 * _SMOOTHNESS).astype(np.float32)  # 20 is the diagonal of `bending`


def refine(planes: NDArray, gaps: NDArray, penalty: Penalty, rounds: int, threads: int) -> NDArray:
    """Improve a first filling of planes (C, H, W) whose values span about 1."""
    if min(planes.shape[1:]) < SIDE + 4:  # too few patches for a group
        return planes
    square = np.ones((SIDE, SIDE), np.uint8)
    near_gap = cv2.dilate(np.array(gaps.any(axis=0), np.uint8), square, anchor=(0, 0))
    # The inside of a hole is most like itself, and has nothing to teach.
    hollow = cv2.erode(np.array(gaps.all(axis=0), np.float32), square[1:, 1:])
    handicap = cv2.blur(hollow, (SIDE, SIDE), anchor=(0, 0)) * (1 - float(gaps.mean())) ** 2
    with ThreadPoolExecutor(threads, "schatten", limit_worker) as pool:
        for turn, level in enumerate(np.geomspace(_FIRST_CUTOFF, _LAST_CUTOFF, rounds)):
            references = _references(near_gap, turn)
            batches = np.array_split(references, len(references) // 256 + 1)
            found = pool.map(
                partial(_group, planes, planes.mean(axis=0), handicap, penalty, level), batches
            )
            groups, multipliers = map(np.concatenate, zip(*found, strict=True))
            freedom = gaps / _diagonal(groups, multipliers, planes.shape[1:])
            planes = descend(planes, freedom, partial(_gradient, groups, multipliers), _STEPS)
    return planes
