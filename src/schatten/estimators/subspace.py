"""A fitted model as plain arrays: made from a decomposition, and applied to new rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.complexes.embedding import as_complex, in_pairs, with_twins
from schatten.complexes.result import ComplexDecomposition
from schatten.complexes.solving import real_factors
from schatten.errors import Message
from schatten.estimators import projection, weights
from schatten.fitted.details import Details
from schatten.fitting import open_blocks
from schatten.inputs import Data
from schatten.model.columns import Columns
from schatten.model.criteria import Criteria
from schatten.model.errors import Choice, ErrorModel, RareErrors
from schatten.model.kinds import Kinds
from schatten.model.latent import LatentModel
from schatten.model.model import Model
from schatten.model.rows.typical import Typical
from schatten.result import Decomposition, details_of
from schatten.solvers.common import Spectrum

_SAMPLE_ENTRIES, _SCALES = 2**20, 2**12
_PLAIN_CUTOFF, _PLAIN_FREEDOM, _PLAIN_CAP = 6.0, 300.0, 100.0


class Rows(NamedTuple):
    """New rows, solved. The arrays are lazy if the data is."""

    scores: Any  # coordinates along the components
    rule: Criteria
    distance: Any  # these two only if they were asked for
    log_likelihood: Any
    n_observed: int
    data: Data


class Judge(NamedTuple):
    """What a fit has learnt of errors."""

    errors: ErrorModel
    deviation: NDArray  # by column: the typical miss, which the prices go with
    reason: str  # for the choice of prior

    @property
    def choice(self) -> Choice:
        return Choice("rare" if isinstance(self.errors, RareErrors) else "many", self.reason)

    @classmethod
    def plain(cls, kinds: Kinds, cutoff: float, deviation: NDArray) -> "Judge":
        """For a fit that had one cut-off for all cells, or none."""
        cutoffs = np.full((2, len(deviation)), min(cutoff, _PLAIN_CUTOFF))
        errors = RareErrors.at(kinds, cutoffs, cutoffs**2 / 2, deviation)
        return cls(errors, deviation, "the fit had no prior of its own")


def _latent(subspace: "Subspace", noise: NDArray) -> tuple[LatentModel, NDArray]:
    """Also what turns its coefficients into scores."""
    turn, roots, axes = np.linalg.svd(subspace.spread / noise, full_matrices=False)
    loadings = axes * (subspace.shrinkage * roots[:, None])
    facts = subspace.freedom, subspace.cap, subspace.exact
    to_scores = subspace.shrinkage * turn.T * np.sqrt(subspace.variances)
    latent = LatentModel.of(subspace.mean, noise, loadings, *facts)
    return replace(latent, excess=subspace.excess), to_scores


def _leading(spread: NDArray) -> tuple[NDArray, NDArray]:
    """Deviations and axes, real or complex. Each axis has its largest entry positive."""
    _, deviations, axes = np.linalg.svd(spread, full_matrices=False)
    peaks = axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)]
    return deviations, axes * (peaks.conj() / np.abs(peaks))[:, None]


@dataclass(frozen=True)
class Subspace:
    """A row is `mean + scores @ components`, plus noise and outliers."""

    mean: NDArray
    components: NDArray  # orthonormal rows
    variances: NDArray  # of the scores
    noise: NDArray  # the standard deviation in each column
    n_samples: int
    kinds: Kinds
    judge: Judge
    freedom: float = _PLAIN_FREEDOM  # these two as in `LatentModel`
    cap: float = _PLAIN_CAP
    exact: bool = False  # whether rows are short
    shrinkage: float = 1.0  # of the model's loadings, beside the scores' spread
    mean_scale: float = 1.0  # of the rows: their noise's variance over that of `noise`
    excess: NDArray | None = None  # the noise beyond the error bars, if the fit had any
    paired: bool = False  # whether the rows are complex; each component then has its twin next

    @classmethod
    def of_release(
        cls,
        mean: NDArray,
        components: NDArray,
        variances: NDArray,
        noise: NDArray,
        row_variance: float,
        cutoff: float,
        n_samples: int,
        columns: Columns | None = None,
        exact: bool = False,
    ) -> "Subspace":
        """From what model files 1 to 3 hold, and the pickles of their time."""
        spread = np.hypot(np.hypot.reduce(components * variances[:, None] ** 0.5, axis=0), noise)
        kinds = columns.kinds if columns else Kinds.plain(mean, spread)
        freedom = _PLAIN_FREEDOM if exact else min(max(0.5 / (row_variance + 1e-9), 4), 1000)
        facts = kinds, Judge.plain(kinds, cutoff, noise), freedom, _PLAIN_CAP, exact
        found = cls(mean, components, variances, noise, n_samples, *facts)
        deviation = _latent(found, noise)[0].deviation if exact else noise
        judge = Judge.plain(kinds, cutoff, deviation)
        if columns:
            judge = Judge(columns.errors(deviation), deviation, "the model is an older one")
        return replace(found, judge=judge)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "judge" in state else vars(Subspace.of_release(**state)))

    def with_spread(self, spread: NDArray, count: int | None = None) -> "Subspace":
        """The same, with the leading components of the covariance `spread.T @ spread`.

        What is cut off counts as noise from then on.
        """
        deviations, components = _leading(as_complex(spread) if self.paired else spread)
        if self.paired:  # where a complex component takes two rows of the spread
            kept, count = len(spread) // 2, count and 2 * count
            deviations = np.repeat(deviations[:kept], 2) / math.sqrt(2)
            components = with_twins(in_pairs(components[:kept]))
        cut = components[count:] * deviations[count:, None] if count else components[:0]
        noise = self.noise * np.sqrt(1 + np.sum((cut / self.noise) ** 2, axis=0))
        excess = self.excess
        if excess is not None:
            excess = np.hypot(excess, np.hypot.reduce(cut, axis=0, initial=0))
        leading = {"components": components[:count], "variances": deviations[:count] ** 2}
        return replace(self, **leading, noise=noise, excess=excess)

    @property
    def spread(self) -> NDArray:
        return self.components * np.sqrt(self.variances)[:, None]

    @cached_property
    def _projectors(self) -> dict[tuple[np.dtype, bool], projection.Projector]:
        return {}

    @cached_property
    def _summaries(self) -> dict[np.dtype, tuple[Spectrum, int, float]]:
        return {}

    def _summary(self, dtype: np.dtype) -> tuple[Spectrum, int, float]:
        """The spectrum, the rank with the mean, and the typical noise."""
        if dtype not in self._summaries:
            noise, root = self._projector(dtype).model.latent.noise, math.sqrt(self.n_samples)
            sizes = np.linalg.svd(self.spread / noise, compute_uv=False) * root
            spectrum = Spectrum(sizes, root + math.sqrt(len(noise)), len(sizes))
            rank = np.linalg.matrix_rank(np.vstack([self.spread, self.mean]) / noise, rtol=1e-7)
            self._summaries[dtype] = spectrum, int(rank), float(np.median(noise))
        return self._summaries[dtype]

    def _projector(self, dtype: np.dtype, marked: bool = False) -> projection.Projector:
        """For data of this type. Rows with error bars or limits have a curvature each."""
        if (dtype, marked) not in self._projectors:
            level = np.abs(self.mean) + np.hypot.reduce(self.spread, axis=0)
            noise = np.maximum(self.noise, 40 * np.finfo(dtype).eps * level)
            latent, to_scores = _latent(self, noise)
            latent = replace(latent, inference="own") if marked else latent
            if not latent.is_short and not latent.needs_double:
                latent = replace(latent, loadings=latent.loadings.astype(np.float32))
            errors = self.judge.errors.widened(latent.deviation / self.judge.deviation)
            model = Model(latent, errors, self.kinds, self.n_samples, self.paired)
            self._projectors[dtype, marked] = projection.Projector(model, to_scores)
        return self._projectors[dtype, marked]

    def solve(
        self, data: Data, n_jobs: int | None, with_ones: bool = False, by_row: bool = False
    ) -> Rows:
        """`with_ones` gives the scores a last column, for the mean."""
        projector = self._projector(data.dtype, bool(data.source.known))
        model, to_scores = projector.model, projector.to_scores
        with open_blocks(data, False, n_jobs) as blocks:
            blocks.reserve("scores", to_scores.shape[1] + with_ones)
            n_observed, n_infinite = blocks.run(projection.project, projector, by_row)
            if n_infinite:
                raise ValueError(Message("{X} holds infinity. {infinity_cure}."))
            scores, row_scale = blocks.gather("scores"), blocks.gather("row_scale")
            names = "distance", "log_likelihood"
            distance, likelihood = (blocks.gather(name) if by_row else None for name in names)
            if data.lazy:
                data = replace(data, source=blocks.source)
        facts = self.judge.errors.cutoff, None, model, self.judge.choice
        rule = Criteria(row_scale, model.latent.noise, *facts, new_rows=True, paired=self.paired)
        return Rows(scores, rule, distance, likelihood, n_observed, data)

    def decompose(
        self,
        data: Data,
        penalty: str,
        n_jobs: int | None,
        flag: bool = True,
        typical: Callable[[], Typical] | None = None,
    ) -> Decomposition:
        rows, (m, n) = self.solve(data, n_jobs, with_ones=True), data.shape
        U, V = rows.scores, np.column_stack([self.components.T, self.mean]).astype(data.dtype)
        if self.paired:  # the mean's twin, with no part in any row
            U = np.pad(U, ((0, 0), (0, 1)))
            V = real_factors(np.zeros((0, 0)), as_complex(V.T[::2]).T)[1]
        noise, cutoff = rows.rule.column_scale, rows.rule.cutoff if flag else math.inf
        rule = rows.rule._replace(column_scale=noise.astype(data.dtype), cutoff=cutoff)
        spectrum, rank, typical_noise = self._summary(data.dtype)
        facts = rule, spectrum, True, "adaptive", penalty
        step, kind = (2, ComplexDecomposition) if self.paired else (1, Decomposition)
        return kind(
            Details(rows.data, U, V, *facts, self.spread, typical, n_jobs),
            rank=-(-rank // step),
            noise=typical_noise * math.sqrt(step),
            n_missing=(m * n - rows.n_observed) // step,
            converged=True,
            history=[],
        )


def subspace_of(
    fit: Decomposition, n_components: int | None, row_weights: NDArray | None = None
) -> Subspace:
    """The principal components of the low-rank part: `n_components` of them, or at least one."""
    details, (m, n) = details_of(fit), details_of(fit).data.shape
    rule, mean, model = details.rule, details.mean(), details.rule.model
    noise = np.asarray(rule.column_scale, float)
    if details.spread is not None and not rule.paired:  # whose twins have another mean
        spread = details.spread * math.sqrt(m / max(m - 1, 1))  # as scikit-learn's PCA has it
    else:  # centring leaves of the columns' offsets a direction with only noise in it
        _, sizes, axes = np.linalg.svd(details.scatter() / noise, full_matrices=False)
        real = sizes * math.sqrt(m) > 0.4 * (math.sqrt(m) + math.sqrt(n))
        spread = axes[real] * sizes[real, None] * noise
    unweighted = spread
    if row_weights is not None:
        mean, spread = weights.reweighted(details, spread, row_weights)
    total = np.hypot(np.hypot.reduce(spread, axis=0, initial=0), noise)
    kinds, facts = model.kinds if model else Kinds.plain(mean, total), dict[str, Any]()
    judge = Judge.plain(kinds, rule.cutoff, model.latent.deviation if model else noise)
    if model and model.errors and rule.choice:
        latent, judge = model.latent, Judge(model.errors, judge.deviation, rule.choice.reason)
        strongest = np.linalg.norm(unweighted / noise, 2) if len(spread) else 1
        shrinkage = min(math.sqrt(latent.sizes[0]) / strongest, 1) if latent.rank else 1
        facts = {"freedom": latent.freedom, "cap": latent.cap, "shrinkage": float(shrinkage)}
    step = 1 + rule.paired
    if (lacking := max(step * (n_components or 1) - len(spread), len(spread) % step)) > 0:
        spread = np.concatenate([spread, _residual_spread(details, spread, lacking)])
    facts |= {"exact": rule.whole_rows, "paired": rule.paired}
    scales = np.square(np.asarray(rule.row_scale[:: m // _SCALES + 1], float))
    facts["mean_scale"] = float(np.minimum(scales, np.quantile(scales, 0.99)).mean())
    facts |= {"excess": model.latent.excess if model else None}
    bare = Subspace(mean, spread, np.zeros(0), noise, m, kinds, judge, **facts)
    return bare.with_spread(spread, n_components)


def _residual_spread(details: Details, spread: NDArray, count: int) -> NDArray:
    """More components than stand out from the noise: the leading ones of what the fit left."""
    m, n = details.data.shape
    height = min(max(_SAMPLE_ENTRIES // n, 4 * count), m)
    stretches = 1 if height == m else 8
    starts = np.linspace(0, m - height // stretches, stretches).astype(int).tolist()
    parts = [details.parts(start, start + max(height // stretches, 1)) for start in starts]
    residual = np.concatenate([part.cleaned - part.low_rank for part in parts], dtype=float)
    residual = with_twins(residual) if details.rule.paired else residual
    basis = np.linalg.qr(spread.T)[0]
    residual -= residual @ basis @ basis.T
    _, sizes, axes = np.linalg.svd(residual, full_matrices=False)
    return (axes * sizes[:, None])[:count] / math.sqrt(max(len(residual) - 1, 1))
