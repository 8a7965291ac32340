"""Outliers, worst first, in bounded memory: sorted runs on disk, merged at the end."""

from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.typing import NDArray

_LEAST_BUFFER = 256


def _worst_first(records: NDArray) -> NDArray:
    return records.take(np.argsort(-records["score"], kind="stable"))


class Ranking:
    """Collects outliers. Past `run_length` of them, they wait in the scratch file `spill`."""

    def __init__(self, dtype: np.dtype, spill: IO[bytes], run_length: int = 2**18) -> None:
        numbers = [(name, dtype) for name in ("value", "expected", "score")]
        self._dtype = np.dtype([("row", np.int64), ("column", np.int64), *numbers])
        self._spill, self._run_length = spill, run_length
        self._held = [np.empty(0, self._dtype)]
        self._runs: list[range] = []  # the records of each run that are still on disk
        self.count = 0

    def add(self, *fields: NDArray) -> None:
        """Arrays of row, column, value, expected value and score."""
        records = np.empty(len(fields[0]), self._dtype)
        for name, values in zip(self._dtype.names or (), fields, strict=True):
            records[name] = values
        self._held.append(records)
        self.count += len(records)
        spilled = self._runs[-1].stop if self._runs else 0
        if self.count - spilled >= self._run_length:
            self._spill.write(_worst_first(np.concatenate(self._held)).tobytes())
            self._runs.append(range(spilled, self.count))
            del self._held[1:]

    def _fetch(self, run: int, count: int) -> NDArray:
        some, self._runs[run] = self._runs[run][:count], self._runs[run][count:]
        self._spill.seek(some.start * self._dtype.itemsize)
        return np.frombuffer(self._spill.read(len(some) * self._dtype.itemsize), self._dtype)

    def batches(self) -> Iterator[NDArray]:
        """All the records, from the highest score down, in one batch or more. Call it once."""
        size = max(self._run_length // max(len(self._runs), 1), _LEAST_BUFFER)
        buffers = [self._fetch(k, size) for k in range(len(self._runs))]
        buffers.append(_worst_first(np.concatenate(self._held)))
        while any(self._runs):
            # Nothing on disk scores above the last record read from its run.
            floor = max(buffers[k]["score"][-1] for k, run in enumerate(self._runs) if run)
            cuts = [np.count_nonzero(buffer["score"] >= floor) for buffer in buffers]
            yield _worst_first(np.concatenate([b[:c] for b, c in zip(buffers, cuts, strict=True)]))
            buffers = [buffer[cut:] for buffer, cut in zip(buffers, cuts, strict=True)]
            for k in range(len(self._runs)):
                if len(buffers[k]) <= size // 2:
                    buffers[k] = np.concatenate(
                        [buffers[k], self._fetch(k, size - len(buffers[k]))]
                    )
        yield _worst_first(np.concatenate(buffers))
