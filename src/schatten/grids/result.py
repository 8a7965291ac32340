"""What `decompose` and `complete` return for a grid."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schatten.errors import require_memory
from schatten.grids import tables, tiles
from schatten.grids.fitting import Core
from schatten.grids.parts import Fitted
from schatten.labels import like
from schatten.result import Decomposition, check_level, checked_positions

if TYPE_CHECKING:
    from pandas import DataFrame


class _Part:
    """One part, as an array that is formed where it is sliced."""

    def __init__(self, fitted: Fitted, name: str, level: float) -> None:
        self._fitted, self._name, self._level = fitted, name, level
        self.shape, self.ndim = fitted.frame.shape, len(fitted.shape)
        self.dtype = np.dtype(bool) if name == "outliers" else fitted.frame.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray:
        ends = (side.indices(n)[:2] for side, n in zip(index, self.shape, strict=True))
        return self._fitted.part(self._name, tuple(slice(*each) for each in ends), self._level)


class GridDecomposition(Decomposition):
    """A `Decomposition` whose parts have three to five axes. See `docs/grids.md`."""

    def __init__(self, fitted: Fitted, core: Core) -> None:
        self._fitted, self.shape = fitted, fitted.frame.shape
        self._core = replace(
            core, options=core.options | {"callback": None}
        )  # which may not pickle
        n_steps, n_places = fitted.shape[0], int(np.count_nonzero(fitted.sea))
        self.n_land = n_steps * (fitted.sea.size - n_places)
        self.n_missing = n_steps * n_places - int(fitted.counts.sum())
        self.converged, self.history, self.n_iter = core.converged, core.history, len(core.history)

    @cached_property
    def _modes(self) -> tables.Modes:
        return tables.Modes.of(self._fitted, replace(self._core, history=[]))

    @cached_property
    def U(self) -> NDArray:
        return self._modes.fit.U

    @cached_property
    def V(self) -> NDArray:
        return self._modes.patterns(self._fitted)

    @cached_property
    def rank(self) -> int:  # type: ignore[override]
        return self._modes.fit.rank

    @cached_property
    def noise(self) -> float:  # type: ignore[override]
        sizes = [p.deviation[p.data == p.data][::17] for p in self._fitted.slabs()]
        return float(np.median(np.concatenate(sizes)))

    @property
    def prior(self) -> str | None:
        return choice.name if (choice := self._core.choice) else None

    @property
    def prior_reason(self) -> str | None:
        return choice.reason if (choice := self._core.choice) else None

    @cached_property
    def columns(self) -> DataFrame:
        return tables.place_table(self._fitted)

    def outlier_table(self) -> DataFrame:
        return tables.outlier_table(self._fitted)

    @cached_property
    def _row_verdicts(self) -> Any:
        return self._modes.fit._row_verdicts

    def row_table(self) -> DataFrame:
        return self._modes.fit.row_table()

    def _by_row(self, values: NDArray, name: str) -> Any:
        frame = self._fitted.frame
        if (template := frame.template) is None:
            return values.copy()
        along = template.isel({frame.names[k]: 0 for k in frame.order[1:]}, drop=True)
        return type(along)(values.copy(), along.coords, along.dims, name)

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        check_level(level)
        return self._whole("low", level), self._whole("high", level)

    def draws(self, k: int, random_state: Any = 0) -> list[Any]:
        raise ValueError(
            "draws is for matrices: the misses in a grid's gap go together, in a way that is not "
            "modelled. Use interval(), or reshape X to two axes."
        )

    @cached_property
    def n_outliers(self) -> int:
        return sum(int(np.count_nonzero(parts.outliers)) for parts in self._fitted.slabs())

    def predict(self, rows: ArrayLike, cols: ArrayLike) -> NDArray:
        sides = self._fitted.shape[0], self._fitted.sea.size
        rows, cols = checked_positions(rows, cols, sides)
        values = np.empty(rows.shape, self._fitted.frame.dtype)
        for parts in self._fitted.slabs():
            steps = rows % sides[0] - parts.box[0].start
            if (here := (steps >= 0) & (rows % sides[0] < parts.box[0].stop)).any():
                values[here] = parts.low_rank.reshape(-1, sides[1])[steps[here], cols[here]]
        return values

    def __repr__(self) -> str:
        facts = [" x ".join(map(str, self.shape)), f"noise {self.noise:.3g}"]
        if self._fitted.votes is not None:
            facts.append(f"{self.n_outliers:,} outlier{'s' * (self.n_outliers != 1)}")
        facts += [f"{self.n_missing:,} missing"] * bool(self.n_missing)
        facts += [f"{self.n_land:,} on land"] * bool(self.n_land)
        facts += ["NOT converged"] * (not self.converged)
        return f"<Decomposition: {', '.join(facts)}>"

    def _form(self, part: str, details: None = None) -> Any:  # type: ignore[override]
        return self._whole(part)

    def _whole(self, name: str, level: float = 0.9) -> Any:
        frame, part = self._fitted.frame, _Part(self._fitted, name, level)
        boxes = list(tiles.slabs(frame.shape, frame.time))
        if frame.lazy:
            import dask.array as da

            chunks = [side.stop for side in boxes[0]]
            meta = np.empty((0,) * part.ndim, part.dtype)
            how: dict[str, Any] = {"name": False, "fancy": False, "meta": meta}
            # With a getter of its own, Dask slices a part only by its chunks.
            values = da.from_array(part, tuple(chunks), getitem=_sliced, **how)
        else:
            cure = "Pass a Dask array, or use the command line, which writes block by block."
            require_memory(math.prod(self.shape) * part.dtype.itemsize, f"Forming {name}", cure)
            values = np.empty(self.shape, part.dtype)
            for box in boxes:
                values[box] = part[box]
        return values if frame.template is None else like(frame.template, values, name)


def _sliced(part: _Part, index: tuple[slice, ...]) -> NDArray:
    return part[index]


def fitted_of(fit: GridDecomposition) -> Fitted:
    return fit._fitted
