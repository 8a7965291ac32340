"""What rows and columns are called. Only the few names that are shown are ever formatted."""

import re
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from numbers import Real
from typing import Any, SupportsInt

from schatten.result import Decomposition, details_of

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+")
_TIMESTAMP = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d)(:\d\d(?:\.\d+)?)?(Z|[+-][\d:]+)?")
_DATE_OR_YEAR = re.compile(r"\b\d{4}\b")
_ON_AXIS = 17  # letters, if two names are to fit on a phone
_GLANCE = 16  # labels in a row, and as many spread out, show how fine the times are


def printable(value: object, longest: int) -> str:
    """One line that is valid in XML and UTF-8, cut in the middle, as names often differ last."""
    text = _UNPRINTABLE.sub(" ", str(value))
    if len(text) <= longest:
        return text
    head = longest // 2
    return f"{text[:head]}…{text[head + 1 - longest :]}"


def _parts(label: Any) -> tuple:
    return label if isinstance(label, tuple) else (label,)


@dataclass(frozen=True)
class Names:
    labels: Any = None  # None stands for positions
    _made: dict[tuple[int, int], str] = field(default_factory=dict)

    @classmethod
    def given(cls, kind: str, labels: Any, count: int) -> "Names":
        if labels is not None and len(labels) != count:
            raise ValueError(
                f"{kind}_names has {len(labels)} names, but the fit has {count} {kind}s."
            )
        return cls(labels.array if hasattr(labels, "iloc") else labels)  # by position

    @classmethod
    def of(
        cls, fit: Decomposition, rows: Any = None, columns: Any = None
    ) -> tuple["Names", "Names"]:
        if labels := details_of(fit).data.labels:
            rows = labels.index if rows is None else rows
            columns = labels.columns if columns is None else columns
        return cls.given("row", rows, fit.shape[0]), cls.given("column", columns, fit.shape[1])

    @cached_property
    def _some(self) -> list[Any]:
        count = 0 if self.labels is None else len(self.labels)
        positions = *range(min(count, _GLANCE)), *range(0, count, count // _GLANCE + 1)
        return [part for k in positions for part in _parts(self.labels[k])]

    @cached_property
    def _has_clock(self) -> bool:
        times = (time for part in self._some for time in _TIMESTAMP.findall(str(part)))
        return any((clock + seconds).strip(":.0") for _, clock, seconds, _ in times)

    @property
    def are_times(self) -> bool:
        return any(isinstance(part, datetime) for part in self._some)

    def levels(self) -> list[list[Any]]:
        """Each row's labels, by their place in its name."""
        if hasattr(self.labels, "label_columns"):  # of a file
            return self.labels.label_columns()
        labels = [] if self.labels is None else list(self.labels)
        return [list(level) for level in zip(*map(_parts, labels), strict=False)]

    @property
    def mention_times(self) -> bool:
        return any(_DATE_OR_YEAR.search(str(part)) for part in self._some)

    def _shortened(self, time: re.Match) -> str:
        """Midnight is a time like any other, unless the labels are all dates."""
        date, clock, seconds, zone = time.groups("")
        clock += seconds * bool(seconds.strip(":.0"))
        return f"{date} {clock}{zone}" if self._has_clock or clock != "00:00" else date

    def __call__(self, position: SupportsInt, longest: int = 80) -> str:
        if (key := (int(position), longest)) not in self._made:
            self._made[key] = printable(self._whole(int(position)), longest)
        return self._made[key]

    def on_axis(self, position: SupportsInt) -> str:
        return name if len(name := self(position)) <= _ON_AXIS else f"row {int(position)}"

    def _whole(self, position: int) -> str:
        if self.labels is None:
            return str(position)
        parts = _parts(self.labels[position])
        titles = getattr(self.labels, "names", ())
        if len(titles) == len(parts):  # a bare number says little
            pairs = zip(titles, parts, strict=True)
            parts = tuple(f"{t} {p}" if t and isinstance(p, Real) else p for t, p in pairs)
        return _TIMESTAMP.sub(self._shortened, " / ".join(map(str, parts)))
