"""What happened to the data, in counts and sentences, and how far to trust it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.io.words import counted
from schatten.report.extent import FAR_OUT, WRONG_SIGN, Extent
from schatten.report.words import joined, percent, value_and_expected

POORLY, WELL = 0.5, 0.8  # shares of a column's variance that are predicted
_NAMED = 4  # columns in one sentence


class Verdict(NamedTuple):
    grade: str  # "good", "fair" or "poor"; or "plain" if there is nothing to judge
    headline: str
    grounds: Sequence[str]


def share_in_words(share: float) -> str:
    return f"{math.floor(100 * share)}%"


def _were(count: int, noun: str) -> str:
    return f"{counted(count, noun)} {'was' if count == 1 else 'were'}"


@dataclass
class Account:
    """The arrays have an entry for each column, and count every cell."""

    name: Callable[[int], str]
    n_values: int  # that were given
    gaps: NDArray
    filled: NDArray
    replaced: NDArray
    suspects: NDArray
    shares: NDArray  # that are predicted; NaN if that cannot be said
    extent: Extent
    reasons: Mapping[str, int]  # for replacing
    suspicions: Mapping[str, int] | None  # None where single values are never suspects
    rows: str  # what became of whole rows
    doubts: list[str] = field(default_factory=list)  # that the counts do not show
    remarks: list[str] = field(default_factory=list)  # on other things that happened
    noun: str = "column"
    worked_out: NDArray | int = 0  # the fills that a formula gave, which rest on no prediction
    exact: NDArray | int = 0  # the repairs of a named slip, which a prediction only confirms
    limited: NDArray | int = 0  # the cells that held a limit, and now hold an estimate

    @property
    def _changes(self) -> NDArray:
        return self.filled + self.replaced + self.limited

    def _some(self, order: NDArray, said: Callable[[int], str]) -> str:
        shown = order[: _NAMED + (len(order) == _NAMED + 1)].tolist()
        others = [counted(len(order) - len(shown), f"other {self.noun}")]
        return joined([*map(said, shown), *others * (len(order) > len(shown))])

    def _where(self, counts: NDArray) -> str:
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        if len(counts) == 1:
            return ""
        if len(order) == 1:
            return f", in {self.name(order[0])}"
        return ", in " + self._some(order, lambda j: f"{self.name(j)} ({counts[j]:,})")

    @staticmethod
    def _why(reasons: Mapping[str, int]) -> str:
        found = sorted((each for each in reasons.items() if each[1]), key=lambda each: -each[1])
        if len(found) == 1:
            return f" The reason: {found[0][0]}."
        return f" The reasons: {'; '.join(f'{reason} ({count:,})' for reason, count in found)}."

    def sentences(self) -> Iterator[str]:
        if total := int(self.replaced.sum()):
            share = f"{percent(total, self.n_values)} of those given"
            where, why = self._where(self.replaced), self._why(self.reasons)
            yield f"{_were(total, 'value')} replaced ({share}){where}.{why}"
        else:
            yield "No value was replaced."
        if total := int(self.filled.sum()):
            yield f"{_were(total, 'gap')} filled{self._where(self.filled)}."
        if total := int((left := self.gaps - self.filled).sum()):
            yield f"{_were(total, 'gap')} left empty{self._where(left)}."
        if not self.gaps.any():
            yield "There were no gaps to fill."
        if total := int(self.suspects.sum()):
            where, why = self._where(self.suspects), self._why(self.suspicions or {})
            yield f"{_were(total, 'suspect value')} left unchanged{where}.{why}"
        elif self.suspicions is not None:
            yield "No value was left as a suspect."
        yield from self.remarks
        yield self.rows

    def _odd_values(self, objections: NDArray, values: NDArray) -> Iterator[str]:
        order = np.argsort(-objections, kind="stable")[: np.count_nonzero(objections)]
        for j in order[: _NAMED - 1].tolist():
            others = self.extent.in_words(objections[j], j)
            # With the digits that set it apart from the nearest value that would do.
            fine = np.clip(values[j], self.extent.low[j], self.extent.high[j])
            _, value = value_and_expected(fine if fine != values[j] else round(fine), values[j])
            yield f"A new value in {self.name(j)} is {value}, {others}."
        if (more := len(order) - (_NAMED - 1)) > 0:
            yield f"There are such values in {counted(more, f'other {self.noun}')} too."

    def _resting_on(self, changes: NDArray, chosen: NDArray, how: str) -> str:
        def said(j: int) -> str:
            share = self.shares[j]
            return self.name(j) if share != share else f"{self.name(j)} ({share_in_words(share)})"

        order = np.argsort(-changes * chosen, kind="stable")[: np.count_nonzero(changes * chosen)]
        count, total = int(changes[chosen].sum()), int(self._changes.sum())
        part = f"{count:,} of the {total:,}" if count < total else f"All {total:,}"
        subject = (
            f"{part} changes {'is' if count == 1 else 'are'}" if total > 1 else "The change is"
        )
        one, several = f"a {self.noun} that is", f"{self.noun.removesuffix('s')}s that are"
        where = one if len(order) == 1 else several
        return f"{subject} in {where} {how}: {self._some(order, said)}."

    def _unchanged(self, doubts: Sequence[str]) -> Verdict:
        grounds = list(doubts)
        if len(known := self.shares[~np.isnan(self.shares)]):
            subject = f"A typical {self.noun}" if len(known) > 1 else f"The {self.noun}"
            typical = float(np.median(known))
            but = ", so only gross errors could be found" * (typical < POORLY)
            grounds.insert(0, f"{subject} is {share_in_words(typical)} predicted{but}.")
        return Verdict("fair" if doubts else "plain", "Nothing was changed.", grounds)

    def verdict(self, warned: bool = False) -> Verdict:
        """Of the replacements and the fills. It is good only if nothing speaks against any."""
        doubts = [*self.doubts, *["See the warnings below."] * warned]
        if (strays := self.extent.strays()).any():
            text = "a zero or negative value that looks impossible was kept"
            many = f"{strays.sum():,} zeros or negative values that look impossible were kept"
            doubts.insert(
                0, f"{(many if strays.sum() > 1 else text).capitalize()}{self._where(strays)}."
            )
        if not (changes := self._changes).any():
            return self._unchanged(doubts)
        (objections, values), half = self.extent.worst_new(), changes.sum() / 2
        changes = changes - self.worked_out
        grounds = list(self._odd_values(objections, values))
        poorly, partly, unknown = self.shares < POORLY, self.shares < WELL, np.isnan(self.shares)
        if changes[poorly].any():
            grounds.append(self._resting_on(changes, poorly, "poorly predicted"))
        elif changes[partly].sum() > half:
            grounds.append(self._resting_on(changes, partly, "only partly predicted"))
        if changes[unknown].any():
            how = "too short or too uniform here to test the predictions on"
            grounds.append(self._resting_on(changes, unknown, how))
        grounds += doubts
        if objections.max() == WRONG_SIGN:
            return Verdict("poor", "Some new values look impossible.", grounds)
        if (changes - self.exact)[poorly].sum() > half:
            return Verdict("poor", "Most changes rest on poor predictions.", grounds)
        if objections.max() > FAR_OUT:
            return Verdict("fair", "Some new values are unlike the others.", grounds)
        if grounds:
            return Verdict("fair", "Read the changes before you use them.", grounds)
        ways = ["follows from a formula"] * bool(np.any(self.worked_out))
        if changes.any():
            least = share_in_words(self.shares[changes > 0].min())
            ways.append(f"is in a {self.noun} that is at least {least} predicted")
        text = f"Each {' or '.join(ways)}, and no new value is out of place in its {self.noun}."
        return Verdict("good", "The changes are well supported.", [text])
