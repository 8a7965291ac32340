"""A category's level: the likeliest of those that its row, groups and neighbours vote for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables.predicting.context import Neighbours

_FEW_LEVELS = 8  # all of which stand in every row
_RIDGE = 1.0


class Voters(NamedTuple):
    """For the rows that are asked about."""

    by_row: NDArray  # the row's chance for each level in `indicated`
    indicated: NDArray
    groups: Sequence[NDArray]  # the codes of all rows
    sides: Sequence[Sequence[Neighbours]]
    nearest: NDArray
    distances: NDArray


class Ballot(NamedTuple):
    candidates: NDArray  # rows x candidates
    support: NDArray  # kinds of support x rows x candidates
    repeated: NDArray  # candidates that stand twice count once

    def at(self, rows: NDArray | slice) -> "Ballot":
        return Ballot(self.candidates[rows], self.support[:, rows], self.repeated[rows])


class _Tally:
    """How often each level is seen in each group."""

    def __init__(self, groups: NDArray, codes: NDArray) -> None:
        self.groups, self.width = groups, int(codes.max()) + 1
        self.counted = (groups >= 0) & (codes >= 0)
        pairs = groups[self.counted] * self.width + codes[self.counted]
        self.pairs, self.counts = np.unique(np.append(pairs, -1), return_counts=True)
        self.sizes = np.bincount(groups[self.counted], minlength=groups.max() + 2)

    def commonest(self, rows: NDArray) -> NDArray:
        best, order = np.zeros(len(self.sizes), int), np.argsort(self.counts[1:]) + 1
        best[self.pairs[order] // self.width] = self.pairs[order] % self.width
        return best[self.groups[rows]]

    def among_others(self, rows: NDArray, candidates: NDArray, own: NDArray) -> tuple[NDArray, ...]:
        groups, counted = self.groups[rows, None], self.counted[rows, None]
        wanted = groups * self.width + candidates
        places = np.searchsorted(self.pairs, wanted).clip(max=len(self.pairs) - 1)
        counts = self.counts[places] * ((self.pairs[places] == wanted) & (groups >= 0))
        return counts - own * counted, self.sizes[groups] - counted


def ballot(codes: NDArray, rows: NDArray, voters: Voters) -> Ballot:
    counts = np.bincount(codes[codes >= 0])
    tallies = [_Tally(groups, codes) for groups in voters.groups]
    padded, near = np.append(codes, -1), codes[voters.nearest]
    beside = [[padded[side.rows[rows]] for side in sides] for sides in voters.sides]
    if len(counts) <= _FEW_LEVELS:
        candidates = np.broadcast_to(np.arange(len(counts)), (len(rows), len(counts)))
    else:
        named = [np.full(len(rows), counts.argmax()), *near[:, :5].T]
        named += [*(each for levels in beside for each in levels[:2])]
        named += [tally.commonest(rows) for tally in tallies]
        if len(voters.indicated):
            named += [*voters.indicated[np.argsort(-voters.by_row, axis=1)[:, :2]].T]
        candidates = np.sort(np.transpose(named).clip(0), axis=1)
    own = candidates == codes[rows, None]
    prior = (counts[candidates] - own + 0.5) / counts.sum()
    support = [np.log(prior)]

    marks = candidates[:, :, None] == voters.indicated
    rest = (1 - voters.by_row.sum(axis=1, keepdims=True)).clip(0, 1)
    unmarked = prior / max(1 - counts[voters.indicated].sum() / counts.sum(), 1e-9)
    chance = np.where(
        marks.any(axis=2), np.einsum("icl,il->ic", marks, voters.by_row), rest * unmarked
    )
    support += [chance, np.log(chance + 0.03)]
    for tally in tallies:
        same, others = tally.among_others(rows, candidates, own)
        support += [np.log((same + prior) / (others + 1)), same / np.maximum(others, 1)]
    for levels, sides in zip(beside, voters.sides, strict=True):
        agree = [candidates == each[:, None] for each in levels]
        pulls = [
            each / side.distance[rows, None].clip(1)
            for each, side in zip(agree, sides, strict=True)
        ]
        support += [
            pulls[0] + pulls[1],
            agree[0] & agree[1],
            agree[0] | agree[1],
            pulls[2] + pulls[3],
        ]
    if near.shape[1]:
        votes = (candidates[:, :, None] == near[:, None]).astype(np.float32)
        close = (voters.distances + 1e-3) ** -2.0
        ranks = np.arange(near.shape[1])
        for weights in np.exp(-ranks / 2), np.exp(-ranks / 12), close:
            weights = np.broadcast_to(weights / weights.sum(axis=-1, keepdims=True), near.shape)
            share = (votes @ weights[:, :, None].astype(np.float32))[:, :, 0]
            support += [np.log(share + 0.1 * prior + 0.02)]
    repeated = np.zeros(candidates.shape, bool)
    repeated[:, 1:] = candidates[:, 1:] == candidates[:, :-1]
    return Ballot(candidates, np.array(support, np.float32), repeated)


def chances(votes: Ballot, weights: NDArray) -> NDArray:
    scores = np.where(votes.repeated, -np.inf, np.tensordot(weights, votes.support, 1))
    scores = np.exp(scores - scores.max(axis=1, keepdims=True))
    return scores / scores.sum(axis=1, keepdims=True)


def fit_weights(votes: Ballot, truth: NDArray) -> tuple[NDArray, float]:
    """Of a conditional logit; and the share of the rows whose level was a candidate at all."""
    right = (votes.candidates == truth[:, None]) & ~votes.repeated
    rows = right.any(axis=1)
    weights, found = np.zeros(len(votes.support)), (rows.sum() + 1) / (len(rows) + 1)
    if not rows.any():
        return weights, found
    votes, right = (votes.at(rows), right[rows])

    def cost(weights: NDArray) -> tuple[float, NDArray]:
        p = chances(votes, weights)
        return _RIDGE * weights @ weights / 2 - np.log(p[right] + 1e-300).sum(), p

    least, p = cost(weights)
    for _ in range(8):
        means = np.einsum("fic,ic->fi", votes.support, p.astype(np.float32))
        centred = (votes.support - means[:, :, None]).reshape(len(weights), -1)
        curvature = (centred * p.ravel().astype(np.float32)) @ centred.T
        curvature = curvature + (_RIDGE + 1e-5 * curvature.trace()) * np.eye(len(weights))
        step = np.linalg.solve(curvature, centred @ right.ravel() - _RIDGE * weights)
        for length in 1, 0.3, 0.05:
            new, moved = cost(weights + length * step)
            if new < least:
                weights, p = weights + length * step, moved
                break
        if new > least - 0.5:
            break
        least = new
    return weights, found
