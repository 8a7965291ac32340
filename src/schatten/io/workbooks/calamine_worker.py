"""A script: a workbook comes in on standard input, and its sheets go out as plain values.

Its arguments are the most cells that a sheet may have, and the bytes of memory that are free.
"""

import datetime
import pickle
import sys
from contextlib import suppress
from typing import Any


def _plain(value: Any) -> Any:
    """As openpyxl would give it."""
    if type(value) is float and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return None if value == "" else value


def main(most_cells: int, memory: int) -> None:
    import python_calamine as calamine

    with suppress(ImportError, ValueError, OSError):  # not every system has the limit
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    book = calamine.CalamineWorkbook.from_filelike(sys.stdin.buffer)
    sheets = []
    for facts in book.sheets_metadata:
        if facts.typ == calamine.SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(facts.name)
            n_cells = (sheet.end[0] + 1) * (sheet.end[1] + 1) if sheet.end else 0
            rows = sheet.to_python(skip_empty_area=False) if 0 < n_cells <= most_cells else []
            visible = facts.visible == calamine.SheetVisibleEnum.Visible
            sheets.append((facts.name, visible, n_cells, [list(map(_plain, row)) for row in rows]))
    pickle.dump(sheets, sys.stdout.buffer)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
