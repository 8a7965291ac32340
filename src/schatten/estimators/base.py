"""What the estimators share: fitting, checking input, and saving."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from schatten import api
from schatten.estimators import storage
from schatten.estimators.reference import Reference
from schatten.estimators.stream import Stream
from schatten.estimators.subspace import Rows, Subspace, subspace_of
from schatten.fitted import sampling
from schatten.inputs import Data, check_data, is_native
from schatten.matching import check_same_columns, keys_of
from schatten.penalties import PenaltyName
from schatten.result import Decomposition, row_verdicts_of


class LowRankEstimator(BaseEstimator):
    n_components: int | None
    penalty: PenaltyName
    solver: api.SolverName
    outliers: api.PriorName = "auto"  # older pickles have none
    tol: float | None
    max_iter: int | None
    random_state: api.Seed
    n_jobs: int | None
    _stream: Stream | None
    _reference: Reference | None = None  # models from before format 3 have none
    _column_keys: list[str] | None = None  # scikit-learn keeps only a frame's names that are text

    @contextmanager
    def _unchanged_if_it_fails(self) -> Iterator[None]:
        before = self.__dict__.copy()
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    @property
    def prior_(self) -> str:
        """By which prior for errors new rows are judged: "many" or "rare"."""
        return self._subspace.judge.errors.name

    def decompose(self, X: Any) -> Decomposition:
        """Split new rows into the model's low-rank part, outliers and noise.

        U holds the rows' coordinates and a column of ones; V holds the components and the mean.
        """
        return self._decompose(self._checked(X, reset=False))

    def _decompose(self, data: Data) -> Decomposition:
        return self._subspace.decompose(data, self.penalty, self.n_jobs, typical=self._reference)

    def _row_scores(self, data: Data) -> NDArray:
        if not self._reference:  # an old model goes on giving the scores that it gave
            return np.asarray(self._subspace.solve(data, self.n_jobs, by_row=True).distance)
        return row_verdicts_of(self._decompose(data)).scores

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one versioned file, without pickle. `schatten.load` reads it."""
        check_is_fitted(self)
        parameters = {name: np.asarray(value).item() for name, value in self.get_params().items()}
        if not isinstance(parameters["random_state"], Integral):
            parameters["random_state"] = None
        names = getattr(self, "feature_names_in_", None)
        header = {
            "estimator": self._stored_name,
            "parameters": parameters,
            "feature_names": None if names is None else list(names),
            "column_keys": self._column_keys,
            "n_iter": self.n_iter_,
            **{name: getattr(self, f"{name}_") for name in self._stored_numbers},
        }
        typical = self._reference() if self._reference else None
        storage.write(path, self._subspace, typical, header)

    _stored_name: str
    _stored_numbers: tuple[str, ...] = ()  # further fitted attributes, without their underscore

    def _fit_subspace(self, data: Data, count: int | None) -> Subspace:
        most = min(data.shape)
        if (count := api.check_count("n_components", count)) and count > most:
            raise ValueError(
                f"n_components={count} must be at most min(n_samples, n_features)={most}."
            )
        shared = "penalty", "solver", "outliers", "tol", "max_iter", "random_state", "n_jobs"
        options = {name: getattr(self, name) for name in shared}
        # The mean is no component, and samples come in no meaningful order.
        rank = count and min(count + 1, most)
        reserved = int(rank != count)
        fit = api.fit_data(
            data, robust=True, rank=rank, ordered=False, reserved=reserved, **options
        )
        self.n_iter_ = fit.n_iter
        return subspace_of(fit, count)

    def _adopt(self, subspace: Subspace, data: Data | None = None) -> Self:
        """New rows will be compared with those of `data`, or else with the same as before."""
        self._subspace = subspace
        if data:
            self._reference = Reference((subspace, sampling.sample(data)))
        self.mean_, self.components_ = subspace.mean, subspace.components
        self.explained_variance_, self.n_components_ = subspace.variances, len(subspace.variances)
        self.noise_, self.n_samples_seen_ = subspace.noise, subspace.n_samples
        return self

    def _restore(
        self, subspace: Subspace, reference: Reference | None, names: Any, n_iter: int
    ) -> Self:
        self.n_features_in_, self.n_iter_, self._stream = len(subspace.mean), n_iter, None
        self._reference = reference
        if names is not None:
            self.feature_names_in_ = np.array([str(name) for name in names], object)
            if len(names) != self.n_features_in_:
                raise ValueError(f"{len(names)} names for {self.n_features_in_} features")
        return self._adopt(subspace)

    def _is_as_in_fit(self, X: Any) -> bool:
        """Whether X is a plain matrix of floats, for a model that has no names to compare."""
        plain = type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind == "f" and len(X) > 0
        unnamed = not (self._column_keys or hasattr(self, "feature_names_in_"))
        return plain and unnamed and hasattr(self, "_subspace") and X.shape[1] == len(self.mean_)

    def _checked(self, X: Any, reset: bool) -> Data:
        if not reset and self._is_as_in_fit(X):  # the checks take longer than a row does
            return check_data(X, None)
        if not reset:
            check_is_fitted(self)
        # scikit-learn's conversion would drop masks and labels, and read whole files.
        if is_native(X):
            data = check_data(X, None)
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            checks = {"accept_sparse": "csr", "ensure_all_finite": False}
            data = check_data(validate_data(self, X, reset=reset, **checks), None)
        names = data.labels.columns if data.labels else None
        if reset:
            self._column_keys = None if names is None else keys_of(names)
        else:
            check_same_columns(names, self._column_keys or getattr(self, "feature_names_in_", None))
        return data

    def _solve(self, X: Any, by_row: bool = False) -> Rows:
        data = self._checked(X, reset=False)
        return self._subspace.solve(data, self.n_jobs, by_row=by_row)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_subspace")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags


class LowRankTransformer(TransformerMixin, LowRankEstimator):
    """A model of all the rows, which can also learn them a batch at a time."""

    def fit(self, X: Any, y: None = None) -> Self:
        """Learn the components from X, which may have NaN and outliers. `y` is ignored."""
        with self._unchanged_if_it_fails():
            data = self._checked(X, reset=True)
            subspace = self._fit_subspace(data, self.n_components)
        self._stream = None
        return self._adopt(subspace, data)

    def partial_fit(self, X: Any, y: None = None) -> Self:
        """Learn from one more batch of rows, in bounded memory. Continues after `fit` or `load`."""
        with self._unchanged_if_it_fails():
            return self._learn_batch(X)

    def _learn_batch(self, X: Any) -> Self:
        fitted = hasattr(self, "_subspace")
        data = self._checked(X, reset=not fitted)
        batch = data.source.read(0, data.shape[0])
        if np.isinf(batch).any():
            raise ValueError("X holds infinity. Replace it with NaN to make it a gap.")
        stream = self._stream if fitted else None
        if stream is None:
            earlier = self._subspace if fitted else None
            stream = Stream(data.shape[1], earlier, api.make_rng(self.random_state))

        def fit(rows: Any) -> Subspace:
            return self._fit_subspace(check_data(rows, None), self.n_components)

        def clean(guide: Subspace, rows: Any) -> Any:
            return guide.decompose(check_data(rows, None), self.penalty, self.n_jobs).cleaned

        subspace = stream.add(batch, fit, clean)
        self._stream = stream
        # After an earlier fit, its rows stand until the stream's sample is large enough to fit.
        return self._adopt(
            subspace, check_data(stream.sample, None) if stream.n_at_last_fit else None
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
