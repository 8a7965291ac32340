"""What `partial_fit` remembers: a bounded sample of raw rows, and a sketch of all cleaned rows.

The sample is fitted again as it changes, which gives the rank, the noise, and a model to clean
each batch. The sketch gives the components the accuracy of the whole stream.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from schatten.estimators.subspace import Subspace

_SAMPLE_ENTRIES, _FEWEST_ROWS, _MOST_ROWS = 2**21, 256, 4096
_GROWTH = 1.05  # of the rows seen, between fits of the sample


class Stream:
    def __init__(self, n_features: int, earlier: Subspace | None, rng: np.random.Generator) -> None:
        self.capacity = min(max(_SAMPLE_ENTRIES // n_features, _FEWEST_ROWS), _MOST_ROWS)
        self.sample, self.priorities = np.zeros((0, n_features), np.float32), np.zeros(0)
        self.n_streamed = self.n_at_last_fit = 0
        self.rng, self.guide = rng, earlier
        self.least_rank = len(earlier.variances) if earlier else 0
        # `sketch.T @ sketch` is the scatter of `count` rows about `mean`, but for its least part.
        self.count = earlier.n_samples if earlier else 0
        self.mean = earlier.mean if earlier else np.zeros(n_features)
        self.sketch = earlier.spread * math.sqrt(self.count - 1) if earlier else self.sample

    def add(
        self,
        batch: NDArray,
        fit: Callable[[NDArray], Subspace],
        clean: Callable[[Subspace, NDArray], NDArray],
    ) -> Subspace:
        # Keeping the rows of least random priority keeps a uniform sample.
        rows = np.concatenate([self.sample, batch])
        priorities = np.concatenate([self.priorities, self.rng.random(len(batch))])
        kept = np.sort(np.argsort(priorities)[: self.capacity])
        n_streamed, guide = self.n_streamed + len(batch), self.guide
        whole = not self.count and n_streamed <= self.capacity
        due = n_streamed >= _GROWTH * self.n_at_last_fit
        # After an earlier fit, a small sample knows less than that fit did.
        if guide is None or (due and len(kept) >= min(self.count, self.capacity)):
            guide, self.n_at_last_fit = fit(rows[kept]), n_streamed
        if not whole:
            self._merge(clean(guide, batch if self.count else rows), guide)
        self.sample, self.priorities = rows[kept], priorities[kept]
        self.n_streamed, self.guide = n_streamed, guide
        if whole:
            return replace(guide, n_samples=n_streamed)
        spread = self.sketch[: self._rank(guide)] / math.sqrt(max(self.count - 1, 1))
        if guide.exact:  # its components are weak enough for the noise in them to matter
            variances = np.sum((spread / guide.noise) ** 2, axis=1, keepdims=True)
            spread = spread * np.sqrt(np.maximum(1 - 1 / np.maximum(variances, 1), 1e-12))
        return replace(guide, mean=self.mean, n_samples=self.count).with_spread(spread)

    def _rank(self, guide: Subspace) -> int:
        return max(len(guide.variances), self.least_rank)

    def _merge(self, rows: NDArray, guide: Subspace) -> None:
        """One step of incremental PCA, in units of the noise."""
        mean, total = rows.mean(axis=0, dtype=float), self.count + len(rows)
        shift = (mean - self.mean) * math.sqrt(self.count * len(rows) / total)
        stacked = np.concatenate([self.sketch, rows - mean, shift[None]]) / guide.noise
        if len(stacked) > stacked.shape[1]:
            stacked = np.linalg.qr(stacked, "r")
        _, sizes, axes = np.linalg.svd(stacked, full_matrices=False)
        self.sketch = (axes * sizes[:, None])[: 2 * self._rank(guide) + 10] * guide.noise
        self.mean, self.count = self.mean + (mean - self.mean) * (len(rows) / total), total
