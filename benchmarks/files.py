"""Reading and writing CSV against pandas, and the commands' memory on large files."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.common import planted, print_table, rse, timed
from schatten.io.dataset import Dataset
from schatten.io.reading import read
from schatten.io.tables.writers import table_writer

# Runs a command with a cap on its heap, which pages of a mapped file do not count against.
_MEASURED = """
import re, resource, sys
cap = int(sys.argv[1])
if cap:
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
from schatten.cli import main
status = main(sys.argv[2:])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""


def _write_csv(path: Path, labels: object, values: np.ndarray) -> None:
    titles = ["name", *(f"s{k}" for k in range(values.shape[1]))]
    with table_writer(path, "csv", titles, Dataset(values)) as write:
        step = 2**19 // values.shape[1]
        for top in range(0, len(values), step):
            write([labels[top : top + step], values[top : top + step]])


def _csv_row(folder: Path, m: int, n: int) -> list[object]:
    path, values = folder / "table.csv", planted(m, n, 3, noise=0.1).data.round(4)
    labels = pa.array([f"row {k}" for k in range(m)])
    writing = timed(lambda: _write_csv(path, labels, values))
    if not np.array_equal(read(path).values, values):
        raise AssertionError("the table was misread")
    ours = timed(lambda: read(path), 3)
    peers = [
        timed(lambda engine=engine: pd.read_csv(path, index_col=0, engine=engine).to_numpy(), 3)
        for engine in ("c", "pyarrow")
    ]
    frame = pd.DataFrame(values, labels.to_pylist())
    peer_writing = timed(lambda: frame.to_csv(folder / "peer.csv"))
    ratios = [peers[0] / ours, peers[1] / ours, peer_writing / writing]
    return [f"{m} x {n}", f"{path.stat().st_size / 1e6:.0f}", ours, *ratios]


def _decompose(path: Path, cap: int = 0) -> tuple[Path, float, float]:
    """The results, the seconds and the peak resident megabytes of `schatten decompose`."""
    out, start = path.with_name(f"{path.name}-out"), time.perf_counter()
    line = [sys.executable, "-c", _MEASURED, str(cap), "decompose", path, "-o", out, "--quiet"]
    peak = int(subprocess.check_output(line)) * 1024 / 1e6
    return out, time.perf_counter() - start, peak


def _on_disk(folder: Path, m: int, n: int, cap: int) -> list[object]:
    import h5py

    rng, step = np.random.default_rng(0), 2**22 // n
    U, V = rng.standard_normal((m, 5), np.float32), rng.standard_normal((n, 5), np.float32)
    with h5py.File(path := folder / "large.h5", "w") as file:
        array = file.create_dataset("X", (m, n), np.float32)
        for top in range(0, m, step):
            block = U[top : top + step] @ V.T
            block += rng.standard_normal(block.shape, np.float32) * np.float32(0.1)
            hits = rng.integers(block.size, size=block.size // 100)
            block.ravel()[hits] += rng.uniform(-5, 5, len(hits))
            array[top : top + step] = block
    out, seconds, peak = _decompose(path, cap)
    with h5py.File(out / "low_rank.h5") as file:
        error = rse(file["low_rank"][-step:], U[-step:] @ V.T)
    rank = json.loads((out / "summary.json").read_text())["rank"]
    case = f"HDF5, {m} x {n} float32, heap capped at {cap / 1e6:.0f} MB"
    return [case, f"{path.stat().st_size / 1e6:.0f}", seconds, f"{peak:.0f}", rank, error]


def _entries(folder: Path, m: int, n: int, count: int) -> list[object]:
    rng = np.random.default_rng(0)
    U, V = rng.standard_normal((m, 5)), rng.standard_normal((n, 5))
    rows, columns = np.divmod(rng.choice(m * n, count, replace=False), n)
    values = np.einsum("ij,ij->i", U[rows], V[columns]) + 0.1 * rng.standard_normal(count)
    values += (rng.random(count) < 0.05) * rng.uniform(-5, 5, count)
    titles = "row", "column", "value"
    with table_writer(path := folder / "entries.csv", "csv", titles, Dataset(values)) as write:
        write([pa.array(rows), pa.array(columns), values.round(4)[:, None]])
    out, seconds, peak = _decompose(path)
    left, right = (pd.read_csv(out / f"{side}_factors.csv", index_col=0) for side in titles[:2])
    error = rse(left.sort_index().to_numpy()[:200] @ right.sort_index().to_numpy().T, U[:200] @ V.T)
    case = f"CSV of {count} entries of {m} x {n}"
    return [case, f"{path.stat().st_size / 1e6:.0f}", seconds, f"{peak:.0f}", left.shape[1], error]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print_table(
            "CSV: how many times as fast as pandas",
            ["Table", "MB", "Read, s", "vs read_csv", "vs its pyarrow engine", "Write vs to_csv"],
            (_csv_row(folder, *shape) for shape in [(100_000, 100), (1_000_000, 5), (500, 10_000)]),
        )
        cases = (_entries, 50_000, 20_000, 5_000_000), (_on_disk, 700_000, 1000, 700_000_000)
        print_table(
            "schatten decompose on large files, from start to finish",
            ["Input", "MB", "Seconds", "Peak memory, MB", "Rank", "RSE"],
            (case(folder, *sizes) for case, *sizes in cases),
        )


if __name__ == "__main__":
    main()
