"""Measurements against peers, and the paper's experiments. Not installed."""
