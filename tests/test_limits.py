import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array, csr_array
from scipy.stats import truncnorm

import schatten
from benchmarks.common import planted
from schatten.model import censoring


def censored(truth):
    limits = np.broadcast_to(np.quantile(truth, 0.25, axis=0), truth.shape)
    return np.maximum(truth, limits), truth < limits


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("job", [schatten.decompose, schatten.complete])
@pytest.mark.parametrize("kind", ["dense", "dask", "unstored"])
def test_bounds_hold_for_fills_values_and_intervals(job, kind):
    X = planted(150, 8, 2, noise=0.2, missing=0.2).data
    known, given_, options = ~np.isnan(X), X, {}
    if kind == "dask":
        given_ = pytest.importorskip("dask.array").from_array(X, (150, 4))
    elif kind == "unstored":
        given_, options = coo_array((X[known], np.nonzero(known))), {"missing": "unstored"}
    high = np.linspace(1, 2, 8)
    fit = job(given_, bounds=(-1, high), **options)
    for part in map(np.asarray, (fit.cleaned, *fit.interval())):
        assert part.min() == -1 and (part <= high).all()
    np.testing.assert_array_equal(np.asarray(fit.cleaned)[known], np.clip(X, -1, high)[known])
    assert fit.n_outliers == len(fit.outlier_table()) == np.sum((X < -1) | (high < X))


def test_bounds_go_by_name_and_a_gross_error_is_still_replaced():
    frame = pd.DataFrame(planted(150, 6, 1, noise=0.05).data, columns=list("abcdef"))
    true, frame.loc[4, "b"] = frame.b[4], 900
    fit = schatten.decompose(frame, bounds=({"c": 0}, pd.Series({"b": 50, "a": 99})))
    assert fit.cleaned.b[4] == pytest.approx(true, abs=0.3)
    assert fit.cleaned.c.min() == 0 > fit.cleaned.a.min()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": 0}, "a pair"),
        ({"bounds": (1, 0)}, "no room in column 0"),
        ({"bounds": ([0, 0], None)}, "each of X's 3 columns"),
        ({"bounds": ("low", None)}, "must hold numbers"),
        ({"bounds": ({"z": 0}, None)}, "does not have"),
        ({"below": 0.5}, "For one detection limit"),
        ({"below": np.ones((2, 2), bool)}, "below has shape"),
        ({"below": np.full((3, 3), 0.5)}, "below must be boolean"),
        ({"below": np.eye(3), "bounds": (2, None)}, "under the lower bound 2"),
        ({"below": np.eye(3), "rank": 9}, "rank at most 3"),
    ],
)
def test_bad_limits_are_explained(options, words):
    with pytest.raises(ValueError, match=words):
        schatten.decompose(np.ones((3, 3)), **options)


def test_below_is_refused_for_unstored_gaps():
    with pytest.raises(ValueError, match="do not work with"):
        schatten.complete(csr_array(np.eye(3)), missing="unstored", below=np.eye(3))


@pytest.mark.parametrize(
    ("job", "shape", "curve"),
    [
        (schatten.decompose, (250, 12), np.positive),
        (schatten.complete, (250, 12), np.exp),
        (schatten.complete, (50, 120), np.positive),
    ],
)
def test_censored_cells_are_filled_under_their_limits(job, shape, curve):
    truth = curve(0.5 * planted(*shape, 2, noise=0.3).data)
    X, below = censored(truth)
    fit = job(X, below=below)
    assert (fit.cleaned < X)[below].all() and not fit.outliers[below].any()
    np.testing.assert_array_equal(fit.cleaned[~below], X[~below])
    guess = X / 2 if curve is np.exp else X
    assert rms((fit.cleaned - truth)[below]) < 0.6 * rms((guess - truth)[below])
    low, high = fit.interval(0.9)
    assert (high <= X)[below].all()
    assert np.mean(((low <= truth) & (truth <= high))[below]) == pytest.approx(0.9, abs=0.06)


def test_limits_inform_the_fit_where_gaps_would_bias_it():
    problem = planted(400, 6, 1, noise=1.0)
    X, below = censored(problem.data)
    informed, blind = schatten.complete(X, below=below), schatten.complete(X, missing=below)
    biases = [np.mean(fit.low_rank - problem.data) for fit in (informed, blind)]
    assert abs(biases[0]) < 0.15 * biases[1]
    assert informed.noise == pytest.approx(1, abs=0.1)


def test_a_frame_with_gaps_a_spike_and_a_column_never_detected():
    X, below = censored(np.exp(0.3 * planted(150, 8, 1, noise=0.2).data))
    X[:, 0], below[:, 0], X[:9, 1], X[20, 2], below[20, 2] = 0.4, True, np.nan, 500, False
    frame = pd.DataFrame(X.astype(np.float32), columns=list("abcdefgh"))
    fit = schatten.decompose(frame, below=pd.DataFrame(below, columns=frame.columns))
    fit = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(fit.cleaned.a, 0.2, rtol=0.01)
    assert fit.cleaned.dtypes.eq(np.float32).all() and fit.cleaned.min().min() > 0
    assert fit.n_missing == 9 and fit.outlier_table().loc[0, "row"] == fit.row_scores.idxmax() == 20


@given(limit=st.floats(-40, 8), width=st.floats(0.01, 60), share=st.floats(0.001, 0.999))
def test_quantiles_are_those_of_the_truncated_normal(limit, width, share):
    cell = censoring.Censored(*np.array([[limit], [limit - width], [1], [0], [1]]))
    assert cell.quantile(share)[0] == pytest.approx(
        truncnorm.ppf(share, limit - width, limit), abs=1e-6
    )
