"""Puts the row, the groups, the orderings and the nearest rows together, column by column."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables.columns.formulas import Formula
from schatten.tables.layout import Layout, Sheet, evenly
from schatten.tables.predicting import blend, nearest, votes
from schatten.tables.predicting.blend import Blend, Guesses, Spread
from schatten.tables.predicting.context import Neighbours, Ordering, Timeline, group_sums
from schatten.tables.predicting.row import RowModel
from schatten.tables.predicting.structure import Structure

_TRIAL_ROWS = 700  # on which the nearest rows are tried, if not all rows ask for them
_FEWEST_KNOWN = 8
_SURPRISING = 2.5  # standard deviations
_WORTH_A_SEARCH = 0.99  # the size of the misses with the nearest rows, over that without


class Forecast(NamedTuple):
    """For every cell, without its own say. Numbers are on their scales."""

    mean: NDArray
    spread: NDArray
    line: NDArray  # what the row alone says,
    doubt: NDArray  # how unsure it is,
    carry: NDArray  # and how far the mean follows it


class Choice(NamedTuple):
    """For some rows of a category."""

    rows: NDArray
    level: NDArray
    chance: NDArray
    mean: NDArray  # if its levels are numbers


class _Weights(NamedTuple):
    blend: Blend
    spread: Spread


@dataclass
class Predictor:
    """It learns a column's weights from the first sheet on which it predicts that column."""

    layout: Layout
    rows: RowModel
    structure: Structure
    formulas: Sequence[Formula]
    plain: dict[int, _Weights] = field(default_factory=dict)
    with_nearest: dict[int, _Weights | None] = field(default_factory=dict)
    voting: dict[int, tuple[NDArray, float]] = field(default_factory=dict)

    def matrix(self, sheet: Sheet, gaps: NDArray) -> NDArray:
        """A derived value repeats its parts, mistakes included. It counts only if one is a gap."""
        matrix = self.rows.design.matrix(sheet)
        for formula in self.formulas:
            place = np.searchsorted(self.layout.numbers, formula.derived)
            matrix[~gaps[:, formula.columns[1:]].any(axis=1), place] = np.nan
        return matrix


