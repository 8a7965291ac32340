"""Writes one part of a fit as netCDF or Zarr, a block at a time, with the input's coordinates."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import schatten
from schatten.errors import import_extra
from schatten.io.grids.header import Header
from schatten.io.output import signals_held

Box = tuple[slice, ...]
# Takes a box, and for each variable its values there: the part, and for `cleaned` their origins.
Write = Callable[[Box, list[NDArray]], None]


class _Variable(NamedTuple):
    name: str
    dtype: np.dtype
    attributes: dict[str, Any]

    @property
    def gap(self) -> float | None:
        return np.nan if self.dtype.kind == "f" else None


def _variables(header: Header, part: str, dtype: np.dtype) -> list[_Variable]:
    attributes, flags = header.attributes_of(part), f"{header.name}_filled"
    if part != "cleaned":
        return [_Variable(header.name, dtype, attributes)]
    marks = header.attributes_of("outliers") | {
        "long_name": f"whether {header.name} was filled in",
        "flag_values": np.arange(3, dtype=np.int8),
        "flag_meanings": "unchanged filled_gap replaced_outlier",
    }
    return [
        _Variable(header.name, dtype, attributes | {"ancillary_variables": flags}),
        _Variable(flags, np.dtype(np.int8), marks),
    ]


def _around(header: Header, part: str) -> Any:
    xarray = import_extra("xarray", "files", "Writing coordinates")
    around = xarray.Dataset() if header.around is None else header.around.copy()
    for own in around.variables.values():  # or xarray would give coordinates a code for gaps
        own.encoding = {} if "_FillValue" in own.attrs else {"_FillValue": None}
    lines = around.attrs.get("history"), f"schatten {schatten.__version__}: {part} {header.name}"
    return around.assign_attrs(history="\n".join(map(str, filter(None, lines))))


@contextmanager
def _netcdf_writer(path: Path, header: Header, part: str, dtype: np.dtype, chunks: Any) -> Any:
    netCDF4 = import_extra("netCDF4", "files", "Writing netCDF")
    variables, around = _variables(header, part, dtype), _around(header, part)
    fits = np.prod(header.shape, dtype=float) * dtype.itemsize < 2**32 - 4
    form = "NETCDF3_64BIT" if header.classic and fits else "NETCDF4"
    how: dict[str, Any] = {}
    if form == "NETCDF4" and (header.compressed or header.unlimited):
        how = {"chunksizes": chunks, "zlib": header.compressed, "complevel": 1}
    unlimited = [name for name in header.unlimited if name in around.dims]
    try:
        around.to_netcdf(path, format=form, engine="netcdf4", unlimited_dims=unlimited)
        with netCDF4.Dataset(path, "a") as file:
            file.set_fill_off()
            for name, length in zip(header.dims, header.shape, strict=True):
                if name not in file.dimensions:
                    file.createDimension(name, None if name in header.unlimited else length)
            arrays = []
            for own in variables:
                facts = own.name, own.dtype, header.dims
                arrays.append(file.createVariable(*facts, fill_value=own.gap, **how))
                arrays[-1].setncatts(own.attributes)
                arrays[-1].set_auto_maskandscale(False)
                if how:  # whole chunks are written, so a cache would only take memory
                    arrays[-1].set_var_chunk_cache(2**20)
            yield arrays
    except RuntimeError as error:  # the library's word for any failure
        raise OSError(f"Cannot write {path.name}: {error}. Is the disk full?") from error


@contextmanager
def _zarr_writer(path: Path, header: Header, part: str, dtype: np.dtype, chunks: Any) -> Any:
    zarr, arrays = import_extra("zarr", "files", "Writing Zarr"), []
    # Zarr writes in threads of its own, which must not go on after the folder has been removed.
    with signals_held(), warnings.catch_warnings(action="ignore"):  # of what Zarr 3 may yet change
        _around(header, part).to_zarr(path, zarr_format=header.zarr_format, consolidated=False)
        for own in _variables(header, part, dtype):
            said = {name: np.asarray(value).tolist() for name, value in own.attributes.items()}
            how: dict[str, Any] = {"dimension_names": header.dims, "fill_value": own.gap or 0}
            if header.zarr_format == 2:  # in which xarray takes the fill value for a gap
                how, said["_ARRAY_DIMENSIONS"] = {"fill_value": own.gap}, list(header.dims)
            how |= {"shape": header.shape, "dtype": own.dtype, "chunks": chunks}
            how["config"] = {"write_empty_chunks": True}
            arrays.append(zarr.open_group(path).create_array(own.name, attributes=said, **how))
        zarr.consolidate_metadata(path)
    yield arrays


@contextmanager
def labelled_writer(
    path: Path, kind: str, header: Header, part: str, dtype: np.dtype, chunks: tuple[int, ...]
) -> Iterator[Write]:
    """`kind` is "nc" or "zarr", and `chunks` the shape of the blocks to come."""

    def write(box: Box, blocks: list[NDArray]) -> None:
        with signals_held():
            for array, block in zip(arrays, blocks, strict=True):
                array[box] = block

    writer = _netcdf_writer if kind == "nc" else _zarr_writer
    with writer(path, header, part, np.dtype(dtype), chunks) as arrays:
        yield write
