"""The arithmetic on a tile: in plain NumPy, and compiled."""
