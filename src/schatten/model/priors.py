"""The priors on the components' sizes, and on the columns' noise and centres."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.model.latent import LatentModel

_MARGIN = 1.3  # on the half-width of the spectrum of pure noise
_CLEAR = 4.0  # times the edge. The spectrum of real data runs on down to it
_FEW_WEAK, _CLIFF = 0.05, 100  # of the components; or else the ratio of sizes just above them
_TRIAL_SIZES = np.geomspace(0.1, 3, 12)  # in knees
_ROUNDS = 6


@dataclass(frozen=True)
class SizePrior:
    """A component of variance `size`, in units of the noise, costs

        volume / 2 * log(1 + size) + weight * log(1 + (size / knee)^(p / 2)).

    The second term is the Schatten-p prior `exp(-lambda sigma^p)` with a gamma-distributed lambda
    integrated out, and its weight is what just keeps pure noise out. The first brings the cost of a
    strong component up to that of stating its loadings, so that they do not pass for signal.
    The arrays go by the component's place, from the strongest down.
    """

    m: float
    p: float
    share: float  # of the cells, observed; a size counts for that much less
    edge: NDArray  # the variance that the strongest component of pure noise would seem to have
    knee: NDArray  # and the size that it would be given
    weight: NDArray
    volume: NDArray

    @classmethod
    def of(cls, m: int, n: int, most: int, share: float, p: float, lam: float) -> "SizePrior":
        free = np.maximum(n - np.arange(most + 1.0), 1)  # of the columns, beside stronger ones
        edge = free / m + 2 * _MARGIN * np.sqrt(free / m)  # by Marchenko and Pastur
        knee = (1 + edge) * m / (m + free) - 1
        sizes, shape = knee[:, None] * _TRIAL_SIZES, np.log1p(_TRIAL_SIZES ** (p / 2))
        logs, volume = np.log1p(sizes) / 2, free
        gains = m * ((1 + edge[:, None]) * sizes / (1 + sizes) / 2 - logs)
        for _ in range(3):
            weight = ((gains - volume[:, None] * logs) / shape).max(axis=1)
            volume = np.maximum(free - p * weight, 0)
        telling = m > 2  # two rows cannot tell noise from a component, so they stay as they are
        return cls(m, p, share, edge, knee, lam * weight * telling, volume * telling)

    def _terms(self, count: int, first: int) -> tuple[NDArray, NDArray, NDArray]:
        places = slice(first, first + count)
        return self.knee[places], self.weight[places], self.volume[places]

    def _costs(self, sizes: NDArray, first: int) -> NDArray:
        knee, weight, volume = self._terms(len(sizes), first)
        return volume / 2 * np.log1p(sizes) + weight * np.log1p((sizes / knee) ** (self.p / 2))

    def cost(self, sizes: NDArray) -> float:
        return float(self._costs(self.share * sizes, 0).sum())

    def slopes(self, sizes: NDArray) -> NDArray:
        """Of the cost, in the log of each singular value."""
        (knee, weight, volume), sizes = self._terms(len(sizes), 0), self.share * sizes + 1e-300
        return volume * sizes / (1 + sizes) + self.p * weight / (1 + (knee / sizes) ** (self.p / 2))

    def best_sizes(self, variances: NDArray, first: int = 0) -> tuple[NDArray, NDArray]:
        """For the data's eigenvalues from a place on: the best sizes, and what each gains."""
        sizes = np.maximum(variances - 1, 1e-30)
        knee, weight, volume = self._terms(len(sizes), first)
        base, pull = 1 + volume / self.m, weight * (self.p / self.m)
        for _ in range(_ROUNDS if len(sizes) else 0):
            shrinkage = base + (pull + pull / sizes) / (1 + (knee / sizes) ** (self.p / 2))
            sizes = np.maximum(variances / shrinkage - 1, 1e-30)
        gains = self.m / 2 * (variances * sizes / (1 + sizes) - np.log1p(sizes))
        return sizes, gains - self._costs(sizes, first)

    def has_gap(self, sizes: NDArray) -> bool:
        """Whether the components stand clear of the noise, so that only noise and errors remain."""
        edge, knee = self.edge[len(sizes)], self.knee[len(sizes)]
        clear = ((1 + knee) * (1 + _CLEAR * edge) / (1 + edge) - 1) / self.share
        weak = np.count_nonzero(sizes < clear)
        if weak <= _FEW_WEAK * len(sizes):
            return True
        return bool(weak < len(sizes) and sizes[-weak - 1] > _CLIFF * sizes[-weak])


def worthwhile(gains: NDArray) -> int:
    """How many leading components to keep."""
    totals = gains.cumsum()
    return int(totals.argmax()) + 1 if len(gains) and totals.max() > 0 else 0


class ColumnPrior(NamedTuple):
    """The log variances of the columns' noise are normal about a line in the log of their spreads.

    The line is flat where the columns share a unit, and has slope 2 where each has its own. Their
    centres are normal about one level, which matters to columns that have few values.
    """

    spreads: NDArray  # their logs, about their mean
    members: NDArray  # 1 for the columns that vary, and 0 for the others
    strength: float = 0.0  # in degrees of freedom
    level: float = 0.0
    reach: float = math.inf  # the centres' standard deviation

    @classmethod
    def of(cls, spreads: NDArray, varying: NDArray) -> "ColumnPrior":
        logs = np.log(spreads)
        return cls((logs - logs @ varying / max(varying.sum(), 1)) * varying, varying * 1.0)

    def deviations(self, logs: NDArray) -> NDArray:
        logs = (logs - logs @ self.members / max(self.members.sum(), 1)) * self.members
        slope = self.spreads @ logs / (self.spreads @ self.spreads + 1e-9)
        return logs - min(max(slope, 0), 2) * self.spreads

    def cost(self, latent: LatentModel) -> float:
        if not self.strength:
            return 0.0
        deviations, apart = self.deviations(2 * np.log(latent.noise)), latent.centre - self.level
        return float(
            self.strength / 4 * deviations @ deviations + np.sum((apart / self.reach) ** 2) / 2
        )

    def shrinkage(self, logs: NDArray, freedom: NDArray) -> NDArray:
        """What to take from log variances that were measured with so many degrees of freedom."""
        return self.deviations(logs) * (self.strength / (freedom + self.strength))

    def learnt(self, latent: LatentModel, freedom: NDArray) -> "ColumnPrior":
        if (count := self.members.sum()) < 3:
            return self
        measured = self.deviations(2 * np.log(latent.noise)) * (1 + self.strength / freedom)
        spread = (measured @ measured - self.members @ (2 / freedom)) / count
        learnt = self._replace(strength=float(2 / max(spread, 0.5 / freedom.mean())))
        if latent.inference != "own":  # then the columns have values enough
            return learnt._replace(reach=math.inf)
        level = float(latent.centre @ (weights := freedom / freedom.sum()))
        reach = np.hypot.reduce(
            np.append((latent.centre - level) * weights**0.5, latent.noise.min() / 4)
        )
        return learnt._replace(level=level, reach=float(reach))
