"""From a real fit of the rows and their twins to a complex one."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.complexes.embedding import twinned, with_twins
from schatten.complexes.result import ComplexDecomposition
from schatten.inputs import Data
from schatten.penalties import get_penalty
from schatten.result import Decomposition, details_of

_TOO_FEW = 2  # rows, to tell an error by


def _for_twins(options: dict[str, Any]) -> dict[str, Any]:
    """The twins double the rank and the penalty on L, and a pair is priced by its RMS."""
    lam, rank = options.get("lam"), options.get("rank")
    if lam and options["robust"]:
        p = get_penalty(options.get("penalty", "1/2")).p
        lam *= {"pcp": 0.5**0.5, "admm": 2 ** (1 - p / 2)}.get(options["solver"], 1)
    reserved = 2 * options.get("reserved", 0)
    return options | {"lam": lam, "rank": rank and 2 * rank, "reserved": reserved, "ordered": False}


def _root(factor: Any) -> NDArray:
    """R with `R.conj().T @ R` the factor's Gram matrix, whatever the scales of its columns."""
    gram = np.asarray(factor.conj().T @ factor)
    norms = np.sqrt(np.maximum(gram.diagonal().real, 1e-300))
    squares, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    return np.sqrt(np.maximum(squares, 0))[:, None] * vectors.conj().T * norms


def _factors(fit: Decomposition, width: int | None) -> tuple[Any, NDArray, int]:
    """Of the mean of the rows' fit and their twins', turned back. Also its rank."""
    twins, real = fit.U[:, : fit.rank].astype(float), np.asarray(fit.V[:, : fit.rank], float)
    U, V = (twins[::2] - 1j * twins[1::2]) / 2, real[::2] + 1j * real[1::2]
    noise = np.asarray(details_of(fit).rule.column_scale, float)
    noise = np.hypot(noise[::2], noise[1::2])
    of_U, of_V = _root(U), _root(V / noise[:, None])
    left, values, right = np.linalg.svd(of_U @ of_V.T)
    d = min(-(-fit.rank // 2), int(np.count_nonzero(values)))
    # A component without its twin is the centres' rounding, unless it stands out from the noise.
    if fit.rank % 2 and d > 1 and values[d - 1] < math.sqrt(len(U)) + math.sqrt(len(V)):
        d -= 1
    to_U, to_V = np.zeros((2, fit.rank, width or max(d, details_of(fit).data.lazy)), complex)
    to_U[:, :d] = of_V.T @ right[:d].conj().T / np.sqrt(values[:d])
    to_V[:, :d] = of_U.T @ left[:, :d].conj() / np.sqrt(values[:d])
    kind = np.result_type(fit.U.dtype, np.complex64)
    return (U @ to_U).astype(kind), (V @ to_V).astype(kind), d


def real_factors(U: Any, V: NDArray) -> tuple[Any, NDArray]:
    """Those whose product is `U @ V.T` in pairs."""
    pairs = np.stack([U.real, U.imag], axis=2).reshape(len(U), 2 * U.shape[1])
    return pairs, with_twins(np.ascontiguousarray(V.T).view(V.real.dtype)).T.copy()


def solve(
    solve_real: Callable[[Data, dict[str, Any]], Decomposition], data: Data, options: dict[str, Any]
) -> ComplexDecomposition:
    if data.shape[0] <= _TOO_FEW and options["solver"] == "adaptive":  # twins are no witnesses
        options = options | {"robust": False}
    fit = solve_real(twinned(data), _for_twins(options))
    (U, V, rank), details = _factors(fit, options.get("rank")), details_of(fit)
    scales, spectrum = details.rule.row_scale, details.spectrum
    rule = details.rule._replace(row_scale=np.sqrt((scales[::2] ** 2 + scales[1::2] ** 2) / 2))
    pairs: dict[str, Any] = dict(zip("UV", real_factors(U, V), strict=True))
    spectrum = spectrum._replace(values=spectrum.values[::2], n_fitted=spectrum.n_fitted // 2)
    return ComplexDecomposition(
        replace(details, data=data, rule=rule, spectrum=spectrum, **pairs),
        rank=rank,
        noise=fit.noise * math.sqrt(2),
        n_missing=fit.n_missing // 4,
        converged=fit.converged,
        history=[
            replace(each, rank=each.rank // 2, noise=each.noise * math.sqrt(2))
            for each in fit.history
        ],
    )