class Survey:
    """A predictor at work on one sheet. `gaps` are those that the table came with."""

    def __init__(self, predictor: Predictor, sheet: Sheet, gaps: NDArray) -> None:
        self.predictor, self.sheet, self.layout = predictor, sheet, predictor.layout
        self.matrix = predictor.matrix(sheet, gaps)
        self.line, self.doubt = predictor.rows.predict(self.matrix)
        self.columns = predictor.rows.design.columns
        n = len(self.layout.kinds)
        self._relevance = nearest.relevance(predictor.rows.covariance, self.columns, n)
        self._points = self.matrix.clip(-4, 4).astype(np.float32, order="F")
        self._timelines: dict[Ordering, Timeline] = {}

    def timeline(self, ordering: Ordering) -> Timeline:
        if ordering not in self._timelines:
            self._timelines[ordering] = Timeline(self.sheet, ordering)
        return self._timelines[ordering]

    def _sides(self, j: int, kept: NDArray) -> list[list[Neighbours]]:
        return [self.timeline(each).around(kept) for each in self.predictor.structure.orderings[j]]

    def _groups(self, j: int) -> list[NDArray]:
        return [self.sheet.groups(key) for key in self.predictor.structure.groups[j]]

    def _nearest(self, j: int, asked: NDArray, lines: NDArray, say: float) -> tuple[NDArray, ...]:
        """Rows are also near if the same is predicted of them: `lines`, which count for `say`."""
        known = evenly(np.flatnonzero(~np.isnan(self.sheet.values[:, j])), nearest.MOST_ROWS)
        used = np.flatnonzero(self._relevance[j])
        points, guessed = (
            np.column_stack([each[:, used], lines]) for each in (self._points, self.line)
        )
        weights = np.append(self._relevance[j, used], np.full(lines.shape[1], say))
        return nearest.nearest_rows(points, guessed, weights, asked, known)

    def _context(self, j: int, k: int) -> Guesses:
        z, line = self.sheet.z[:, j], self.line[:, k]
        parts = [blend.from_group(codes, z, line) for codes in self._groups(j)]
        parts += [blend.from_neighbours(sides, z, line) for sides in self._sides(j, z == z)]
        return blend.joined(parts, len(z))

    def _hints(self, j: int, k: int, mean: NDArray, unrest: NDArray) -> NDArray:
        """What says how large a miss will be, beside the guesses' own hints."""
        z = self.sheet.z[:, j]
        kept, sizes = z == z, np.abs(z - mean)
        usual = float(sizes[kept].mean()) if kept.any() else 1.0
        bands = np.searchsorted(np.sort(mean[:: len(z) // 500 + 1])[25::50], mean)
        hints = [self.doubt[:, k], unrest, np.abs(mean - self.line[:, k])]
        for codes in bands, *self._groups(j):
            count, total = group_sums(codes, kept, np.minimum(sizes, 8 * usual))
            hints.append(np.maximum(total + usual, 0) / (count + 1))
        return np.array(hints)

    def numbers(self, columns: NDArray, wanted: NDArray | None = None) -> Forecast:
        """With `wanted`, the nearest rows are sought only for those cells and surprising ones."""
        shape, plain = self.sheet.values.shape, self.predictor.plain
        found = Forecast(*(np.full(shape, fill, np.float32, "F") for fill in (0, 1, 0, 1, 1)))
        places = np.searchsorted(self.layout.numbers, columns)
        contexts, blends, surprises = {}, {}, np.zeros(shape, order="F")
        for j, k in zip(columns, places, strict=True):
            z, line, doubt = self.sheet.z[:, j], self.line[:, k], self.doubt[:, k]
            contexts[j], kept = self._context(j, k), np.flatnonzero(z == z)
            blends[j] = (
                plain[j].blend
                if j in plain
                else Blend.of(contexts[j].at(kept), (z - line)[kept], doubt[kept])
            )
            found.line[:, j], found.doubt[:, j] = line, doubt
            found.mean[:, j] = line + blends[j].mix(contexts[j].shifts, doubt)
            sizes = np.abs(z - found.mean[:, j])
            usual = plain[j].spread.level if j in plain else sizes[kept].sum() / max(len(kept), 1)
            surprises[:, j] = np.minimum(sizes / (usual + 1e-9), 5)
        seen = (surprises == surprises) & np.isin(
            np.arange(shape[1]), np.intersect1d(columns, self.layout.measured)
        )
        surprises = np.where(seen, surprises, 0)
        total, count = surprises.sum(axis=1), seen.sum(axis=1)
        for j, k in zip(columns, places, strict=True):
            # A row that is odd in its other columns may well be odd in this one.
            unrest = (total - surprises[:, j] + 1) / (count - seen[:, j] + 1)
            context = contexts.pop(j)
            hints = np.concatenate([context.hints, self._hints(j, k, found.mean[:, j], unrest)])
            sizes = np.abs(self.sheet.z[:, j] - found.mean[:, j])
            if j not in plain:
                kept = np.flatnonzero(sizes == sizes)
                plain[j] = _Weights(blends[j], Spread.of(hints[:, kept], sizes[kept]))
            found.spread[:, j] = plain[j].spread(hints)
            found.carry[:, j] = 1 - blends[j].mix(context.overrides, self.doubt[:, k])
            asked = np.ones(len(sizes), bool)
            if wanted is not None:
                asked = wanted[:, j] | (sizes > _SURPRISING * found.spread[:, j])
            self._refine(j, k, context._replace(hints=hints), asked, found)
        return found

    def _refine(self, j: int, k: int, context: Guesses, asked: NDArray, found: Forecast) -> None:
        """Blend again, with the nearest rows."""
        learnt, z, line = self.predictor.with_nearest, self.sheet.z[:, j], self.line[:, k]
        kept = z == z
        if kept.sum() < _FEWEST_KNOWN or learnt.get(j, True) is None:
            learnt.setdefault(j, None)
            return
        if j not in learnt:
            trial = (
                np.flatnonzero(kept) if asked.all() else evenly(np.flatnonzero(kept), _TRIAL_ROWS)
            )
            asked[trial] = True
        rows = np.flatnonzero(asked)
        near = self._nearest(j, rows, line[:, None], 2.0)
        guesses = blend.joined(
            [context.at(rows), blend.from_nearest(near[0], near[1], z, line, line[rows])], len(rows)
        )
        doubt = self.doubt[rows, k]
        if j not in learnt:
            tried, miss = guesses.at(at := np.searchsorted(rows, trial)), (z - line)[trial]
            mixed = Blend.of(tried, miss, doubt[at])
            sizes = np.abs(miss - mixed.mix(tried.shifts, doubt[at]))
            helps = sizes.mean() < _WORTH_A_SEARCH * np.abs(z - found.mean[:, j])[trial].mean()
            learnt[j] = _Weights(mixed, Spread.of(tried.hints, sizes)) if helps else None
        if weights := learnt[j]:
            found.mean[rows, j] = line[rows] + weights.blend.mix(guesses.shifts, doubt)
            found.spread[rows, j] = weights.spread(guesses.hints)
            found.carry[rows, j] = 1 - weights.blend.mix(guesses.overrides, doubt)

    def category(self, j: int, asked: NDArray) -> Choice:
        codes, design = self.sheet.codes(j), self.predictor.rows.design
        levels = np.unique(self.sheet.values[codes >= 0, j])
        if len(levels) < 2:
            only = np.full(len(asked), levels[0] if len(levels) else np.nan)
            return Choice(asked, only, np.ones(len(asked)), only)
        learning = j not in self.predictor.voting
        trial = evenly(np.flatnonzero((codes >= 0) & learning), _TRIAL_ROWS)
        rows, own = np.append(trial, asked), design.owners == j
        # The indicators of one category give each other away, so they are left out together.
        blind = self.matrix.copy()
        blind[:, self.columns == j] = np.nan
        lines = (
            self.predictor.rows.predict(blind)[0][:, self.columns == j]
            if own.any()
            else blind[:, :0]
        )
        by_row = (lines[rows] * design.units[own] + design.shares[own]).clip(0, 1)
        indicated = np.searchsorted(levels, design.levels[own]).clip(max=len(levels) - 1)
        near = self._nearest(j, rows, lines, 1.0)
        voters = votes.Voters(by_row, indicated, self._groups(j), self._sides(j, codes >= 0), *near)
        cast = votes.ballot(codes, rows, voters)
        if learning:
            tried = votes.Ballot(
                cast.candidates[: len(trial)],
                cast.support[:, : len(trial)],
                cast.repeated[: len(trial)],
            )
            self.predictor.voting[j] = votes.fit_weights(tried, codes[trial])
        weights, found = self.predictor.voting[j]
        chances = votes.chances(cast, weights)[len(trial) :]
        named = levels[cast.candidates[len(trial) :]]
        best = named[np.arange(len(asked)), chances.argmax(axis=1)]
        return Choice(asked, best, found * chances.max(axis=1), (named * chances).sum(axis=1))
