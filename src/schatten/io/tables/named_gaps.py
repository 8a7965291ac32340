"""`--na-values skin=0`: words and numbers that mean a gap in one column only."""

import pyarrow as pa
import pyarrow.compute as pc

from schatten.io.grid import Column, Grid
from schatten.io.options import ReadOptions
from schatten.io.tables.numbers import as_mask, gap_numbers, is_gap_number, read_cells
from schatten.io.tables.roles import pick


def _blank(column: Column, word: str) -> None:
    cells, numbers = column.cells, gap_numbers([word])
    if not column.is_text:
        if numbers and (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
            hit = is_gap_number(cells.to_numpy(zero_copy_only=False), numbers)
            column.cells = pc.if_else(hit, None, cells)
        return
    hit = as_mask(pc.equal(pc.utf8_lower(cells), word.lower()))
    if numbers:
        read = read_cells(cells)
        hit = (
            hit
            | is_gap_number(read.point, numbers)
            | (is_gap_number(read.comma, numbers) & ~read.ambiguous)
        )
    column.cells = pc.if_else(hit, pa.scalar("", cells.type), cells)
    if column.stored is not None:
        column.stored[hit] = float("nan")


def blank_named_gaps(grid: Grid, options: ReadOptions) -> None:
    texts = [column.cells for column in grid.columns if column.is_text]
    for given in options.na_values:
        name, _, word = given.rpartition("=")
        # A cell may itself hold such a word, as "x=?" or "<=LOD".
        if name and not any(
            pc.any(pc.equal(pc.utf8_lower(cells), given.lower())).as_py() for cells in texts
        ):
            for column in pick(grid.columns, [name], "--na-values"):
                _blank(column, word)
