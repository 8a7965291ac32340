"""The scikit-learn face."""

import os
from collections.abc import Sequence

from schatten.estimators import storage
from schatten.estimators.imputer import LowRankImputer
from schatten.estimators.pca import RobustPCA
from schatten.estimators.subspace import subspace_of
from schatten.inputs import Data
from schatten.penalties import get_penalty
from schatten.result import Decomposition, details_of

__all__ = ["LowRankImputer", "RobustPCA", "load"]


def load(path: str | os.PathLike[str]) -> RobustPCA | LowRankImputer:
    """Read a model that `save`, or the command line's `--save-model`, wrote."""
    subspace, header = storage.read(path)
    kinds = {kind._stored_name: kind for kind in (RobustPCA, LowRankImputer)}
    try:
        model = kinds[header["estimator"]](**header["parameters"])
        get_penalty(model.penalty)
        return model._restore(subspace, header["feature_names"], header["n_iter"])
    except (KeyError, TypeError, ValueError) as error:
        raise storage.damaged(path, error) from error


def decompose_checked(
    model: RobustPCA | LowRankImputer, data: Data, n_jobs: int | None
) -> Decomposition:
    """`model.decompose` for the command line, which has matched the columns itself."""
    return model._subspace.decompose(data, model.penalty, n_jobs)


def from_decomposition(fit: Decomposition, feature_names: Sequence[str] | None) -> RobustPCA:
    """The model of a finished fit, so that the command line does not fit twice."""
    details = details_of(fit)
    model = RobustPCA().set_params(penalty=details.penalty, solver=details.solver)
    return model._restore(subspace_of(fit, None), feature_names, fit.n_iter)
