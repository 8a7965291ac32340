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
_LOW_RANK_ROUNDS = 4
_MOST_COMPARED = 101  # images that a median or a likeness is taken over


def coarsest_level(shape: Shape) -> int:
    side = min(np.sqrt(shape[0] * shape[1]), 2 * min(shape))
    return max(int(np.log2(side / _COARSEST)), 0)


def search_level(shape: Shape) -> int:
    return min(warps.level_within(shape, _SEARCHED_PIXELS), coarsest_level(shape))


def _spaced(count: int) -> NDArray:
    return np.linspace(0, count - 1, min(count, _MOST_COMPARED)).astype(int)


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
        """The model of rank one, which cannot mistake a misalignment for a component."""
        coarsest = coarsest_level(self.shape)
        report("searching", 0.0)
        textures = self._textures(self._searched)[_spaced(len(self.members))]
        central = np.argmax(np.sum(_likenesses(textures, textures) ** 3, axis=1))
        self._search(textures[central])
        self._settle(coarsest, warps.simpler(self.family, "euclidean"), rounds=6)
        for level in range(coarsest, min(finest, self._searched) - 1, -1):
            report("aligning", 0.5 - 0.4 * (level - finest + 1) / (coarsest - finest + 2))
            self._settle(level, self.family, rounds=8 if level == coarsest else 4)
            if level == self._searched:
                for _ in range(3):
                    if not self._retry_laggards(level):
                        break
                    self._settle(level, self.family, rounds=3)

    def align_detail(self, finest: int) -> None:
        """Remove the bias that moving shadows leave, and give up the images that do not fit."""
        whole, self.pyramids = self.pyramids, self.each(Pyramid.detail, self.pyramids)
        for level in range(min(finest + 1, coarsest_level(self.shape)), finest - 1, -1):
            self._settle(level, self.family, rounds=4)
            if self._searched - 1 <= level <= self._searched and self._retry_laggards(level):
                self._settle(level, self.family, rounds=3)
        details = np.nan_to_num(self._views(max(finest, self._searched - 1)))
        self.pyramids = whole
        self._give_up(~(_has_kin(details) | _has_kin(self._textures(self._searched))))

    def align_to_low_rank(
        self, level: int, solver: SolverName, n_jobs: int | None, report: Report
    ) -> None:
        # With few images, a further component would only hold the error of one of them.
        rank = min(max(len(self.members) // 5, 1), _MOST_COMPONENTS)
        for done in range(_LOW_RANK_ROUNDS):
            report("refining", 0.6 + 0.3 * done / _LOW_RANK_ROUNDS)
            views = self._views(level)
            basis, _, _ = split(views, rank, self.penalty, solver, n_jobs)
            basis[:, np.isfinite(views).sum(axis=0) < min(2 * len(basis), len(views))] = np.nan
            if self._step(Target(basis, level, self.family, self.penalty)) < 0.03:
                return

    def median(self, level: int) -> NDArray:
        views = self._views(level, self.members[_spaced(len(self.members))])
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

    def _search(self, pattern: NDArray) -> None:
        def best(k: int) -> NDArray:
            return search(
                self.pyramids[k], self.transforms[k], pattern, self._searched, self.family
            )[0]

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

    def _retry_laggards(self, level: int) -> bool:
        """Start afresh with the images that fit less well than they might. Says if any moved."""
        median = self.median(level)
        target, pattern = Target(median[None], level, self.family, self.penalty), texture(median)
        scores = _likenesses(self._textures(level), pattern[None])[:, 0]
        bar = 0.88 * np.quantile(scores, 0.8)

        def retry(position: int) -> NDArray:
            k, score = self.members[position], scores[position]
            pyramid, best = self.pyramids[k], self.transforms[k]
            if score < bar:
                score = max(score + 0.05, min(bar, 1.4 * score))  # a jump must gain much
                for start in search(pyramid, self.initial[k], pattern, level, self.family, count=3):
                    found, _ = target.register(pyramid, start, 10)
                    own = likeness(texture(pyramid.view(found, level, pattern.shape)), pattern)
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


def split(
    stack: NDArray, rank: int, penalty: Penalty, solver: SolverName, n_jobs: int | None
) -> tuple[NDArray, NDArray, NDArray]:
    """Basis images, each image's mix of them, and where it has outliers.

    A plain backdrop is left out: it has no noise, and beside it all else would be an outlier.
    """
    values = stack.reshape(len(stack), -1)
    some = values[_spaced(len(stack))]
    middle = robust.nanmedian(some)
    variation = np.sort(np.nan_to_num(np.abs(some - middle)), axis=0)[3 * len(some) // 4]
    plain = np.isfinite(middle) & (variation < 0.05 * np.quantile(variation, 0.9))
    plain &= plain.mean() > 0.2
    fit = robust.decompose_stack(values[:, ~plain], rank, penalty, solver, n_jobs)
    left, mixes = robust.principal_axes(fit)
    basis, outliers = np.zeros((fit.rank, len(plain)), np.float32), np.empty(values.shape, bool)
    basis[:, ~plain], outliers[:, ~plain] = left.T, fit.outliers.T
    outliers[:, plain] = np.abs(values[:, plain] - middle[plain]) > 3 * fit.noise
    if plain.any() or not fit.rank:
        basis = np.vstack([basis, np.where(plain, middle, 0)])
        mixes = np.column_stack([mixes, np.ones(len(stack))])
    return (
        basis.reshape(-1, *stack.shape[1:]),
        mixes.astype(np.float32),
        outliers.reshape(stack.shape),
    )


def _has_kin(textures: NDArray) -> NDArray:
    """Which are like some of the others."""
    compared = _spaced(len(textures))
    pairs = _likenesses(textures, textures[compared])
    pairs[compared, np.arange(len(compared))] = -1
    # Under a side light an image is like a few others only. Strays may come in twins, though.
    scores = np.sort(pairs, axis=1)[:, -1 - min(len(textures) // 5, 2)]
    return scores > max(0.45 * np.median(scores), 0.25)


def _likenesses(first: NDArray, second: NDArray) -> NDArray:
    """The correlation of each texture in one stack with each in the other."""
    first, second = (stack.reshape(len(stack), -1) for stack in (first, second))
    norms = np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    return first @ second.T / np.maximum(norms, 1e-30)
