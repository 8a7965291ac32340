"""`LowRankImputer`."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import OneToOneFeatureMixin

from schatten.api import PriorName, Seed, SolverName
from schatten.estimators.base import LowRankTransformer
from schatten.penalties import PenaltyName


class LowRankImputer(OneToOneFeatureMixin, LowRankTransformer):
    """Fills gaps from a robust low-rank model, in seen and unseen rows alike.

    Parameters
    ----------
    n_components : int, optional
        By default, as many as stand out from the noise.
    replace_outliers : bool
        Also replace the outliers. Otherwise every observed value stays as it is.
    penalty, solver, outliers, tol, max_iter, random_state, n_jobs
        As for `schatten.decompose`.

    Attributes
    ----------
    components_, mean_, explained_variance_, noise_, n_components_, n_samples_seen_, n_iter_
        As for `RobustPCA`.
    """

    _stored_name = "LowRankImputer"

    def __init__(
        self,
        n_components: int | None = None,
        *,
        replace_outliers: bool = False,
        penalty: PenaltyName = "1/2",
        solver: SolverName = "adaptive",
        outliers: PriorName = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components, self.replace_outliers = n_components, replace_outliers
        self.penalty, self.solver, self.tol, self.max_iter = penalty, solver, tol, max_iter
        self.outliers, self.random_state, self.n_jobs = outliers, random_state, n_jobs

    def transform(self, X: Any) -> NDArray:
        """X with its gaps filled."""
        data = replace(self._checked(X, reset=False), labels=None)
        fit = self._subspace.decompose(data, self.penalty, self.n_jobs, self.replace_outliers)
        return np.asarray(fit.cleaned)
