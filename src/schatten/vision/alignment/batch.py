"""Aligns a batch with itself, coarse to fine: `D o tau = U V^T + S`, by turns in each side."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from schatten.api import SolverName
from schatten.penalties import Penalty
from schatten.vision import robust, warps
from schatten.vision.alignment.registration import (
    Target,
    chance,
    likeness,
    likenesses,
    search,
    texture,
)
from schatten.vision.stacks import spaced, split
from schatten.vision.warps import Pyramid, Shape, TransformName
from schatten.vision.workers import Map, Report

_COARSEST = 24  # pixels along a side, at least
_SEARCHED_PIXELS = 72**2
_MOST_COMPONENTS = 8
_LOW_RANK_ROUNDS = 4
_WORTHWHILE = 0.75  # further components must cut the first one's misfit to this share


def coarsest_level(shape: Shape) -> int:
    side = min(np.sqrt(shape[0] * shape[1]), 2 * min(shape))
    return max(int(np.log2(side / _COARSEST)), 0)


def search_level(shape: Shape) -> int:
    return min(warps.level_within(shape, _SEARCHED_PIXELS), coarsest_level(shape))


@dataclass
class Batch:
    pyramids: list[Pyramid]
    initial: NDArray
    shape: Shape
    family: TransformName
    penalty: Penalty
    each: Map

    def __post_init__(self) -> None:
        self.transforms = self.initial.copy()
        self.members = np.arange(len(self.pyramids))  # those that have not been given up
        self._searched = search_level(self.shape)

    def align_to_median(self, finest: int, report: Report) -> None:
        """The model of rank one, which cannot mistake a misalignment for a component.

        It sees only the images' detail: shading moves with the light, and would pull them with it.
        """
        whole, self.pyramids = self.pyramids, self.each(Pyramid.detail, self.pyramids)
        report("searching", 0.0)
        self._descend(self._searched, coarsest_level(self.shape), finest, report)
        self._start_finer(finest)
        details = np.nan_to_num(self._views(max(finest, self._searched - 1)))
        self.pyramids = whole
        self._give_up(
            ~(_resembles_others(details) | _resembles_others(self._textures(self._searched)))
        )

    def align_to_low_rank(
        self, level: int, solver: SolverName, n_jobs: int | None, report: Report
    ) -> None:
        """Move the images onto the low-rank part of their detail, if that says more than one image.

        Otherwise further components hold only occlusions and the images' own misalignment.
        """
        rank = min(len(self.members) // 5, _MOST_COMPONENTS)
        if rank < 2:
            return
        whole, self.pyramids = self.pyramids, self.each(Pyramid.detail, self.pyramids)
        for done in range(_LOW_RANK_ROUNDS):
            report("refining", 0.6 + 0.3 * done / _LOW_RANK_ROUNDS)
            views = self._views(level)
            basis, mixes, outliers = split(views, rank, self.penalty, solver, n_jobs, self.each)
            if not done and not _beats_rank_one(views, basis, mixes):
                break
            basis[:, outliers.mean(axis=0) > 0.25] = np.nan  # the basis may hold occlusions here
            basis[:, np.isfinite(views).sum(axis=0) < min(2 * len(basis), len(views))] = np.nan
            if self._step(Target(basis, level, self.family, self.penalty)) < 0.03:
                break
        self.pyramids = whole

    def _descend(self, searched: int, coarsest: int, finest: int, report: Report) -> None:
        """Search at one level, then settle at each from `coarsest` to `finest`."""
        textures = self._textures(searched)[spaced(len(self.members))]
        central = np.argmax(np.sum(likenesses(textures, textures) ** 3, axis=1))
        self._search(textures[central], searched)
        self._settle(coarsest, warps.simpler(self.family, "euclidean"), rounds=6)
        for level in range(coarsest, min(finest, searched) - 1, -1):
            report("aligning", 0.6 - 0.5 * (level - finest + 1) / (coarsest - finest + 2))
            self._settle(level, self.family, rounds=8 if level >= searched else 12)
            for _ in range({searched: 3, searched - 1: 1}.get(level, 0)):
                if not self._retry_poor_fits(level):
                    break
                self._settle(level, self.family, rounds=3)

    def _start_finer(self, finest: int) -> None:
        """If the batch has split into groups, try again without its coarse levels.

        At those, shadows outweigh the things that cast them, and images follow their light.
        """
        for level in range(self._searched - 1, max(self._searched - 3, finest - 1), -1):
            before, kept = self._agreement(finest), self.transforms
            if np.quantile(before, 0.25) > 0.25 * np.quantile(before, 0.9):
                return
            self.transforms = self.initial.copy()
            self._descend(level, level, finest, lambda stage, done: None)
            if self._agreement(finest).mean() <= before.mean():
                self.transforms = kept

    def _agreement(self, level: int) -> NDArray:
        """The likeness of each pair of images."""
        views = np.nan_to_num(self._views(level, self.members[spaced(len(self.members))]))
        return likenesses(views, views)[np.triu_indices(len(views), 1)]

    def median(self, level: int) -> NDArray:
        views = self._views(level, self.members[spaced(len(self.members))])
        # Light is compared where most images overlap, or their borders would show as steps.
        coverage = np.isfinite(views).mean(axis=0)
        shared = views[:, coverage >= 0.9 * coverage.max()]
        counts = np.maximum(np.isfinite(shared).sum(axis=1), 1)
        means = np.nansum(shared, axis=1) / counts
        spreads = np.sqrt(np.nansum((shared - means[:, None]) ** 2, axis=1) / counts)
        gains = np.median(spreads) / np.where(spreads > 0, spreads, np.inf)
        views = (views - means[:, None, None]) * gains[:, None, None] + np.median(means)
        return robust.nanmedian(views.astype(np.float32))

    def _views(self, level: int, numbers: NDArray | None = None) -> NDArray:
        shape = warps.level_shape(self.shape, level)

        def view(k: int) -> NDArray:
            return self.pyramids[k].view(self.transforms[k], level, shape)

        return np.stack(self.each(view, self.members if numbers is None else numbers))

    def _textures(self, level: int) -> NDArray:
        return np.stack(self.each(texture, self._views(level)))

    def _search(self, pattern: NDArray, level: int) -> None:
        def best(k: int) -> NDArray:
            return search(self.pyramids[k], self.transforms[k], pattern, level, self.family)[0]

        self._move(self.each(best, self.members))

    def _settle(self, level: int, family: TransformName, rounds: int) -> None:
        for _ in range(rounds):
            if self._step(Target(self.median(level)[None], level, family, self.penalty)) < 0.05:
                return

    def _step(self, target: Target) -> float:
        """Register every image. Returns how far nearly all of them had to go, at most."""
        results = self.each(
            lambda k: target.register(self.pyramids[k], self.transforms[k], 3), self.members
        )
        self._move([transform for transform, _ in results])
        return float(np.quantile([length for _, length in results], 0.9))

    def _retry_poor_fits(self, level: int) -> bool:
        """Start afresh with the images that fit less well than they might. Says if any moved."""
        median = self.median(level)
        target, pattern = Target(median[None], level, self.family, self.penalty), texture(median)
        scores = likenesses(self._textures(level), pattern[None])[:, 0]
        bar = 0.88 * np.quantile(scores, 0.8)

        def retry(position: int) -> NDArray:
            k, score = self.members[position], scores[position]
            pyramid, best = self.pyramids[k], self.transforms[k]
            if score < bar:
                # A jump must reach the others' standard, or gain far more than chance would.
                score = max(score + 0.05, min(bar, 1.4 * score + max(2 * chance(pattern) - 0.3, 0)))
                starts = search(pyramid, self.initial[k], pattern, level, self.family, count=3)
                # On a repeating pattern, an image may be right in all but a whole period.
                starts += search(pyramid, best, pattern, level, "translation", count=4)
                for start in starts:
                    found, _ = target.register(pyramid, start, 10)
                    own = likeness(pyramid, found, level, pattern)
                    if own > score:
                        best, score = found, own
            return best

        moved = np.array(self.each(retry, range(len(self.members))))
        changed = not np.array_equal(moved, self.transforms[self.members])
        self._move(list(moved))
        return changed

    def _move(self, transforms: list[NDArray]) -> None:
        """Take these, less their mean change from the start: the batch cannot drift or shrink."""
        moved, start = np.array(transforms), self.initial[self.members]
        home = warps.corners(np.eye(3), self.shape)
        travel = np.linalg.norm(
            warps.corners(np.linalg.inv(start) @ moved, self.shape) - home, axis=1
        )
        lost = ~(travel.max(axis=1) < 0.5 * np.hypot(*self.shape))
        moved[lost] = start[lost]
        for _ in range(2):
            changes = np.linalg.inv(start) @ moved
            moved = moved @ np.linalg.inv(warps.mean_transform(changes))
        self.transforms[self.members] = moved / moved[:, 2:, 2:]

    def _give_up(self, strays: NDArray) -> None:
        """Put these members back as they were. One image cannot be aligned with itself."""
        strays = strays | (np.count_nonzero(~strays) < 2)
        self.transforms[self.members[strays]] = self.initial[self.members[strays]]
        self.members = self.members[~strays]
        if len(self.members):
            self._move(list(self.transforms[self.members]))


def _beats_rank_one(views: NDArray, basis: NDArray, mixes: NDArray) -> bool:
    some = spaced(len(views))
    full, first = (
        robust.scale((views[some] - np.tensordot(mixes[some, :k], basis[:k], 1)).ravel())
        for k in (len(basis), 1)
    )
    return bool(full < _WORTHWHILE * first)


def _resembles_others(textures: NDArray) -> NDArray:
    """Which are like some of the others."""
    compared = spaced(len(textures))
    pairs = likenesses(textures, textures[compared])
    pairs[compared, np.arange(len(compared))] = -1
    # Under a side light an image is like a few others only. Strays may come in twins, though.
    scores = np.sort(pairs, axis=1)[:, -1 - min(len(textures) // 5, 2)]
    return scores > max(0.45 * np.median(scores), 0.25)
