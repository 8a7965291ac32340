"""Writes the parts of a fit so that they look like the file that it came from."""

import math
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import format_bytes, import_extra
from schatten.io import copies, formats, lists
from schatten.io.arrays.stored import long_axes
from schatten.io.arrays.writers import array_writer, save_whole
from schatten.io.dataset import Dataset, Dialect
from schatten.io.grid import Column
from schatten.io.grids.header import Header, read_header
from schatten.io.grids.writers import labelled_writer
from schatten.io.ranking import Ranking
from schatten.io.tables.writers import fits_in_sheet, table_writer
from schatten.io.tiles import Tile, Tiles, WholeTiles
from schatten.io.workbooks.sheets import MOST_CELLS
from schatten.result import Decomposition, details_of

if TYPE_CHECKING:
    from schatten.series import SeriesDecomposition

Advance = Callable[[int], None]  # told of the entries that have been written
Entries = tuple[NDArray, NDArray, NDArray]  # rows, columns and values

_LIBRARIES = {"xlsx": "openpyxl", "h5": "h5py", "mat73": "h5py", "zarr": "zarr", "nc": "netCDF4"}
_ENTRY_FORMATS = (*formats.TABLES, "mtx", "npz", "mat", "mat73")
_DELIMITERS = {"csv": ",", "tsv": "\t", "txt": " "}
INTERVALS = {"low": "interval_low", "high": "interval_high"}  # parts, and their files


def in_plain_dialect(dataset: Dataset, kind: str) -> Dataset:
    """The dataset, to be written in a format that was asked for rather than as it was read."""
    dialect = Dialect(_DELIMITERS.get(kind, ","), bom=dataset.dialect.bom)
    return replace(dataset, dialect=dialect, original=None)


def in_asked_dialect(dataset: Dataset, kind: str) -> Dataset:
    """As it was read, if its separator is the one that the format stands for."""
    alike = dataset.dialect.delimiter == _DELIMITERS.get(kind, dataset.dialect.delimiter)
    return dataset if alike else in_plain_dialect(dataset, kind)


def lists_entries(dataset: Dataset, kind: str) -> bool:
    return dataset.keys is not None and kind in _ENTRY_FORMATS


def check_library(kind: str) -> None:
    if kind in _LIBRARIES:
        import_extra(_LIBRARIES[kind], "files", f"Writing {formats.suffix_of(kind)} files")


def check_room(folder: Path, kind: str, shape: tuple[int, int], n_bytes: float) -> None:
    """Refuse, before the fit, results that the format or the disk cannot hold."""
    if kind == "xlsx" and not fits_in_sheet(*shape):
        raise ValueError(
            f"{shape[0]:,} x {shape[1]:,} is past the limit for XLSX (1,048,575 rows, 16,384 "
            f"columns, {MOST_CELLS:,} cells). Write CSV or Parquet instead."
        )
    if n_bytes > (free := shutil.disk_usage(folder).free):
        raise OSError(
            f"The results need about {format_bytes(n_bytes)}, and the disk has "
            f"{format_bytes(free)} free. Free some space, or change -o."
        )


def array_name(path: Path, part: str, dataset: Dataset, kind: str) -> str:
    """Each file's array is named after its part, unless the file stands in for the input."""
    name = part if path.stem == part or not dataset.member else str(dataset.member)
    plain = re.fullmatch(r"[A-Za-z]\w{0,62}" if "mat" in kind else r"[A-Za-z_]\w*", name, re.ASCII)
    return name if kind == "h5" or plain else part


@contextmanager
def _table_output(path: Path, kind: str, dataset: Dataset) -> Iterator[Callable[..., None]]:
    n = dataset.values.shape[1]
    fitted = dataset.fitted or [Column(None, k) for k in range(n)]
    index = {column.position: k for k, column in enumerate(fitted)}
    columns = sorted([*fitted, *dataset.labels], key=lambda column: column.position)
    layout: list[Any] = []  # labels, and between them the places of runs of fitted columns
    for is_fitted, group in groupby(columns, lambda column: column.position in index):
        run = list(group)
        layout += [np.array([index[column.position] for column in run])] if is_fitted else run
    with table_writer(path, kind, [c.title for c in columns], dataset, whole=True) as write:
        yield lambda tile, block: write(
            [p.cells[tile.rows] if isinstance(p, Column) else block.take(p, axis=1) for p in layout]
        )


@contextmanager
def _array_output(
    path: Path, kind: str, name: str, dataset: Dataset, dtype: np.dtype, chunks: tuple[int, int]
) -> Iterator[Callable[..., None]]:
    shape = dataset.vector_shape or dataset.values.shape
    if len(shape) == 1 and kind in ("mtx", "mat", "mat73"):
        shape = dataset.values.shape
    # The order in which the file has the matrix's axes: a vector has only the first.
    axes = (0,) if len(shape) == 1 else (0, 1) if shape == dataset.values.shape else (1, 0)
    order = np.argsort([column.position for column in dataset.fitted])

    def put(tile: Tile, block: NDArray) -> None:
        block = block.take(order, axis=1) if len(order) else block
        index = tuple((tile.rows, tile.columns)[axis] for axis in axes)
        write(index, block[:, 0] if len(axes) == 1 else block.transpose(axes))

    with array_writer(path, kind, name, shape, dtype, tuple(chunks[k] for k in axes)) as write:
        yield put


