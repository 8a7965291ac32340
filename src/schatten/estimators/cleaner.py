"""`TableCleaner`."""

import os
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from schatten.estimators import table_storage
from schatten.tables.api import clean_new_rows, fit_and_clean, fit_only
from schatten.tables.cleaner import Cleaner
from schatten.tables.result import Cleaning
from schatten.tables.table import Wishes


def _framed(X: Any) -> Any:
    """An earlier step of a pipeline may hand on an array."""
    if hasattr(X, "columns"):
        return X
    if np.ndim(X) != 2 or hasattr(X, "tocoo"):
        raise ValueError("X must be a frame, or a dense array of rows and columns.")
    return pd.DataFrame(X).infer_objects()


class TableCleaner(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """`schatten.clean` as a transformer, which cleans new rows by what it has learnt.

    It keeps up to 5000 of the rows that it was fitted to. They, and the other rows of a new batch,
    are the context of each new row. A frame comes back as a frame, and an array as an array.

    Parameters
    ----------
    repair, kinds, groups, time, valid
        As for `schatten.clean`.
    trusted : optional
        As for `schatten.clean`. Whole columns are trusted in new rows too.
    """

    def __init__(
        self,
        repair: bool = True,
        *,
        kinds: Mapping[Hashable, str] | None = None,
        groups: Any = None,
        time: Any = None,
        valid: Mapping[Hashable, Any] | None = None,
        trusted: Any = None,
    ) -> None:
        self.repair, self.kinds, self.groups = repair, kinds, groups
        self.time, self.valid, self.trusted = time, valid, trusted

    def _adopt(self, cleaner: Cleaner) -> Self:
        self._cleaner, names = cleaner, cleaner.sample.layout.names
        self.n_features_in_ = len(names)
        if hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self.feature_names_in_: NDArray
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)
        return self

    def _wishes(self) -> Wishes:
        return Wishes(self.kinds, self.groups, self.time, self.valid, self.trusted)

    def fit(self, X: Any, y: None = None) -> Self:
        """Learn from a table, which may have gaps and mistakes. `y` is ignored."""
        return self._adopt(fit_only(_framed(X), self.repair, self._wishes()))

    def fit_transform(self, X: Any, y: None = None) -> Any:
        """The same as `schatten.clean(X).cleaned`."""
        cleaner, cleaning = fit_and_clean(_framed(X), self.repair, self._wishes())
        self._adopt(cleaner)
        return cleaning.cleaned if hasattr(X, "columns") else cleaning.cleaned.to_numpy()

    def clean(self, X: Any) -> Cleaning:
        """The whole result for new rows. Columns are matched by name; others are left alone."""
        check_is_fitted(self)
        frame = _framed(X)
        if frame is not X:
            if frame.shape[1] != self.n_features_in_:
                raise ValueError(
                    f"X has {frame.shape[1]} features, but TableCleaner is expecting "
                    f"{self.n_features_in_} features as input."
                )
            frame.columns = self._cleaner.sample.layout.names
        return clean_new_rows(self._cleaner, frame)

    def transform(self, X: Any) -> Any:
        """New rows, with their gaps filled and their mistakes repaired."""
        cleaned = self.clean(X).cleaned
        return cleaned if hasattr(X, "columns") else cleaned.to_numpy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one versioned file, without pickle. `schatten.load` reads it."""
        check_is_fitted(self)
        table_storage.write(path, self._cleaner)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags


def restored(cleaner: Cleaner) -> TableCleaner:
    """With the options that the cleaner was made with, as far as they hold for other rows."""
    table, names = cleaner.sample, cleaner.sample.layout.names
    layout, most = table.layout, np.finfo(float).max
    valid: dict[Hashable, Any] = {
        name: tuple(end if abs(end) < most else None for end in ends)
        for name, ends in zip(names, table.ranges.T.tolist(), strict=True)
        if min(map(abs, ends)) < most
    }
    for j, allowed in table.allowed.items():
        valid[names[j]] = {
            table.levels[j][int(x)] if table.levels[j] else float(x) for x in allowed
        }
    groups, time = (
        None if each is None else [names[j] for j in each] for each in (layout.groups, layout.time)
    )
    kinds = {names[j]: layout.kinds[j] for j in layout.declared}
    trusted = [
        name for name, each in zip(names, table.trusted, strict=True) if not each.ndim and each
    ]
    options = {"kinds": kinds or None, "valid": valid or None, "trusted": trusted or None}
    return TableCleaner(cleaner.repair, groups=groups, time=time, **options)._adopt(cleaner)  # type: ignore[arg-type]
