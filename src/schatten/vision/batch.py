"""Aligns a batch with itself, coarse to fine: `D o tau = U V^T + S`, by turns in each side."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from schatten.api import SolverName
from schatten.penalties import Penalty
from schatten.vision import robust, warps
from schatten.vision.registration import Target, likeness, search, texture
from schatten.vision.warps import Pyramid, Shape, TransformName
from schatten.vision.workers import Map, Report

_COARSEST = 24  # pixels along a side, at least
_SEARCHED_PIXELS = 72**2
_MOST_COMPONENTS = 8
import os


def K(n, d):
    return float(os.environ.get(n, d))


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
        self.members = np.arange(len(self.pyramids))  # those that shape the model

    def align_to_median(self, finest: int, report: Report) -> None:
        """The model of rank one, which cannot mistake a misalignment for a component."""
        coarsest = max(coarsest_level(self.shape), finest)
        report("searching", 0.0)
        textures = self._textures()
        flat = textures[:200].reshape(-1, textures[0].size)
        overlaps = np.triu(flat @ flat.T / flat.shape[1], 1) ** 3
        self._search(textures[np.argmax(overlaps.sum(axis=0) + overlaps.sum(axis=1))])
        self._settle(coarsest, warps.simpler(self.family, "euclidean"), rounds=6)
        self._search(texture(self.median(self._search_level())))
        for level in range(coarsest, finest - 1, -1):
            report("aligning", 0.1 + 0.5 * (coarsest - level) / (coarsest - finest + 1))
            self._settle(level, self.family, rounds=10 if level == coarsest else 4)
            if level == max(self._search_level(), finest):
                self._expel_strays()
            if not len(self.members):
                return

    def align_to_low_rank(
        self, level: int, solver: SolverName, n_jobs: int | None, report: Report
    ) -> None:
        # With few images, a further component would only hold the error of one of them.
        rank = min(max(len(self.members) // 5, 1), int(K("RK", _MOST_COMPONENTS)))
        for done in range(rounds := int(K("RO", 5))):
            report("refining", 0.6 + 0.3 * done / rounds)
            views = self._views(level)
            fit = robust.decompose_stack(views, rank, self.penalty, solver, n_jobs)
            if not fit.rank:
                return
            basis = robust.principal_axes(fit)[0].T.reshape(-1, *views.shape[1:]).copy()
            basis[:, np.isfinite(views).sum(axis=0) < min(2 * fit.rank, len(views))] = np.nan
            if self._step(Target(basis, level, self.family, self.penalty), steps=3) < 0.03:
                return

    def median(self, level: int) -> NDArray:
        views = self._views(level)
        views = views[np.linspace(0, len(views) - 1, min(len(views), 101)).astype(int)]
        # Light is compared where most images overlap, or their borders would show as steps.
        coverage = np.isfinite(views).mean(axis=0)
        shared = views[:, coverage >= 0.9 * coverage.max()]
        counts = np.maximum(np.isfinite(shared).sum(axis=1), 1)
        means = np.nansum(shared, axis=1) / counts
        spreads = np.sqrt(np.nansum((shared - means[:, None]) ** 2, axis=1) / counts)
        gains = np.median(spreads) / np.where(spreads > 0, spreads, np.inf)
        views = (views - means[:, None, None]) * gains[:, None, None] + np.median(means)
        return robust.nanmedian(views.astype(np.float32))

    def _views(self, level: int) -> NDArray:
        shape = warps.level_shape(self.shape, level)
        return np.stack(
            self.each(
                lambda k: self.pyramids[k].view(self.transforms[k], level, shape), self.members
            )
        )

    def _search_level(self) -> int:
        return search_level(self.shape)

    def _textures(self) -> NDArray:
        return np.stack(self.each(texture, self._views(self._search_level())))

    def _search(self, pattern: NDArray) -> None:
        level = self._search_level()
        self._move(
            self.each(
                lambda k: search(self.pyramids[k], self.transforms[k], pattern, level, self.family),
                self.members,
            )
        )

    def _settle(self, level: int, family: TransformName, rounds: int) -> None:
        for _ in range(rounds):
            target = Target(self.median(level)[None], level, family, self.penalty)
            if self._step(target, steps=3) < 0.05:
                return

    def _step(self, target: Target, steps: int) -> float:
        """Register every image. Returns how far nearly all of them had to go, at most."""
        moved, lengths = zip(
            *self.each(
                lambda k: target.register(self.pyramids[k], self.transforms[k], steps), self.members
            ),
            strict=True,
        )
        self._move(list(moved))
        return float(np.quantile(lengths, 0.9))

    def _move(self, transforms: list[NDArray]) -> None:
        """Take these, less their mean change from the start: the batch cannot drift or shrink."""
        moved = np.array(transforms)
        for _ in range(2):
            changes = np.linalg.inv(self.initial[self.members]) @ moved
            moved = moved @ np.linalg.inv(warps.mean_transform(changes))
        self.transforms[self.members] = moved / moved[:, 2:, 2:]

    def _expel_strays(self) -> None:
        """Drop the images that look nothing like the others, and put them back as they were."""
        textures = self._textures()
        total = textures.sum(axis=0)
        scores = np.array([likeness(own, total - own) for own in textures])
        if K("DBG", 0):
            print(np.sort(scores).round(2))
        kept = scores > max(0.45 * np.median(scores), 0.2)
        if kept.sum() < 2:
            kept[:] = False
        strays, self.members = self.members[~kept], self.members[kept]
        self.transforms[strays] = self.initial[strays]
        if len(self.members):
            self._move(list(self.transforms[self.members]))
