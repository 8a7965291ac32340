"""Steps for short rows: a pass gathers n x n sums, and a factor analysis of those follows.

Each row's posterior is exact, so columns may be sums or copies of each other. Nothing is random.
"""
