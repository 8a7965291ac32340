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
from schatten.complexes.embedding import as_complex, is_complex
from schatten.estimators import storage, weights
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

    def decompose(
        self, X: Any, *, errors: Any = None, below: Any = None, above: Any = None
    ) -> Decomposition:
        """Split new rows into the model's low-rank part, outliers and noise.

        U holds the rows' coordinates and a column of ones; V holds the components and the mean.
        The options are those of `schatten.decompose`.
        """
        return self._decompose(self._checked(X, False, errors, below, above))

    def _decompose(self, data: Data) -> Decomposition:
        return self._subspace.decompose(data, self.penalty, self.n_jobs, typical=self._reference)

    def _row_scores(self, data: Data) -> NDArray:
        if not self._reference:  # an old model goes on giving the scores that it gave
            return np.asarray(self._subspace.solve(data, self.n_jobs, by_row=True).distance)
        return row_verdicts_of(self._decompose(data)).scores

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one versioned file, without pickle. `schatten.load` reads it."""
        check_is_fitted(self)
        parameters = self._plain_parameters()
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
            **self._more_to_store(),
        }
        typical = self._reference() if self._reference else None
        storage.write(path, self._subspace, typical, header)

    _stored_name: str
    _stored_numbers: tuple[str, ...] = ()  # further fitted attributes, without their underscore

    _takes_complex = False

    def _plain_parameters(self) -> dict[str, Any]:
        given = self.get_params().items()
        return {name: np.asarray(value).item() for name, value in given if name != "bounds"}

    def _more_to_store(self) -> dict[str, Any]:
        return {}

    def _restore_more(self, header: dict[str, Any]) -> None:
        pass

    def _fit_subspace(
        self, data: Data, count: int | None, row_weights: NDArray | None = None
    ) -> Subspace:
        most = min(data.shape[0], data.shape[1] // (1 + data.paired))
        if (count := api.check_count("n_components", count)) and count > most:
            raise ValueError(
                f"n_components={count} must be at most min(n_samples, n_features)={most}."
            )
        shared = "penalty", "solver", "outliers", "tol", "max_iter", "random_state", "n_jobs"
        options = {name: getattr(self, name) for name in shared}
        # The mean is no component, and samples come in no meaningful order.
        # Which components lead under weights shows only once all are known.
        bound = count if row_weights is None else None
        rank = bound and min(bound + 1, most)
        reserved = int(rank != bound and not data.paired)
        options |= {"robust": True, "rank": rank, "ordered": False, "reserved": reserved}
        fit = api.fit_with_known(data, None, options)
        self.n_iter_ = fit.n_iter
        return subspace_of(fit, count, row_weights)

    def _adopt(self, subspace: Subspace, data: Data | None = None) -> Self:
        """New rows will be compared with those of `data`, or else with the same as before."""
        self._subspace = subspace
        if data:
            self._reference = Reference((subspace, sampling.sample(data)))
        self.mean_, self.components_ = subspace.mean, subspace.components
        self.explained_variance_, self.n_components_ = subspace.variances, len(subspace.variances)
        self.noise_, self.n_samples_seen_ = subspace.noise, subspace.n_samples
        if subspace.paired:
            self.mean_, self.components_ = as_complex(self.mean_), as_complex(self.components_[::2])
            self.explained_variance_ = 2 * subspace.variances[::2]
            self.n_components_ = len(self.components_)
            self.noise_ = np.hypot(subspace.noise[::2], subspace.noise[1::2])
        return self

    def _restore(
        self, subspace: Subspace, reference: Reference | None, names: Any, n_iter: int
    ) -> Self:
        self.n_features_in_, self.n_iter_, self._stream = len(subspace.mean), n_iter, None
        self.n_features_in_ //= 1 + subspace.paired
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
        return plain and unnamed and hasattr(self, "_subspace") and self._takes(X)

    def _takes(self, X: NDArray) -> bool:
        return X.shape[1] == len(self.mean_) and not self._subspace.paired

    def _checked(
        self, X: Any, reset: bool, errors: Any = None, below: Any = None, above: Any = None
    ) -> Data:
        unmarked = errors is None and below is None and above is None
        if unmarked and not reset and self._is_as_in_fit(X):  # checks take longer than a row does
            return check_data(X, None)
        if not reset:
            check_is_fitted(self)
        if (paired := is_complex(X)) and not self._takes_complex:
            raise ValueError(f"Complex data not supported by {self._stored_name}. Use RobustPCA.")
        if not reset and paired != self._subspace.paired:
            kinds = ("complex", "real") if paired else ("real", "complex")
            raise ValueError(
                "X is {}, but the model was fitted to {} rows. Convert X.".format(*kinds)
            )
        # scikit-learn's conversion would drop masks and labels, and read whole files.
        if paired or is_native(X):
            data = api.checked_data(X, None, errors, below, above)
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            checks = {"accept_sparse": "csr", "ensure_all_finite": False}
            X = validate_data(self, X, reset=reset, **checks)
            data = api.checked_data(X, None, errors, below, above)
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

    def fit(
        self,
        X: Any,
        y: None = None,
        sample_weight: Any = None,
        *,
        errors: Any = None,
        below: Any = None,
        above: Any = None,
    ) -> Self:
        """Learn the components from X, which may have NaN and outliers. `y` is ignored.

        `sample_weight` says how much each row counts in the mean and the components; a 0 leaves it
        out. The other options are those of `schatten.decompose`.
        """
        with self._unchanged_if_it_fails():
            data = self._checked(X, True, errors, below, above)
            data, row_weights = weights.applied(sample_weight, data)
            subspace = self._fit_subspace(data, self.n_components, row_weights)
            self._take_note(data, afresh=True)
        self._stream = None
        return self._adopt(subspace, data)

    def fit_transform(self, X: Any, y: None = None, **options: Any) -> Any:
        """`fit`, then `transform` with the same error bars and limits."""
        marks = {name: each for name, each in options.items() if name != "sample_weight"}
        return self.fit(X, y, **options).transform(X, **marks)

    def _take_note(self, data: Data, afresh: bool) -> None:
        """Of what else is to be known of the training rows."""

    def partial_fit(self, X: Any, y: None = None) -> Self:
        """Learn from one more batch of rows, in bounded memory. Continues after `fit` or `load`."""
        with self._unchanged_if_it_fails():
            return self._learn_batch(X)

    def _learn_batch(self, X: Any) -> Self:
        fitted = hasattr(self, "_subspace")
        data = self._checked(X, reset=not fitted)
        if data.paired:
            raise ValueError("partial_fit takes real rows only. Use fit, which reads in blocks.")
        self._take_note(data, afresh=not fitted)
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
