"""The caller's grid: checked, and read a box at a time with time as its first axis."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten import inputs
from schatten.engine.sources import float_type
from schatten.grids.store import Box
from schatten.labels import is_instance, outside, range_to_honour, stays_in_file
from schatten.system.watch import watch_of

MOST_AXES = 5


def time_axis(X: Any) -> int:
    """The one that is so named, or that holds dates; or else the first."""

    def is_time(name: Any) -> bool:
        if name not in X.coords:
            return False
        own = X.coords[name]
        said = own.attrs.get("axis") == "T" or own.attrs.get("standard_name") == "time"
        dates = own.dtype.kind == "M" or type(X.indexes.get(name)).__name__ == "CFTimeIndex"
        return said or dates or " since " in str(own.attrs.get("units"))

    names = getattr(X, "dims", ()) if is_instance(X, "xarray", "DataArray") else ()
    names = X.dimensions if is_instance(X, "netCDF4", "Variable") else names
    named = [k for k, name in enumerate(names) if str(name).lower() == "time"]
    dated = [k for k, name in enumerate(names) if hasattr(X, "coords") and is_time(name)]
    return next(iter(named + dated), 0)


@dataclass(frozen=True)
class Frame:
    """How the grid lay, and what its axes and cells were called."""

    shape: tuple[int, ...]  # the caller's
    time: int
    dtype: np.dtype  # of the results
    lazy: bool  # whether they are to be Dask arrays
    template: Any = None  # a `DataArray`

    @property
    def order(self) -> list[int]:
        """The caller's axes, with time first."""
        return [self.time, *(k for k in range(len(self.shape)) if k != self.time)]

    def turned(self, sides: tuple[Any, ...]) -> tuple[Any, ...]:
        """A shape or a box of the caller's, with time first."""
        return tuple(sides[k] for k in self.order)

    def unturned(self, box: Box) -> Box:
        return tuple(box[self.order.index(k)] for k in range(len(box)))

    @property
    def names(self) -> list[Any]:
        if self.template is None:
            return [f"axis_{k}" for k in range(len(self.shape))]
        return list(self.template.dims)

    def labels(self, axis: int) -> Any:
        """A pandas index of its coordinates, or else of its positions."""
        from pandas import RangeIndex

        found = None if self.template is None else self.template.indexes.get(self.names[axis])
        return RangeIndex(self.shape[axis], name=self.names[axis]) if found is None else found


@dataclass(frozen=True)
class Source:
    array: Any  # anything that slices
    missing: Any
    frame: Frame
    valid: tuple[float, float] | None  # outside this, a value is a gap
    watch: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frame.turned(self.frame.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.frame.dtype

    @property
    def in_memory(self) -> bool:
        plain = isinstance(self.array, np.ndarray) and not isinstance(self.array, np.memmap)
        return plain and isinstance(self.missing, np.ndarray | None)

    @property
    def chunk(self) -> tuple[int, ...]:
        """The shape of what is best read at once."""
        sizes = getattr(self.array, "chunks", None)
        sizes = sizes or getattr(self.array, "encoding", {}).get("chunksizes")
        sizes = sizes if sizes and len(sizes) == len(self.shape) else (1, *self.frame.shape[1:])
        return self.frame.turned(tuple(int(np.max(size)) for size in sizes))

    def __getitem__(self, box: Box) -> NDArray:
        """Floats, with NaN for gaps."""
        box = self.frame.unturned(box)
        found = self.array[box]
        found = found.compute() if is_instance(found, "dask.array", "Array") else found
        with np.errstate(invalid="ignore"):  # at R's NA, which is a signalling NaN
            values = np.array(found, self.dtype)
            gaps = np.isnan(values) | np.ma.getmask(found)
        if self.valid is not None:
            gaps |= outside(values, self.valid)
        if self.missing is not None:
            gaps |= np.asarray(self.missing[box], bool)
        values[gaps] = np.nan
        return np.moveaxis(values, self.frame.time, 0)


def _checked_mask(missing: Any, X: Any, shape: tuple[int, ...]) -> Any:
    if all(is_instance(each, "xarray", "DataArray") for each in (missing, X)):
        import xarray

        try:
            missing = xarray.align(missing, X, join="exact", copy=False)[0]
            missing = missing.variable.set_dims(dict(X.sizes)).data
        except ValueError as error:
            cure = "Give it the dimensions and the coordinates of X."
            raise ValueError(f"missing does not lie on the grid of X. {cure}") from error
    return inputs.checked_missing(missing, shape, None)


def check_grid(X: Any, missing: Any) -> Source:
    labelled = is_instance(X, "xarray", "DataArray")
    array = (X.variable if stays_in_file(X) else X.data) if labelled else inputs.as_array(X)
    shape = tuple(array.shape)
    if len(shape) > MOST_AXES:
        raise ValueError(
            f"X has {len(shape)} axes, with shape {shape}, and a grid has at most {MOST_AXES}. "
            "Drop those of length 1, or join some with reshape."
        )
    inputs.check_numbers(array)
    dtype = array.dtype
    if is_instance(X, "netCDF4", "Variable"):  # which unpacks as it is read
        dtype = X[(slice(0, 1),) * len(shape)].dtype
    lazy = is_instance(array, "dask.array", "Array")
    template = X if labelled else getattr(X, "template", None)  # as the files of a command have
    time = time_axis(X if template is None else template)
    frame = Frame(shape, time, float_type(dtype), lazy, template)
    mask = None if missing is None else _checked_mask(missing, X, shape)
    valid = range_to_honour(X) if labelled else None
    return Source(array, mask, frame, valid, watch_of(X))


def check_bounds(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not (pair and all(isinstance(side, Real | None) for side in bounds)):
        raise ValueError(
            f"For a grid, bounds must be two numbers or Nones, such as (0, None), not {bounds!r}."
        )
    low, high = np.array(bounds, float).tolist()  # in which None is NaN
    low, high = -np.inf if low != low else low, np.inf if high != high else high
    if low > high or low == np.inf or high == -np.inf:
        raise ValueError(f"bounds leave no room: low is {low:g}, and high is {high:g}.")
    return low, high
