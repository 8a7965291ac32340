"""A fitted model as plain arrays: made from a decomposition, and applied to new rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.sources import ArraySource
from schatten.errors import Message
from schatten.fitted.details import Details
from schatten.fitting import open_blocks
from schatten.inputs import Data
from schatten.model.columns import Columns
from schatten.model.rows import projection
from schatten.model.rows.posterior import Posterior
from schatten.model.rows.typical import Typical
from schatten.model.rule import Rule
from schatten.result import Decomposition, details_of
from schatten.solvers.common import Spectrum

_SAMPLE_ENTRIES = 2**20


class Rows(NamedTuple):
    """New rows, solved. The arrays are lazy if the data is."""

    scores: Any  # coordinates along the components
    rule: Rule
    distance: Any
    log_likelihood: Any
    n_observed: int
    data: Data


@dataclass(frozen=True)
class Subspace:
    """A row is `mean + scores @ components`, plus noise and outliers."""

    mean: NDArray
    components: NDArray  # orthonormal rows
    variances: NDArray  # of the scores
    noise: NDArray  # the standard deviation in each column
    row_variance: float  # of the log of each row's factor on that noise
    cutoff: float  # for outliers, in standard deviations
    n_samples: int
    columns: Columns | None = None  # their kinds and cut-offs; without them, `cutoff` for all
    exact: bool = False  # whether rows are short, and get their exact posterior

    def with_spread(self, spread: NDArray, count: int | None = None) -> "Subspace":
        """The same, with the leading components of the covariance `spread.T @ spread`.

        What is cut off counts as noise from then on.
        """
        _, deviations, components = np.linalg.svd(spread, full_matrices=False)
        peaks = components[np.arange(len(components)), np.abs(components).argmax(axis=1)]
        components *= np.sign(peaks)[:, None]
        cut = components[count:] * deviations[count:, None] if count else components[:0]
        noise = self.noise * np.sqrt(1 + np.sum((cut / self.noise) ** 2, axis=0))
        return replace(
            self, components=components[:count], variances=deviations[:count] ** 2, noise=noise
        )

    @property
    def spread(self) -> NDArray:
        return self.components * np.sqrt(self.variances)[:, None]

    def _floored_noise(self, data: Data) -> NDArray:
        level = np.abs(self.mean) + np.hypot.reduce(self.spread, axis=0)
        return np.maximum(self.noise, 40 * np.finfo(data.dtype).eps * level)

    def _rule(self, data: Data) -> tuple[Rule, NDArray, NDArray]:
        """Also the loadings in units of the noise, and what turns coefficients into scores."""
        noise = self._floored_noise(data)
        turn, roots, axes = np.linalg.svd(self.spread / noise, full_matrices=self.exact)
        spread = np.hypot(np.hypot.reduce(self.spread, axis=0), noise)
        columns = self.columns or Columns.plain(self.mean, spread, self.cutoff)
        columns = columns.for_new_rows(self.cutoff, None if self.exact else noise)
        posterior = Posterior.of(self.mean, noise, axes.T, roots**2) if self.exact else None
        rule = Rule(None, noise, self.cutoff, None, columns, posterior)
        return rule, axes[: len(roots)] * roots[:, None], turn.T * np.sqrt(self.variances)

    def solve(self, data: Data, n_jobs: int | None, with_ones: bool = False) -> Rows:
        """`with_ones` gives the scores a last column, for the mean."""
        rule, loadings, to_scores = self._rule(data)
        model = projection.Model(rule, self.mean, loadings, 4 * float(self.row_variance), to_scores)
        with open_blocks(data, False, n_jobs) as blocks:
            blocks.reserve("scores", to_scores.shape[1] + with_ones)
            n_observed, n_infinite = blocks.run(projection.project, model)
            if n_infinite:
                raise ValueError(Message("{X} holds infinity. {infinity_cure}."))
            names = "scores", "row_scale", "distance", "log_likelihood"
            scores, row_scale, distance, likelihood = map(blocks.gather, names)
            if data.lazy:
                data = replace(data, source=ArraySource(blocks.array))
        rule = rule._replace(row_scale=row_scale)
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
        U = rows.scores
        V = np.column_stack([self.components.T, self.mean]).astype(data.dtype)
        noise, cutoff = rows.rule.column_scale, self.cutoff if flag else math.inf
        rule = rows.rule._replace(column_scale=noise.astype(data.dtype), cutoff=cutoff)
        sizes = np.linalg.svd(self.spread / noise, compute_uv=False) * math.sqrt(self.n_samples)
        spectrum = Spectrum(sizes, math.sqrt(self.n_samples) + math.sqrt(n), len(sizes))
        facts = rule, spectrum, True, "adaptive", penalty
        return Decomposition(
            Details(rows.data, U, V, *facts, typical=typical, n_jobs=n_jobs),
            rank=int(np.linalg.matrix_rank(np.vstack([self.spread, self.mean]) / noise, rtol=1e-7)),
            noise=float(np.median(noise)),
            n_missing=m * n - rows.n_observed,
            converged=True,
            history=[],
        )


def subspace_of(fit: Decomposition, n_components: int | None) -> Subspace:
    """The principal components of the low-rank part: `n_components` of them, or at least one."""
    details, (m, n) = details_of(fit), fit.shape
    rule, mean = details.rule, details.mean()
    log_rows = np.log(np.asarray(rule.row_scale, float))
    noise = np.asarray(rule.column_scale, float) * np.exp(np.median(log_rows))
    if rule.posterior and details.spread is not None:  # short rows leave much of u unknown
        spread = details.spread
    else:  # centring leaves of the columns' offsets a direction with only noise in it
        _, sizes, axes = np.linalg.svd(details.scatter() / noise, full_matrices=False)
        real = sizes * math.sqrt(m) > 0.4 * (math.sqrt(m) + math.sqrt(n))
        spread = axes[real] * sizes[real, None] * noise
    if (lacking := (n_components or 1) - len(spread)) > 0:
        spread = np.concatenate([spread, _residual_spread(details, spread, lacking)])
    cutoff = rule.cutoff if rule.columns and rule.cutoff < math.inf else min(rule.cutoff, 6.0)
    facts = float(log_rows.var()), cutoff, m, rule.columns, rule.posterior is not None
    bare = Subspace(mean, spread, np.zeros(0), noise, *facts)
    return bare.with_spread(spread, n_components)


def _residual_spread(details: Details, spread: NDArray, count: int) -> NDArray:
    """More components than stand out from the noise: the leading ones of what the fit left."""
    m, n = details.data.shape
    height = min(max(_SAMPLE_ENTRIES // n, 4 * count), m)
    stretches = 1 if height == m else 8
    starts = np.linspace(0, m - height // stretches, stretches).astype(int).tolist()
    parts = [details.parts(start, start + max(height // stretches, 1)) for start in starts]
    residual = np.concatenate([part.cleaned - part.low_rank for part in parts], dtype=float)
    basis = np.linalg.qr(spread.T)[0]
    residual -= residual @ basis @ basis.T
    _, sizes, axes = np.linalg.svd(residual, full_matrices=False)
    return (axes * sizes[:, None])[:count] / math.sqrt(max(len(residual) - 1, 1))
