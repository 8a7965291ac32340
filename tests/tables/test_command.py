import json

import pandas as pd
import pytest

from schatten.cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch, people):
    monkeypatch.chdir(tmp_path)
    table = people(60).replace({"shirt": {"L": "L, long"}})
    table.loc[3, "height"] *= 10
    table.loc[5, "shirt"], table.loc[6, "weight"], table.loc[7, "span"] = None, None, 0
    text = table.round(1).to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    (tmp_path / "people.csv").write_bytes(b"People we met\r\n\r\n" + text.encode())
    return tmp_path


def test_only_the_cells_that_change_are_written_anew_and_a_model_does_the_same(
    folder, capsys, people
):
    assert main(["clean", "people.csv", "-o", "out", "--save-model", "m"]) == 0
    assert "Filled 2 of 2 gaps, replaced 2 values (1 exactly)" in capsys.readouterr().out
    old, new = (
        (folder / name).read_bytes().split(b"\r\n") for name in ("people.csv", "out/cleaned.csv")
    )
    assert [k - 3 for k, (a, b) in enumerate(zip(old, new, strict=True)) if a != b] == [3, 5, 6, 7]
    cleaned = pd.read_csv("out/cleaned.csv", sep=";", decimal=",", skiprows=2)
    assert cleaned.height.equals(people(60).height) and cleaned.shirt[5][0] == people(60).shirt[5]
    changes = pd.read_csv("out/changes.csv", sep=";", decimal=",")
    assert changes[["id", "reason"]].values.tolist() == [
        [4, "slipped point"],
        [8, "zero for not measured"],
    ]
    assert json.loads((folder / "out/summary.json").read_text())["files"] == [
        "changes.csv",
        "cleaned.csv",
        "columns.csv",
        "report.html",
        "suspects.csv",
    ]

    page = (folder / "out/report.html").read_text("utf-8")
    assert "2 values were replaced" in page and "Read people.csv" in page

    assert main(["apply", "m", "people.csv", "-o", "again", "--format", "parquet", "-q"]) == 0
    assert pd.read_parquet("again/cleaned.parquet").height.equals(cleaned.height)
    assert main(["clean", "people.csv", "-o", "out"]) == 1
    assert "already exists" in capsys.readouterr().err


def test_the_owners_flags(folder):
    flags = "--no-repair --valid span=1:,height=:250 --trusted height:3"
    flags += " --kinds shoe=category --groups shirt --time id"
    assert main(f"clean people.csv -o out -q --format csv {flags}".split()) == 0
    assert pd.read_csv("out/changes.csv")[["row", "column"]].values.tolist() == [[7, "span"]]
    assert pd.read_csv("out/columns.csv", index_col=0).kind.shoe == "category"


def test_a_gap_in_one_column_only(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"births": [0, 1, 2, 0] * 6, "skin": [0, *range(300, 530, 10)]}).to_csv(
        "a.csv", index=False
    )
    assert main(["decompose", "a.csv", "-o", "out", "--na-values", "skin=0"]) == 0
    assert "schatten clean suits them better" in capsys.readouterr().out
    cleaned = pd.read_csv("out/cleaned.csv")
    assert cleaned.skin[0] > 300 and cleaned.births[0] == 0


def test_a_table_of_words_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(
        "town,land\n" + '"Lyon","FR"\n"Bonn","DE"\n"Graz","AT"\n' * 8 + '"Bonn",\n'
    )
    assert main(["clean", "a.csv", "-o", "out", "-q"]) == 0
    assert (tmp_path / "out/cleaned.csv").read_text().endswith('"Bonn","DE"\n')


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--na-values skn=0", "--na-values names 'skn'"),
        ("--valid span=high", "Write a range as 0:100"),
        ("--kinds span", "as in region=category"),
        ("--kinds span=real", "--kinds gives 'real' for 'span'"),
        ("--trusted span:60", "the rows are 0 to 59"),
    ],
)
def test_a_bad_flag_leaves_nothing_behind(folder, capsys, flags, message):
    assert main(f"clean people.csv -o out {flags}".split()) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in folder.iterdir()] == ["people.csv"]
