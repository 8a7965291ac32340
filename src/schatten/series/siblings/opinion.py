"""What its siblings make of one series: which of its outliers they see too, and its gaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.habits import Habits, learn_habits
from schatten.series.alone.resolution import Resolution
from schatten.series.events import stretches
from schatten.series.robust import sampled
from schatten.series.siblings.levels import calibrated
from schatten.series.siblings.relations import Relations, unit_of

_SIBLING = 0.4  # the share of the variance that the others must predict, to judge
_BRIEF = 9  # a window in which only single rows and threes are weighed
_MOSTLY, _PARTLY = 0.5, 0.8  # of a departure, that the siblings leave
_ALL = 0.95  # of what the siblings could tell
_GROSS = 8.0  # standard deviations, for a run: a shower at one station can do less
_OWN = 0.6  # of the disagreement, that the series' own jump must account for


class Opinion(NamedTuple):
    """The arrays have a value for every row."""

    predicted: NDArray
    say: NDArray  # from 0 where the siblings are missing, to 1
    widening: NDArray  # of the error, where some are
    habits: Habits  # of what they leave
    share: float

    @classmethod
    def of(
        cls,
        relations: Relations,
        j: int,
        testimony: tuple[NDArray, NDArray],
        y: NDArray,
        own: Habits,
        grain: Resolution,
    ) -> "Opinion":
        predicted, doubt = testimony
        say = relations.say(j, doubt)
        heard = np.where(say > 0.5, y, np.nan)
        predicted = calibrated(heard, predicted, own)
        left = learn_habits(heard - predicted, grain, own.cycles, signed=True)
        predicted = predicted + left.expected
        some = sampled(len(y))
        after, before = (unit_of(y[some] - each[some]) for each in (predicted, own.expected))
        share = (
            1 - (after / before if after < np.inf else 0) ** 2
            if left.window and before < np.inf
            else 0
        )
        share = min(share, float(relations.shares[j]))
        return cls(predicted, say * bool(left.window), np.sqrt(np.maximum(doubt, 1)), left, share)

    @property
    def counts(self) -> bool:
        return self.share >= _SIBLING

    def left_of(self, y: NDArray) -> NDArray:
        """As `habits` knows it, and as if no sibling were missing."""
        left = (y - self.predicted) / self.widening + self.habits.expected
        left[self.say <= 0.5] = np.nan
        return left

    def bears_out(self, y: NDArray, expected: NDArray, rows: NDArray, odd: NDArray) -> bool | None:
        """Whether the siblings depart as these rows do. None if they are missing."""
        if len(heard := rows[self.say[rows] > 0.5]) * 2 < len(rows):
            return None
        left = np.median((y[heard] - self.predicted[heard]) / (y[heard] - expected[heard] + 1e-300))
        return bool(left <= _MOSTLY or (left <= _PARTLY and odd[heard].mean() < 0.5))

    def glitches(
        self, y: NDArray, grain: Resolution, places: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Scores, the rows that disagree with the siblings, and of those the ones at fault: where
        the series' own record jumps away and back. What builds up and fades is local weather."""
        verdict = self.habits.judge(self.left_of(y), grain, _BRIEF)
        wrong, seen = np.zeros(len(y), bool), np.flatnonzero(~np.isnan(verdict.scores))
        noise = unit_of(y[some := sampled(len(y))] - self.predicted[some])
        for rows in stretches(verdict.outliers, verdict.scores, places):
            before, after = np.searchsorted(seen, rows[[0, -1]]) + np.array([-1, 1])
            pairs = [(rows[0], before), (rows[-1], after)]
            inner, outer = np.array(
                [(a, seen[b]) for a, b in pairs if 0 <= b < len(seen)] or [(0, 0)]
            ).T
            size = np.median(y[rows] - self.predicted[rows])
            theirs = self.predicted[inner] - self.predicted[outer]
            own = y[inner] - y[outer]
            sudden = ((own - theirs) / size > _OWN).all()
            # If it is the prediction that jumps, a sibling is at fault.
            gross = len(rows) == 1 or abs(size) > _GROSS * noise
            wrong[rows] = sudden and gross and np.mean(own) / size > _OWN
        return verdict.scores, verdict.outliers, wrong

    def _trust_beside_readings(self, y: NDArray, own: Habits) -> float:
        """There the series' own neighbours say much. The blend that best guesses known rows."""
        rows = np.arange(1, len(y) - 1)[sampled(len(y))] + np.array([[-1], [0], [1]])
        alone, helped = (
            [-0.5, 1, -0.5] @ (y[rows] - x[rows]) for x in (own.expected, self.predicted)
        )
        known = (alone == alone) & (self.say[rows[1]] > 0.5)
        alone, gain = alone[known], (alone - helped)[known]
        trust = alone @ gain / (gain @ gain) if gain.any() else 1.0
        return float(np.clip(trust / _ALL, 0, 1))

    def filled(self, y: NDArray, own: Habits, steps: NDArray) -> NDArray:
        """The expected values, which in the gaps of y follow the siblings, as far as they tell."""
        if self.share <= 0 or not len(gaps := np.flatnonzero(y != y)):
            return own.filled(y, steps)
        bridged = self.habits.filled(self.left_of(y), steps)[gaps] - self.habits.expected[gaps]
        say = np.minimum(self.say[gaps] / _ALL, 1)
        beside = ~(np.isnan(y[np.maximum(gaps - 1, 0)]) & np.isnan(y.take(gaps + 1, mode="clip")))
        say[beside] *= self._trust_beside_readings(y, own)
        found = (own.expected if say.min() == 1 else own.filled(y, steps)).copy()
        # A sibling may go where the relation has never been tried.
        low, high = np.fmin.reduce(y), np.fmax.reduce(y)
        told = np.clip(self.predicted[gaps] + bridged, 2 * low - high, 2 * high - low)
        found[gaps] += say * (told - found[gaps])
        return found
