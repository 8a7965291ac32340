"""What rows and columns are called. Only the few names that are shown are ever formatted."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from schatten.result import Decomposition, details_of

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+")


def printable(value: object, longest: int) -> str:
    """One line that is valid in XML and UTF-8, cut in the middle, as names often differ last."""
    if isinstance(value, tuple):
        text = " / ".join(printable(part, longest) for part in value)
    elif isinstance(value, datetime):
        text = str(value).removesuffix(" 00:00:00")
    else:
        text = _UNPRINTABLE.sub(" ", str(value))
    if len(text) <= longest:
        return text
    head = longest // 2
    return f"{text[:head]}…{text[head + 1 - longest :]}"


@dataclass(frozen=True)
class Names:
    labels: Any = None  # None stands for positions

    @classmethod
    def of(
        cls, fit: Decomposition, rows: Any = None, columns: Any = None
    ) -> tuple["Names", "Names"]:
        if labels := details_of(fit).data.labels:
            rows = labels.index if rows is None else rows
            columns = labels.columns if columns is None else columns
        for kind, given, count in ("row", rows, fit.shape[0]), ("column", columns, fit.shape[1]):
            if given is not None and len(given) != count:
                raise ValueError(
                    f"{kind}_names has {len(given)} names, but the fit has {count} {kind}s."
                )
        return cls(getattr(rows, "iloc", rows)), cls(getattr(columns, "iloc", columns))

    def __call__(self, position: int, longest: int = 80) -> str:
        return printable(position if self.labels is None else self.labels[int(position)], longest)
