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
_SURPRISING = 3.0  # standard deviations
_WORTH_A_SEARCH = 0.99  # the size of the misses with the nearest rows, over that without
_WORTH_A_PASS = 0.1  # how far a group or an ordering moves the mean, over the size of the misses

Source = int | Ordering  # the column that makes groups, or an ordering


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


@dataclass
class Predictor:
    """It learns a column's weights from the first sheet on which it predicts that column."""

    layout: Layout
    rows: RowModel
    structure: Structure
    formulas: Sequence[Formula]
    sources: dict[int, list[Source]] = field(default_factory=dict)  # that have proved to help
    blends: dict[int, Blend] = field(default_factory=dict)
    spreads: dict[int, Spread] = field(default_factory=dict)
    with_nearest: dict[int, tuple[Blend, Spread] | None] = field(default_factory=dict)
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
        self._timelines: dict[Ordering, Timeline] = {}

    def timeline(self, ordering: Ordering) -> Timeline:
        if ordering not in self._timelines:
            self._timelines[ordering] = Timeline(self.sheet, ordering)
        return self._timelines[ordering]

    def _nearest(
        self, j: int, asked: NDArray, lines: NDArray, say: float
    ) -> tuple[NDArray, NDArray]:
        """Rows are also near if the same is predicted of them: `lines`, which count for `say`."""
        known = evenly(np.flatnonzero(~np.isnan(self.sheet.values[:, j])), nearest.MOST_ROWS)
        used = np.flatnonzero(self._relevance[j])

        def points(rows: NDArray, matrix: NDArray) -> NDArray:
            return np.column_stack([matrix[np.ix_(rows, used)].clip(-4, 4), lines[rows]])

        weights = np.append(self._relevance[j, used], np.full(lines.shape[1], say))
        targets = nearest.Targets(known, points(known, self.matrix), points(known, self.line))
        return nearest.nearest_rows(asked, points(asked, self.matrix), targets, weights)

    def _guesses(self, source: Source, z: NDArray, line: NDArray) -> Guesses:
        if isinstance(source, Ordering):
            return blend.from_neighbours(self.timeline(source).around(z == z), z, line)
        return blend.from_group(self.sheet.groups(source), z, line)

    def _context(self, j: int, z: NDArray, line: NDArray, doubt: NDArray) -> Guesses:
        predictor = self.predictor
        if j in predictor.sources:
            return blend.joined(
                [self._guesses(each, z, line) for each in predictor.sources[j]], len(z)
            )
        sources: list[Source] = [*predictor.structure.groups[j], *predictor.structure.orderings[j]]
        parts, kept = [self._guesses(each, z, line) for each in sources], np.flatnonzero(z == z)
        tried, miss, doubt = blend.joined(parts, len(z)).at(kept), (z - line)[kept], doubt[kept]
        whole = Blend.of(tried, miss, doubt)
        owners = np.repeat(np.arange(len(parts)), [len(part.shifts) for part in parts])
        least = _WORTH_A_PASS * np.abs(miss - whole.mix(tried.shifts, doubt)).sum()
        moves = [
            np.abs(whole.only(owners == k).mix(tried.shifts[owners == k], doubt)).sum()
            for k in range(len(parts))
        ]
        useful = [k for k in range(len(parts)) if moves[k] > least]
        predictor.sources[j], predictor.blends[j] = (
            [sources[k] for k in useful],
            whole.only(np.isin(owners, useful)),
        )
        return blend.joined([parts[k] for k in useful], len(z))

    def _hints(self, j: int, sizes: NDArray, found: Forecast) -> list[NDArray]:
        """What says how large a miss will be, beside the guesses' own hints."""
        kept, mean = sizes == sizes, found.mean[:, j]
        usual = float(sizes[kept].mean()) if kept.any() else 1.0
        bands = np.zeros(len(mean), np.int8)
        for edge in np.sort(mean[:: len(mean) // 500 + 1])[25::50]:
            bands += mean > edge
        hints, sizes = (
            [found.doubt[:, j], np.abs(mean - found.line[:, j])],
            np.minimum(sizes, 8 * usual),
        )
        for codes in (
            bands.astype(np.intp),
            *map(self.sheet.groups, self.predictor.structure.groups[j][:2]),
        ):
            count, total = group_sums(codes, kept, sizes)
            hints.append(np.maximum(total + usual, 0) / (count + 1))
        return hints

    def numbers(self, wanted: NDArray | None = None) -> Forecast:
        """With `wanted`, the nearest rows are sought only for those cells and surprising ones."""
        shape, predictor = self.sheet.values.shape, self.predictor
        found = Forecast(*(np.full(shape, fill, np.float32, "F") for fill in (0, 1, 0, 1, 1)))
        contexts, surprises = {}, np.full(shape, np.nan, np.float32, "F")
        for k, j in enumerate(self.layout.numbers.tolist()):
            z, line, doubt = self.sheet.z[:, j], self.line[:, k], self.doubt[:, k]
            contexts[j] = context = self._context(j, z, line, doubt)
            found.line[:, j], found.doubt[:, j] = line, doubt
            found.mean[:, j] = line + predictor.blends[j].mix(context.shifts, doubt)
            found.carry[:, j] = 1 - predictor.blends[j].mix(context.overrides, doubt)
            if j in self.layout.measured and (z == z).any():
                sizes = np.abs(z - found.mean[:, j])
                surprises[:, j] = np.minimum(sizes / (sizes[z == z].mean() + 1e-9), 5)
        seen = surprises == surprises
        surprises[~seen] = 0
        total, count = surprises.sum(axis=1), seen.sum(axis=1, dtype=np.float32)
        for j in list(contexts):
            # A row that is odd in its other columns may well be odd in this one.
            unrest = (total - surprises[:, j] + 1) / (count - seen[:, j] + 1)
            context, sizes = contexts.pop(j), np.abs(self.sheet.z[:, j] - found.mean[:, j])
            hints = np.array([*context.hints, *self._hints(j, sizes, found), unrest], np.float32)
            if j not in predictor.spreads:
                kept = np.flatnonzero(sizes == sizes)
                predictor.spreads[j] = Spread.of(hints[:, kept], sizes[kept])
            found.spread[:, j] = predictor.spreads[j](hints)
            asked = np.ones(len(sizes), bool)
            if wanted is not None:
                asked = wanted[:, j] | (sizes > _SURPRISING * found.spread[:, j])
            self._refine(j, context._replace(hints=hints), asked, found)
        return found

    def _refine(self, j: int, context: Guesses, asked: NDArray, found: Forecast) -> None:
        """Blend again, with the nearest rows."""
        learnt, z, line = self.predictor.with_nearest, self.sheet.z[:, j], found.line[:, j]
        if learnt.get(j, True) is None or len(trial := np.flatnonzero(z == z)) < _FEWEST_KNOWN:
            learnt.setdefault(j, None)
            return
        if j not in learnt and not asked.all():
            asked[trial := evenly(trial, _TRIAL_ROWS)] = True
        rows = np.flatnonzero(asked)
        near, distances = self._nearest(j, rows, line[:, None], 2.0)
        parts = [context.at(rows), blend.from_nearest(near, distances, z, line, line[rows])]
        guesses, doubt = blend.joined(parts, len(rows)), found.doubt[rows, j]
        if j not in learnt:
            tried, miss = guesses.at(at := np.searchsorted(rows, trial)), (z - line)[trial]
            mixed = Blend.of(tried, miss, doubt[at])
            sizes = np.abs(miss - mixed.mix(tried.shifts, doubt[at]))
            helps = sizes.mean() < _WORTH_A_SEARCH * np.abs(z - found.mean[:, j])[trial].mean()
            learnt[j] = (mixed, Spread.of(tried.hints, sizes)) if helps else None
        if weights := learnt[j]:
            found.mean[rows, j] = line[rows] + weights[0].mix(guesses.shifts, doubt)
            found.spread[rows, j] = weights[1](guesses.hints)
            found.carry[rows, j] = 1 - weights[0].mix(guesses.overrides, doubt)

    def _voters(self, j: int, rows: NDArray, levels: NDArray) -> votes.Voters:
        design, structure = self.predictor.rows.design, self.predictor.structure
        kept, own = ~np.isnan(self.sheet.values[:, j]), design.owners == j
        lines = np.zeros((len(kept), own.sum()), np.float32)
        if own.any():
            # The indicators of one category give each other away, so they are left out together.
            needed = np.union1d(rows, evenly(np.flatnonzero(kept), nearest.MOST_ROWS))
            blind = np.where(self.columns == j, np.nan, self.matrix[needed])
            lines[needed] = self.predictor.rows.predict(blind)[0][:, self.columns == j]
        by_row = (lines[rows] * design.units[own] + design.shares[own]).clip(0, 1)
        indicated = np.searchsorted(levels, design.levels[own]).clip(max=len(levels) - 1)
        groups = [self.sheet.groups(key) for key in structure.groups[j]]
        sides: list[list[Neighbours]] = [
            self.timeline(each).around(kept) for each in structure.orderings[j]
        ]
        return votes.Voters(by_row, indicated, groups, sides, *self._nearest(j, rows, lines, 1.0))

    def category(self, j: int, asked: NDArray) -> Choice:
        codes, voting = self.sheet.codes(j), self.predictor.voting
        levels = np.unique(self.sheet.values[codes >= 0, j])
        if len(levels) < 2:
            only = np.full(len(asked), levels[0] if len(levels) else np.nan)
            return Choice(asked, only, np.ones(len(asked)), only)
        trial = evenly(np.flatnonzero((codes >= 0) & (j not in voting)), _TRIAL_ROWS)
        rows = np.append(trial, asked)
        cast = votes.ballot(codes, rows, self._voters(j, rows, levels))
        if j not in voting:
            voting[j] = votes.fit_weights(cast.at(slice(len(trial))), codes[trial])
        (weights, found), cast = voting[j], cast.at(slice(len(trial), None))
        chances, named = votes.chances(cast, weights), levels[cast.candidates]
        best = named[np.arange(len(asked)), chances.argmax(axis=1)]
        return Choice(asked, best, found * chances.max(axis=1), (named * chances).sum(axis=1))
