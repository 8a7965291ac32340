import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.common import planted, rse
from schatten.io import tiles
from schatten.io.arrays.writers import array_writer

TABLES = {
    "csv": (lambda f, p: f.to_csv(p, index=False), pd.read_csv),
    "tsv": (lambda f, p: f.to_csv(p, index=False, sep="\t"), pd.read_table),
    "xlsx": (lambda f, p: f.to_excel(p, index=False), pd.read_excel),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
}


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


def save_array(path, values, kind):
    chunks = tuple(min(side, 7) for side in values.shape)
    with array_writer(Path(path), kind, "X", values.shape, values.dtype, chunks) as write:
        write(tuple(slice(0, side) for side in values.shape), values)


def load_array(path, kind):
    name = Path(path).stem
    if kind in ("h5", "mat73"):
        with h5py.File(path) as file:
            return file[name][:].T if kind == "mat73" else file[name][:]
    if kind in ("npz", "mat"):
        return (np.load if kind == "npz" else scipy.io.loadmat)(path)[name]
    return {"npy": np.load, "zarr": zarr.load, "mtx": scipy.io.mmread}[kind](path)


def test_a_whole_run(run, sample):
    sample.frame.to_csv("in.csv", index=False)
    printed = run("decompose in.csv -o out")
    assert "Columns used: s0, s1" in printed.out and "not fitted: date, id" in printed.out
    files = {
        "low_rank.csv",
        "cleaned.csv",
        "outliers.csv",
        "rows.csv",
        "summary.json",
        "report.html",
    }
    assert {path.name for path in Path("out").iterdir()} == files
    facts = {"shape": [60, 12], "rank": 2, "n_missing": np.isnan(sample.data).sum()}
    assert summary().items() >= {**facts, "converged": True, "columns": sample.names}.items()
    assert "2024-01-08" in Path("out/report.html").read_text()
    assert "--force" in run("decompose in.csv -o out", 1).err
    assert "is an input" in run("decompose out/cleaned.csv -o out --force", 1).err


@pytest.mark.parametrize("kind", TABLES)
def test_tables_come_back_in_their_format_with_their_labels(run, sample, no_report, kind):
    save, load = TABLES[kind]
    save(sample.frame, f"in.{kind}")
    assert run(f"decompose in.{kind} -o out -q").out == ""
    parts = [load(f"out/{name}.{kind}") for name in ("low_rank", "cleaned", "outliers")]
    low_rank, cleaned, outliers = parts
    for part in low_rank, cleaned:
        assert list(part) == list(sample.frame)
        assert part[["date", "id"]].equals(sample.frame[["date", "id"]])
    assert rse(low_rank[sample.names].to_numpy(), sample.truth) < 0.02
    assert list(outliers) == ["date", "id", "row", "column", "value", "expected", "score"]
    assert outliers.iloc[0, :4].tolist() == ["2024-01-08", 49, 7, "s3"]
    assert outliers.score.is_monotonic_decreasing and len(outliers) == summary()["n_outliers"]
    replaced = np.isnan(sample.data)
    replaced[outliers.row, outliers.column.map(sample.names.index)] = True
    expected = np.where(replaced, low_rank[sample.names], sample.data)
    assert_allclose(cleaned[sample.names], expected, rtol=1e-12)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "mat73", "h5", "zarr", "mtx"])
def test_arrays_come_back_in_their_format(run, sample, no_report, monkeypatch, kind, wide):
    monkeypatch.setattr(tiles, "_ENTRIES", 200)
    data, truth = (sample.data.T, sample.truth.T) if wide else (sample.data, sample.truth)
    suffix = kind.removesuffix("73")
    save_array(f"in.{suffix}", data.astype(np.float32), kind)
    run(f"decompose in.{suffix} -o out")
    low_rank, cleaned = (load_array(f"out/{n}.{suffix}", kind) for n in ("low_rank", "cleaned"))
    assert rse(low_rank, truth) < 0.03 and rse(cleaned, truth) < 0.03
    assert low_rank.dtype == np.float32 or kind == "mtx"
    assert pd.read_csv("out/outliers.csv").iloc[0, :2].tolist() == ([3, 7] if wide else [7, 3])


def test_another_format_and_the_files_own_dialect(run, sample, no_report):
    sample.frame.to_csv("in.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig")
    run("decompose in.csv -o own")
    run("decompose in.csv -o plain --format csv")
    run("decompose in.csv -o array --format npy")
    own = pd.read_csv("own/low_rank.csv", sep=";", decimal=",", float_precision="round_trip")
    assert own.equals(pd.read_csv("plain/low_rank.csv", float_precision="round_trip"))
    assert_array_equal(own[sample.names], np.load("array/low_rank.npy"))
    assert Path("own/cleaned.csv").read_bytes().startswith(b"\xef\xbb\xbfdate;")


