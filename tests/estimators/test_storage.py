import contextlib
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import schatten
from benchmarks.common import planted

# Fitted to rows (t, 2 t + 10, 5 - t, 3 t, t + 1) with noise 0.01. Never regenerate them.
VERSION_1 = Path(__file__).with_name("model-v1.npz")
PICKLES_1 = Path(__file__).with_name("objects-v1.pickle")
VERSION_2 = Path(__file__).with_name("model-v2.npz")  # with a sixth column, 1 where t > 3
VERSION_3 = Path(__file__).with_name("model-v3.npz")  # a detector, for t of 3 give or take 2


@pytest.mark.parametrize("model", [schatten.RobustPCA(np.int64(2)), schatten.LowRankImputer()])
def test_round_trip(model, tmp_path):
    X = pd.DataFrame(planted(80, 8, 2, noise=0.1, missing=0.1).data, columns=list("abcdéfgh"))
    model.fit(X).save(tmp_path / "model")
    loaded = schatten.load(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert (type(loaded), loaded.get_params()) == (type(model), model.get_params())
    np.testing.assert_array_equal(loaded.transform(X), model.transform(X))
    assert loaded.partial_fit(X).n_samples_seen_ == 160


def test_a_detector_keeps_its_verdicts(tmp_path):
    X = planted(120, 8, 2, noise=0.1).data
    model = schatten.LowRankDetector(contamination=0.1).fit(X)
    model.save(tmp_path / "model")
    for copy in schatten.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_allclose(copy.decision_function(X), model.decision_function(X))
        assert np.sum(copy.predict(X) == -1) == 12


def test_a_pickle_holds_no_training_row():
    X = planted(120, 8, 2, noise=0.1).data
    assert X[5].tobytes() not in pickle.dumps(schatten.RobustPCA().fit(X))


def test_a_file_of_version_1_still_opens():
    model = schatten.load(VERSION_1)
    fit = model.decompose(pd.DataFrame([[2, 14, 99, np.nan, 3]], columns=list("abcde")))
    np.testing.assert_allclose(fit.low_rank, [[2, 14, 3, 6, 3]], atol=0.02)
    assert fit.outliers.to_numpy().tolist() == [[False, False, True, False, False]]


def rewritten(folder, arrays=(), **changes):
    stored = dict(np.load(VERSION_1)) | dict(arrays)
    header = json.dumps(json.loads(stored["header"].tobytes()) | changes)
    np.savez(
        folder / "changed.npz", **stored | {"header": np.frombuffer(header.encode(), np.uint8)}
    )
    return folder / "changed.npz"


def test_a_newer_file_says_so(tmp_path):
    with pytest.raises(ValueError, match=r"version 5.*upgrade"):
        schatten.load(rewritten(tmp_path, version=5))


@pytest.mark.parametrize(
    "changes",
    [
        {"estimator": "Other"},
        {"feature_names": ["a"]},
        {"arrays": {"noise": np.zeros(5)}},
        {"arrays": {"mean": np.zeros(4)}},
        {"arrays": {"mean": np.array([print] * 5)}},
    ],
)
def test_inconsistent_files_are_refused(tmp_path, changes):
    with pytest.raises(ValueError, match="damaged"):
        schatten.load(rewritten(tmp_path, **changes))


@given(place=st.integers(0, VERSION_1.stat().st_size - 1))
def test_damage_is_refused_or_harmless(tmp_path_factory, place):
    path, content = tmp_path_factory.getbasetemp() / "damaged", bytearray(VERSION_1.read_bytes())
    path.write_bytes(content[:place])
    with pytest.raises(ValueError, match="damaged"):
        schatten.load(path)
    content[place] ^= 0xFF
    path.write_bytes(content)
    with contextlib.suppress(ValueError):
        np.testing.assert_array_equal(schatten.load(path).mean_, schatten.load(VERSION_1).mean_)


def test_a_file_of_version_2_still_opens():
    model = schatten.load(VERSION_2)
    fit = model.decompose(pd.DataFrame([[7, 24, 99, np.nan, 8, np.nan]], columns=list("abcdef")))
    np.testing.assert_allclose(fit.cleaned, [[7, 24, -2, 21, 8, 1]], atol=0.02)
    assert fit.outliers.to_numpy().tolist() == [[False, False, True, False, False, False]]


def test_a_file_of_version_3_still_opens(tmp_path):
    rows = [[2, 14, 3, 6, 3], [2, 14, 4, 6, 3], [30, 70, -25, 90, 31]]
    frame = pd.DataFrame(rows, columns=list("abcde"))
    assert schatten.load(VERSION_3).predict(frame).tolist() == [1, -1, -1]
    np.savez(tmp_path / "bad.npz", **dict(np.load(VERSION_3)) | {"typical_widths": np.zeros(2)})
    with pytest.raises(ValueError, match="damaged"):
        schatten.load(tmp_path / "bad.npz")


def test_an_old_model_still_scores_by_its_distance():
    frame = pd.DataFrame([[2, 14, 3, 6, 3], [2, 14, 4, 6, 3]], columns=list("abcde"))
    near, far = -schatten.load(VERSION_1).score_samples(frame)
    assert near < 1 and far == pytest.approx(1 / 0.01 / 5**0.5, rel=0.2)


def test_pickles_of_version_1_still_work():
    stored = pickle.loads(PICKLES_1.read_bytes())
    for model in stored["model"], stored["stream"]:
        fit = model.decompose(np.array([[2, 14, 99, np.nan, 3]]))
        np.testing.assert_allclose(fit.cleaned, [[2, 14, 3, 6, 3]], atol=0.02)
    assert stored["stream"].partial_fit(np.array([[2.0, 14, 3, 6, 3]])).n_samples_seen_ == 201
    assert np.argwhere(stored["fit"].outliers).tolist() == [[3, 2]]
    assert np.isfinite(stored["fit"].cleaned).all()


def test_a_failed_refit_leaves_the_model_as_it_was():
    model = schatten.load(VERSION_2)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(np.full((9, 3), np.inf))
    assert (model.n_features_in_, list(model.feature_names_in_)) == (6, list("abcdef"))
