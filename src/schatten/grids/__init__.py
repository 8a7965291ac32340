"""Arrays of three to five axes: satellite fields, spectral cubes and their kin."""
