"""Readings that are not plain measurements: angles, running totals, and values at rest."""
