from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.common import planted, rse
from schatten.cli import complete

PROBLEM = planted(80, 30, 2, noise=0.01, missing=0.4)
SEEN = ~np.isnan(PROBLEM.data)


@pytest.mark.parametrize("output", ["out.csv", "out.npy"])
def test_fills_the_gaps_and_keeps_every_other_bit(run, output):
    np.savetxt("in.csv", np.where(SEEN, PROBLEM.data, -9999), delimiter=",")
    assert (
        f"Filled {(~SEEN).sum():,} gaps"
        in run(f"complete in.csv -o {output} --na-values -9999").out
    )
    filled = np.load(output) if output == "out.npy" else np.loadtxt(output, delimiter=",")
    assert_array_equal(filled[SEEN], PROBLEM.data[SEEN])
    assert rse(filled, PROBLEM.low_rank) < 0.02


def test_refusals(run):
    np.save("in.npy", PROBLEM.data)
    assert "is an input" in run("complete in.npy -o in.npy --force", 1).err
    assert "End it in .csv" in run("complete in.npy -o out.doc", 1).err
    assert "--at needs sparse input" in run("complete in.npy -o out.npy --at in.npy", 1).err
    assert [path.name for path in Path().iterdir()] == ["in.npy"]


def test_a_list_of_entries(run, monkeypatch):
    rows, columns = np.nonzero(SEEN)
    table = pd.DataFrame({"row": rows + 500, "column": columns, "value": PROBLEM.data[SEEN]})
    table.to_csv("in.csv", index=False)
    run("complete in.csv -o all.csv")
    filled = pd.read_csv("all.csv").pivot(index="row", columns="column", values="value").to_numpy()
    assert rse(filled, PROBLEM.low_rank) < 0.02

    monkeypatch.setattr(complete, "_MOST_ENTRIES", 1000)
    assert "2,400 entries. List those" in run("complete in.csv -o some.csv", 1).err
    for header in "", "who,what\n":
        Path("at.csv").write_text(header + "".join(f"{579 - k},{k}\n" for k in range(9)))
        run("complete in.csv -o some.csv --at at.csv --force")
        assert_allclose(pd.read_csv("some.csv").value, filled[79 - np.arange(9), np.arange(9)])
    Path("at.csv").write_text("who,what\n500,1\n7,1\n")
    assert "'7' in line 3" in run("complete in.csv -o other.csv --at at.csv", 1).err
    pd.DataFrame({"who": [7, 500], "what": [99, 1]}).to_parquet("at.parquet")
    assert "'7' in row 1" in run("complete in.csv -o other.csv --at at.parquet", 1).err


def test_matrix_market(run):
    scipy.io.mmwrite("in.mtx", scipy.sparse.coo_array((PROBLEM.data[SEEN], np.nonzero(SEEN))))
    run("complete in.mtx -o out.mtx")
    filled = scipy.io.mmread("out.mtx")
    assert rse(filled, PROBLEM.low_rank) < 0.02
    Path("at.csv").write_text("80,30\n1,2\n")
    run("complete in.mtx -o some.mtx --at at.csv")
    assert_allclose(scipy.io.mmread("some.mtx").data, filled[[0, 79], [1, 29]])


def test_it_tells_of_further_files_and_of_changed_values(run):
    np.save("in.npy", PROBLEM.data)
    printed = run("complete in.npy -o out.npy --intervals --max 1").out
    assert "out_low.npy and out_high.npy" in printed and "moved to that bound" in printed
    assert np.load("out.npy").max() == 1
