import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from schatten.io.dataset import Dataset
from schatten.io.reading import read
from schatten.io.tables.writers import table_writer

VALUES = np.random.default_rng(0).normal(size=(12, 2))
FRAME = pd.DataFrame(VALUES.round(3), columns=["a", "b"])


def saved(path, frame, edit):
    frame.to_excel(path, index=False, engine="openpyxl")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in parts.items():
            archive.writestr(name, edit(xml))
    return path


def test_floats_keep_their_last_digit(tmp_path):
    with table_writer(tmp_path / "x.xlsx", "xlsx", ["a", "b"], Dataset(VALUES)) as write:
        write([VALUES])
    assert_array_equal(read(tmp_path / "x.xlsx").values, VALUES)


def test_strict_workbooks(tmp_path):
    def strict(xml):
        usual = r"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
        return re.sub(usual, r"purl.oclc.org/ooxml/\1", xml)

    assert_array_equal(read(saved(tmp_path / "x.xlsx", FRAME, strict)).values, FRAME)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_zeros_that_stand_in_for_formulas(tmp_path):
    def as_xlsxwriter(xml):
        return re.sub(r"<f>(\d?)(.*?)</f><v ?(/|></v)>", r"<f>\1\2</f><v>0\1</v>", xml).replace(
            "<v>00", "<v>0"
        )

    frame = FRAME.assign(never="=A2+B2", given=[f"={k * k % 7}" for k in range(12)])
    with pytest.warns(UserWarning, match="never calculated"):
        data = read(saved(tmp_path / "x.xlsx", frame, as_xlsxwriter))
    assert data.column_names == ["a", "b", "given"] and data.values[0, 2] == 0

    def calculated(xml):
        return as_xlsxwriter(xml).replace('fullCalcOnLoad="1"', "")

    assert "never" in read(saved(tmp_path / "x.xlsx", frame, calculated)).column_names
