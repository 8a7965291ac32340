"""What a table's rows are called in messages and reports."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from schatten.io.grid import Column

_SAMPLE_ROWS, _MOST_LABELS = 1000, 5  # the first rows show which labels name a row
_UNIQUE_SHARE = 0.99  # not all: a change of the clocks repeats a few times
_MIDNIGHT = " 00:00:00"


class RowNames(Sequence[str]):
    """Formed one by one, since a report names a few rows of millions."""

    def __init__(self, columns: Sequence[Column], are_keys: bool = False) -> None:
        self._candidates, self._are_keys = columns, are_keys

    @cached_property
    def _first(self) -> list[list[str]]:
        columns = self._candidates[: None if self._are_keys else _MOST_LABELS]
        return [list(map(str, column.cells[:_SAMPLE_ROWS].to_pylist())) for column in columns]

    @cached_property
    def _needed(self) -> int | None:
        """How many labels to show: two, or more until they tell the rows apart, if they ever do."""
        if self._are_keys:
            return len(self._candidates)
        for count in range(2, _MOST_LABELS + 1):
            names = set(zip(*self._first[:count], strict=True))
            if len(names) >= _UNIQUE_SHARE * len(self._first[0]):
                return count
        return None

    @cached_property
    def _has_clock(self) -> list[bool]:
        """For each label, whether it holds times of day. If not, its 00:00:00 is not shown."""
        return [any(":" in c.removesuffix(_MIDNIGHT) for c in cells) for cells in self._first]

    def label_columns(self) -> list[list[Any]]:
        return [column.cells.to_pylist() for column in self._candidates[:_MOST_LABELS]]

    def __len__(self) -> int:
        return len(self._candidates[0].cells)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        words = []
        for k, column in enumerate(self._candidates[: self._needed or 2]):
            if (cell := column.cells[int(index)].as_py()) is not None:
                text = str(cell) if self._has_clock[k] else str(cell).removesuffix(_MIDNIGHT)
                numbered = not self._are_keys and column.title and text.isdecimal()
                words.append(f"{column.title} {text}" if numbered else text)
        return " ".join(words) + ("" if self._needed else f" (row {index})")
