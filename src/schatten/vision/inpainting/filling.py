"""The default inpainting: smoothness, whole-image low rank and groups of patches, combined.

Validation hides known pixels in the pattern of the real gaps, and measures how far each step
should be trusted in each part of the image. Large images are filled in overlapping tiles.
"""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.engine.blas_threads import limit_worker
from schatten.engine.blocks import serial_blas
from schatten.errors import ConvergenceWarning
from schatten.penalties import PenaltyName, get_penalty
from schatten.vision.inpainting.patches import refine
from schatten.vision.inpainting.smoothing import fill_smoothly
from schatten.vision.lowrank import complete
from schatten.vision.pixels import around

_TILE, _MARGIN = 384, 24
_CONTEXT = 96  # how far past the outermost gaps the tiles reach
_DEEP = 16  # a pixel farther than this from any known one is filled at a coarser scale
_ROUNDS, _VALIDATION_ROUNDS = 8, 2
_RANK, _PASSES = 30, 16  # of the whole-image fit, which need not be exact to be useful
_NEIGHBOURHOOD = 65


@dataclass(frozen=True)
class Filler:
    penalty: PenaltyName
    rank: int | None = None
    lam: float | None = None
    threads: int = 1
    report: Callable[[float], None] = lambda done: None

    def fill(self, planes: NDArray, gaps: NDArray) -> NDArray:
        """Planes (C, H, W) whose values span about 1, with their gaps filled."""
        planes, gaps = self._shrink_deep_gaps(planes, gaps)
        wanted = around(np.array(gaps.any(axis=0)), _CONTEXT)
        spans = product(*map(_spans, wanted, planes.shape[1:]))
        tiles = [np.s_[:, rows, columns] for rows, columns in spans]
        tiles = [tile for tile in tiles if gaps[tile].any()]
        inner = replace(self, threads=max(self.threads // max(len(tiles), 1), 1))
        total, weights = np.zeros_like(planes), np.zeros_like(planes[:1])
        with warnings.catch_warnings(), serial_blas:
            warnings.simplefilter("ignore", ConvergenceWarning)  # validation judges the fit
            pool = ThreadPoolExecutor(self.threads, "schatten", limit_worker)
            try:
                filled = pool.map(lambda tile: inner._fill_tile(planes[tile], gaps[tile]), tiles)
                for done, (tile, values) in enumerate(zip(tiles, filled, strict=True), 1):
                    self.report(done / len(tiles))
                    weight = np.outer(*map(_ramp, values.shape[1:]))
                    total[tile] += weight * values
                    weights[tile] += weight
            finally:
                pool.shutdown(cancel_futures=True)
        np.divide(total, weights, out=total, where=gaps)
        np.copyto(total, planes, where=~gaps)
        return total

    def _shrink_deep_gaps(self, planes: NDArray, gaps: NDArray) -> tuple[NDArray, NDArray]:
        """Fill the middle of wide holes at half size, where patches and tiles span them."""
        deep = np.stack(
            [cv2.distanceTransform(gap.view(np.uint8), cv2.DIST_C, 3) > _DEEP for gap in gaps]
        )
        if not deep.any():
            return planes, gaps
        size = planes.shape[:0:-1]
        half = tuple((length + 1) // 2 for length in size)
        share = _resize((~gaps).astype(np.float32), half, cv2.INTER_AREA)
        means = _resize(planes * ~gaps, half, cv2.INTER_AREA) / np.maximum(share, 1e-9)
        coarse = _resize(
            replace(self, report=lambda done: None).fill(means, share <= 0), size, cv2.INTER_LINEAR
        )
        return np.where(deep, coarse, planes), gaps & ~deep

    def _fill_tile(self, planes: NDArray, gaps: NDArray) -> NDArray:
        penalty, hidden = get_penalty(self.penalty), _held_out(gaps)
        smooth = fill_smoothly(planes, gaps | hidden)
        # Red, green and blue each err in their own way, which shows as vivid colour. So the fit
        # is judged along each of the picture's own colour axes.
        axes = _colour_axes(planes, gaps)
        structure, wanted = (
            np.tensordot(axes.T, step, 1)
            for step in (self._structure(planes, gaps | hidden), planes - smooth)
        )
        structure_trust = np.stack(
            [
                _trust(structure[k], wanted[k], hidden[k], prior=0.0)
                * _likeness(structure[k], hidden[k], gaps[k])
                for k in np.arange(len(planes))[:, None]
            ]
        )
        start = smooth + np.tensordot(axes, structure_trust * structure, 1)
        detail = refine(start, gaps | hidden, penalty, _VALIDATION_ROUNDS, self.threads) - start
        detail_trust = _trust(detail, planes - start, hidden, prior=1.0)

        start = fill_smoothly(planes, gaps)
        if structure_trust[gaps].max() > 0.15:
            structure = np.tensordot(axes.T, self._structure(planes, gaps), 1)
            start += np.tensordot(axes, structure_trust * structure, 1)
        return start + detail_trust * (refine(start, gaps, penalty, _ROUNDS, self.threads) - start)

    def _structure(self, planes: NDArray, gaps: NDArray) -> NDArray:
        """What the low-rank fit has in the gaps that smoothness cannot guess."""
        options = {"penalty": self.penalty, "lam": self.lam, "max_iter": _PASSES, "n_jobs": 1}
        fits = [
            low_rank_plane(plane, gap, self.rank or _RANK, **options)
            for plane, gap in zip(planes, gaps, strict=True)
        ]
        return np.stack(fits) - fill_smoothly(np.stack(fits), gaps)


def _colour_axes(planes: NDArray, gaps: NDArray) -> NDArray:
    """The principal axes of the known colours, in columns; the channels, if their gaps differ."""
    if len(planes) == 1 or (gaps != gaps[0]).any():
        return np.eye(len(planes), dtype=np.float32)
    return np.linalg.eigh(np.cov(planes[:, ~gaps[0]], bias=True))[1].astype(np.float32)


def low_rank_plane(
    plane: NDArray, gaps: NDArray, rank: int, solve: Any = complete, **options: Any
) -> NDArray:
    """A solver's fit to one plane. Low rank says nothing of an empty line: it is interpolated."""
    seen = np.ix_(~gaps.all(axis=1), ~gaps.all(axis=0))
    matrix, unseen = np.where(gaps, np.nan, plane)[seen], np.ones_like(gaps)
    fit = np.zeros(plane.shape, np.float32)
    if min(matrix.shape) < 2:
        return fill_smoothly(plane[None].astype(np.float32), gaps)[0]
    fit[seen] = solve(matrix, rank=min(rank, *matrix.shape), **options).low_rank
    unseen[seen] = False
    return fill_smoothly(fit[None], unseen)[0]


def _resize(planes: NDArray, size: tuple[int, ...], method: int) -> NDArray:
    return np.stack([cv2.resize(plane, size, interpolation=method) for plane in planes])


def _spans(wanted: slice, limit: int) -> list[slice]:
    length = min(wanted.stop, limit) - wanted.start
    count = math.ceil(length / _TILE)
    edges = [wanted.start + length * k // count for k in range(count + 1)]
    return [slice(max(start - _MARGIN, 0), stop + _MARGIN) for start, stop in pairwise(edges)]


def _ramp(length: int) -> NDArray:
    rising = np.arange(1, length + 1, dtype=np.float32)
    return np.minimum(np.minimum(rising, rising[::-1]) / (2 * _MARGIN), 1) ** 2


def _held_out(gaps: NDArray) -> NDArray:
    """Known pixels to hide: the gaps moved aside, thinned to spare most of what is known."""
    rng, (height, width) = np.random.default_rng(0), gaps.shape[1:]
    anywhere = gaps.any(axis=0)
    moves = rng.integers(min(height, width, 48), size=(8, 2)) * rng.choice([-1, 1], (8, 2))
    moved = [np.roll(anywhere, move, (0, 1)) for move in moves]
    hidden = moved[np.argmax([np.count_nonzero(mask & ~gaps) for mask in moved])] & ~gaps
    excess = float(hidden.sum()) / (0.12 * float((~gaps).sum()))
    if excess > 1:
        count, labels = cv2.connectedComponents(hidden.any(axis=0).view(np.uint8), connectivity=4)
        if np.bincount(labels.ravel())[1:].max() > hidden.any(axis=0).sum() / 4:
            # One web rather than many spots: thin it in squares.
            rows, columns = np.indices((height, width)) // (1 if anywhere.mean() > 0.4 else 24)
            labels, count = rows * width + columns, height * width
        hidden &= np.less(rng.random(count), 1 / excess)[labels]
    return hidden & (~gaps & ~hidden).any(axis=(1, 2), keepdims=True)


def _likeness(step: NDArray, hidden: NDArray, gaps: NDArray) -> float:
    """Below 1 if a step is far bolder in the real gaps than where it was put to the test."""
    tested, real = (np.sum(step**2 * where) / max(where.sum(), 1) for where in (hidden, gaps))
    return min(float(4 * tested / (real + 1e-20)), 1.0)


def _trust(step: NDArray, wanted: NDArray, hidden: NDArray, prior: float) -> NDArray:
    """Around each pixel, the multiple of `step` in [0, 1] that best matched `wanted` where hidden.

    With little evidence nearby it tends to the tile's own multiple, and that to `prior`.
    """
    count = int(np.count_nonzero(hidden.any(axis=0)))
    agreement, energy = ((step * other * hidden).sum(axis=0) for other in (wanted, step))
    shrinkage = 30 * float(energy.sum()) / max(count, 1) + 1e-12  # as much as 30 hidden pixels say
    overall = (float(agreement.sum()) + prior * shrinkage) / (float(energy.sum()) + shrinkage)
    if not prior and overall > 0.9:  # a fit this good should not be diluted by the shrinkage
        overall = float(agreement.sum() / energy.sum())
    size = _NEIGHBOURHOOD, _NEIGHBOURHOOD
    agreement, energy = (
        cv2.blur(cv2.boxFilter(values, -1, size, normalize=False), size)
        for values in (agreement, energy)
    )
    return np.clip((agreement + 3 * shrinkage * overall) / (energy + 3 * shrinkage), 0, 1)
