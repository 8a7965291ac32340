"""HDF5 arrays that are compressed by a filter which h5py lacks."""

import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

_NAMES = {4: "szip", 307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32013: "ZFP", 32015: "Zstandard"}
_NAMES |= {32008: "bitshuffle", 32017: "SZ", 32024: "SZ3", 32026: "Blosc2"}
_ONE_AT_A_TIME = threading.Lock()  # netCDF's library is not safe for threads


class _ByNetCDF:
    """The same stored numbers, through netCDF's library, which brings more filters."""

    def __init__(self, path: Path, array: Any) -> None:
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks
        with _ONE_AT_A_TIME:
            self._file = import_module("netCDF4").Dataset(path)
            self._variable = self._file[array.name]
            self._variable.set_auto_maskandscale(False)

    def __getitem__(self, index: Any) -> NDArray:
        with _ONE_AT_A_TIME:
            return self._variable[index]


def _lacking(array: Any) -> list[str]:
    plan, available = array.id.get_create_plist(), import_module("h5py").h5z.filter_avail
    filters = [plan.get_filter(k) for k in range(plan.get_nfilters())]
    return [
        _NAMES.get(number) or name.decode(errors="replace") or f"number {number}"
        for number, _, _, name in filters
        if not available(number)
    ]


def readable(path: Path, array: Any) -> Any:
    """The array, or another way to read it."""
    if _lacking(array):
        with suppress(ImportError):
            import_module("hdf5plugin")  # which registers its filters
    if not (names := _lacking(array)):
        return array
    with suppress(ImportError, OSError, RuntimeError, LookupError):
        other = _ByNetCDF(path, array)
        other[array.id.get_chunk_info(0).chunk_offset]
        return other
    raise ValueError(
        f"{path} is compressed by the HDF5 filter {names[0]}, which is not installed. Run "
        "pip install hdf5plugin, or save the file with zlib where it can be read."
    )
