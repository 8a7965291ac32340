"""Which cells are wrong, in what way, and which are only odd."""
