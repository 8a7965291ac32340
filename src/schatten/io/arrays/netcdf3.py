"""Classic netCDF files, with the face that HDF5 files have in h5py."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Variable:
    """It keeps no view of the mapped file, which SciPy could then not close."""

    def __init__(self, file: Any, name: str) -> None:
        self._file, self._name, own = file, name, file.variables[name]
        self.attrs, self.dimensions = own._attributes, own.dimensions
        self.shape, self.dtype = own.data.shape, own.data.dtype

    def __getitem__(self, index: Any) -> NDArray:
        return np.array(self._file.variables[self._name].data[index])


class File(dict[str, Variable]):
    def __init__(self, path: Path) -> None:
        from scipy.io import netcdf_file

        with path.open("rb") as start:
            if start.read(4) == b"CDF\5":
                raise ValueError(f"{path} is netCDF's CDF-5. Convert it: nccopy -k nc4 IN OUT.")
        file = netcdf_file(path, mmap=True)
        super().__init__({name: Variable(file, name) for name in file.variables})
        self.attrs = file._attributes
