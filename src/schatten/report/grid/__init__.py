"""The report and the figure of a grid: maps before and after."""
