"""Some of a matrix's rows, wherever it is kept."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from schatten.engine.known import dense
from schatten.engine.sources import ArraySource, ObservationSource, Source
from schatten.inputs import Data, is_sparse

_SAMPLE_ENTRIES, _FEWEST_ROWS, _MOST_ROWS = 2**21, 64, 4096
_STRETCHES = 32  # in a sample from a store, which charges by the call


class _Selection:
    """Rows of a source, which slice like an array and stay where they are."""

    def __init__(self, source: Source, rows: NDArray) -> None:
        self._source, self._rows = source, rows
        self.shape, self.dtype = (len(rows), source.shape[1]), source.array.dtype
        if self.dtype.kind != "f":  # gaps need NaN
            self.dtype = source.dtype

    def __getitem__(self, span: slice) -> NDArray:
        rows = self._rows[span]
        return self._source.read(rows[0], rows[-1] + 1)[rows - rows[0]]


def random_rows(m: int, n: int) -> NDArray:
    """Positions in random order, as many as make a few megabytes. Always the same ones."""
    count = min(max(_SAMPLE_ENTRIES // max(n, 1), _FEWEST_ROWS), _MOST_ROWS, m)
    return np.random.default_rng(0).choice(m, count, replace=False)


def _takes_positions(source: Source) -> bool:
    if isinstance(source, ObservationSource):
        return True
    known = source.known[:3] if source.known else ()
    arrays = (a for a in (source.array, source.missing, *known) if a is not None)
    return all(isinstance(a, np.ndarray) or is_sparse(a) for a in arrays)


def _taken(source: Source, rows: NDArray) -> Source:
    if isinstance(source, ObservationSource):
        return ObservationSource(source.array[rows])
    missing = None if source.missing is None else source.missing[rows]
    return ArraySource(source.array[rows], missing, known=source.known and source.known.rows(rows))


def sample(data: Data) -> Data:
    """A copy of a few megabytes of rows, from all over the matrix."""
    (m, n), source = data.shape, data.source
    rows = np.sort(random_rows(m, n))
    if _takes_positions(source):
        return Data(_taken(source, rows), paired=data.paired)
    count = 1 if len(rows) == m else _STRETCHES
    height = len(rows) // count
    tops = np.linspace(0, m - height, count).astype(int).tolist()
    values = np.concatenate([source.read(top, top + height) for top in tops])
    known = source.known and source.known.map(
        lambda array: np.concatenate([dense(array[top : top + height]) for top in tops])
    )
    return Data(ArraySource(values.astype(data.dtype, copy=False), known=known), paired=data.paired)


def only(data: Data, kept: NDArray) -> Data:
    """The rows that are `kept`, without their labels. A file is not read into memory."""
    source, rows = data.source, np.flatnonzero(kept)
    if not data.lazy and (isinstance(source.array, np.memmap) or not _takes_positions(source)):
        known = source.known and source.known.map(lambda each: _Selection(ArraySource(each), rows))
        return Data(ArraySource(_Selection(source, rows), known=known), paired=data.paired)
    return replace(data, source=_taken(source, rows), labels=None)
