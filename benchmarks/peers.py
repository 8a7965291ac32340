"""Other robust PCA packages, each as a function from a matrix and its true rank to low rank."""

import contextlib
import io
import math
from collections.abc import Callable

from numpy.typing import NDArray


def accaltproj(X: NDArray, rank: int) -> NDArray:
    import rpca

    with contextlib.redirect_stdout(io.StringIO()):
        model = rpca.RobustPCA(rank, verbose=False).fit(X)
    return model.low_rank_ + model.mean_


def convex_pcp(X: NDArray, rank: int) -> NDArray:
    import pyrpca

    return pyrpca.rpca_pcp_ialm(X, 1 / math.sqrt(max(X.shape)), verbose=False)[0]


def sk_pcp(X: NDArray, rank: int) -> NDArray:
    import skpcp

    return skpcp.PCP().fit(X).low_rank_


def tensorly_rpca(X: NDArray, rank: int) -> NDArray:
    from tensorly.decomposition import robust_pca

    return robust_pca(X, reg_E=2 / math.sqrt(max(X.shape)), verbose=0)[0]


PEERS: dict[str, Callable[[NDArray, int], NDArray]] = {
    "rpca": accaltproj,
    "pyrpca": convex_pcp,
    "skpcp": sk_pcp,
    "TensorLy": tensorly_rpca,
}
