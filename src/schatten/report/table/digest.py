"""One sweep over a fit that keeps only what a report shows, whatever the size of the data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.details import Details
from schatten.fitted.parts import Parts

MAP_SHAPE = 240, 200  # no finer than the screen, so that no pixel is lost in drawing
LISTED = 50
SUSPECT = 5.0  # where nothing counts as an outlier, residuals past this are still pointed out
_FEW_PIXELS = 0.05
_LARGEST_SCORE = 1e30

CELL = np.dtype(
    [("row", "i8"), ("column", "i8")]
    # The score is from what the row predicts. What is expected may draw on nearby rows too.
    + [(name, "f8") for name in ("value", "expected", "predicted", "score")]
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
    spared: NDArray  # the same of the suspect cells, if no cell is flagged
    rows: NDArray  # of LINE, worst first
    columns: NDArray  # of LINE, in their order
    column_peaks: NDArray  # of CELL: each column's worst, with a score of 0 if it has none

    @property
    def n_flagged(self) -> int:
        return int(self.counts.sum())


def _largest(sizes: NDArray) -> NDArray:
    """Positions of the `LISTED` largest, largest first, and the earliest first among equals."""
    bar = np.partition(sizes, -LISTED)[-LISTED] if len(sizes) > LISTED else -np.inf
    kept = np.concatenate([np.flatnonzero(sizes > bar), np.flatnonzero(sizes == bar)[:LISTED]])
    return kept[np.argsort(-sizes[kept], kind="stable")][:LISTED]


def _worst_cells(so_far: NDArray, more: NDArray) -> NDArray:
    candidates = np.concatenate([so_far, more[_largest(np.abs(more["score"]))]])
    return candidates[_largest(np.abs(candidates["score"]))]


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


class _Sweep:
    def __init__(self, details: Details) -> None:
        self.details, self.shape = details, details.data.shape
        self.cutoff = details.cutoff if details.cutoff < np.inf else SUSPECT
        self.grid = min(self.shape[0], MAP_SHAPE[0]), min(self.shape[1], MAP_SHAPE[1])
        self.row_picks, self.column_picks = map(_one_from_each, self.shape, self.grid)
        self.U = np.asarray(details.U[self.row_picks], float)
        self.shown, self.peaks = np.zeros(self.grid, CELL), np.zeros(self.grid, CELL)
        self.shown["row"], self.shown["column"] = self.row_picks[:, None], self.column_picks
        self.shown["value"] = self.shown["score"] = np.nan
        self.shown["expected"] = self.U @ np.asarray(details.V[self.column_picks], float).T
        self.counts = np.zeros(self.grid, np.int64)
        self.cells, self.rows = np.zeros(0, CELL), np.zeros(0, LINE)
        self.columns = np.zeros(self.shape[1], LINE)
        self.columns["position"] = np.arange(self.shape[1])
        self.spared = np.zeros(0, CELL)
        self.column_peaks = np.zeros(self.shape[1], CELL)

    def _listed(self, parts: Parts) -> NDArray:
        robust = self.details.robust
        return np.flatnonzero(parts.outliers if robust else np.abs(parts.score) > self.cutoff)

    def glean(self, rows: slice, parts: Parts) -> _Gleaned:
        """On the thread that judged the block: its parts take up fifteen times its values."""
        (here,) = np.nonzero((self.row_picks >= rows.start) & (self.row_picks < rows.stop))
        picked = np.ix_(self.row_picks[here] - rows.start, self.column_picks)
        self.shown["value"][here] = parts.data[picked]  # no other block has these rows
        self.shown["score"][here] = parts.score[picked]
        listed, far = (
            np.divmod(flat, self.shape[1])
            for flat in (self._listed(parts), np.flatnonzero(np.abs(parts.score) > SUSPECT))
        )
        cells, suspects = (
            self._cells(at[0] + rows.start, at[1], parts, at) for at in (listed, far)
        )
        gaps = np.isnan(parts.data)
        return _Gleaned(cells, suspects, rows.start, gaps.sum(axis=1), gaps.sum(axis=0))

    def add_block(self, block: _Gleaned) -> None:
        if not (len(block.cells) or len(self.cells)):
            self.spared = _worst_cells(self.spared, block.suspects)
        self._add(block.cells, block.first, block.row_gaps, block.column_gaps)

    def add_observations(self, rows: NDArray, columns: NDArray, parts: Parts) -> None:
        # A cell picked blindly would nearly always be a gap, so each pixel shows a stored one.
        last = np.full(self.counts.size, -1)
        np.maximum.at(last, self._pixels(rows, columns), np.arange(len(rows)))
        some = last[last >= 0]
        self.shown.ravel()[last >= 0] = self._cells(rows[some], columns[some], parts, some)
        where, (m, n) = self._listed(parts), self.shape
        cells = self._cells(rows[where], columns[where], parts, where)
        row_gaps = n - np.bincount(rows, minlength=m)
        self._add(cells, 0, row_gaps, m - np.bincount(columns, minlength=n))

    @staticmethod
    def _cells(rows: NDArray, columns: NDArray, parts: Parts, where: NDArray | tuple) -> NDArray:
        scores = np.clip(parts.score[where], -_LARGEST_SCORE, _LARGEST_SCORE)
        fields = [rows, columns, parts.data[where], parts.low_rank[where]]
        return np.rec.fromarrays([*fields, parts.predicted[where], scores], dtype=CELL)

    def _pixels(self, rows: NDArray, columns: NDArray) -> NDArray:
        (m, n), (height, width) = self.shape, self.grid
        return rows.astype(np.int64) * height // m * width + columns.astype(np.int64) * width // n

    def _add(self, cells: NDArray, first: int, row_gaps: NDArray, column_gaps: NDArray) -> None:
        sizes, pixels = np.abs(cells["score"]), self._pixels(cells["row"], cells["column"])
        np.add.at(self.counts.ravel(), pixels, 1)
        record = np.abs(self.peaks["score"]).ravel()
        np.maximum.at(record, pixels, sizes)
        best = sizes == record[pixels]
        self.peaks.ravel()[pixels[best]] = cells[best]

        self.cells = _worst_cells(self.cells, cells)
        rows = _lines(first, len(row_gaps), cells["row"], sizes, row_gaps)
        self.rows = self._worst(np.concatenate([self.rows, self._worst(rows)]))
        np.add.at(self.columns["flagged"], cells["column"], 1)
        np.maximum.at(self.columns["worst"], cells["column"], sizes)
        best = sizes == self.columns["worst"][cells["column"]]
        self.column_peaks[cells["column"][best]] = cells[best]
        self.columns["gaps"] += column_gaps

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
            self.cells,
            self.spared[: 0 if len(self.cells) else None],
            self.rows,
            self.columns,
            self.column_peaks,
        )


def digest(details: Details) -> Digest:
    sweep = _Sweep(details)
    if details.data.unstored:
        sweep.add_observations(*details.observations())
    else:
        for block in details.each(sweep.glean):
            sweep.add_block(block)
    return sweep.result()