def test_parquet_keeps_its_index_and_types(run, sample, no_report):
    frame = sample.frame.assign(date=pd.to_datetime(sample.frame.date, utc=True)).set_index("date")
    frame["s0"] = (frame.s0 * 1000).round().astype("Int64")
    frame.to_parquet("in.parquet")
    run("decompose in.parquet -o out")
    result = pd.read_parquet("out/low_rank.parquet")
    assert result.index.equals(frame.index) and result.s0.dtype == float
    run("decompose in.parquet -o sheet --format xlsx")
    assert pd.read_excel("sheet/cleaned.xlsx").date[0].startswith("2024-01-01")


def test_text_never_becomes_a_formula(run, sample, no_report):
    texts = ["=1+1", "+SUM(A1)", "-2+3", "@x", "-5", "+", "+/-", "-", "a", 'a;"b",\nc']
    frame = sample.frame.assign(date=texts * 6).rename(columns={"s3": "=A1", "id": "score id"})
    frame.to_csv("in.csv", index=False)
    run("decompose in.csv -o out")
    assert pd.read_csv("out/cleaned.csv").date[:10].tolist() == texts  # which is the user's own
    low_rank = pd.read_csv("out/low_rank.csv")
    assert low_rank.date[:10].tolist() == [f"'{text}" for text in texts[:4]] + texts[4:]
    assert "'=A1" in low_rank and pd.read_csv("out/outliers.csv").column[0] == "'=A1"
    run("decompose in.csv -o out --format xlsx --force")
    for name in "outliers", "cleaned":
        sheet = openpyxl.load_workbook(f"out/{name}.xlsx").active
        assert {cell.data_type for row in sheet for cell in row} == {"s", "n"}
    assert [cell.value for cell in sheet["A"][1:11]] == texts


@pytest.mark.parametrize("kind", TABLES)
def test_no_outliers_still_gives_their_header(run, no_report, kind):
    TABLES[kind][0](
        pd.DataFrame({"value": list("abcde"), "x": 2.0, "y": 3.0, "z": 4.0}), f"i.{kind}"
    )
    run(f"decompose i.{kind} -o out")
    outliers = TABLES[kind][1](f"out/outliers.{kind}")
    assert outliers.empty and list(outliers)[:4] == ["value.1", "row", "column", "value"]


