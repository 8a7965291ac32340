"""The two krigings of a tile. Each learns its field from an earlier fill, and improves on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import is_

import numpy as np
from numpy.typing import NDArray

from schatten.grids.predicting.axes import REAL
from schatten.grids.predicting.spectra import Field, own_bases

_STRIDE, _MOST_STEPS, _DRAW_STEPS, _LAST_STEPS = 4, 48, 5, 10  # of conjugate gradients
_WORTH_A_STRIDE = 0.01
_FIRST_STIFFNESS = 2e-4  # of the mean precision, before anything is known of the gaps
_SLACK = 0.05  # the least precision within the gaps, over that of the first correction
_MOST_ROUNDS, _WORTH_A_ROUND = 5, 0.02


def _patiently(
    field: Field, start: NDArray, gaps: NDArray, stiffness: float, error: Callable[..., float]
) -> tuple[NDArray, int]:
    """The fill and its steps. Large gaps need many, which show in the error of held cells."""
    least = np.inf
    for step, values in enumerate(field.approach(start, gaps, stiffness)):
        if step and not step % _STRIDE:
            before, least = least, error(values)
            if least >= (1 - _WORTH_A_STRIDE) * before or step >= _MOST_STEPS:
                break
    return values, step


@dataclass
class Kriging:
    field: Field
    scale: NDArray  # that the values are divided by
    stiffness: float
    filled: NDArray  # in those units
    steps: int  # that it took

    @classmethod
    def stationary(
        cls, start: NDArray, gaps: NDArray, waves: Sequence[NDArray], error: Callable[..., float]
    ) -> "Kriging":
        """The seams of a fill make its spectrum too rough, and learning again from each new fill
        makes it ever smoother. So that goes on only while the `error` of held cells falls."""
        field = Field.like(start, waves)
        guess = _FIRST_STIFFNESS * float(field.precision.mean())
        filled, steps = _patiently(field, start, gaps, guess, error)
        stiffness = _SLACK * field.stiffness(filled - start)
        best, least = cls(field, np.ones((), REAL), stiffness, filled, steps), error(filled)
        for _ in range(_MOST_ROUNDS):
            field = Field.like(best.filled, waves)
            filled, steps = _patiently(field, best.filled, gaps, stiffness, error)
            before, least = least, min(least, error(filled))
            if least < before:
                best = cls(field, best.scale, stiffness, filled, max(steps, best.steps))
            if least >= (1 - _WORTH_A_ROUND) * before:
                break
        return best

    def with_own_bases(
        self,
        start: NDArray,
        gaps: NDArray,
        scale: NDArray,
        error: Callable[..., float],
        rng: np.random.Generator,
    ) -> "Kriging | None":
        """None if waves do as well on every axis.

        Components that were learnt from a fill would only confirm it. So the spectrum is learnt
        from a random draw of the gaps, which is a step of stochastic EM.
        """
        start = start / scale
        bases = own_bases(start, self.field.bases)
        if all(map(is_, bases, self.field.bases)):
            return None
        drawn = Field.like(start, bases).filled(start, gaps, _DRAW_STEPS, self.stiffness, rng)
        field = Field.like(drawn, bases)
        found = _patiently(field, start, gaps, self.stiffness, lambda each: error(each * scale))
        return Kriging(field, scale, self.stiffness, *found)

    def refill(self, values: NDArray, gaps: NDArray) -> None:
        """For other gaps than it was learnt with."""
        start = np.where(gaps, self.filled, values / self.scale)
        self.filled = self.field.filled(start, gaps, max(self.steps, _LAST_STEPS), self.stiffness)

    def expected(self, gaps: NDArray) -> NDArray:
        """The fills, and what the other cells predict of each observed one."""
        return (self.filled - self.field.misses(self.filled) * ~gaps) * self.scale
