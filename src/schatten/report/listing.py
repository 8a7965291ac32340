"""A list on the page. Its lines travel packed, and the script draws those that are in view."""

import json
import zlib
from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.report.charts import Chart
from schatten.report.evidence.bars import Bars

MOST_CHANGES, MOST_SUSPECTS = 100_000, 20_000  # lines
ROW = "\0"  # in a footnote, the script puts the line's row for this
_ALWAYS_DRAWN = 50


def typed(text: str) -> str:
    """For a footnote, marked as something to type."""
    return f"\x01{text}\x01"


class Evidence(NamedTuple):
    """What a line shows when it is opened."""

    hint: str
    charts: Sequence[Chart] = ()
    bars: Sequence[Bars] = ()
    see: str = ""  # another entry, on its whole row


@dataclass
class Listing:
    """The sequences have an item for each line, worst first."""

    kind: str  # line k has the id "kind-k"
    total: int  # of which these are the first
    heads: Sequence[tuple[str, str]]  # a title, and the classes that lay out its field
    fields: Sequence[Sequence[str]]  # for each head
    rows: Sequence[int]  # by which the first field is sorted
    columns: Sequence[int]
    reasons: Sequence[str]
    evidence: Mapping[int, Evidence]  # of some lines
    hints: Mapping[str, str] = field(default_factory=dict)  # by reason, for the others
    keys: Mapping[int, Sequence[float]] = field(default_factory=dict)  # if a field's text is none
    spans: Sequence[tuple[Any, Any]] = ()  # the times that each line lasts from and to
    scatters: Mapping[int, Chart] = field(default_factory=dict)  # by column
    rings: Sequence[Any] = ()  # each line's place in its column's scatter
    footnotes: Mapping[int | str, str] = field(default_factory=dict)  # by column or by reason

    def __len__(self) -> int:
        return len(self.rows)

    def packed(self, macros: Any, room: int) -> tuple[str, int]:
        """Compressed JSON in at most `room` bytes of text, and how many lines that holds."""
        shown = {k: str(macros.evidence(each)) for k, each in self.evidence.items()}
        scatters = {j: str(macros.chart(each)) for j, each in self.scatters.items()}
        count = len(self)
        while len(text := self._packed(count, shown, scatters)) > room and count > _ALWAYS_DRAWN:
            count = max(int(0.9 * count * room / len(text)), _ALWAYS_DRAWN)
        return text, count

    def _packed(self, count: int, shown: Mapping[int, str], scatters: Mapping[int, str]) -> str:
        by_line = "rows", "columns", "reasons", "spans", "rings"
        parts: dict[str, Any] = {name: getattr(self, name)[:count] for name in by_line}
        parts |= {
            "fields": [texts[:count] for texts in self.fields],
            "keys": {place: keys[:count] for place, keys in self.keys.items()},
            "evidence": {k: text for k, text in shown.items() if k < count},
            "scatters": scatters,
            "hints": self.hints,
            "footnotes": self.footnotes,
        }
        text = json.dumps(parts, separators=(",", ":"), allow_nan=False)
        return b64encode(zlib.compress(text.encode(), 4)).decode()


def to_draw(kinds: NDArray, most: int) -> list[int]:
    """The first lines, and then the first of each kind in turn, so that none is crowded out."""
    order = np.argsort(kinds, kind="stable")
    turn = np.empty(len(kinds), int)
    turn[order] = np.arange(len(kinds)) - np.searchsorted(kinds[order], kinds[order])
    turn[: min(_ALWAYS_DRAWN, most // 2)] = -1
    return np.sort(np.argsort(turn, kind="stable")[:most]).tolist()


def each_once(name: Callable[[int], str], positions: NDArray) -> list[str]:
    names = {k: name(k) for k in np.unique(positions).tolist()}
    return [names[k] for k in positions.tolist()]
