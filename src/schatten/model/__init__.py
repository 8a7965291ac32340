"""The statistical model of the default solver, which fits and new rows share.

A row is `c + V u + e`, with u standard normal and e Gaussian noise of a size that belongs to the
column. A cell that the rest of its row makes too unlikely is set aside, at a price that its
column's own tails set. `docs/method.md` writes out the objective.
"""
