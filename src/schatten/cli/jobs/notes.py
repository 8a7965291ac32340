"""What a job says and warns of: shown in a command's own terms, and kept for the report."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from schatten.errors import Message, SentinelWarning

# The library's messages name its arguments, and a command's user needs the options.
_TERMS = {
    **{
        name: f"--{name.replace('_', '-')}" for name in ("rank", "lam", "tol", "max_iter", "errors")
    },
    **{name: f"--{name}" for name in ("kinds", "groups", "time", "valid", "trusted")},
    "convert_cure": "Name the words in --na-values",
    "outliers": "--outliers",
    "many": "--outliers many",
    "X": "the matrix",
    "adaptive": "--solver adaptive",
    "fill_empty": "--fill-empty",
    "or_none": "",
    "infinity_cure": "--na-values inf,-inf makes it a gap",
}


class Notes:
    def __init__(self, terms: Mapping[str, str] | None = None) -> None:
        self._terms = {**_TERMS, **(terms or {})}
        self.lines: list[str] = []
        self.names: Mapping[str, Any] = {"row": None, "column": None}
        self.n_vacant_rows = 0  # which are known to hold nothing, and are not filled
        self.keeps_empty = False  # whether that goes for all empty rows and columns

    def _is_of_vacant_rows(self, warning: object) -> bool:
        text = warning.args[0] if isinstance(warning, Exception) and warning.args else None
        if not (isinstance(text, Message) and text.startswith("Nothing is observed in")):
            return False
        where = text.facts["where"]
        return self.keeps_empty or (where.kind, where.count) == ("row", self.n_vacant_rows)

    def _named(self, message: object) -> str:
        """A message of the library, with names for the positions in it."""
        text = message.args[0] if isinstance(message, Exception) and message.args else message
        if isinstance(text, Message):
            worded = text.worded(self._terms, self.names)
            return worded[0].upper() + worded[1:]
        return str(message)

    @contextmanager
    def of_warnings(self, worded: Callable[[object], str] = str) -> Iterator[None]:
        show = warnings.showwarning

        def note(message: object, *rest: Any, **more: Any) -> None:
            if self._is_of_vacant_rows(message):
                return
            self.lines.append(f"Warning: {worded(message)}")
            show(worded(message), *rest, **more)

        with warnings.catch_warnings():
            warnings.showwarning = note
            yield

    def warn(self, message: str) -> None:
        """On the terminal, and in the report."""
        with self.of_warnings():
            warnings.warn(message, stacklevel=2)

    @contextmanager
    def in_own_words(self) -> Iterator[None]:
        """Around a call of the library."""
        with self.of_warnings(self._named):
            warnings.simplefilter("ignore", SentinelWarning)  # reading has dealt with them
            try:
                yield
            except (ValueError, MemoryError) as error:
                kind = MemoryError if isinstance(error, MemoryError) else ValueError
                raise kind(self._named(error)) from error