@contextmanager
def _netcdf_output(
    path: Path, part: str, name: str, dataset: Dataset, dtype: np.dtype, chunks: tuple[int, int]
) -> Iterator[Callable[..., None]]:
    header = read_header(dataset.path, dataset.member) if dataset.path else None
    header = header or Header.bare(name, dataset.vector_shape or dataset.values.shape)
    # Where the matrix's rows and columns lie among the file's axes; any others have length 1.
    long = [k for k, n in enumerate(header.shape) if n > 1] if dataset.vector_shape else None
    axes = long or long_axes(header.shape)
    order = np.argsort([column.position for column in dataset.fitted])

    def placed(sides: tuple[Any, Any], elsewhere: Any) -> tuple[Any, ...]:
        own = dict(zip(axes, sides, strict=False))
        return tuple(own.get(axis, elsewhere) for axis in range(len(header.shape)))

    def put(tile: Tile, block: NDArray) -> None:
        blocks = [block]
        if part == "cleaned":
            gaps = np.isnan(tile.get("data"))
            replaced = ~gaps & (block != tile.get("data"))
            blocks.append((gaps & ~np.isnan(block)) + 2 * replaced.astype(np.int8))
        blocks = [each.take(order, axis=1) if len(order) else each for each in blocks]
        box = placed((tile.rows, tile.columns), slice(0, 1))
        write(box, [each.reshape(placed(block.shape, 1)) for each in blocks])

    with labelled_writer(path, "nc", header, part, dtype, placed(chunks, 1)) as write:
        yield put


def _tiles(fit: Decomposition, kind: str, dataset: Dataset) -> Tiles:
    return Tiles(
        fit, dataset.values.shape, any_order=not (kind in formats.TABLES or dataset.fitted)
    )


def _write_matrices(
    paths: dict[str, Path], kind: str, dataset: Dataset, tiles: Tiles | WholeTiles, advance: Advance
) -> Iterator[Tile]:
    """Write parts in full, in one pass. Yields each tile, for the caller's own use of it."""
    with ExitStack() as stack:
        writers = {}
        for part, path in paths.items():
            name = array_name(path, INTERVALS.get(part, part), dataset, kind)
            if copies.is_copy(part, kind, dataset) and not dataset.keys:
                output = copies.table_copy(path, dataset, rounded=part == "cleaned")
            elif kind in formats.TABLES:
                output = _table_output(path, kind, dataset)
            elif kind == "nc":
                output = _netcdf_output(path, part, name, dataset, tiles.dtype, tiles.chunks)
            else:
                output = _array_output(path, kind, name, dataset, tiles.dtype, tiles.chunks)
            writers[part] = stack.enter_context(output)
        for tile in tiles:
            for part, write in writers.items():
                block = tile.get(part)
                if dataset.vacant is not None:
                    block = np.where(dataset.vacant[tile.rows, tile.columns], np.nan, block)
                write(tile, block)
            yield tile
            advance(tile.get("low_rank").size)


def _write_entries(
    path: Path, part: str, kind: str, dataset: Dataset, batches: Iterable[Entries]
) -> None:
    assert dataset.keys
    if kind not in formats.TABLES:
        from scipy.sparse import coo_array

        rows, columns, values = map(np.concatenate, zip(*batches, strict=True))
        matrix = coo_array((values, (rows, columns)), dataset.values.shape)
        return save_whole(path, kind, array_name(path, part, dataset, kind), matrix)
    keys, labels = dataset.keys, dataset.keys.row_labels
    titles = [*(column.title for column in labels), *keys.titles[1:]]
    with table_writer(path, kind, titles, dataset) as write:
        for rows, columns, values in batches:
            for top in range(0, max(len(rows), 1), lists.BATCH):
                some = slice(top, top + lists.BATCH)
                where = [column.cells.take(rows[some]) for column in labels]
                write([*where, keys.columns.take(columns[some]), values[some, None]])


def result_names(kind: str) -> tuple[list[str], list[str]]:
    """What may be written: under names that are ours, and under ones that a user may have too."""
    parts = [
        part + formats.suffix_of(kind) for part in ("low_rank", "cleaned", *INTERVALS.values())
    ]
    listed = ("outliers", "row_factors", "column_factors"), ("rows", "events")
    own, common = ([f"{name}.{lists.list_format(kind)}" for name in names] for names in listed)
    return [*parts, *own], common


