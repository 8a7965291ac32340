import mmap
import pickle
import tempfile

import numpy as np
import pytest

import schatten
from benchmarks.common import planted
from schatten import errors
from schatten.engine import spill


@pytest.fixture
def run_short(monkeypatch):
    def leave(n_bytes):
        monkeypatch.setattr(spill, "_WORTH_ASKING", 0)
        for module in spill, errors:
            monkeypatch.setattr(module, "available_memory", lambda: n_bytes)

    return leave


def is_on_disk(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def test_coefficients_that_would_crowd_the_memory_go_to_a_file(run_short, monkeypatch, tmp_path):
    X = planted(600, 12, 3, outliers=0.02, noise=0.1, missing=0.1).data
    model = schatten.RobustPCA().fit(X)
    fit, scores = schatten.decompose(X), model.transform(X)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    run_short(1000)
    spilled, spilled_scores = schatten.decompose(X), model.transform(X)
    assert is_on_disk(spilled.U) and is_on_disk(spilled_scores) and not is_on_disk(fit.U)
    assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(spilled_scores, scores)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(spilled)).U, fit.U)
    np.testing.assert_allclose(spilled.row_scores, fit.row_scores)


def test_with_no_room_anywhere_the_cure_is_named(run_short, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    run_short(10**8)
    assert not is_on_disk(spill.coefficients((10**6, 10), float))
    with pytest.raises(MemoryError, match=r"800 MB.*lower rank.*TMPDIR"):
        spill.coefficients((10**7, 10), float)
