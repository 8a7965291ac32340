"""The scikit-learn face."""

import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from schatten.estimators import storage
from schatten.estimators.detector import LowRankDetector
from schatten.estimators.imputer import LowRankImputer
from schatten.estimators.pca import RobustPCA
from schatten.estimators.reference import Reference
from schatten.estimators.subspace import subspace_of
from schatten.fitted import sampling
from schatten.inputs import Data
from schatten.penalties import get_penalty
from schatten.result import Decomposition, details_of

if TYPE_CHECKING:
    from schatten.estimators.cleaner import TableCleaner

__all__ = ["LowRankDetector", "LowRankImputer", "RobustPCA", "load"]


def load(
    path: str | os.PathLike[str],
) -> "RobustPCA | LowRankImputer | LowRankDetector | TableCleaner":
    """Read a model that `save`, or the command line's `--save-model`, wrote."""
    from schatten.estimators import cleaner, table_storage

    if learnt := table_storage.read(path):
        return cleaner.restored(learnt)
    subspace, typical, header = storage.read(path)
    kinds = {kind._stored_name: kind for kind in (RobustPCA, LowRankImputer, LowRankDetector)}
    try:
        model = kinds[header["estimator"]](**header["parameters"])
        get_penalty(model.penalty)
        for name in model._stored_numbers:
            if not math.isfinite(header[name]):
                raise ValueError(f"its {name} is {header[name]}")
            setattr(model, f"{name}_", header[name])
        model._restore_more(header)
        if keys := header.get("column_keys"):
            model._column_keys = [str(key) for key in keys]
        reference = Reference(typical) if typical else None
        return model._restore(subspace, reference, header["feature_names"], header["n_iter"])
    except (KeyError, TypeError, ValueError) as error:
        raise storage.damaged(path, error) from error


def decompose_checked(
    model: RobustPCA | LowRankImputer | LowRankDetector, data: Data, n_jobs: int | None
) -> Decomposition:
    """`model.decompose` for the command line, which has matched the columns itself."""
    return model._subspace.decompose(data, model.penalty, n_jobs, typical=model._reference)


def from_decomposition(fit: Decomposition, feature_names: Sequence[str] | None) -> RobustPCA:
    """The model of a finished fit, so that the command line does not fit twice."""
    details = details_of(fit)
    model = RobustPCA().set_params(penalty=details.penalty, solver=details.solver)
    subspace = subspace_of(fit, None)
    reference = Reference((subspace, sampling.sample(details.data)))
    return model._restore(subspace, reference, feature_names, fit.n_iter)
