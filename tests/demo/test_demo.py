import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from schatten.cli import demo, main
from schatten.demo.table import damaged_table


def test_the_demo_splits_a_matrix_and_cleans_a_table_on_a_base_install(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "find_spec", lambda name: None)
    assert main(["demo"]) == 0
    printed, folder = capsys.readouterr(), tmp_path / "schatten-demo"
    assert ".[vision]" in printed.out and "Warning" not in printed.err
    assert all(imread(folder / f"{name}.png").std() > 0.1 for name in ("matrix", "table"))
    ours, convex = map(float, re.findall(r"([\d.]+)%", printed.out.splitlines()[0]))
    assert ours < 3 and ours < convex
    assert "Replaced values" in (folder / "report.html").read_text("utf-8")

    table = damaged_table()
    cleaned = pd.read_csv(folder / "cleaned.csv", index_col=0).to_numpy()
    errors = np.abs(cleaned - table.original) / table.original.std(axis=0)
    assert np.median(errors[table.slipped]) < 0.25 and np.median(errors[table.gaps]) < 0.25
    assert np.mean(errors[~table.slipped & ~table.gaps] < 1e-3) > 0.93

    assert main(["demo"]) == 1
    assert "--force" in capsys.readouterr().err
    monkeypatch.setattr("schatten.demo.matrix.split_matrix", lambda folder: "done")
    monkeypatch.setattr("schatten.demo.table.repair_table", lambda folder: "done")
    assert main(["demo", "--force", "-q", "-o", str(folder)]) == 0
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [("video", 0.9, 1), ("align", 0, 0.3), ("inpaint", 28, 60), ("remove-text", 0.9, 1)],
)
def test_each_vision_job_does_well_and_draws_its_picture(name, least, most, tmp_path):
    from schatten.demo.images import JOBS

    score = float(re.findall(r"\d+\.\d+", JOBS[name](tmp_path))[-1])
    assert least <= score <= most
    assert imread(tmp_path / f"{name}.png").std() > 0.1
