"""Text files as people save them: the same matrix, or a message with the cause and the cure."""

import gzip
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from schatten import errors
from schatten.io.options import ReadOptions
from schatten.io.reading import read

VALUES = (np.random.default_rng(0).normal(size=(12, 4)) * 2000).round(2)
VALUES[2, 1] = np.nan
NAMES = ["north", "south", "Zürich", "west"]
DATES = [f"2024-01-{day:02}" for day in range(1, 13)]


def table(delimiter=",", number="{:.2f}".format, gap="", header=("date", *NAMES), dates=True):
    rows = [[gap if np.isnan(x) else number(x) for x in row] for row in VALUES]
    rows = [[date] * dates + row for date, row in zip(DATES, rows, strict=True)]
    return "".join(delimiter.join(row) + "\n" for row in [header] * bool(header) + rows)


def marked(marks, quote=""):
    return lambda x: quote + f"{x:,.2f}".translate(str.maketrans(",.", marks)) + quote


def inserted(line, text, clean=None):
    lines = (clean or table()).splitlines(keepends=True)
    return "".join([*lines[:line], text + "\n", *lines[line:]])


SAME = {
    "clean": table(),
    **{name: table().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(table().encode()),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "mixed ends": table().replace("\n", "\r\n", 3).rstrip(),
    **{f"delimiter {mark!r}": table(mark) for mark in (";", "\t", "|", ", ")},
    "spaces": table("   ", gap="NA"),
    "spaces and cr": table(" ", gap="NA").replace("\n", "\r"),
    "spaces and quotes": table(" ", gap="NA").replace("north", '"north"'),
    "sep line": "sep=;\n" + table(";"),
    "decimal comma": table(";", lambda x: f"{x}".replace(".", ",")),
    "decimal comma and tabs": table("\t", lambda x: f"{x}".replace(".", ",")),
    "decimal comma and spaces": table(" ", lambda x: f"{x}".replace(".", ","), gap="-"),
    "thousands commas": table(",", marked(",.", '"')),
    "spaces before quotes": table(", ", marked(",.", '"')),
    "thousands points": table(";", marked(".,")),
    "thousands spaces": table(";", marked(" ,")),
    **{f"gap {gap}": table(gap=gap) for gap in ("NA", "N/A", "#N/A", "null", "-", "NaN", " na ")},
    "title": "Sales by region, 2024\n\n" + table(),
    "padded title": "Sales,,,,\nRows,12,,,\n,,,,\n" + table(),
    "title with as many commas": "a, b, c, d, e\n" + table(";"),
    "comments": "# exported today\n# by us\n" + table() + "# end\n",
    "comments like data": "# a, b, c, d, e\n#\n# 1,2,3,4,5\n" + table(),
    "comments with an open quote": '# by us,"today\n' + table(),
    "comments past the first lines": "# Some words.\n" * 400 + table(),
    "comments among the rows": inserted(5, "# a, b, c, d, e\n#2024-02-01,1,2,3,4\n# moved"),
    "comments after the rows": table(" ", gap="NA").replace("\n2024-01-03", " # odd\n2024-01-03"),
    "comments and savetxt": "# Some words.\n# " + inserted(1, "# ----", table(" ", gap="nan")),
    **{f"mark {gap}": table(";", gap=gap) for gap in (":", ": c", "..", "***", "x", "(D)", "[c]")},
    **{
        f"flag {f}": table("\t", lambda x, f=f: f"{x}{f * int(x > 0)}")
        for f in (" p", " be", "*", " [r]")
    },
    "mark x and decimal comma": table(";", marked(".,"), gap="x"),
    "groups": ",Here,,There,\n" + table(),
    "units": inserted(1, ",kg,kg,m,m"),
    "few units": inserted(1, ",kg,-,-,"),
    "empty rows": inserted(4, "\n,,,,\n   ") + ",,,,\n\n",
    "empty columns": "".join(f",{line},\n" for line in table().splitlines()),
    "separator after data only": table().replace("\n", ",\n").replace("west,", "west"),
    "total": table() + "Total,1,2,3,4\n",
    "source": table() + "\nSource: the office\n",
    "fence": f"```csv\n{table()}```\n",
    "savetxt": "# " + table(" ", gap="nan"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_gives_the_clean_result(load, content):
    data = load(content)
    assert_array_equal(data.values, VALUES)
    assert data.column_names == NAMES and list(data.row_names) == DATES


@given(arrays(float, (5, 4), elements=st.floats(allow_infinity=False)), st.sampled_from(",;\t "))
def test_any_matrix_reads_back_exactly(tmp_path_factory, values, delimiter):
    values[-2:] = [[0.5], [0.25]]
    path = tmp_path_factory.mktemp("any") / "x.csv"
    np.savetxt(path, values, delimiter=delimiter, header=delimiter.join("abcd"), comments="")
    assert_array_equal(read(path, ReadOptions(keep_sentinels=True)).values, values)


@given(st.text('01.,;"\t -a\r\n#', min_size=1, max_size=40))
def test_any_text_is_read_or_refused_in_our_own_words(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("any") / "x.csv"
    path.write_bytes(text.encode())
    try:
        assert read(path).values.size
    except ValueError as error:
        assert "damaged" not in str(error)


def test_legacy_code_pages(load):
    with pytest.warns(UserWarning, match="Windows-1252.*--encoding"):
        assert load(table().encode("cp1252")).column_names == NAMES
    russian = table().replace("Zürich", "Москва").encode("cp1251")
    with pytest.raises(ValueError, match=r"line 1.*--encoding"):
        load(russian)
    assert load(russian, encoding="cp1251").column_names[2] == "Москва"


@pytest.mark.parametrize("dates", [True, False])
@pytest.mark.parametrize("title", ["", "My measurements\n"])
def test_no_header(load, dates, title):
    data = load(title + table(header=None, dates=dates))
    assert_array_equal(data.values, VALUES)
    assert not data.has_header


@pytest.mark.parametrize(
    ("header", "dates"),
    [
        ("0,1,2,3", False),
        ("400,402.5,405,407.5", False),
        ("2001,2005,2011,2020", False),
        ("date,17,3,250,9", True),
        (",17,3,250,9", True),
    ],
)
def test_numeric_header(load, header, dates):
    data = load(table(header=header.split(","), dates=dates))
    assert_array_equal(data.values, VALUES)
    assert data.column_names == header.split(",")[-4:] and "--no-header" in data.notes[0]


def test_a_first_row_that_may_be_a_header_needs_the_option(load):
    text = table(header=["17", "3", "250", "9"], dates=False)
    with pytest.raises(ValueError, match=r"--header .* --no-header"):
        load(text)
    assert len(load(text, header=True).values) == 12 and len(load(text, header=False).values) == 13


@pytest.mark.parametrize(
    "values",
    [
        np.ones((5, 10)),
        np.outer(np.arange(1, 9), np.arange(1, 7)),
        np.random.default_rng(0).integers(100, 999, (20, 3)),
        np.vstack([np.zeros(4), VALUES]),
        np.vstack([[np.nan, 1.5, np.nan, np.nan], VALUES]),
        np.vstack([VALUES[:3], np.full(4, np.nan), VALUES]),
        VALUES[:1],
        VALUES[:, 1:2],
    ],
)
@pytest.mark.parametrize("delimiter", ", ")
def test_plain_matrices_lose_no_row_or_column(load, values, delimiter):
    text = "\n".join(delimiter.join(f"{x:g}" for x in row) for row in values)
    assert_array_equal(load(text).values, values)


@pytest.mark.parametrize("corner", [",", ""], ids=["pandas", "R"])
def test_an_index_is_a_label(load, corner):
    rows = table(header=None, dates=False).splitlines()
    data = load(corner + "a,b,c,d\n" + "".join(f"{k},{row}\n" for k, row in enumerate(rows)))
    assert_array_equal(data.values, VALUES)


def test_ids_and_times_are_labels_and_keep_their_spelling(load):
    rows = [f"{7 * k % 5},0{k}1,{2000 + k // 2},NA,{k / 2},{k * k % 7},{k % 3}" for k in range(9)]
    text = "\n".join(["userId,branch,year,country,time,paid,grid", *rows]) + "\n1,2,2009,DE,9,1,1"
    data = load(text)
    assert data.column_names == ["paid", "grid"]
    assert [column.cells[0].as_py() for column in data.labels] == ["0", "001", "2000", "NA", "0.0"]
    assert load(text, labels=("grid",)).column_names == ["paid"]
    assert load(text, columns=("year", "6-7"), layout="wide").column_names[0] == "year"
    with pytest.raises(ValueError, match=r"--columns names 'nope'.*userId"):
        load(text, columns=("nope",))


@pytest.mark.parametrize("line", [1, 2, 7, 13])
def test_a_stray_word_is_reported_with_its_place(load, line):
    text = inserted(line, "2024-02-01,1.5,oops,2.5,3.5")
    with pytest.raises(ValueError, match=f"Line {line + 1}, column 'south' holds 'oops'.*--na-v"):
        load(text)
    assert np.isnan(load(text, na_values=("oops",)).values[line - 1, 1])


@pytest.mark.parametrize("text", ["day,v\nmon,oops\n", "v\noops\n", "day,v\n2024-01-01,oops\n"])
def test_a_stray_word_is_not_taken_for_units(load, text):
    rest = "".join(f"{'2024-01-02,' * (',' in text)}{k}.5\n" for k in range(6))
    with pytest.raises(ValueError, match="Line 2, column 'v'"):
        load(text + rest)


def test_trouble_far_below_the_first_lines(load):
    clean = table() + table(header=None) * 60
    with pytest.raises(ValueError, match="Line 704, column 'west'"):
        load(inserted(700, '\n"two\nlines",1,2,3,4\nx,1,2,3,oops', clean))
    assert load(inserted(700, 'x,1,2,3,"1,234.5"', clean)).values[699, 3] == 1234.5
    whole = "a;b;c;d\n" + "5;1;2;3\n" * 400
    assert load(whole + "1;2;3;4,5\n").values[-1, -1] == 4.5
    with pytest.raises(ValueError, match=r"Line 402.*--decimal"):
        load(whole + "1;2;3;4.567\n")


def test_na_values_match_numbers_however_they_are_written(load):
    for gap in "-9999", "-9999.00":
        assert_array_equal(load(table(gap=gap), na_values=("-9999",)).values, VALUES)


def test_an_empty_line_in_a_single_series_is_a_gap(load):
    assert_array_equal(load("v\n1,5\n\n2,5\n3\n\n").values[:, 0], [1.5, np.nan, 2.5, 3])
    assert len(load("a,b\n1.5,2\n,\n3,4\n5,1\n", series=True).values) == 4


def test_skipping(load):
    text = "1,2,3,4,5\n" + table() + "x,1,2\n"
    assert_array_equal(load(text, skip_rows=1, skip_footer=1).values, VALUES)
    assert len(load(table() + "Total,1,2,3,4\n", skip_footer=0).values) == 13
    with pytest.warns(UserWarning, match="--skip-footer 1"):
        load(table() + "Yhteensä," + ",".join(map(str, np.nansum(VALUES, axis=0))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n\n", "no rows"),
        ("a,b\n", "no rows of numbers"),
        ("a,b\nx,y\nz,w\n", "No column holds numbers"),
        (bytes(range(256)), "neither text"),
        (inserted(5, "2024-02-01,1,2"), "Line 6 has 3 fields, but the table has 5"),
        (inserted(5, '"2024-02-01,1,2,3,4'), "Line 6 has 1 field"),
        (inserted(5, "2024-02-01,1,inf,3,4"), "Line 6, column 'south' holds infinity"),
        (table(",", lambda x: f"{x:.2f}".replace(".", ","), ","), "Line 1 has 5 fields"),
        ("a;b\n1,234;2,345\n3,456;4,567\n", "may be 1234 or 1.234. Name the decimal mark"),
        (inserted(5, "x;1;2,5;3;4", table(";")), "'2,5', which is not a number with the decimal"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(load, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load(content)


def test_a_file_too_large_for_memory_is_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("w") as file:
        file.write(table())
        file.truncate(2**30)
    monkeypatch.setattr(errors, "available_memory", lambda: 2**28)
    with pytest.raises(MemoryError, match="NPY, Zarr or HDF5"):
        read(tmp_path / "big.csv")


def test_columns_with_nothing_in_them_are_mentioned(load):
    with pytest.warns(UserWarning, match="Nothing is observed in column 'b'"):
        data = load("a,b,,c\n1.5,NA,,2\n2.5,,,7\n")
    assert data.column_names == ["a", "c"] and data.notes == ["Left out 1 empty column."]


def test_a_long_column_of_names_is_a_label_and_one_of_numbers_is_not(load):
    text = "name,v,w\n" + "".join(f"n{k},{k % 7}.5,{k % 5}\n" for k in range(12_000))
    assert load(text).column_names == ["v", "w"]
    with pytest.raises(ValueError, match="Line 12002, column 'v'"):
        load(text + "n,oops,1\n")


@pytest.mark.parametrize("last", ["#   first  second", "# Means of the days.", "# a b c", "#"])
@pytest.mark.parametrize("delimiter", [",", "  "])
def test_a_comment_is_no_header(load, last, delimiter):
    text = f"# Station: North (12 345; 4)\n#\n{last}\n" + table(
        delimiter, gap="NA", header=None, dates=False
    )
    data = load(text)
    assert_array_equal(data.values, VALUES)
    assert not data.has_header and data.notes == ["Left out 3 comments above the data."]


@pytest.mark.parametrize("header", ["", "#,a,b\n", "# of what,a,b\n"])
@pytest.mark.parametrize(
    "labels", [["#1", "#2", "#3"], ["# of cars", "mean age", "# of cats", "height"]]
)
def test_labels_that_start_like_comments_are_kept(load, header, labels):
    data = load(header + "".join(f"{label},{k}.5,{k * k}.5\n" for k, label in enumerate(labels)))
    assert list(data.row_names) == labels and data.has_header == bool(header)


def test_a_spreadsheets_error_starts_no_comment(load):
    assert load("#N/A,1.5\n2.5,3.5\n#N/A,4.5\n5.5,7.5\n").values[:, 1].tolist() == [
        1.5,
        3.5,
        4.5,
        7.5,
    ]


def test_eurostats_own_form(load):
    lines = ["freq,geo\\TIME_PERIOD\t2021 \t2022 \t2023 ", "A,AT\t: \t2.5 b\t3.5 p"]
    data = load("\n".join([*lines, "A,BE\t1.5 e\t: c\t4.5 p", "A,CZ\t0.5 \t7.5 \t9.5 p"]))
    assert_array_equal(data.values, [[np.nan, 2.5, 3.5], [1.5, np.nan, 4.5], [0.5, 7.5, 9.5]])
    assert data.column_names == ["2021", "2022", "2023"]
    assert "'1.5 e' as 1.5" in data.notes[-2] and "':', ': c' for gaps" in data.notes[-1]


def test_marks_away_from_numbers_are_words(load):
    data = load("x,7 d,wait,stars,tick\n1.5,2.5,5 s,*,x\n3.5,4.5,2 d,***,\n0.5,1.5,9 s,**,x\n")
    assert data.column_names == ["x", "7 d"] and len(data.labels) == 3
    for cell in "3 k", "3 m", "3 usd", "50p":
        with pytest.raises(ValueError, match=f"holds '{cell}'"):
            load(inserted(5, f"2024-02-01,1,{cell},3,4"))


def test_percentages_are_announced(load):
    data = load("a,b\n1.5,30.5%\n2.5,4%\n")
    assert data.values[0, 1] == 0.305 and "30.5% as 0.305" in data.notes[0]
    with pytest.warns(UserWarning, match="Line 3, column 'b' holds '4', without the %"):
        load("a,b\n1.5,30.5%\n2.5,4\n")


@pytest.mark.parametrize(
    ("usual", "expected"), [(["52.4", "58.2", "43.1"], 48.2), (["0.52", "0.01", "0.02"], 0.482)]
)
def test_a_stray_percent_sign_is_read_as_its_column_has_it(load, usual, expected):
    assert load("\n".join(["hum", *usual, "48.2%"])).values[-1, 0] == expected


@pytest.mark.parametrize(
    "cells",
    ["12.5 oz|3 oz.|7 Ounces", "12.5kg|3 KG|7", "12.5 °C|3°C|7 C", "12.5 bushel|3.0 bushels|7.0"],
)
def test_one_unit_typed_after_the_numbers(load, cells):
    data = load("a,b\n" + "".join(f"{k}.5,{cell}\n" for k, cell in enumerate(cells.split("|"))))
    assert data.values[:, 1].tolist() == [12.5, 3, 7] and "without their unit" in data.notes[0]


def test_several_units_and_codes_are_labels(load):
    with pytest.warns(UserWarning, match=r"'b' is in several units \(oz, lb\)"):
        data = load("a,b,seat,car\n1.5,12 oz,3A,2 door\n2.5,1 lb,12A,4 door\n0.5,9 oz,7A,4 door\n")
    assert data.column_names == ["a"]


@pytest.mark.parametrize("header", [",1,2,3", "well,x,y,z"])
def test_two_tables_are_refused_and_each_can_be_chosen(load, header):
    plate = header + "\nA,0.1,0.2,0.4\nB,0.5,0.3,0.9\nC,0.7,0.8,0.6\n"
    text = f"450 nm,,,\n{plate},,,\n620 nm,,,\n{plate}"
    with pytest.raises(ValueError, match="line 8, so a second table starts there"):
        load(text)
    assert load(text, skip_rows=7).values.shape == load(text, skip_footer=6).values.shape == (3, 3)
