import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import planted
from schatten.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        ended = main(line.split())
        out, err = capsys.readouterr()
        printed = SimpleNamespace(out=out, err=re.sub("Compiling.*\n", "", err))
        assert ended == status, printed.err
        if status:
            assert 1 <= len(printed.err.splitlines()) <= 2 and "Unexpected" not in printed.err
        return printed

    return run


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of the time of a small run."""
    monkeypatch.setattr("schatten.report.render", lambda fit, **names: "")


@pytest.fixture
def sample():
    """A labelled table of rank 2, with gaps and two outliers."""
    problem = planted(60, 12, 2, noise=0.01, missing=0.05)
    data = problem.data
    data[7, 3], data[20, 5] = problem.low_rank[7, 3] + 50, problem.low_rank[20, 5] - 20
    frame = pd.DataFrame(data, columns=[f"s{k}" for k in range(12)])
    names = list(frame)
    frame.insert(0, "date", np.arange("2024-01-01", 60, dtype="datetime64[D]").astype(str))
    frame.insert(4, "id", np.arange(60) * 7 % 61)
    return SimpleNamespace(frame=frame, data=data, truth=problem.low_rank, names=names)
