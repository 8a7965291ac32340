import datetime

import numpy as np
import pandas as pd
import pytest
import xlwt
from numpy.testing import assert_array_equal

from schatten.io.options import ReadOptions
from schatten.io.reading import read
from schatten.io.workbooks import sheets

VALUES = np.random.default_rng(0).normal(size=(9, 3)).round(3)
VALUES[2, 1] = np.nan
FRAME = pd.DataFrame(
    VALUES, pd.date_range("2024-01-01", periods=9, name="when"), [2019, 2020, 2021]
)


def save(path, frame):
    """With a sheet of notes first, and the table from C2 on."""
    if path.suffix == ".ods":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame(["Read me"]).to_excel(book, sheet_name="Notes", index=False, header=False)
            frame.to_excel(book, sheet_name="Data", startrow=1, startcol=2)
        return path
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    book.add_sheet("Notes").write(0, 0, "Read me")
    sheet = book.add_sheet("Data")
    for i, row in enumerate([["when", *frame], *frame.itertuples()], 1):
        for j, value in enumerate(row, 2):
            if value == value:
                sheet.write(i, j, value, *[dated] * isinstance(value, datetime.date))
    book.save(str(path))
    return path


@pytest.mark.parametrize("name", ["x.xls", "x.ods"])
def test_a_workbook_is_read_as_xlsx_is(tmp_path, monkeypatch, name):
    data = read(path := save(tmp_path / name, FRAME))
    assert_array_equal(data.values, VALUES)
    assert data.column_names == ["2019", "2020", "2021"] and data.row_names[0] == "2024-01-01"
    with pytest.raises(ValueError, match="Row 7, column '2020' holds 'oops'"):
        read(save(path, FRAME.replace(VALUES[4, 1], "oops")), ReadOptions(member="Data"))
    monkeypatch.setattr(sheets, "MOST_CELLS", 20)
    with pytest.raises(ValueError, match="limit of 20 cells"):
        read(path)