@pytest.mark.parametrize("form", ["one", "three", "vector", "row"])
def test_period(run, no_report, form):
    steps, rng = np.arange(227), np.random.default_rng(0)
    weekly = np.array([5, 6, 7, 6, 9, 2, 1.0])[steps % 7] * (1 + steps // 7 / 30)
    truth = weekly[:, None] * ([1, 100, 0.1] if form == "three" else [1])
    data = truth * (1 + 0.002 * rng.normal(size=truth.shape))
    data[225, 0], data[40, 0] = 90, np.nan
    if form in ("one", "three"):
        days = pd.date_range("2024-01-01", periods=227, name="day")
        pd.DataFrame(data, days).add_prefix("s").to_csv("in.csv")
        assert not run("decompose in.csv -o out --period 7").err
        found = pd.read_csv("out/low_rank.csv", index_col=0).to_numpy()
    else:
        data, truth = (x.ravel() if form == "vector" else x.T for x in (data, truth))
        np.save("in.npy", data)
        run("decompose in.npy -o out --period 7")
        found = np.load("out/low_rank.npy")
    assert_allclose(found, truth, rtol=0.03, strict=True)
    assert pd.read_csv("out/outliers.csv").row[0] == 225
    assert summary()["n_missing"] == 1 and summary()["shape"][0] == 227


def test_period_warns_of_absent_rows_and_needs_two_cycles(run, sample, no_report):
    sample.frame.drop(30).to_csv("in.csv", index=False)
    assert "near 2024-02-01" in run("decompose in.csv -o out --period 7").err
    assert "two cycles" in run("decompose in.csv -o other --period 40", 1).err


def test_the_librarys_messages_use_the_files_names_and_the_options(run, sample, no_report):
    sample.frame.loc[2, sample.names] = np.nan
    sample.frame.to_csv("in.csv", index=False)
    warned = run("decompose in.csv -o out").err
    assert "Warning: Nothing is observed in row '2024-01-03 id 14'" in warned
    sample.frame.drop(2).to_csv("in.csv", index=False)
    assert "--rank is 99" in run("decompose in.csv -o other --rank 99", 1).err
    assert not Path("other").exists()


@pytest.mark.parametrize("kind", ["csv", "mtx"])
def test_sparse_observations(run, no_report, kind):
    problem = planted(120, 80, 2, noise=0.01, missing=0.6)
    rows, columns = np.nonzero(~np.isnan(problem.data))
    values = problem.data[rows, columns]
    values[100] += 40
    if kind == "mtx":
        scipy.io.mmwrite("in.mtx", scipy.sparse.coo_array((values, (rows, columns))))
    else:
        table = {"who": [f"u{k}" for k in rows], "what": [f"f{k}" for k in columns], "v": values}
        pd.DataFrame(table).to_csv("in.csv", index=False)
    run(f"decompose in.{kind} -o out")
    worst = pd.read_csv("out/outliers.csv").iloc[0, :2].tolist()
    U, V = (pd.read_csv(f"out/{side}_factors.csv", index_col=0) for side in ("row", "column"))
    if kind == "mtx":
        assert worst == [rows[100] + 1, columns[100] + 1]
        found = scipy.io.mmread("out/low_rank.mtx").data
    else:
        assert worst == [table["who"][100], table["what"][100]]
        listed = pd.read_csv("out/low_rank.csv", index_col=[0, 1]).v
        found = listed[list(zip(table["who"], table["what"], strict=True))].to_numpy()
        V = V.loc[[f"f{k}" for k in range(80)]]
    assert rse(found, problem.low_rank[rows, columns]) < 0.02
    assert rse(U.to_numpy() @ V.to_numpy().T, problem.low_rank) < 0.02
    run(f"decompose in.{kind} -o zeros --unstored zero --rank 2")
    assert summary("zeros")["n_missing"] == 0


@pytest.mark.parametrize("shape", [(8000, 400), (280, 8000)])
def test_an_array_on_disk_is_never_held_whole(run, no_report, monkeypatch, shape):
    monkeypatch.setattr(tiles, "_ENTRIES", 2**15)
    monkeypatch.setattr("schatten.fitted.details._PART_ENTRIES", 2**15)
    monkeypatch.setattr("schatten.engine.sources._SLAB_BYTES", 2**20)
    problem = planted(*shape, 2, noise=0.1)
    for name, values in ("in.h5", problem.data), ("small.h5", problem.data[:100, :300]):
        with h5py.File(name, "w") as file:
            file["X"] = values
    run("decompose small.h5 -o warm")  # loads the modules
    tracemalloc.start()
    run("decompose in.h5 -o out -j 1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < problem.data.nbytes
    assert rse(load_array("out/low_rank.h5", "h5"), problem.low_rank) < 0.02


def test_results_that_cannot_be_written_are_refused_before_the_fit(run, monkeypatch):
    monkeypatch.setattr("schatten.decompose", None)
    np.save("in.npy", np.ones((2, 20000)))
    assert "16,384 columns" in run("decompose in.npy -o out --format xlsx", 1).err
    monkeypatch.setattr("shutil.disk_usage", lambda path: type("Disk", (), {"free": 1000}))
    assert "need about 640 kB" in run("decompose in.npy -o out", 1).err


def test_the_metro_table(run, no_report, shared_data):
    Path("in.csv").symlink_to(shared_data / "tables" / "hangzhou_metro.csv")
    run("decompose in.csv -o out")
    assert summary().items() >= {"shape": [2700, 80], "labels": ["time"]}.items()


def test_a_small_table_loads_nothing_heavy(tmp_path):
    hours = pd.date_range("2024-03-01", periods=96, freq="h", name="time")
    table = pd.DataFrame(planted(96, 6, 2, noise=0.1, outliers=0.02).data, hours)
    table.add_prefix("s").to_csv(tmp_path / "in.csv")
    code = """if True:
        import sys
        from schatten.cli import main
        status = main("decompose in.csv -o out --period 4 -q".split())
        print(status, {"numba", "pandas", "matplotlib", "sklearn"} & {*sys.modules})
    """
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == "0 set()\n"
    assert "Read in.csv: 96 rows" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("option", "prior", "reason"),
    [
        ("", "many", "the columns look like measurements of one kind"),
        ("--outliers rare", "rare", "it was asked for"),
    ],
)
def test_the_prior_is_said_and_saved(run, no_report, option, prior, reason):
    np.save("in.npy", planted(60, 20, 2, outliers=0.03, noise=0.1).data)
    fitted = run(f"decompose in.npy -o out --save-model model {option}")
    for folder, printed in ("out", fitted), ("new", run("apply model in.npy -o new")):
        assert f"Errors are taken to be {prior}" in printed.out and reason in printed.out
        assert (summary(folder)["prior"], summary(folder)["prior_reason"]) == (prior, reason)


def test_only_the_default_solver_has_a_prior(run, no_report):
    np.save("in.npy", planted(60, 20, 2, outliers=0.03, noise=0.1).data)
    assert "Errors are taken" not in run("decompose in.npy -o out --solver pcp").out
    assert summary("out")["prior"] is None
    assert "--outliers" in run("decompose in.npy -o new --solver pcp --outliers many", 1).err
    assert "--outliers" in run("decompose in.npy -o new --period auto --outliers many", 1).err
    assert "rare" in run("decompose in.npy -o new --outliers few", 2).err
