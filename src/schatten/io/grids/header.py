"""All that a netCDF or Zarr file says round one variable, as it is stored."""

import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from schatten.errors import import_extra
from schatten.io import formats
from schatten.labels import part_attributes

_REFERENCES = "coordinates", "grid_mapping", "cell_measures", "bounds", "climatology"
# Times stay numbers, so that they are written back exactly as they were.
_AS_STORED = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta"), False)


@dataclass(frozen=True)
class Header:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: dict[str, Any] = field(default_factory=dict)
    around: Any = (
        None  # a `Dataset` of its coordinates and their bounds, with the file's attributes
    )
    unlimited: tuple[str, ...] = ()
    classic: bool = False  # netCDF 3
    compressed: bool = False
    zarr_format: int = 3

    @classmethod
    def bare(cls, name: str, shape: tuple[int, ...]) -> "Header":
        return cls(name, tuple(f"axis_{k}" for k in range(len(shape))), shape)

    def attributes_of(self, part: str) -> dict[str, Any]:
        return part_attributes(self.attributes, part, self.name)

    def template(self, valid: tuple[float, float] | None) -> Any:
        """A `DataArray` with the variable's coordinates, decoded, and no values of its own."""
        import xarray

        own = self.around[[name for name in self.dims if name in self.around.variables]]
        try:
            with warnings.catch_warnings(action="ignore"):
                coords = xarray.decode_cf(own, decode_timedelta=False).coords
        except (ValueError, OverflowError):  # such as months since a date
            coords = own.coords
        attributes = self.attributes_of("cleaned") | ({"valid_range": valid} if valid else {})
        values = np.broadcast_to(np.nan, self.shape)
        return xarray.DataArray(values, coords, self.dims, self.name, attributes)


def plain(attributes: dict[str, Any]) -> dict[str, Any]:
    """Zarr's attributes may be any JSON, and netCDF's only words and numbers."""

    def value(given: Any) -> Any:
        items = given if isinstance(given, list) else [given]
        odd = any(isinstance(item, bool | dict | list | None) for item in items)
        return json.dumps(given) if odd else given

    return {name: value(given) for name, given in attributes.items()}


def _around(variable: Any, variables: dict[str, Any]) -> dict[str, Any]:
    """The variables that it refers to, and those that they refer to."""
    found: dict[str, Any] = {}
    waiting = [variable]
    while waiting:
        next_one = waiting.pop()
        words = " ".join(str(next_one.attrs.get(key, "")) for key in _REFERENCES).split()
        for name in (*next_one.dims, *(word.rpartition("/")[2].rstrip(":") for word in words)):
            if name in variables and name not in found and variables[name] is not variable:
                waiting.append(own := variables[name])
                found[name] = own.dims, own.to_numpy(), plain(own.attrs)
    return found


def read_header(path: Path, member: str | None) -> Header | None:
    """None unless it is netCDF, or Zarr as xarray writes it."""
    kind = formats.stored_format(path)
    if member is None or kind not in ("nc3", "h5", "zarr"):
        return None
    xarray = import_extra("xarray", "files", "Reading the coordinates of netCDF and Zarr")
    how: dict[str, Any] = {"engine": "zarr", "consolidated": False}
    if kind != "zarr":
        import_extra("netCDF4", "files", "Reading the coordinates of netCDF")
        how = {"engine": "netcdf4"}
    *groups, name = member.split("/")
    opened: list[Any] = []
    try:
        for depth in range(len(groups) + 1):  # coordinates may be in the groups above
            how["group"] = "/".join(groups[:depth]) or None
            opened.append(xarray.open_dataset(path, decode_coords=False, **_AS_STORED, **how))
        variables = {key: own for each in opened for key, own in each.variables.items()}
        variable, root = variables[name], opened[0]
        if any(dim.startswith("phony_dim_") for dim in variable.dims):
            return None
        around = xarray.Dataset(_around(variable, variables), attrs=plain(root.attrs))
        packed = any(variable.encoding.get(key) for key in ("zlib", "zstd", "blosc", "bzip2"))
        unlimited = tuple(set(root.encoding.get("unlimited_dims", ())) & set(variable.dims))
        facts = unlimited, kind == "nc3", packed, 2 if (path / ".zgroup").exists() else 3
        return Header(name, variable.dims, variable.shape, plain(variable.attrs), around, *facts)
    except (OSError, LookupError, ValueError, AttributeError):  # plain HDF5 or Zarr
        return None
    finally:
        for each in opened:
            each.close()
