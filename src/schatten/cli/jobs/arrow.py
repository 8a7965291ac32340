"""Keeps Arrow from importing pandas just to see whether a list is a Series.

That would add a third to the time of a small job. Arrow has no setting for it, and takes a None in
`sys.modules`, the usual way to make an import fail, for pandas itself.
"""

import sys
from typing import Any, cast

import pyarrow as pa


class _NoPandas:
    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def spare_arrow_pandas() -> None:
    sys.meta_path.insert(0, finder := cast(Any, _NoPandas))
    try:
        pa.array([0])  # Arrow remembers the answer, and asks again only if it needs pandas
    finally:
        sys.meta_path.remove(finder)
