"""What netCDF, HDF5 and Zarr say of their arrays: which are data, their gaps, and their packing."""

import base64
import re
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.errors import import_extra
from schatten.io.options import ReadOptions
from schatten.io.words import listing
from schatten.labels import Range, unpacked_range, valid_range

_REFERENCES = "bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables"
_USER_DEFINED = 2  # h5py.h5d.FILL_VALUE_USER_DEFINED
_NETCDF_MARKS = "_Netcdf4Dimid", "_Netcdf4Coordinates", "DIMENSION_LIST"
# What netCDF leaves where nothing was written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63},
    **{"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
}


class Coding(NamedTuple):
    """How the stored numbers become values."""

    fills: tuple[float, ...] = ()  # gaps, as they are stored
    packing: tuple[tuple[str, Any], ...] = ()  # the attributes that xarray unpacks by
    valid: Range | None = None  # of the unpacked values, outside which they are gaps

    @property
    def notes(self) -> list[str]:
        fills = listing([f"{fill:g}" for fill in self.fills])
        packing = " and ".join(f"{name} {value!s}" for name, value in self.packing)
        low, high = self.valid or (0, 0)
        return [
            *[f"Took any {fills} as a gap, as the file says."] * bool(fills),
            *[f"Unpacked the values, by {packing}."] * bool(packing),
            *[f"Took values outside {low:g} to {high:g} as gaps, as the file says."] * (low < high),
        ]

    def unpacked(self, block: NDArray) -> NDArray:
        if not self.packing:
            return block
        xarray = import_extra("xarray", "files", "Unpacking scale_factor and add_offset")
        packed = xarray.Dataset({"values": ("entry", block.ravel(), dict(self.packing))})
        return xarray.decode_cf(packed)["values"].to_numpy().reshape(block.shape)


def _text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _numbers(value: Any) -> list[float]:
    if not (text := _text(value)):
        return [float(each) for each in np.ravel(value) if isinstance(each, np.number)]
    if re.fullmatch(r"[A-Za-z0-9+/]{11}=", text):  # as xarray writes a float in Zarr 3
        return list(struct.unpack("<d", base64.b64decode(text)))
    try:
        return [float(text)]
    except ValueError:
        return []


def _unwritten(array: Any, kind: str, options: ReadOptions) -> list[float]:
    """The value of the entries that were never written, if that makes them gaps."""
    if "_FillValue" in array.attrs:
        return []
    if kind == "nc3":
        default = _DEFAULT_FILLS.get(array.dtype.str[1:])
        return [default] if default and not options.keep_sentinels else []
    if array.dtype.itemsize == 1 and any(mark in array.attrs for mark in _NETCDF_MARKS):
        return []
    # Asked for a damaged fill value, HDF5 ends the process; asked whether it has one, it raises.
    if kind == "h5" and array.id.get_create_plist().fill_value_defined() != _USER_DEFINED:
        return []
    fill = _numbers(array.fill_value if kind == "zarr" else array.fillvalue)
    if "_ARRAY_DIMENSIONS" in array.attrs:  # this is xarray's _FillValue in Zarr 2
        return fill
    # 0 is every array's default, and zarr.ones fills with 1.
    return [] if options.keep_sentinels or fill in ([0], [1]) else fill


def _packing(array: Any) -> tuple[tuple[str, Any], ...]:
    found: dict[str, Any] = {}
    if _text(array.attrs.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i":
        found["_Unsigned"] = "true"
    for name in filter(array.attrs.__contains__, ("scale_factor", "add_offset")):
        numbers = _numbers(value := array.attrs[name])
        if len(numbers) != 1 or not np.isfinite(numbers[0]):
            raise ValueError(f"The array's {name} is {value!r}, and no number. Correct it.")
        # The attribute's type is that of the values.
        found[name] = np.float32(numbers[0]) if np.asarray(value).dtype.char == "f" else numbers[0]
    return tuple(found.items())


def coding_of(array: Any, kind: str, options: ReadOptions) -> Coding:
    if kind in ("npy", "mat73"):
        return Coding()
    attributes = array.attrs
    marked = (attributes[name] for name in ("_FillValue", "missing_value") if name in attributes)
    fills = [fill for each in marked for fill in _numbers(each)] + _unwritten(array, kind, options)
    packing, ends = _packing(array), valid_range(attributes)
    valid = ends and unpacked_range(ends, dict(packing), array.dtype)
    return Coding(tuple(fill for fill in dict.fromkeys(fills) if fill == fill), packing, valid)


def _dimensions(array: Any) -> list[str]:
    named = getattr(getattr(array, "metadata", None), "dimension_names", None)
    named = named or getattr(array, "dimensions", None)
    return list(named or array.attrs.get("_ARRAY_DIMENSIONS", ()))


def describing(root: Any, arrays: Mapping[str, Any]) -> set[str]:
    """The arrays that say where and when the data is, or how good: coordinates, bounds, flags."""
    referred = set()
    for attributes in (root.attrs, *(array.attrs for array in arrays.values())):
        for name in filter(attributes.__contains__, _REFERENCES):
            referred |= {word.rpartition("/")[2] for word in _text(attributes[name]).split()}

    def describes(name: str, array: Any) -> bool:
        axis = _text(array.attrs.get("CLASS")) == "DIMENSION_SCALE" or _dimensions(array) == [name]
        bounds = name.endswith(("_bnds", "_bounds")) and array.shape[-1] == 2
        times = " since " in _text(array.attrs.get("units"))
        return axis or bounds or times or name in referred or "bounds" in array.attrs

    return {
        path for path, array in arrays.items() if describes(_text(path).rpartition("/")[2], array)
    }
