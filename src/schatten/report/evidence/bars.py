"""A few cells of one row, beside what was expected of them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.report import words

_BARS, _LEAST_FULL_BAR = 6, 6.0


class Bar(NamedTuple):
    name: str
    value: str
    expected: str = ""
    score: str = ""
    length: int = 0  # in percent of the whole width, and negative to the left
    flagged: bool = False


class Bars(NamedTuple):
    title: str
    against: str
    lines: list[Bar]


def chosen(scores: NDArray, first: Sequence[int] = ()) -> list[int]:
    """These columns, and then those that are furthest off."""
    order = np.argsort(-np.abs(scores), kind="stable")[:_BARS].tolist()  # gaps come last
    return list(dict.fromkeys([*first, *(j for j in order if scores[j] == scores[j])]))[:_BARS]


def lines(columns: Sequence[int], names: Callable[..., str], facts: Sequence[NDArray]) -> list[Bar]:
    """`facts` are a row's values, expected values, scores and flags."""
    values, expected, scores, flags = (each[list(columns)].tolist() for each in facts)
    sizes = [min(abs(score), 1e30) if score == score else 0 for score in scores]
    full, found = max([*sizes, _LEAST_FULL_BAR]), []
    for k, j in enumerate(columns):
        texts = words.value_and_expected(values[k], expected[k], 15 if sizes[k] > 3 else 5)
        score = words.signed(math.copysign(sizes[k], scores[k])) * (scores[k] == scores[k])
        # Roots, so that one gross error leaves the other bars something to show.
        length = round(math.copysign(50 * math.sqrt(sizes[k] / full), scores[k]))
        found.append(Bar(names(j, 40), *texts, score, length, bool(flags[k])))
    return found


def furthest(
    title: str,
    against: str,
    names: Callable[..., str],
    facts: Sequence[NDArray],
    first: Sequence[int] = (),
) -> Bars:
    return Bars(title, against, lines(chosen(facts[2], first), names, facts))
