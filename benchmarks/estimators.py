"""New rows, the speed of `transform`, and streams."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.decomposition import PCA

from benchmarks.common import planted, print_table, rse, timed
from schatten import RobustPCA


def rows() -> Iterator[list[object]]:
    problem = planted(700, 500, 25, outliers=0.05, missing=0.1)
    model = RobustPCA().fit(problem.data[:500])
    found = model.inverse_transform(model.transform(problem.data[500:]))
    yield [
        "RSE of 200 unseen rows; 500 columns, rank 25, no noise",
        rse(found, problem.low_rank[500:]),
    ]

    for rank in 5, 10, 20:
        X = planted(100_000, 100, rank, outliers=0.05, noise=0.1, missing=0.1).data
        fitting = timed(lambda X=X: model.fit(X), 5)
        ratio = timed(lambda X=X: model.transform(X), 5) / fitting
        yield [f"Time of `transform` / `fit` ({fitting:.2f} s); 100,000 x 100, rank {rank}", ratio]

    for n in 20, 100, 1000:
        X = planted(2000, n, 5, outliers=0.02, noise=0.1).data
        calls = (partial(each.fit(X).transform, X[:1]) for each in (RobustPCA(), PCA(5)))
        ours, theirs = (timed(call, 500) for call in calls)
        yield [f"Time of `transform` for one row / `PCA`'s; {n} columns", ours / theirs]

    problem, streamed = planted(40_000, 100, 5, outliers=0.05, noise=0.3, missing=0.1), RobustPCA()
    for batch in np.array_split(problem.data, 20):
        streamed.partial_fit(batch)
    models = streamed, RobustPCA().fit(problem.data)
    errors = [rse(each.decompose(problem.data).low_rank, problem.low_rank) for each in models]
    yield ["RSE after 20 `partial_fit` batches / one `fit`; 40,000 x 100", errors[0] / errors[1]]


def main() -> None:
    print_table("Estimators, 5% outliers and 10% gaps", ("Measure", "Value"), rows())


if __name__ == "__main__":
    main()
