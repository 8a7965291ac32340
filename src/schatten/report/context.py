"""A listed cell among its neighbours, so that a reader can tell an event from a fault."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from schatten.details import Details
from schatten.report.charts import Chart, Frame, ends
from schatten.report.names import Names

_REACH, _MOST_CELLS = 24, 2**16  # rows on either side, and fewer if they are long
_MOST_COLUMNS = 60


def _flag_marks(frame: Frame, x: NDArray, y: NDArray, flags: NDArray, at: int) -> dict[str, str]:
    marks = {"value": frame.dots(x[~flags], y[~flags]), "flagged": frame.dots(x[flags], y[flags])}
    return {"chosen": frame.dots(x[[at]], y[[at]]), **marks}


def charts_of(
    cell: np.void, details: Details, reach: NDArray, rows: Names, columns: Names
) -> tuple[Chart, Chart]:
    """Its column over the nearby rows, with the band of that `reach`; and its row's scores."""
    (m, n), i, j = details.data.shape, int(cell["row"]), int(cell["column"])
    half = min(max(_MOST_CELLS // n, 2), _REACH)
    top, end = max(i - half, 0), min(i + half + 1, m)
    parts = replace(details, rule=details.rule._replace(reach=reach)).parts(top, end)

    x, values, low, high = np.arange(top, end), parts.data[:, j], parts.low[:, j], parts.high[:, j]
    frame = Frame(x, np.concatenate([values, low, high]))
    marks = {"band": frame.band(x, low, high), "expected": frame.line(x, (low + high) / 2)}
    marks |= _flag_marks(frame, x, values, parts.outliers[:, j], i - top)
    names = rows(top, 20), rows(end - 1, 20)
    down = Chart(marks, names, ends(*frame.y), "", "Its column, in the nearby rows")

    x = np.arange(n)[max(min(j - _MOST_COLUMNS // 2, n - _MOST_COLUMNS), 0) :][:_MOST_COLUMNS]
    scores = np.clip(parts.score[i - top, x], -1e30, 1e30)
    frame = Frame(x, np.append(scores, [-3, 3]))
    marks = {"expected": frame.line(x[[0, -1]], np.zeros(2))}
    marks |= _flag_marks(frame, x, scores, parts.outliers[i - top, x], j - x[0])
    names = columns(x[0], 20), columns(x[-1], 20)
    return down, Chart(marks, names, ends(*frame.y), "", "Its row, in noise levels from expected")
