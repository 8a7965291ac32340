"""Reads text files into cells: their encoding, CSV and its kin, and JSON records."""
