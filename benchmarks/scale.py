import numpy as np
from scipy import sparse


def sparse_problem(m: int, n: int, rank: int, share: float):
    """The paper's generator at a random `share` of the entries: 5% outliers, noise 0.1."""
    rng = np.random.default_rng(0)
    P, Q = rng.standard_normal((m, rank)), rng.standard_normal((n, rank))
    rows, columns = np.divmod(np.unique(rng.integers(0, m * n, int(share * m * n))), n)
    values = rng.normal(0, 0.1, len(rows))
    for k in range(rank):
        values += P[rows, k] * Q[columns, k]
    values += (rng.random(len(rows)) < 0.05) * rng.uniform(-5, 5, len(rows))
    return sparse.csr_array((values, (rows, columns)), (m, n)), P, Q
