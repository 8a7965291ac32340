import numpy as np
def row_scores(table, sample):
    return np.ones(len(table))
