"""Whole rows: blocks that keep their context, copied records, and odd ones."""
