"""`sample_weight`: how much each row counts in the mean and in the components."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.fitted import sampling
from schatten.fitted.details import Details
from schatten.inputs import Data
from schatten.matching import aligned_vector


def _checked(weights: Any, data: Data) -> NDArray | None:
    if weights is None:
        return None
    index = data.labels and data.labels.index
    found = np.asarray(aligned_vector(weights, index, "sample_weight", "row"), float)
    if found.shape not in ((), data.shape[:1]):
        raise ValueError(
            f"sample_weight has shape {found.shape}, but X has {data.shape[0]} rows. Give one "
            "weight for each."
        )
    if not (np.isfinite(found).all() and found.min() >= 0):
        raise ValueError("sample_weight must be finite and not negative. A 0 leaves its row out.")
    if not found.any():
        raise ValueError("Every sample weight is zero. At least one must be a non-zero number.")
    return found


def applied(weights: Any, data: Data) -> tuple[Data, NDArray | None]:
    """The rows that count at all, and their weights, unless those are all alike."""
    if (found := _checked(weights, data)) is not None and not found.all():
        data, found = sampling.only(data, found > 0), found[found > 0]
    return data, None if found is None or found.min() == found.max() else found / found.max()


def reweighted(details: Details, spread: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """The mean and the spread of the low-rank rows, under these weights.

    `spread` holds more than the rows' own scatter, namely their uncertainty, and that part stays.
    """
    U, shares = np.asarray(details.U, float), weights / weights.sum()
    centre, m = shares @ U, len(U)
    rows = (U - centre) * np.sqrt(shares * m / max(m - 1, 1))[:, None]
    weighted = np.linalg.qr(rows, "r") @ np.asarray(details.V, float).T
    noise = np.asarray(details.rule.column_scale, float)
    parts = [each / noise for each in (weighted, spread, details.scatter())]
    basis = np.linalg.qr(np.concatenate(parts).T)[0]
    new, whole, old = (each @ basis for each in parts)
    variances, axes = np.linalg.eigh(new.T @ new + whole.T @ whole - old.T @ old)
    kept = slice(-1, -len(spread) - 1, -1)
    found = (basis @ axes[:, kept] * np.sqrt(np.maximum(variances[kept], 0))).T * noise
    return np.asarray(details.V, float) @ centre, found
