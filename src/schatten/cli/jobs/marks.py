"""`--errors` and `--saturated`, and the limits that a file's own cells hold."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.cli.jobs.bounds import by_column
from schatten.errors import require_memory
from schatten.io.dataset import Dataset
from schatten.io.options import ReadOptions
from schatten.io.reading import read
from schatten.io.words import listing


def _places(own: Sequence[str] | None, wanted: Sequence[str] | None, what: str, path: Path) -> Any:
    """Where the data's labels are among the file's, if both have any."""
    if own is None or wanted is None or (own := list(own)) == (wanted := list(wanted)):
        return slice(None)
    known = {name: k for k, name in enumerate(own)}
    if lacking := [name for name in wanted if name not in known]:
        raise ValueError(f"--errors {path} lacks the {what} {listing(lacking)}. Add them.")
    if len(known) < len(own):
        raise ValueError(f"--errors {path} repeats some {what}. Put them in the data's order.")
    return [known[name] for name in wanted]


def _errors(given: str, data: Dataset) -> Any:
    """A number, or a file with one for each cell, or with one row or one column of them."""
    if not (path := Path(given)).exists():
        try:
            if not math.isnan(number := float(given)):
                return number
        except ValueError:
            pass
        raise FileNotFoundError(f"--errors takes a file or a number, and there is no file {given}.")
    names = tuple(data.column_names or ()) if data.has_header else ()
    found = read(path, ReadOptions(keep_sentinels=True))
    values, n = found.values, data.values.shape[1]
    if found.vector_shape or (not found.fitted and 1 in values.shape):
        return np.asarray(values[:]).reshape(found.vector_shape or values.shape)
    if not found.fitted:
        return values
    if names and found.has_header and (values.shape[1] > 1 or n == 1):
        values = values[:, _places(found.column_names, names, "columns", path)]
    return (
        values[_places(found.row_names, data.row_names, "rows", path)]
        if len(values) > 1
        else values
    )


def _saturated(levels: Sequence[str], data: Dataset) -> NDArray:
    (m, n), ends = data.values.shape, by_column("--saturated", levels, np.inf, data)
    if data.values.dtype.kind == "c" or data.keys or hasattr(data.values, "tocoo"):
        raise ValueError("--saturated is for dense matrices of real numbers. Leave it out.")
    require_memory(m * n, "Marking the saturated cells", "Fit fewer rows at a time.")
    found, height = np.empty((m, n), bool), max(2**20 // n, 1)
    for top in range(0, m, height):
        found[top : top + height] = data.values[top : top + height] >= ends
    return found


def read_marks(
    data: Dataset, errors: str | None, saturated: Sequence[str] | None
) -> dict[str, Any]:
    """Those of `errors`, `below` and `above` that there are, for the file's own shape."""
    marks = {
        "errors": _errors(errors, data) if errors else None,
        "below": data.below,
        "above": _saturated(saturated, data) if saturated else None,
    }
    return {name: each for name, each in marks.items() if each is not None}
