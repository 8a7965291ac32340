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
from benchmarks.common import f_measure, planted, rse

# Fitted to rows (t, 2 t + 10, 5 - t, 3 t, t + 1) with noise 0.01. Never regenerate them.
VERSION_1 = Path(__file__).with_name("model-v1.npz")
PICKLES_1 = Path(__file__).with_name("objects-v1.pickle")
VERSION_2 = Path(__file__).with_name("model-v2.npz")  # with a sixth column, 1 where t > 3
VERSION_3 = Path(__file__).with_name("model-v3.npz")  # a detector, for t of 3 give or take 2
# Of those rows too, with a 99 in 2% of the cells: a `RobustPCA` for "many", a detector for "rare".
VERSION_4 = {name: Path(__file__).with_name(f"model-v4-{name}.npz") for name in ("many", "rare")}
# A fit and each estimator, on 8 columns and on 80; new rows; and what that release said of them.
PICKLES_3 = Path(__file__).with_name("objects-v3.pickle")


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


def rewritten(folder, arrays=(), source=VERSION_1, **changes):
    stored = dict(np.load(source)) | dict(arrays)
    stored = {name: array for name, array in stored.items() if array is not None}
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


@pytest.mark.parametrize("rows", ["short", "long"])
def test_a_pickled_fit_of_version_3_says_what_it_said(rows):
    stored = pickle.loads(PICKLES_3.read_bytes())[rows]
    fit, said = stored["fit"], stored["said"]
    assert f_measure(fit.outliers, said["outliers"]) > 0.97
    assert rse(fit.cleaned, said["cleaned"]) < 0.005
    usual = ~said["outliers"] & np.isfinite(said["scores"])
    assert rse(fit.scores[usual], said["scores"][usual]) < 0.15
    assert (len(fit.row_table()), len(fit.columns), fit.prior) == (*fit.shape, None)


@pytest.mark.parametrize("rows", ["short", "long"])
def test_pickled_estimators_of_version_3_judge_new_rows_as_they_did(rows, tmp_path):
    stored = pickle.loads(PICKLES_3.read_bytes())[rows]
    new, said, detector = stored["new"], stored["said"], stored["LowRankDetector"]
    found = stored["RobustPCA"].decompose(new[1:])  # the first row fits no pattern
    assert f_measure(found.outliers, said["new_outliers"][1:]) > 0.97
    assert rse(found.low_rank, said["new_low_rank"][1:]) < 0.002
    assert rse(stored["LowRankImputer"].transform(new[1:]), said["filled"][1:]) < 0.002
    detector.save(tmp_path / "again")
    for model in detector, schatten.load(tmp_path / "again"):
        assert model.predict(new).tolist() == said["verdicts"].tolist()
        np.testing.assert_allclose(-model.score_samples(new[1:]), said["row_scores"][1:], rtol=0.1)
    assert (detector.prior_, detector.get_params()["outliers"]) == ("rare", "auto")


@pytest.mark.parametrize("prior", VERSION_4)
def test_a_file_of_version_4_still_opens(prior):
    model = schatten.load(VERSION_4[prior])
    rows = [[2, 14, 3, 6, 3], [2, 14, 99, np.nan, 3]]
    fit = model.decompose(pd.DataFrame(rows, columns=list("abcde")))
    assert (model.outliers, model.prior_, fit.prior) == (prior, prior, prior)
    np.testing.assert_allclose(fit.cleaned, [rows[0], rows[0]], atol=0.02)
    assert np.argwhere(fit.outliers).tolist() == [[1, 2]]
    assert fit.outlying_rows.tolist() == [False, True]


@pytest.mark.parametrize("prior", VERSION_4)
def test_each_member_of_version_4_is_checked(prior, tmp_path):
    for name, array in np.load(VERSION_4[prior]).items():
        if name == "header":
            continue
        for damaged in None, np.full(array.shape, np.nan), np.ones((*array.shape, 7)), "text":
            with pytest.raises(ValueError, match="damaged"):
                schatten.load(rewritten(tmp_path, {name: damaged}, VERSION_4[prior]))
                pytest.fail(f"{name} was accepted as {damaged}")


@pytest.mark.parametrize(
    ("prior", "changes"),
    [
        ("many", {"prior": "few"}),
        ("many", {"prior": "rare"}),
        ("rare", {"prior": "many"}),
        ("rare", {"freedom": 0}),
        ("rare", {"shrinkage": None}),
        ("rare", {"arrays": {"deviation": np.zeros(5)}}),
        ("rare", {"arrays": {"error_width": -np.ones(5)}}),
        ("rare", {"arrays": {"error_centre": np.full(5, np.inf)}}),
        ("rare", {"arrays": {"error_centre": np.ones(1)}}),
        ("many", {"arrays": {"error_floor": -np.ones(5)}}),
        ("many", {"arrays": {"error_scale": np.zeros(())}}),
    ],
)
def test_impossible_files_of_version_4_are_refused(tmp_path, prior, changes):
    with pytest.raises(ValueError, match="damaged"):
        schatten.load(rewritten(tmp_path, source=VERSION_4[prior], **changes))


def test_a_failed_refit_leaves_the_model_as_it_was():
    model = schatten.load(VERSION_2)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(np.full((9, 3), np.inf))
    assert (model.n_features_in_, list(model.feature_names_in_)) == (6, list("abcdef"))
