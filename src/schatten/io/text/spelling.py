"""How a column writes its numbers, learnt from its cells so that new ones look like them."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

_ALL_DIGITS = 15  # a column with this many was not rounded
_FEW_CELLS, _LEAST_DIGITS = 5, 4  # so few cells may be round by chance


@cache
def _cell(decimal: str) -> re.Pattern[str]:
    return re.compile(
        rf"(?P<lead>\s*)(?P<quote>[\"']?)(?P<before>[^0-9]*?)(?=[{decimal}]?[0-9])"
        rf"(?P<whole>[0-9]*(?:(?P<group>[^0-9A-Za-z{decimal}])[0-9]{{2,3}})*)"
        rf"(?:[{decimal}](?P<part>[0-9]*))?(?P<power>[eEdD][-+]?[0-9]+)?"
        r"(?P<after>.*?)(?P=quote)(?P<trail>\s*)"
    )


def _usual(items: Iterable[Any], default: Any) -> Any:
    counts = Counter(items)
    return max(counts, key=counts.__getitem__, default=default)


def _is_as_written(cell: re.Match[str], value: float) -> bool:
    """As a percentage is, if it strayed among plain numbers."""
    whole = re.sub("[^0-9]", "", cell["whole"])
    return value != 0 and abs(value) == float(f"{whole}.{cell['part'] or 0}")


@dataclass
class Spelling:
    """By default, the shortest digits that read back exactly."""

    decimal: str = "."
    group: str = ""
    decimals: tuple[int, int] | None = None  # the fewest and the most
    significant: int = 17
    at_least: int = 0  # significant digits, whatever the decimals
    whole_digits: int = 1  # as in .5, 0.5 and 000.5
    power: str = ""  # an example, such as "e+02"
    scale: int = 1  # 100 for percentages
    signs: tuple[tuple[str, str], ...] = ("", ""), ("-", "")  # around a positive and a negative
    quote: str = ""
    padding: tuple[str, str] = "", ""
    aligned: bool = False  # to the right

    @classmethod
    def of(cls, cells: Sequence[str], values: Sequence[float], decimal: str, level: bool) -> Self:
        """`values` were read from `cells`, which all end at one place in their lines if `level`."""
        self, pairs = cls(decimal), zip(map(_cell(decimal).fullmatch, cells), values, strict=True)
        if not (known := [(cell, value) for cell, value in pairs if cell]):
            return self
        found = [cell for cell, _ in known]
        self.quote = _usual((cell["quote"] for cell in found), "")
        self.padding = _usual((cell.group("lead", "trail") for cell in found), ("", ""))
        level |= len(set(map(len, cells))) == 1
        self.aligned = level and not self.padding[1] and any(len(c["lead"]) > 1 for c in found)
        self._learn_signs(known)
        powers = [cell["power"] for cell in found if cell["power"]]
        if scientific := 2 * len(powers) > len(found):
            self.power = max(powers, key=lambda power: ("+" in power, -len(power)))
        self._learn_digits([cell for cell in found if bool(cell["power"]) == scientific])
        self.at_least = _LEAST_DIGITS * (len(found) < _FEW_CELLS)
        return self

    def _learn_signs(self, known: list[tuple[re.Match[str], float]]) -> None:
        around = [(cell.group("before", "after"), value) for cell, value in known]
        plus = _usual((pair for pair, value in around if value > 0), None)
        minus = _usual((pair for pair, value in around if value < 0), None)
        if not plus:
            plus = tuple(re.sub("[-()\u2212\u2013]", "", side) for side in minus or ("", ""))
        if not minus or ("%" in minus[1]) != ("%" in plus[1]):
            minus = f"-{plus[0].replace('+', '')}", plus[1]
        self.signs = plus, minus
        if "%" in plus[1] and not any(_is_as_written(*pair) for pair in known if "%" in pair[0][0]):
            self.scale = 100

    def _learn_digits(self, cells: list[re.Match[str]]) -> None:
        self.group = _usual(filter(None, (cell["group"] for cell in cells)), "")
        wholes = [cell["whole"].replace(cell["group"] or " ", "") for cell in cells]
        parts = [cell["part"] or "" for cell in cells]
        self.whole_digits = _usual((len(whole) for whole in wholes if whole[:1] in "0"), 1)
        digits = max(len((a + b).lstrip("0")) for a, b in zip(wholes, parts, strict=True))
        lengths = list(map(len, parts))
        fewest = _usual((len(part) for part in parts if part.endswith("0")), min(lengths))
        if lengths.count(fewest) >= 0.9 * len(lengths) and (fewest or not any(lengths)):
            self.decimals = fewest, fewest
        elif digits < _ALL_DIGITS:
            self.decimals = min(lengths), max(lengths)
            # Decimals that shrink as the numbers grow are those of a count of digits.
            longest = {
                len(part)
                for a, part in zip(wholes, parts, strict=True)
                if len((a + part).lstrip("0")) == digits
            }
            self.significant = digits if len(longest) > 1 else 17

    def _digits(self, size: float, more: int) -> str:
        """As Python would read them."""
        if self.decimals is None:
            return repr(size)
        fewest, most = self.decimals
        if self.power:
            return f"{size:.{max(most + more, self.at_least - 1, 0)}e}"
        if size and (self.at_least or self.significant < 17):
            before = math.floor(math.log10(size)) + 1
            most = max(min(most, self.significant - before), fewest)
            most = max(most, self.at_least - before) if self.at_least else most
        text = f"{size:.{max(most + more, 0)}f}"
        if most + more > fewest:
            whole, _, part = text.partition(".")
            text = f"{whole}.{part.rstrip('0').ljust(fewest, '0')}".removesuffix(".")
        return text

    def _dressed(self, digits: str) -> str:
        digits, _, power = digits.partition("e")
        whole, point, part = digits.partition(".")
        whole = f"{int(whole):,}".replace(",", self.group) if self.group else whole
        whole = (whole.lstrip("0") if point else whole).rjust(self.whole_digits, "0")
        if power:
            like = self.power or "e+00"
            sign = "-" if int(power) < 0 else "+" * ("+" in like)
            power = f"{like[0]}{sign}{abs(int(power)):0{len(like[1:].lstrip('+-'))}}"
        return f"{whole}{self.decimal if point else ''}{part}{power}"

    @cached_property
    def is_bare(self) -> bool:
        """Whether it has nothing but a number of decimals, as most columns do."""
        return self == Spelling(self.decimal, decimals=self.decimals) and self.decimals is not None

    def bare_numbers(self, values: Iterable[float]) -> list[str]:
        """The same as `number` then gives, several times as fast."""
        fewest, most = self.decimals or (0, 0)
        texts = list(map(f"{{:z.{most}f}}".format, values))
        if spare := most - fewest:
            texts = [(t[:-spare] + t[-spare:].rstrip("0")).removesuffix(".") for t in texts]
        return texts if self.decimal == "." else [t.replace(".", self.decimal) for t in texts]

    def number(self, value: float, valid: Callable[[float], bool] | None, more: int = 0) -> str:
        """With `more` decimals than the column has, and further ones until it is `valid`."""
        size, sign = abs(value) * self.scale, math.copysign(1 / self.scale, value)
        digits = self._digits(size, more)
        while valid and float(digits) != size and not valid(sign * float(digits)):
            digits = self._digits(size, more := more + 1)
        before, after = self.signs[value < 0 < float(digits)]
        return before + self._dressed(digits) + after

    def padded(self, text: str, old: str, spaced: bool) -> str:
        """In place of the field `old`. If `spaced`, its leading spaces are the separator."""
        lead = old[: len(old) - len(old.lstrip())]
        if self.aligned and text[0] != '"':
            return (lead[:spaced] + text).rjust(len(old))
        # Before a quote, spaces that the column does not have would hide it from most readers.
        if lead == old or (text[0] == '"' and not spaced and old[len(lead)] != '"'):
            return text.join(self.padding)
        return lead + text + old[len(old.rstrip()) :]


@dataclass
class Wording(Spelling):
    """For a column whose values are places in a list of words."""

    words: Sequence[str] = ()

    def number(self, value: float, valid: Callable[[float], bool] | None, more: int = 0) -> str:
        word = self.words[int(value)]
        return (
            "'" + word if re.match(r"[=@]\S|[-+]\w+\(", word) else word
        )  # or a spreadsheet would run it
