"""Whole tables: `clean`, and what it returns."""

from schatten.tables.api import clean
from schatten.tables.result import Cleaning

__all__ = ["Cleaning", "clean"]
