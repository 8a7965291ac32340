import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from schatten.model.columns import NEVER, Columns
from schatten.model.rows.posterior import Posterior


def problem(seed, n, d):
    rng = np.random.default_rng(seed)
    centre, noise = rng.normal(0, 10, n), rng.lognormal(0, 1, n)
    loadings = rng.normal(0, 3, (n, min(d, n)))
    covariance = (loadings @ loadings.T + np.eye(n)) * noise * noise[:, None]
    X = rng.multivariate_normal(centre, covariance, 6)
    X[rng.random(X.shape) < 0.3] = np.nan
    return X, Posterior.of_loadings(centre, noise, loadings), covariance


@given(st.integers(0, 10**6), st.integers(2, 12), st.integers(1, 5), st.sampled_from([4, NEVER]))
def test_each_cell_is_predicted_by_the_kept_cells_of_its_row(seed, n, d, cutoff):
    X, posterior, covariance = problem(seed, n, d)
    spread, centre = np.sqrt(covariance.diagonal()), posterior.centre
    X[0, 0] += 30 * spread[0]
    rows = posterior.solve(X, Columns.plain(centre, spread, cutoff), np.ones(len(X)))
    assert rows.outliers[0, 0] == (cutoff == 4 and not np.isnan(X[0, 0]))
    for i, j in np.ndindex(X.shape):
        others = ~np.isnan(X[i]) & ~rows.outliers[i] & (np.arange(n) != j)
        weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, j])
        mean = centre[j] + weights @ (X[i] - centre)[others]
        variance = covariance[j, j] - weights @ covariance[others, j]
        np.testing.assert_allclose(rows.expected[i, j], mean, atol=1e-7 * spread[j])
        np.testing.assert_allclose(rows.deviations[i, j] ** 2, variance, rtol=1e-7)
