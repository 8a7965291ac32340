"""Arrays in and out: NumPy, MATLAB, HDF5, Zarr and Matrix Market files."""
