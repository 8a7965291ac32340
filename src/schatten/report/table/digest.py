"""One sweep over a fit that keeps only what a report shows, whatever the size of the data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.details import Details
from schatten.fitted.parts import Parts
from schatten.report.extent import Extent

MAP_SHAPE = 240, 200  # no finer than the screen, so that no pixel is lost in drawing
LISTED = 50
SUSPECT = 5.0  # a cell with a higher score is pointed out, even if it is no outlier
REASONS = "too high", "too low", "out of bounds"
_FEW_PIXELS = 0.05
_LARGEST_SCORE = 1e30

CELL = np.dtype(
    [("row", "i8"), ("column", "i8")]
    # The score is from what the row predicts. What is expected may draw on nearby rows too.
    + [(name, "f8") for name in ("value", "expected", "predicted", "cleaned", "score")]
    + [("misfit", "?")]
)
LINE = np.dtype([("position", "i8"), ("flagged", "i8"), ("gaps", "i8"), ("worst", "f8")])


@dataclass(frozen=True)
class Digest:
    """In the maps, a pixel stands for a block of cells, or for one cell if the data is small."""

    shown: NDArray  # of CELL: the one that each pixel shows
    peaks: NDArray  # the largest flagged score in each pixel, with its sign, or 0
    counts: NDArray  # flagged cells in each pixel
    centre: NDArray  # of the low-rank part, in the column of each shown cell
    spread: NDArray
    cutoff: float
    cells: NDArray  # of CELL, worst first
    suspects: NDArray  # the same of the cells that are far off, and kept
    rows: NDArray  # of LINE, worst first
    columns: NDArray  # of LINE, in their order
    column_peaks: NDArray  # of CELL: each column's worst, with a score of 0 if it has none
    tallies: NDArray  # a row each for the columns' suspects, fills, and cells under a limit
    reasons: NDArray  # how many of the outliers have each of `REASONS`
    n_high_suspects: int
    extent: Extent

    @property
    def n_flagged(self) -> int:
        return int(self.columns["flagged"].sum())


def reasons_of(cells: NDArray) -> NDArray:
    """Places in `REASONS`."""
    return np.where(cells["misfit"], cells["value"] < cells["cleaned"], 2)


def _largest(sizes: NDArray, most: int = LISTED) -> NDArray:
    """Positions of the largest, largest first, and the earliest first among equals."""
    bar = np.partition(sizes, -most)[-most] if len(sizes) > most else -np.inf
    kept = np.concatenate([np.flatnonzero(sizes > bar), np.flatnonzero(sizes == bar)[:most]])
    return kept[np.argsort(-sizes[kept], kind="stable")][:most]


class _Worst:
    """The worst of the cells that it is given. It sorts them only now and then."""

    def __init__(self, most: int) -> None:
        self._most, self._held, self._count = most, [np.zeros(0, CELL)], 0

    def add(self, cells: NDArray) -> None:
        self._held += [cells] * bool(len(cells))
        self._count += len(cells)
        if self._count > 2 * self._most:
            self._held, self._count = [self.sorted()], self._most

    def sorted(self) -> NDArray:
        cells = np.concatenate(self._held)
        return cells[_largest(np.abs(cells["score"]), self._most)]


def _one_from_each(length: int, bins: int) -> NDArray:
    """Chosen at random, because a fixed stride would alias with a period in the data."""
    edges = -(-np.arange(bins + 1) * length // bins)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def _lines(first: int, count: int, positions: NDArray, sizes: NDArray, gaps: NDArray) -> NDArray:
    worst = np.zeros(count)
    np.maximum.at(worst, positions - first, sizes)
    flagged = np.bincount(positions - first, minlength=count)
    return np.rec.fromarrays([first + np.arange(count), flagged, gaps, worst], dtype=LINE)


class _Gleaned(NamedTuple):
    cells: NDArray
    suspects: NDArray
    first: int
    row_gaps: NDArray
    column_gaps: NDArray
    fills: NDArray  # by column: of gaps, and of cells under a limit
    extent: Extent


class _Sweep:
    def __init__(self, details: Details, most: tuple[int, int], unfilled: NDArray | None) -> None:
        self.details, self.shape, self.unfilled = details, details.data.shape, unfilled
        self.cutoff = details.cutoff if details.cutoff < np.inf else SUSPECT
        self.grid = min(self.shape[0], MAP_SHAPE[0]), min(self.shape[1], MAP_SHAPE[1])
        self.row_picks, self.column_picks = map(_one_from_each, self.shape, self.grid)
        self.U = np.asarray(details.U[self.row_picks], float)
        self.shown, self.peaks = np.zeros(self.grid, CELL), np.zeros(self.grid, CELL)
        self.shown["row"], self.shown["column"] = self.row_picks[:, None], self.column_picks
        self.shown["value"] = self.shown["score"] = np.nan
        self.shown["expected"] = self.U @ np.asarray(details.V[self.column_picks], float).T
        self.counts = np.zeros(self.grid, np.int64)
        (self.cells, self.suspects), self.rows = map(_Worst, most), np.zeros(0, LINE)
        self.columns = np.zeros(self.shape[1], LINE)
        self.columns["position"] = np.arange(self.shape[1])
        self.tallies, self.reasons = np.zeros((3, self.shape[1]), int), np.zeros(len(REASONS), int)
        self.n_high_suspects, self.extent = 0, Extent(self.shape[1])
        self.column_peaks = np.zeros(self.shape[1], CELL)

    @staticmethod
    def _listed(parts: Parts) -> tuple[NDArray, NDArray]:
        """The outliers, and the suspects."""
        far = (np.abs(parts.score) > SUSPECT) & ~(parts.outliers | parts.censored)
        return np.flatnonzero(parts.outliers), np.flatnonzero(far)

    def glean(self, rows: slice, parts: Parts) -> _Gleaned:
        """On the thread that judged the block: its parts take up fifteen times its values."""
        (here,) = np.nonzero((self.row_picks >= rows.start) & (self.row_picks < rows.stop))
        picked = np.ix_(self.row_picks[here] - rows.start, self.column_picks)
        self.shown["value"][here] = parts.data[picked]  # no other block has these rows
        self.shown["score"][here] = parts.score[picked]
        found = (np.divmod(flat, self.shape[1]) for flat in self._listed(parts))
        cells, suspects = (self._cells(at[0] + rows.start, at[1], parts, at) for at in found)
        gaps, extent, n = np.isnan(parts.data), Extent(self.shape[1]), self.shape[1]
        filled = gaps if self.unfilled is None else gaps & ~self.unfilled[rows]
        extent.keep(np.where(parts.outliers, np.nan, parts.data))
        if len(flat := np.flatnonzero(filled)):
            extent.put(parts.cleaned.take(flat), flat % n)
        fills = np.array([np.bincount(flat % n, minlength=n), parts.censored.sum(axis=0)])
        counts = gaps.sum(axis=1), gaps.sum(axis=0), fills
        return _Gleaned(cells, suspects, rows.start, *counts, extent)

    def add_observations(self, rows: NDArray, columns: NDArray, parts: Parts) -> None:
        # A cell picked blindly would nearly always be a gap, so each pixel shows a stored one.
        last = np.full(self.counts.size, -1)
        np.maximum.at(last, self._pixels(rows, columns), np.arange(len(rows)))
        some = last[last >= 0]
        self.shown.ravel()[last >= 0] = self._cells(rows[some], columns[some], parts, some)
        (m, n), extent, kept = self.shape, Extent(self.shape[1]), ~parts.outliers
        cells, suspects = (
            self._cells(rows[at], columns[at], parts, at) for at in self._listed(parts)
        )
        extent.keep_listed(parts.data[kept], columns[kept])
        gaps = n - np.bincount(rows, minlength=m), m - np.bincount(columns, minlength=n)
        self.add(_Gleaned(cells, suspects, 0, *gaps, np.outer([1, 0], gaps[1]), extent))

    @staticmethod
    def _cells(rows: NDArray, columns: NDArray, parts: Parts, where: NDArray | tuple) -> NDArray:
        if not len(rows):
            return np.zeros(0, CELL)
        scores = np.clip(parts.score[where], -_LARGEST_SCORE, _LARGEST_SCORE)
        planes = parts.data, parts.low_rank, parts.predicted, parts.cleaned
        fields = [rows, columns, *(plane[where] for plane in planes), scores, parts.misfits[where]]
        return np.asarray(np.rec.fromarrays(fields, dtype=CELL))

    def _pixels(self, rows: NDArray, columns: NDArray) -> NDArray:
        (m, n), (height, width) = self.shape, self.grid
        return rows.astype(np.int64) * height // m * width + columns.astype(np.int64) * width // n

    def _mark(self, cells: NDArray) -> None:
        """In the maps."""
        sizes, pixels = np.abs(cells["score"]), self._pixels(cells["row"], cells["column"])
        np.add.at(self.counts.ravel(), pixels, 1)
        record = np.abs(self.peaks["score"]).ravel()
        np.maximum.at(record, pixels, sizes)
        best = sizes == record[pixels]
        self.peaks.ravel()[pixels[best]] = cells[best]

    def add(self, block: _Gleaned) -> None:
        cells, suspects, sizes = block.cells, block.suspects, np.abs(block.cells["score"])
        self._mark(cells if self.details.robust else suspects)
        self.cells.add(cells)
        self.suspects.add(suspects)
        rows = _lines(block.first, len(block.row_gaps), cells["row"], sizes, block.row_gaps)
        self.rows = self._worst(np.concatenate([self.rows, self._worst(rows)]))
        np.add.at(self.columns["flagged"], cells["column"], 1)
        np.maximum.at(self.columns["worst"], cells["column"], sizes)
        best = sizes == self.columns["worst"][cells["column"]]
        self.column_peaks[cells["column"][best]] = cells[best]
        self.columns["gaps"] += block.column_gaps
        np.add.at(self.tallies[0], suspects["column"], 1)
        self.tallies[1:] += block.fills
        self.reasons += np.bincount(reasons_of(cells), minlength=len(REASONS))
        self.n_high_suspects += int(np.count_nonzero(suspects["score"] > 0))
        self.extent.add(block.extent)
        self.extent.put(cells["cleaned"], cells["column"])

    def _worst(self, lines: NDArray) -> NDArray:
        """By outliers, or by gaps if none are sought; then by the largest score."""
        counts = lines["flagged" if self.details.robust else "gaps"]
        kept = _largest(counts + np.log1p(lines["worst"]) / np.log1p(2 * _LARGEST_SCORE))
        return lines[kept[counts[kept] > 0]]

    def _column_levels(self) -> tuple[NDArray, NDArray]:
        """From the fit and not the data, so that outliers and gaps do not sway them."""
        columns, inverse = np.unique(self.shown["column"], return_inverse=True)
        V, middle = np.asarray(self.details.V[columns], float), self.U.mean(axis=0)
        _, sizes, directions = np.linalg.svd(self.U - middle, full_matrices=False)
        signal = np.hypot.reduce(V @ directions.T * sizes, axis=1, initial=0)
        noise = self.details.noise(self.row_picks, columns)
        spread = np.hypot(signal / np.sqrt(len(self.U)), noise)
        return (V @ middle)[inverse].reshape(self.grid), spread[inverse].reshape(self.grid)

    def result(self) -> Digest:
        # Rare outliers would be missed by the sample. Common ones would bury the picture.
        if (hit := self.counts > 0).mean() <= _FEW_PIXELS:
            self.shown[hit] = self.peaks[hit]
        return Digest(
            self.shown,
            self.peaks["score"],
            self.counts,
            *self._column_levels(),
            self.cutoff,
            self.cells.sorted(),
            self.suspects.sorted(),
            self.rows,
            self.columns,
            self.column_peaks,
            self.tallies,
            self.reasons,
            self.n_high_suspects,
            self.extent,
        )


def digest(
    details: Details, most: tuple[int, int] = (LISTED, LISTED), unfilled: NDArray | None = None
) -> Digest:
    """It keeps the `most` worst outliers and suspects. `unfilled` marks gaps that stay empty."""
    sweep = _Sweep(details, most, unfilled)
    if details.data.unstored:
        sweep.add_observations(*details.observations())
    else:
        for block in details.each(sweep.glean):
            sweep.add(block)
    return sweep.result()
