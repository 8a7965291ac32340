"""Files from instruments, agencies and survey tools, through the whole command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

pytestmark = pytest.mark.usefixtures("no_report")

RNG = np.random.default_rng(0)
VALUES = 20 + RNG.normal(size=(40, 1)) * [3, -6, 5] + RNG.uniform(-0.3, 0.3, (40, 3))
ROWS = [",".join(f"{value:.2f}" for value in row) for row in VALUES]


def changes(before, after):
    lines = (Path(name).read_bytes().decode().splitlines(True) for name in (before, after))
    return [pair for pair in zip(*lines, strict=True) if pair[0] != pair[1]]


def test_a_loggers_export(run):
    rows = [f"{k + 1},{k // 24 + 1:02}/06/25 {k % 24}:00,{row}," for k, row in enumerate(ROWS)]
    rows[7] = rows[7].replace(f"{VALUES[7, 1]:.2f}", "")
    lines = [
        '"Plot Title: shed"',
        '"#","Time","a","b","c","Host"',
        *rows,
        "41,02/06/25 16:20,,,,Logged",
    ]
    Path("in.csv").write_bytes("\r\n".join(lines).encode())
    printed = run("complete in.csv -o filled.csv")
    assert "Filled 1 gap" in printed.out and not printed.err
    ((before, after),) = changes("in.csv", "filled.csv")
    fill = after.split(",")[3]
    assert after == before.replace(",,", f",{fill},") and fill == f"{float(fill):.2f}"
    assert float(fill) == pytest.approx(VALUES[7, 1], abs=1.5)
    run("decompose in.csv -o out")
    assert Path("out/low_rank.csv").read_text().endswith(",,,,Logged\n")
    assert "Labels, not fitted: #, Time, Host" in run("complete out/low_rank.csv -o 2.csv").out


def test_a_fill_under_a_detection_limit_is_not_rounded_up_to_it(run):
    rows = [[f"{v:.0f}" if v >= 15 else "<15" for v in row] for row in VALUES]
    Path("in.csv").write_text("a,b,c\n" + "".join(",".join(row) + "\n" for row in rows))
    run("complete in.csv -o filled.csv")
    assert (pd.read_csv("filled.csv").to_numpy()[VALUES < 15] < 15).all()


def test_a_list_of_entries_keeps_its_order_and_its_other_columns(run, sample):
    lines = [f"r{i},c{j},{v:.3f},x{k}" for k, ((i, j), v) in enumerate(np.ndenumerate(sample.data))]
    lines = [line.replace("nan", "") for line in RNG.permutation(lines)]
    Path("in.csv").write_text("\n".join(["row,column,value,source", *lines]))
    run("decompose in.csv -o out")
    facts = json.loads(Path("out/summary.json").read_text())
    changed = changes("in.csv", "out/cleaned.csv")
    assert len(changed) == facts["n_outliers"] + facts["n_missing"]
    for before, after in changed:
        row, column, value, source = after.split(",")
        assert before.startswith(f"{row},{column},") and before.endswith(source)
        assert float(value) == pytest.approx(sample.truth[int(row[1:]), int(column[1:])], abs=0.2)


def test_arff_comes_back_as_arff(run):
    header = ["@relation r", *(f"@attribute {name} numeric" for name in "abc"), "@data"]
    Path("in.arff").write_text("\n".join([*header, *ROWS, "20.00,?,20.00"]))
    run("complete in.arff -o filled.arff")
    ((_, after),) = changes("in.arff", "filled.arff")
    assert float(after.split(",")[1]) == pytest.approx(20, abs=1)
    run("decompose in.arff -o out")
    assert len(changes("in.arff", "out/low_rank.arff")) == 41 and Path("out/outliers.csv").exists()


@pytest.mark.parametrize("first", [2**53 + 1, -(2**62) - 1, 2**64 - 9999, 10**30 + 1])
def test_long_integers_come_back_exactly(run, first):
    long = [first + 2 * (k * k % 47) for k in range(40)]
    records = [
        {"n": n, **dict(zip("abc", row, strict=True))}
        for n, row in zip(long, VALUES.tolist(), strict=True)
    ]
    Path("in.json").write_text(json.dumps(records))
    assert "not fitted: n" in run("complete in.json -o out.json").out
    assert json.loads(Path("out.json").read_text()) == records
    kind = pa.int64() if first < 2**63 else pa.uint64() if first < 2**64 else pa.decimal128(38)
    table = pa.table([pa.array(long, kind), *VALUES.T], names=[*"nabc"])
    parquet.write_table(table, "in.parquet")
    run("complete in.parquet -o out.parquet")
    assert parquet.read_table("out.parquet").equals(table)
