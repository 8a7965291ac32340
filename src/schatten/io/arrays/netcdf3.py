"""Classic netCDF files, with the face that HDF5 files have in h5py."""

from pathlib import Path
from typing import Any

from schatten.io.arrays.unmapped import UnmappedArray


class Variable(UnmappedArray):
    """SciPy's map of the file serves only to tell where the values are."""

    def __init__(self, path: Path, file: Any, name: str) -> None:
        own = file.variables[name]
        offset = own.data.ctypes.data - file._mm_buf.ctypes.data
        super().__init__(path, offset, own.data.shape, own.data.strides, own.data.dtype)
        self.attrs, self.dimensions = own._attributes, own.dimensions


class File(dict[str, Variable]):
    def __init__(self, path: Path) -> None:
        from scipy.io import netcdf_file

        with path.open("rb") as start:
            if start.read(4) == b"CDF\5":
                raise ValueError(f"{path} is netCDF's CDF-5. Convert it: nccopy -k nc4 IN OUT.")
        with netcdf_file(path, mmap=True) as file:
            super().__init__({name: Variable(path, file, name) for name in file.variables})
            self.attrs = file._attributes
