"""Warnings, and the refusals that every layer shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType
from typing import Any, Self

from schatten.system.limits import available_memory

# What a `Message` may mention that a caller in Python and a command's user know by different names.
_TERMS = {
    **{name: name for name in ("X", "rank", "outliers", "lam", "tol", "max_iter", "errors")},
    **{name: f"{name}=" for name in ("kinds", "groups", "time", "valid", "trusted")},
    "convert_cure": 'Convert it with pandas.to_numeric(..., errors="coerce")',
    "adaptive": 'solver="adaptive"',
    "many": 'outliers="many"',
    "fill_empty": "fill_empty=True",
    "or_none": ", or None",
    "infinity_cure": "Replace it with NaN to make it a gap",
}


@dataclass(frozen=True)
class Places:
    """Some rows or columns, for a `Message`."""

    kind: str  # "row" or "column"
    positions: Sequence[int]  # the first ten will do
    count: int
    names: Any = None

    def __str__(self) -> str:
        first, names = self.positions[:10], self.names
        shown = ", ".join(str(k) if names is None else repr(str(names[k])) for k in first)
        more = f" and {self.count - len(first):,} more" * (self.count > len(first))
        return f"{self.kind}{'s' * (self.count > 1)} {shown}{more}"


class Message(str):
    """The text of an error or a warning, which keeps its facts so that a command can word it anew.

    The template's fields are the `facts`, and terms such as `{X}` and `{max_iter}`.
    """

    template: str
    facts: dict[str, Any]

    def __new__(cls, template: str, **facts: Any) -> Self:
        self = super().__new__(cls, template.format_map(_TERMS | facts))
        self.template, self.facts = template, facts
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, Any]]:
        return (self.template,), self.facts  # an error may come from another process

    def worded(self, terms: Mapping[str, str], names: Mapping[str, Any]) -> str:
        """With other terms, and with `names` for the "row"s and the "column"s."""

        def own(fact: Any) -> Any:
            if isinstance(fact, Message):
                return fact.worded(terms, names)
            return replace(fact, names=names[fact.kind]) if isinstance(fact, Places) else fact

        facts = {name: own(fact) for name, fact in self.facts.items()}
        return self.template.format_map({**_TERMS, **terms, **facts})


class ConvergenceWarning(UserWarning):
    """A solver ran out of iterations before it met its stopping rule."""


class NotLowRankWarning(UserWarning):
    """The columns say next to nothing about each other."""


class SentinelWarning(UserWarning):
    """The data holds a number, such as -9999, that seems to stand for a gap."""


class NotNumericError(TypeError, ValueError):
    """The data holds text, dates or complex values. Callers may fairly expect either base."""


def _has_own_opencv() -> bool:
    from importlib import metadata, util

    ours = any(metadata.distributions(name="opencv-python-headless"))
    return not ours and util.find_spec("cv2") is not None


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        command = f'pip install ".[{extra}]"'
        if extra == "vision" and _has_own_opencv():  # which that extra would overwrite
            command = 'pip install ".[vision-own-opencv]"; pip install --no-deps "rapidocr~=3.10.0"'
        raise ModuleNotFoundError(
            f"{purpose} needs {module.partition('.')[0]}, from the extra '{extra}'. "
            f"In your copy of the schatten source, run: {command}",
            name=module,
        ) from error


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse, before allocating, a request that cannot fit."""
    # Asking the system costs more than a small fit does.
    if n_bytes > 2**26 and n_bytes > (room := available_memory()):
        sizes = f"{what} needs {format_bytes(n_bytes)}, and {format_bytes(room)} is free."
        raise MemoryError(Message("{sizes} {cure}", sizes=sizes, cure=cure))
