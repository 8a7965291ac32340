import numpy as np
import pytest

import schatten
from benchmarks.common import planted, rse
from schatten.engine import kernels


@pytest.mark.parametrize("solver", ["adaptive", "admm", "pcp"])
@pytest.mark.parametrize("shape", [(300, 12), (70, 270)])
def test_a_fit_is_the_same_on_every_kind_of_kernel(solver, shape):
    X, fits = planted(*shape, 2, outliers=0.05, noise=0.01, missing=0.1).data, []
    for name in kernels.available():
        with kernels.using(name):
            fit = schatten.decompose(X, solver=solver)
            fits.append((fit.rank, fit.low_rank, fit.outliers))
    (rank, low_rank, outliers), *others = fits
    for other_rank, other_low_rank, other_outliers in others:
        assert other_rank == rank and rse(other_low_rank, low_rank) < 1e-3
        assert np.mean(other_outliers != outliers) < 1e-3
