import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io.matlab import matfile_version

from schatten.io.arrays.writers import array_writer


@pytest.mark.parametrize("shape", [(2, 3), (300, 70)])
@pytest.mark.parametrize(
    ("kind", "name"), [("h5", "X"), ("h5", "a/b/c/" * 5 + "X"), ("mat73", "X")]
)
def test_hdf5_written_in_blocks_is_a_sound_file(tmp_path, kind, name, shape):
    values, path = np.random.default_rng(0).normal(size=shape), tmp_path / "file"
    with array_writer(path, kind, name, shape, values.dtype, shape) as write:
        for index in np.s_[1 : shape[0], 0 : shape[1]], np.s_[0:1, 0:2], np.s_[0:1, 2 : shape[1]]:
            write(index, values[index])
    with h5py.File(path, "r+") as file:
        file["more"] = np.arange(500)
    with h5py.File(path) as file:
        assert_array_equal(file[name], values.T if kind == "mat73" else values)
        assert kind == "h5" or file[name].attrs["MATLAB_class"] == b"double"
    assert kind == "h5" or matfile_version(str(path), appendmat=False) == (2, 0)