def count_entries(dataset: Dataset, kind: str) -> int:
    """How many entries each part of a decomposition has, when it is written."""
    return dataset.values.nnz if lists_entries(dataset, kind) else math.prod(dataset.values.shape)


def part_paths(folder: Path, kind: str, intervals: bool = False) -> dict[str, Path]:
    names = {"low_rank": "low_rank", "cleaned": "cleaned"} | (INTERVALS if intervals else {})
    return {part: folder / (name + formats.suffix_of(kind)) for part, name in names.items()}


@contextmanager
def _outlier_list(folder: Path, kind: str, dataset: Dataset, dtype: np.dtype) -> Iterator[Ranking]:
    with tempfile.TemporaryFile(dir=folder) as spill:
        yield (ranking := Ranking(dtype, spill))
        lists.write_outliers(folder, kind, dataset, ranking)


def _rank_outliers(tiles: Iterable[Tile], ranking: Ranking) -> None:
    for tile in tiles:
        hits = np.flatnonzero(tile.get("outliers"))
        rows, columns = np.divmod(hits, tile.columns.stop - tile.columns.start)
        data, fitted, score = (tile.get(p).take(hits) for p in ("data", "cleaned", "score"))
        rows, columns = rows + tile.rows.start, columns + tile.columns.start
        ranking.add(rows, columns, data, fitted, np.abs(score))


def write_decomposition(
    folder: Path, kind: str, dataset: Dataset, fit: Decomposition, advance: Advance
) -> int:
    """Write low_rank, cleaned, outliers and any intervals, and return the number of outliers."""
    paths = part_paths(folder, kind, intervals=details_of(fit).has_intervals)
    with _outlier_list(folder, kind, dataset, fit.U.dtype) as ranking:
        if lists_entries(dataset, kind):
            rows, columns, parts = details_of(fit).observations()
            for part, path in paths.items():
                entries = rows, columns, getattr(parts, part)
                if copies.is_copy(part, kind, dataset):
                    copies.write_list(path, dataset, fit, entries, parts.data)
                else:
                    _write_entries(path, part, kind, dataset, [entries])
                advance(len(rows) // 2)
            fields = rows, columns, parts.data, parts.cleaned, np.abs(parts.score)
            ranking.add(*(field[parts.outliers] for field in fields))
        else:
            tiles = _tiles(fit, kind, dataset)
            _rank_outliers(_write_matrices(paths, kind, dataset, tiles, advance), ranking)
    if dataset.keys:
        lists.write_factors(folder, kind, dataset, fit)
    return ranking.count


def write_series(
    folder: Path,
    kind: str,
    dataset: Dataset,
    fit: "SeriesDecomposition",
    ends: dict[str, NDArray],
    advance: Advance,
) -> int:
    """As `write_decomposition`, with the expected values as low_rank."""
    tiles, paths = WholeTiles(fit, ends), part_paths(folder, kind, intervals=bool(ends))
    with _outlier_list(folder, kind, dataset, tiles.dtype) as ranking:
        _rank_outliers(_write_matrices(paths, kind, dataset, tiles, advance), ranking)
    return ranking.count


def write_filled_series(
    paths: dict[str, Path],
    kind: str,
    dataset: Dataset,
    fit: "SeriesDecomposition",
    ends: dict[str, NDArray],
    advance: Advance,
) -> None:
    for _ in _write_matrices(paths, kind, dataset, WholeTiles(fit, ends), advance):
        pass


def write_completion(
    paths: dict[str, Path], kind: str, dataset: Dataset, fit: Decomposition, advance: Advance
) -> None:
    """Write the whole matrix with its gaps filled, which is the part "cleaned", and any others."""

    def every_entry(part: str) -> Iterator[Entries]:
        for tile in Tiles(fit, fit.shape, any_order=False):
            values = tile.get(part)
            rows, columns = np.indices(values.shape).reshape(2, -1)
            yield rows + tile.rows.start, columns, values.ravel()
            advance(values.size // len(paths))

    if dataset.keys and kind in formats.TABLES:
        for part, path in paths.items():
            _write_entries(path, part, kind, dataset, every_entry(part))
        return
    for _ in _write_matrices(paths, kind, dataset, _tiles(fit, kind, dataset), advance):
        pass


def write_chosen(
    path: Path, kind: str, dataset: Dataset, fit: Decomposition, rows: NDArray, columns: NDArray
) -> None:
    """Write chosen entries of sparse observations: as observed, or else as fitted."""
    if kind not in formats.TABLES:  # a sparse matrix would add up repeats
        rows, columns = np.unique([rows, columns], axis=1)
    stored = dataset.values
    observed = type(stored)((np.ones(stored.nnz, bool), stored.indices, stored.indptr), fit.shape)
    values = np.where(observed[rows, columns], stored[rows, columns], fit.predict(rows, columns))
    if dataset.bounds:
        values = np.clip(values, *np.array(dataset.bounds, values.dtype)[:, columns])
    _write_entries(path, "cleaned", kind, dataset, [(rows, columns, values)])
