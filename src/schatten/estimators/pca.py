"""`RobustPCA`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils.validation import check_array, check_is_fitted

from schatten.api import PriorName, Seed, SolverName
from schatten.complexes.embedding import as_complex
from schatten.estimators.base import LowRankTransformer
from schatten.penalties import PenaltyName


class RobustPCA(ClassNamePrefixFeaturesOutMixin, LowRankTransformer):
    """Principal components of data with gaps and gross errors.

    `fit` runs `schatten.decompose`, and takes the principal components of the low-rank part.
    `transform` solves each row by the same objective with the components fixed, so that an outlier
    or a gap does not move its coordinates. X may be complex.

    Parameters
    ----------
    n_components : int, optional
        By default, as many as stand out from the noise, and at least one.
    penalty, solver, outliers, tol, max_iter, random_state, n_jobs
        As for `schatten.decompose`.

    Attributes
    ----------
    components_ : array of shape (n_components_, n_features)
        Orthonormal, by falling variance.
    mean_ : array of shape (n_features,)
        The mean of the low-rank part, which outliers do not move.
    explained_variance_ : array of shape (n_components_,)
        The variance of the low-rank part along each component.
    explained_variance_ratio_ : array of shape (n_components_,)
        That over the variance of the data without its outliers.
    noise_ : array of shape (n_features,)
        The standard deviation of the noise in each feature.
    prior_ : str
        The `outliers` that new rows are judged by: "many" or "rare".
    n_components_, n_samples_seen_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn's `PCA` and `IncrementalPCA`. `n_iter_` counts passes over the data.
    """

    _stored_name, _takes_complex = "RobustPCA", True

    def __init__(
        self,
        n_components: int | None = None,
        *,
        penalty: PenaltyName = "1/2",
        solver: SolverName = "adaptive",
        outliers: PriorName = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components, self.penalty, self.solver = n_components, penalty, solver
        self.tol, self.max_iter = tol, max_iter
        self.outliers, self.random_state, self.n_jobs = outliers, random_state, n_jobs

    @property
    def explained_variance_ratio_(self) -> NDArray:
        unexplained = self._subspace.mean_scale * (self.noise_ @ self.noise_)
        return self.explained_variance_ / (self.explained_variance_.sum() + unexplained)

    def transform(
        self, X: Any, *, errors: Any = None, below: Any = None, above: Any = None
    ) -> NDArray:
        """Each row's coordinates along the components. NaN marks a gap."""
        data = self._checked(X, False, errors, below, above)
        scores = np.asarray(self._subspace.solve(data, self.n_jobs).scores)
        return as_complex(scores) if data.paired else scores

    def inverse_transform(self, X: Any) -> NDArray:
        """The low-rank rows that have these coordinates."""
        check_is_fitted(self)
        if self._subspace.paired:
            scores = np.atleast_2d(np.asarray(X) + 0j)
        else:
            scores = check_array(X, dtype=[np.float64, np.float32])
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {scores.shape[1]} columns, for {self.n_components_} components."
            )
        names = getattr(X, "columns", None)
        if names is not None and set(names) == set(own := self.get_feature_names_out()):
            scores = scores[:, [list(names).index(name) for name in own]]
        return (scores @ self.components_ + self.mean_).astype(scores.dtype, copy=False)

    def score_samples(self, X: Any) -> NDArray:
        """Minus each row's score: about -1 if it is like the training rows, and lower if not.

        The score joins the row's distance from the typical rows along the components with its
        distance from the components. It is `decompose(X).row_scores`.
        """
        return -self._row_scores(self._checked(X, reset=False))

    def score(self, X: Any, y: None = None) -> float:
        """The mean log-likelihood of the rows, each outlier's cost capped. For model choice."""
        return float(self._solve(X, by_row=True).log_likelihood.mean())

    @property
    def _n_features_out(self) -> int:
        return self.n_components_
