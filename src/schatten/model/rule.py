"""`Rule` as release 0.1 pickled it inside a `Decomposition`. Unpickling gives today's."""

from typing import Any

from schatten.model.columns import Columns
from schatten.model.criteria import Criteria


class Rule:
    def __new__(  # type: ignore[misc]
        cls,
        row_scale: Any,
        column_scale: Any,
        cutoff: float,
        sparse_cutoff: float | None = None,
        columns: Columns | None = None,
        posterior: Any = None,
        *rest: Any,
    ) -> Criteria:
        model = None
        if columns:
            centre, noise, loadings = posterior or (columns.centre, column_scale, None)
            model = columns.model(centre, noise, loadings, exact=bool(posterior))
        return Criteria(row_scale, column_scale, cutoff, sparse_cutoff, model, None, *rest)
