"""`--scheduler`: fit on a Dask cluster, and bring back only the factors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from schatten.errors import import_extra
from schatten.result import Decomposition, details_of, with_details

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60
_CHUNK_BYTES = 2**25


def _in_chunks(matrix: Any, solver: str) -> Any:
    import dask.array as da

    from schatten.fitting import is_transposed
    from schatten.inputs import check_data

    (m, n), stored = matrix.shape, getattr(matrix, "chunks", (1, 1))
    cuts = (-1, "auto") if is_transposed(check_data(matrix, None), solver) else ("auto", -1)
    chunks = da.core.normalize_chunks(
        cuts, (m, n), _CHUNK_BYTES, matrix.dtype, previous_chunks=stored
    )
    # An array on disk travels as its address, and each worker reads its own blocks.
    meta = np.empty((0, 0), matrix.dtype)
    return da.from_array(matrix, chunks, name=False, fancy=False, meta=meta, inline_array=True)


def _gathered(fit: Decomposition, matrix: Any, options: dict[str, Any]) -> Decomposition:
    from schatten.api import checked_data
    from schatten.limits.checks import for_fitting

    marks = (options.get(name) for name in ("errors", "below", "above"))
    data = for_fitting(checked_data(matrix, None, *marks), None)
    return with_details(fit, details_of(fit).gathered(data))


def fit_on_cluster(
    solve: Callable[..., Decomposition], matrix: Any, address: str, options: dict[str, Any]
) -> Decomposition:
    if hasattr(matrix, "tocoo"):
        raise ValueError("Sparse input is fitted on this machine. Leave out --scheduler.")
    distributed = import_extra("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address}. Check --scheduler, as in tcp://HOST:8786."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise ConnectionError(
                f"The scheduler at {address} has no workers. Start some."
            ) from error
        try:
            fit = solve(_in_chunks(matrix, options["solver"]), **options)
            return _gathered(fit, matrix, options)
        except FileNotFoundError as error:
            raise FileNotFoundError(
                "A worker cannot find the input. It must be at the same path on every worker."
            ) from error
