"""What `decompose` and `complete` return for a complex matrix."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from schatten.complexes.embedding import as_complex
from schatten.fitted import rows as row_facts
from schatten.fitted import summaries
from schatten.fitted.details import Details
from schatten.labels import Labels
from schatten.result import Decomposition

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


_SHOWN = 1000  # rows or columns of a picture


def _joined(pairs: Any) -> Any:
    if isinstance(pairs, np.ndarray):
        return as_complex(pairs)
    pairs, kind = pairs.rechunk({1: -1}), np.result_type(pairs.dtype, np.complex64)
    return pairs.map_blocks(as_complex, chunks=(pairs.chunks[0], pairs.shape[1] // 2), dtype=kind)


class ComplexDecomposition(Decomposition):
    """Its details are those of the real matrix of pairs."""

    def __init__(self, details: Details, **facts: Any) -> None:
        super().__init__(details, **facts)
        self.U, self.V = _joined(details.U), details.V[::2, ::2] + 1j * details.V[1::2, ::2]
        self.shape = self.shape[0], self.shape[1] // 2

    def _finished(self, values: Any, part: str) -> Any:
        if part == "score":  # each part's is in its own deviations
            values = values * values.dtype.type(0.5**0.5)
        return super()._finished(values[:, ::2] if part == "outliers" else _joined(values), part)

    @cached_property
    def n_outliers(self) -> int:
        return super().n_outliers // 2

    def _naming_pairs(self) -> Details:
        data = self._details.data
        names = summaries.named(np.arange(data.shape[1]) // 2, data.labels and data.labels.columns)
        labels = Labels("pandas", names, data.labels and data.labels.index)
        return replace(self._details, data=replace(data, labels=labels))

    @cached_property
    def columns(self) -> DataFrame:
        both = summaries.column_table(self._naming_pairs())
        real, imaginary = both.iloc[::2], both.iloc[1::2]
        noise = np.hypot(real.noise.to_numpy(), imaginary.noise.to_numpy())
        predicted = (real.predicted.to_numpy() + imaginary.predicted.to_numpy()) / 2
        return real.assign(kind="complex", noise=noise, predicted=predicted)

    def outlier_table(self) -> DataFrame:
        rows, columns, *pairs = summaries.outlying_cells(self._details)
        values, expected, scores = map(as_complex, pairs)
        found = rows[::2], columns[::2] // 2, values, expected, np.abs(scores) * 0.5**0.5
        return summaries.listed(self._details, *found)

    def row_table(self) -> DataFrame:
        return row_facts.row_table(self._naming_pairs(), self._row_verdicts)

    def plot(self) -> Figure:
        """The moduli of the data, of the low-rank part and of the outliers."""
        from matplotlib.figure import Figure

        figure, (m, n) = Figure((10, 3.6), layout="constrained"), self.shape
        down, across = -(-m // _SHOWN), -(-n // _SHOWN)
        names, parts = {"data": "Data", "low_rank": "Low rank", "sparse": "Outliers"}, []
        for rows, some in self._details.blocks():
            shown = slice(-rows.start % down, None, down), slice(None, None, across)
            parts.append([np.abs(as_complex(getattr(some, name))[shown]) for name in names])
        images: NDArray = np.concatenate(parts, axis=1)
        top = float(np.quantile(images[1], 0.995)) or 1.0
        for axes, title, image in zip(figure.subplots(1, 3), names.values(), images, strict=True):
            drawn = axes.imshow(image, vmin=0, vmax=top, aspect="auto", extent=(0, n, m, 0))
            axes.set(title=title, xlabel="column", ylabel="row")
        figure.colorbar(drawn, ax=figure.axes, label="modulus", extend="max")
        return figure

    def _repr_html_(self) -> None:
        return None
