"""The ways in which a cell is shown beside what decided it: its row, its column, and its times."""
