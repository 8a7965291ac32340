"""Records whose numbers are those of an earlier one, which chance would not explain."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_FEWEST_COLUMNS, _MOST_TRIED = 3, 5
_MARGIN = 5.0  # nats, beyond what it takes to find a match among so many pairs of rows
_COMMON = 0.02  # where more of the rows come twice, it is in the table's nature


def row_hashes(columns: Sequence[NDArray]) -> NDArray:
    hashes = np.zeros(len(columns[0]), np.uint64)
    for x in columns:
        x = np.where(x == x, x + 0.0, np.nan).astype(float, copy=False)  # one zero, and one NaN
        hashes = hashes * np.uint64(1_000_003) + pd.util.hash_array(x)
    return hashes


def _repeated(columns: Sequence[NDArray]) -> NDArray:
    return np.flatnonzero(pd.Series(row_hashes(columns)).duplicated())


def copied_rows(columns: Sequence[NDArray]) -> NDArray:
    """Given the columns of amounts and counts that follow from no others."""
    if len(columns) < _FEWEST_COLUMNS:
        return np.zeros(0, int)
    rows, m = _repeated(columns), len(columns[0])
    if not len(rows):
        return rows
    rarity = np.zeros((len(columns), len(rows)))
    for own, x in zip(rarity, columns, strict=True):
        counts = pd.Series(x[rows]).map(pd.Series(x).value_counts()).to_numpy(float)
        own[:] = np.nan_to_num(np.log(m / counts))
    telling = (rarity.sum(axis=0) > 2 * np.log(m) + _MARGIN) & (
        (rarity > 1).sum(axis=0) >= _FEWEST_COLUMNS
    )
    if not 0 < telling.sum() <= max(_COMMON * m, 2):
        return rows[:0]
    # Columns go together, so a match is likelier than it looks. Chance then makes near ones too.
    for k in (
        np.argsort(-rarity[:, telling].sum(axis=1))[:_MOST_TRIED]
        if len(columns) > _FEWEST_COLUMNS
        else ()
    ):
        if len(_repeated([x for j, x in enumerate(columns) if j != k])) > 1.5 * len(rows) + 1:
            return rows[:0]
    return rows[telling]
