import io

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from schatten.io.ranking import Ranking


@given(st.lists(st.integers(0, 900), max_size=9), st.integers(1, 2000), st.integers(1, 5000))
def test_every_record_comes_back_once_and_worst_first(sizes, run_length, n_scores):
    scores = np.random.default_rng(0).integers(n_scores, size=sum(sizes)).astype(float)
    ranking = Ranking(scores.dtype, io.BytesIO(), run_length)
    for rows in np.split(np.arange(len(scores)), np.cumsum(sizes, dtype=int)):
        ranking.add(rows, rows, rows, rows, scores[rows])
    records = np.concatenate(list(ranking.batches()))
    assert sorted(records["row"]) == list(range(ranking.count))
    assert list(records["score"]) == list(scores[records["row"]]) == sorted(scores, reverse=True)
