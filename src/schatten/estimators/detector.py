"""`LowRankDetector`."""

import math
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import OutlierMixin

from schatten.api import PriorName, Seed, SolverName, check_count
from schatten.estimators import weights
from schatten.estimators.base import LowRankEstimator
from schatten.fitted import sampling
from schatten.inputs import Data
from schatten.model.rows.typical import CORE, LIMIT
from schatten.penalties import PenaltyName

_MOST_REFITS = 3
_MANY_ROWS = 250  # of which one should pass the limit
_ROWS_A_COMPONENT = 100  # with fewer, new rows score higher than fitted ones
_MARGIN = 1e-3  # so that rounding does not decide the verdict on the highest score
_UNCOVERED = 0.02  # of the rows: more than chance makes outlying, once a group has gone
_SETTLED = 0.01  # of the rows: fewer changes of verdict are not worth another fit


class LowRankDetector(OutlierMixin, LowRankEstimator):
    """Finds rows that do not belong, among those it was fitted to or among new ones.

    It scores rows as `RobustPCA.score_samples` does, but fits again without the outlying ones. So
    up to a fifth of the rows may go wrong together without changing what it takes for typical.

    Parameters
    ----------
    n_components : int, optional
        By default, as many as stand out from the noise, and at least one.
    contamination : "auto" or float in (0, 0.5]
        The share of the training rows to call outliers. With "auto", under 1% of clean
        Gaussian rows are outliers.
    penalty, solver, outliers, tol, max_iter, random_state, n_jobs
        As for `schatten.decompose`.

    Attributes
    ----------
    offset_ : float
        `decision_function` is `score_samples - offset_`.
    components_, mean_, explained_variance_, noise_, n_components_, n_samples_seen_, n_iter_
        As for `RobustPCA`, of the rows that were kept.
    """

    _stored_name = "LowRankDetector"
    _stored_numbers = ("offset",)

    def __init__(
        self,
        n_components: int | None = None,
        *,
        contamination: Literal["auto"] | float = "auto",
        penalty: PenaltyName = "1/2",
        solver: SolverName = "adaptive",
        outliers: PriorName = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components, self.contamination = n_components, contamination
        self.penalty, self.solver, self.tol, self.max_iter = penalty, solver, tol, max_iter
        self.outliers, self.random_state, self.n_jobs = outliers, random_state, n_jobs

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Learn what most rows of X are like. It may have NaN and outliers. `y` is ignored.

        `sample_weight` says how much each row counts in the mean and the components; a 0 leaves it
        out.
        """
        share = self.contamination
        check_count("n_components", self.n_components)
        if share != "auto" and not (isinstance(share, Real) and 0 < share <= 0.5):
            raise ValueError(
                f'contamination must be "auto", or a share above 0 and up to 0.5, not {share!r}.'
            )
        with self._unchanged_if_it_fails():
            scores = self._fit_majority(*weights.applied(sample_weight, self._checked(X, True)))
        self.offset_ = (
            -self._limit(scores) if share == "auto" else float(np.quantile(-scores, share))
        )
        return self

    def _limit(self, scores: NDArray) -> float:
        """If many rows all fall short of the usual limit, their tails are short, and it drops."""
        if len(scores) < max(_MANY_ROWS, _ROWS_A_COMPONENT * (self.n_components_ + 1)):
            return LIMIT
        highest = scores.max()
        return min(LIMIT, float(highest - _MARGIN * (highest - np.median(scores))))

    def _fit_majority(self, data: Data, row_weights: NDArray | None) -> NDArray:
        """Returns the scores of all the rows."""
        # The components that a minority adds must show, for it to be told from the others.
        count, kept, m = None, np.ones(data.shape[0], bool), data.shape[0]
        for refits in range(_MOST_REFITS + 1):
            majority = data if kept.all() else sampling.only(data, kept)
            theirs = None if row_weights is None else row_weights[kept]
            subspace = self._fit_subspace(majority, count, theirs)
            scores = self._adopt(subspace, majority)._row_scores(data)
            if refits and np.count_nonzero(scores[kept] > LIMIT) > _UNCOVERED * m:
                # What was dropped is the end of a long tail, which is part of what is typical.
                scores = self._adopt(subspace, data)._row_scores(data)
            fewest = max(math.ceil(CORE * m), self.n_components or 1)
            last, kept = kept, scores <= max(LIMIT, np.sort(scores)[:fewest][-1])
            changes = np.count_nonzero(kept != last)
            if count == self.n_components and changes <= _SETTLED * m * (refits > 0):
                break
            count = self.n_components
        return scores

    def score_samples(self, X: Any) -> NDArray:
        """Minus each row's score: about -1 if typical, and lower if not. See `RobustPCA`."""
        return -self._row_scores(self._checked(X, reset=False))

    def decision_function(self, X: Any) -> NDArray:
        """Negative for the outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> NDArray:
        """-1 for each row that is an outlier, and 1 for the others."""
        return np.where(self.decision_function(X) < 0, -1, 1)
