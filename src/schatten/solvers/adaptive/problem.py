"""What a fit starts from: the data, the priors, and a model with no components."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Blocks
from schatten.errors import Message, Places
from schatten.model import errors
from schatten.model.errors import Choice, ErrorModel, ManyErrors, RareErrors
from schatten.model.kinds import ROUNDING, Kinds, describe
from schatten.model.latent import Inference, LatentModel, most_own_rank
from schatten.model.model import Model
from schatten.model.observations import most_precision
from schatten.model.priors import SizePrior
from schatten.solvers.adaptive.bars import ErrorBars
from schatten.solvers.common import Settings
from schatten.solvers.survey import Survey

_TINY_ROW, _NARROW_ROW, _LONGEST_SHORT_ROW = 4, 32, 256
_LEAST_OBSERVED = 0.6  # in a short row, which costs the square of its gaps
_NEARLY_WHOLE, _GAPPY = 0.95, 0.7  # shares of the cells, observed
_LONG_GAP = 0.25  # of a column, beyond the gaps that all have
_CROWDED = 0.08  # coefficients for each cell of a row, past which its gaps matter
_START_ENTRIES, _SLIGHT_WORK, _MOST_START_WORK = 2**23, 2**22, 2**28
_BY_PARTS = 100  # what a cell costs outside the fused kernel, in products
# Of a column's spread. Short rows square it, in their sums.
_FINEST_SHORT, _FINEST_LONG = 1e-6, 1e-10
# In nats a cell: a fifth of a percent of a prediction's error. The objective does not see the
# fills, which can be far off while it hardly moves; so with gaps, only a tenth of that is.
_IMPERCEPTIBLE, _WITH_GAPS = 2e-3, 0.1
_LEAKING, _BUNCHED = 0.3, 8  # for scattered gaps; and the factor on those that lie together
_FURTHEST = 1e14  # spreads, that a kept value may lie from its column's centre
_FREE, _FIRM = 4.0, 100.0  # degrees of freedom of the rows' scales
_GIANT, _SOME, _GLANCE = 20.0, 0.05, 2**14  # spreads; a share of the rows; cells
_ALL_SIZES = 2.0  # the ratio of the quartiles
FIRST_CAP, NO_CAP = 100.0, 1e20


@dataclass(frozen=True)
class Problem:
    blocks: Blocks
    seen: Survey
    settings: Settings
    choice: Choice
    kinds: Kinds
    varying: NDArray  # the columns that are not constant
    narrow: NDArray  # their spreads by the median deviation
    errors: ErrorModel | None  # before anything is learnt
    most: int  # components, beside the centres
    prior: SizePrior
    has_giant_rows: bool
    bars: ErrorBars | None
    prefers_long: bool = False

    @classmethod
    def of(cls, blocks: Blocks, seen: Survey, settings: Settings) -> "Problem":
        m, n = blocks.shape[0] - seen.n_empty_rows, blocks.shape[1]
        columns = describe(seen.sample, seen.least, seen.greatest, seen.counts - seen.sample_counts)
        choice, kinds = errors.choose(settings.outliers, (m, n), columns), columns.kinds
        first: ErrorModel | None = None
        if not settings.robust:
            _refuse_vast_values(seen, kinds)
        elif choice.name == "many":
            first = ManyErrors.first(kinds, seen.sample, seen.least.min(), seen.greatest.max())
        else:
            first = RareErrors.first(kinds)
        most = min((settings.rank or n + 1) - settings.reserved, m - 1, n)
        if bars := None if seen.errors is None else ErrorBars.of(seen.errors):
            most = min(most, most_own_rank(n))  # which such rows cannot do without
        prior = SizePrior.of(m, n, most, seen.share, settings.penalty.p, settings.lam or 1.0)
        giants = choice.name == "rare" and blocks.density == 1 and _has_giant_rows(seen, kinds)
        facts = choice, kinds, columns.varying, columns.narrow, first, most, prior, giants, bars
        return cls(blocks, seen, settings, *facts)

    @property
    def is_marked(self) -> bool:
        """Whether there are error bars or limits."""
        return bool(self.bars or self.seen.n_limits)

    @property
    def is_whole(self) -> bool:
        """Whether all cells count alike, so that there is nothing to fill."""
        return self.seen.share == 1 and not self.bars

    def most_precision(self, rank: int) -> float:
        return most_precision(rank, self.blocks.shape[1], bool(self.errors))

    @property
    def least_freedom(self) -> float:
        """Large rows matter most to their owner, so they count in full if they can. Among many
        errors, such a row needs a scale of its own, or its cells would pass for errors too."""
        return _FREE if isinstance(self.errors, ManyErrors) or self.has_giant_rows else _FIRM

    def prior_for(self, m: int) -> SizePrior:
        """For a sample of so many rows."""
        facts = self.seen.share, self.settings.penalty.p, self.settings.lam or 1.0
        return SizePrior.of(m, self.blocks.shape[1], self.most, *facts)

    @cached_property
    def is_short(self) -> bool:
        """Whether the rows are solved exactly, through the precision matrix."""
        m, n, share, robust = self.prior.m, self.blocks.shape[1], self.seen.share, bool(self.errors)
        if self.is_marked or self.seen.paired:  # then the rows share no precision
            return False
        if self.prefers_long:
            return False
        # With few rows for each column, an error would bend the covariance until it fits.
        if m < 2 * n and not (m >= n and n <= (_TINY_ROW if robust else _NARROW_ROW)):
            return False
        # With many errors the rows lose like shares of their cells, and need no curvature each.
        alike = robust and self.choice.name == "many" and share > _NEARLY_WHOLE
        affordable = n <= _LONGEST_SHORT_ROW and share > _LEAST_OBSERVED
        # Where one column lacks a long stretch, only its own regression finds it soon.
        lacking = self.seen.counts[self.seen.counts > 0].min() < (share - _LONG_GAP) * m
        if self.choice.name == "many" and lacking:
            return False
        return n <= _NARROW_ROW or (affordable and not alike)

    @property
    def gaps_are_dear(self) -> bool:
        """Whether short rows would pay so much for their gaps that long ones are worth a trial."""
        wide, gappy = self.blocks.shape[1] > _NARROW_ROW, self.seen.share < 1
        return self.is_short and self.choice.name == "many" and wide and gappy

    def suits_long_rows(self, trial: LatentModel, m: int) -> bool:
        """If a trial on `m` rows has a clear rank, they predict as well as short ones. They cost
        less, unless each needs its own curvature, and has more coefficients than gaps."""
        d, gaps = trial.rank, (1 - self.seen.share) * self.blocks.shape[1]
        cheaper = self.long_inference(d) == "shared" or d < gaps
        return d > 0 and cheaper and self.prior_for(m).has_gap(trial.sizes)

    @property
    def imperceptible(self) -> float:
        """A gain that no prediction would show, however significant so many cells make it."""
        return _IMPERCEPTIBLE * self.seen.n_observed * (1 if self.is_whole else _WITH_GAPS)

    @cached_property
    def leakage(self) -> float:
        """The share of a step that may show through the gaps as one more component."""
        if self.bars:
            return _LEAKING
        gaps, shares = 1 - self.seen.share, self.seen.counts / self.blocks.shape[0]
        uneven = math.sqrt(max(shares.var() - gaps * (1 - gaps) / self.blocks.shape[0], 0))
        return _LEAKING * min(gaps + _BUNCHED * uneven, 1)

    def careful(self, d: int) -> Inference:
        """The best for long rows that the rank allows."""
        return "own" if self.bars or 0 < d <= most_own_rank(self.blocks.shape[1]) else "shared"

    def long_inference(self, d: int, starting: bool = False, graded: bool = False) -> Inference:
        """A row's own curvature costs d^2 a cell, and pays where gaps make the rows differ.

        So it does in a start, where a line that the fit has yet to reach has next to no weight:
        that is usual if the spectrum is `graded`, and a small matrix can afford it in any case.
        """
        (m, n), share = self.blocks.shape, self.seen.share
        crowded = d / (share * min(m, n)) * min(5 * (1 - share), 1) > _CROWDED
        gappy = self.seen.counts[self.seen.counts > 0].min() < _GAPPY * self.prior.m
        work, small = m * n * (d * d + _BY_PARTS), n * d * d <= _START_ENTRIES
        reaching = starting and small and work <= (_MOST_START_WORK if graded else _SLIGHT_WORK)
        return self.careful(d) if crowded or reaching or gappy or self.bars else "shared"

    @cached_property
    def least_jitter(self) -> NDArray:
        kinds, rounding = self.kinds, 4 * float(np.finfo(self.blocks.dtype).eps)
        finest = _FINEST_SHORT if self.is_short else _FINEST_LONG
        least = np.maximum(finest * kinds.spread, rounding * np.hypot(kinds.centre, kinds.spread))
        if isinstance(self.errors, RareErrors):
            # With its few other values dropped, a mostly tied column would have no noise left.
            at_risk = (kinds.tied > 0.5) & ~kinds.closed
            least = np.maximum(
                least, np.minimum(kinds.resolution, ROUNDING * kinds.spread) * at_risk
            )
        return least

    def first_model(self, short: bool) -> Model:
        kinds, jitter, m = self.kinds, self.least_jitter, int(self.prior.m)
        latent = LatentModel(
            centre=kinds.centre,
            noise=np.maximum(kinds.spread * self.varying, jitter),
            loadings=np.zeros((0, len(jitter)), float if short else np.float32),
            sizes=np.zeros(0),
            jitter=jitter,
            kept=self.seen.counts / m,
            freedom=self.least_freedom,
            cap=FIRST_CAP if self.errors and short and not self.has_giant_rows else NO_CAP,
            inference="precision" if short else self.long_inference(0),
        )
        if self.bars:
            latent = replace(latent, excess=latent.noise)
            facts = np.ones(len(jitter)), self.seen.counts, self.most_precision(0)
            growth, excess, _ = self.bars.settle(latent, *facts)
            latent = replace(latent, noise=latent.noise * growth, excess=excess)
        return Model(latent, self.errors, kinds, m, self.seen.paired)


def _has_giant_rows(seen: Survey, kinds: Kinds) -> bool:
    """Whether many rows are far out in most columns, as with countries or firms.

    Those come in all sizes, whereas garbage has about one.
    """
    rows = seen.sample[:: -(-seen.sample.size // _GLANCE)]
    with np.errstate(over="ignore"):
        distances = np.abs(rows - kinds.centre) / kinds.spread
    giants = 2 * np.sum(distances > _GIANT, axis=1) > np.sum(rows == rows, axis=1)
    if giants.mean() <= _SOME:
        return False
    sizes = np.sort(np.nanmedian(distances[giants], axis=1))
    return bool(sizes[-1 - len(sizes) // 4] / _ALL_SIZES > sizes[len(sizes) // 4])


def _refuse_vast_values(seen: Survey, kinds: Kinds) -> None:
    """Beside such a value, all the others would be lost in rounding."""
    reach = np.maximum(seen.greatest / 2 - kinds.centre / 2, kinds.centre / 2 - seen.least / 2)
    if len(vast := np.flatnonzero(reach / _FURTHEST > kinds.spread)):
        raise ValueError(
            Message(
                "{X} holds a value of size {size:.3g}, in {where}, which dwarfs all the others. "
                "Mark it as a gap, or use decompose, which sets errors aside.",
                size=seen.magnitude[vast[0]],
                where=Places("column", [int(vast[0]) // (1 + seen.paired)], 1, None),
            )
        )
