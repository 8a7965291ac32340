"""Files of grids, and what netCDF and Zarr say round a variable: its dimensions and coordinates."""
