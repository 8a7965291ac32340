"""`LowRankImputer`."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import OneToOneFeatureMixin

from schatten.api import PriorName, Seed, SolverName, make_rng
from schatten.estimators.base import LowRankTransformer
from schatten.inputs import Data
from schatten.limits.checks import check_bounds
from schatten.penalties import PenaltyName
from schatten.result import details_of, with_details


class LowRankImputer(OneToOneFeatureMixin, LowRankTransformer):
    """Fills gaps from a robust low-rank model, in seen and unseen rows alike.

    Parameters
    ----------
    n_components : int, optional
        By default, as many as stand out from the noise.
    replace_outliers : bool
        Also replace the outliers. Otherwise every observed value stays as it is.
    sample_posterior : bool
        Fill with a random draw, not with the expected value. For multiple imputation, transform
        several times with another `random_state`; that needs no new fit.
    add_indicator : bool
        Add a column of 0 and 1 for each feature that had gaps in training, with 1 at its gaps.
    bounds : (low, high), optional
        What the fills cannot pass, as for `schatten.decompose`.
    penalty, solver, outliers, tol, max_iter, random_state, n_jobs
        As for `schatten.decompose`.

    Attributes
    ----------
    components_, mean_, explained_variance_, noise_, n_components_, n_samples_seen_, n_iter_
        As for `RobustPCA`.
    """

    _stored_name = "LowRankImputer"
    # Older pickles have none of these.
    sample_posterior = add_indicator = False
    bounds: tuple[Any, Any] | None = None
    _limits: NDArray | None = None
    _indicated: tuple[int, ...] = ()

    def __init__(
        self,
        n_components: int | None = None,
        *,
        replace_outliers: bool = False,
        sample_posterior: bool = False,
        add_indicator: bool = False,
        bounds: tuple[Any, Any] | None = None,
        penalty: PenaltyName = "1/2",
        solver: SolverName = "adaptive",
        outliers: PriorName = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components, self.replace_outliers = n_components, replace_outliers
        self.sample_posterior, self.add_indicator = sample_posterior, add_indicator
        self.bounds = bounds
        self.penalty, self.solver, self.tol, self.max_iter = penalty, solver, tol, max_iter
        self.outliers, self.random_state, self.n_jobs = outliers, random_state, n_jobs

    def _take_note(self, data: Data, afresh: bool) -> None:
        if self.bounds is not None:
            self._limits = check_bounds(self.bounds, data)
        if self.add_indicator:
            earlier = () if afresh else self._indicated
            self._indicated = tuple(sorted({*earlier, *np.flatnonzero(_gappy(data)).tolist()}))

    def transform(
        self, X: Any, *, errors: Any = None, below: Any = None, above: Any = None
    ) -> NDArray:
        """X with its gaps filled, and so too the cells that hold a limit."""
        data = replace(self._checked(X, False, errors, below, above), labels=None)
        fit = self._subspace.decompose(data, self.penalty, self.n_jobs, self.replace_outliers)
        if self.bounds is not None and self._limits is not None:
            fit = with_details(fit, details_of(fit).with_bounds(self._limits))
        if self.sample_posterior:
            filled = np.asarray(fit.draws(1, make_rng(self.random_state))[0])
        else:
            filled = np.asarray(fit.cleaned)
        if not ((self.bounds is not None and not self.replace_outliers) or self.add_indicator):
            return filled
        given = data.source.read(0, len(filled))
        if not self.replace_outliers:  # so neither are the values that lie out of bounds
            known = data.source.known
            exact = known.rows(slice(None)).sides(given) == 0 if known else True
            np.copyto(filled, given, where=(given == given) & exact)
        marked = list(self._indicated) if self.add_indicator else []
        return np.concatenate([filled, np.isnan(given[:, marked])], axis=1, dtype=filled.dtype)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray:
        """The columns' names, then those of the indicators."""
        names = super().get_feature_names_out(input_features)
        marks = [f"missingindicator_{names[j]}" for j in self._indicated if self.add_indicator]
        return np.array([*names, *marks], object)

    def _plain_parameters(self) -> dict[str, Any]:
        ends = None if self.bounds is None else self._limits
        bounds = None if ends is None else np.where(np.isinf(ends), None, ends).tolist()  # type: ignore[call-overload]
        return super()._plain_parameters() | {"bounds": bounds}

    def _more_to_store(self) -> dict[str, Any]:
        return {"indicated": list(self._indicated)}

    def _restore_more(self, header: dict[str, Any]) -> None:
        self._indicated = tuple(int(j) for j in header.get("indicated", ()))
        if self.bounds is not None:
            ends = np.array(self.bounds, float)
            self._limits = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)


def _gappy(data: Data) -> NDArray:
    """The columns that have a gap."""
    (m, n), source = data.shape, data.source
    height = source.slab_height(max(2**20 // n, 1))
    slabs = (source.read(top, min(top + height, m)) for top in range(0, m, height))
    return np.any([np.isnan(slab).any(axis=0) for slab in slabs], axis=0)
