"""Arguments reach machine code as Numba would have passed them."""

import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from numba.core.errors import TypingError

from schatten.engine.compute.jit import allocating_kernel, kernel


@pytest.fixture(autouse=True)
def fresh_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))


class Line(NamedTuple):
    slope: np.float32
    negated: bool
    intercept: float


def apply_line(table, line, row):
    total = 0.0
    for j in range(table.shape[1]):
        value = line.slope * table[row, j] + line.intercept
        table[row, j] = -value if line.negated else value
        total += table[row, j]
    return total, table.shape[0]


def test_layouts_types_and_tuples():
    compiled, base = kernel(apply_line), np.arange(48.0).reshape(6, 8)
    views = lambda a: a, np.asfortranarray, lambda a: a[::-2, 1::3], lambda a: a.astype("f4")
    for view, negated in zip(views, (True, False) * 2, strict=True):
        ours, theirs, line = view(base.copy()), view(base.copy()), Line(np.float32(2), negated, 0.5)
        assert compiled(ours, line, 1) == apply_line(theirs, line, 1)
        np.testing.assert_array_equal(ours, theirs)


def test_one_row_shares_the_code_of_many():
    compiled, line = kernel(apply_line), Line(np.float32(1), False, 0.0)
    assert [compiled(np.ones((m, 3)), line, 0) for m in (2, 1)] == [(3, 2), (3, 1)]
    assert len(compiled.compiled._by_signature) == 1


def test_read_only_arrays_are_never_written():
    with pytest.raises(TypingError, match="readonly"):
        kernel(apply_line)(np.broadcast_to(1.0, (2, 2)), Line(np.float32(1), False, 0.0), 0)


def test_a_failure_in_a_kernel_is_raised():
    first = allocating_kernel(lambda count: np.ones(count)[0])
    assert first(3) == 1
    with pytest.raises(MemoryError):
        first(2**59)


def test_a_user_may_have_turned_numba_off(monkeypatch):
    monkeypatch.setattr("numba.core.config.DISABLE_JIT", 1)
    assert kernel(lambda x: 2 * x)(1.5) == 3


def test_cached_kernels_run_without_numba(monkeypatch):
    monkeypatch.undo()
    code = """if True:
        import sys, numpy as np, schatten
        rng = np.random.default_rng(0)
        X = rng.normal(rng.normal(size=(400, 2)) @ rng.normal(size=(2, 400)), 0.1)
        print(schatten.decompose(X).rank, "numba" in sys.modules)
    """
    runs = [subprocess.check_output([sys.executable, "-c", code], text=True) for _ in range(2)]
    assert runs[1] == f"2 {sys.platform != 'linux'}\n"
