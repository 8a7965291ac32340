"""The training rows that new ones are compared with."""

from typing import Any

from schatten.estimators.subspace import Subspace
from schatten.inputs import Data
from schatten.model.rows.typical import Typical
from schatten.result import row_verdicts_of


class Reference:
    """Calling it gives what is typical of them.

    That is learnt from a sample on first use, so that a model which never scores rows does not pay.
    """

    def __init__(self, known: Typical | tuple[Subspace, Data]) -> None:
        self._known = known

    def __call__(self) -> Typical:
        if not isinstance(known := self._known, Typical):
            subspace, sample = known
            typical = row_verdicts_of(subspace.decompose(sample, "1/2", 1)).typical
            self._known = known = typical.for_new_rows(subspace.n_samples)
        return known

    def __reduce__(self) -> tuple[Any, ...]:
        return Reference, (self(),)  # a pickle should not carry the raw rows
