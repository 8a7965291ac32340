"""What most rows are like, and how far a row is from that: within the pattern, and from it.

These are the two distances of ROBPCA (Hubert, Rousseeuw and Vanden Branden, 2005). The first is
measured to the nearest typical rows, not to their mean, since real rows lie in clumps and curves.
Each becomes a tail probability, and Fisher's method joins the two.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.model.kinds import MAD_Z

CORE = 0.75  # of the rows: the others may go wrong together
_MOST_STEPS = 12
_LEAST_VARIANCE = 0.01  # of a direction that counts, in units of the noise
_READMITTED = 3.1  # standard deviations: 99.9% of Gaussian rows
_POINTS = 512
_BANDWIDTH = 0.5  # of the kernel round each typical row, in their standard deviations
_PAIRS = 2**17  # of rows and points at a time
_ONE_SIGMA = 0.841  # a Gaussian's share below +1
_SIMULATED, _FAR, _FAR_Z = 2048, 0.995, 2.576  # rows; and a Gaussian's share below that value
_FEW_ROWS = 15  # with so many, a width must double to allow for its own error, as Student's t says
_DRIFT = 1.25  # normal running wanders along its patterns further than a sample of it shows
_STRAY = 4.0  # standard deviations, past which a row does not count towards the spread
_LEAST_SPREAD = 0.1  # of log squared distances: 5% further than usual is never remarkable
_TYPICAL_SURPRISE = 1.678  # the median of a sum of two exponentials
LIMIT = math.sqrt(7.7 / _TYPICAL_SURPRISE)  # and what that sum passes once in 250
_LONE_LIMIT = 3.12  # in one distance, what reaches that when the other is typical


class Judged(NamedTuple):
    """Each is about 1 for a typical row."""

    scores: NDArray
    distances: NDArray  # a column for within the pattern, and one for from it
    by_misfit: NDArray  # whether the second is the more surprising


class Typical(NamedTuple):
    centre: NDArray  # the typical rows' mean
    spread: NDArray  # and standard deviation, in each column
    whitening: NDArray  # from a low-rank row less `centre`, to coordinates of unit covariance
    points: NDArray  # some typical rows, in those
    levels: NDArray  # the medians of the two log squared distances
    widths: NDArray  # and their standard deviations
    freedom: NDArray  # of a typical row's residual; a scalar

    @classmethod
    def of(
        cls, U: NDArray, V: NDArray, noise: NDArray, misfit: NDArray, freedom: NDArray
    ) -> "Typical":
        """From a sample of rows in random order, with their mean squared residuals."""
        basis, triangle = np.linalg.qr(V / noise[:, None])
        middle = U.mean(axis=0)
        turn, sizes, axes = np.linalg.svd((U - middle) @ triangle.T, full_matrices=False)
        varying = sizes**2 > _LEAST_VARIANCE * len(U)  # the columns' offsets do not
        rows, to_columns = (turn * sizes)[:, varying], basis @ axes[varying].T
        kept = _majority(rows)
        white, deviations = _whitening(rows[kept])
        whitening = to_columns @ white / noise[:, None]
        spread = noise * np.sqrt(1 + np.sum((to_columns @ white * deviations**2) ** 2, axis=1))
        middle = U[kept].mean(axis=0)
        coordinates = (U - middle) @ (V.T @ whitening)
        points = coordinates[kept][:_POINTS]
        logs = np.log([_nearness(coordinates, points), misfit])
        levels, widths = np.transpose([_level_and_width(each) for each in logs])
        widths[0] = max(_DRIFT * widths[0], _gaussian_width(points))
        widths *= 1 + _FEW_ROWS / len(U)
        return cls(V @ middle, spread, whitening, points, levels, widths, np.median(freedom))

    def for_new_rows(self, n_fitted: int) -> "Typical":
        """Rows that took no part in the fit lie further out than those that did."""
        leverage = min((self.points.shape[1] + 1) / n_fitted, 0.8)
        shift = math.log((1 + leverage) / (1 - leverage))
        return self._replace(levels=self.levels + shift, widths=np.hypot(self.widths, shift / 2))

    @property
    def limits(self) -> NDArray:
        """The distances at which either alone makes a row outlying."""
        return np.exp(_LONE_LIMIT * self.widths / 2)

    def judge(self, U: NDArray, V: NDArray, misfit: NDArray, freedom: NDArray) -> Judged:
        coordinates = U @ (V.T @ self.whitening) - self.centre @ self.whitening
        logs = np.log(np.column_stack([_nearness(coordinates, self.points), misfit])) - self.levels
        z = logs / self.widths
        # A row with more gaps than usual has fewer residuals to average.
        chance = np.maximum(1 / freedom - 1 / self.freedom, 0)
        z[:, 1] = logs[:, 1] / np.sqrt(self.widths[1] ** 2 + chance)
        surprise = _surprise(z).sum(axis=1)
        return Judged(np.sqrt(surprise / _TYPICAL_SURPRISE), np.exp(logs / 2), z[:, 1] > z[:, 0])


@cache
def _tail_table() -> tuple[NDArray, NDArray]:
    grid = np.arange(-9, 36, 1 / 256)
    logs = [-math.log(math.erfc(z / math.sqrt(2)) / 2) for z in grid]
    return grid, logs - np.maximum(grid, 0) ** 2 / 2


def _surprise(z: NDArray) -> NDArray:
    """Minus the log of a Gaussian's share above z. SciPy has it, but is slow to import."""
    grid, rest = _tail_table()
    beyond = np.log(np.maximum(z / grid[-1], 1))
    return np.interp(z, grid, rest) + np.maximum(z, 0) ** 2 / 2 + beyond


def _whitening(rows: NDArray) -> tuple[NDArray, NDArray]:
    """Also the deviations along its axes. Rows are in units of the noise, which is the least."""
    centred = rows - rows.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / max(len(rows) - 1, 1))
    deviations = np.sqrt(np.maximum(variances, 1))
    return axes / deviations, deviations


def _squares(rows: NDArray, kept: NDArray) -> tuple[NDArray, float]:
    """Squared Mahalanobis distances from the kept rows, and the log volume of those."""
    white, deviations = _whitening(rows[kept])
    coordinates = (rows - rows[kept].mean(axis=0)) @ white
    return np.einsum("ij,ij->i", coordinates, coordinates), float(np.log(deviations).sum())


def _first_guesses(rows: NDArray) -> list[NDArray]:
    """Distances along axes that show a minority: of variance, of kurtosis, and of skewness."""
    white = rows @ _whitening(rows)[0]
    weighted = white * np.einsum("ij,ij->i", white, white)[:, None]
    views = rows, white @ np.linalg.eigh(weighted.T @ white)[1], white @ weighted.mean(0)[:, None]
    squares = [(view - np.median(view, axis=0)) ** 2 for view in views]
    scaled = [each / (np.median(each, axis=0) + 1e-6 * each.mean(0) + 1e-30) for each in squares]
    return [each.sum(axis=1) for each in (squares[0], *scaled)]


def _majority(rows: NDArray) -> NDArray:
    """Which rows belong with most: by the minimum covariance determinant, then reweighted."""
    (m, d), found = rows.shape, []
    size = max(math.ceil(CORE * m), (m + d + 1) // 2)
    if size >= m or not d:
        return np.ones(m, bool)
    for squares in _first_guesses(rows):
        volume = math.inf
        for _ in range(_MOST_STEPS):  # Rousseeuw and Van Driessen's concentration steps
            kept, last = squares <= np.partition(squares, size - 1)[size - 1], volume
            squares, volume = _squares(rows, kept)
            if volume >= last:
                break
        found.append((volume, kept, squares))
    _, kept, squares = min(found, key=lambda each: each[0])
    for _ in range(_MOST_STEPS):
        unfitted = 1 - d / np.count_nonzero(kept)  # a row that was left out lies further off
        reach = _chi_squared_reach(min(d, squares[kept].mean()) * unfitted, _READMITTED) / unfitted
        wider = kept | (squares <= reach * np.median(squares))
        if np.array_equal(wider, kept):
            break
        kept, squares = wider, _squares(rows, wider)[0]
    return kept


def _nearness(rows: NDArray, points: NDArray) -> NDArray:
    """A soft minimum of the squared distances to the points: minus the log of a kernel density.

    The nearest is left out, since it may be the row itself.
    """
    if len(points) < 2:
        return np.ones(len(rows))
    found, gain = np.empty(len(rows)), 0.5 / _BANDWIDTH**2
    lengths, height = gain * np.einsum("ij,ij->i", points, points), _PAIRS // len(points)
    slopes = 2 * gain * points.T
    for top in range(0, len(rows), height):
        some = rows[top : top + height]
        logs = some @ slopes  # of the kernels, but for what all points share
        logs -= lengths
        logs[np.arange(len(some)), logs.argmax(axis=1)] = -np.inf
        logs -= (most := logs.max(axis=1))[:, None]
        shares = np.maximum(logs, -50, out=logs).astype(np.float32)
        density = np.exp(shares, out=shares).sum(axis=1).astype(float) / (len(points) - 1)
        own = np.einsum("ij,ij->i", some, some)
        found[top : top + height] = own - (most + np.log(density)) / gain
    return np.maximum(found, 0) + _BANDWIDTH**2


def _level_and_width(values: NDArray) -> tuple[float, float]:
    """The median and the upper side's standard deviation, without the strays."""
    level = np.median(values)
    width = max(np.median(np.abs(values - level)) / MAD_Z, _LEAST_SPREAD)
    level, high = np.quantile(values[values <= level + _STRAY * width], [0.5, _ONE_SIGMA])
    return level, max(high - level, _LEAST_SPREAD)


def _gaussian_width(points: NDArray) -> float:
    """What gives Gaussian rows their due at the limit. In few dimensions the tail is long."""
    drawn = np.random.default_rng(0).standard_normal((_SIMULATED + len(points), points.shape[1]))
    drawn *= points.std(axis=0)
    logs = np.log(_nearness(drawn[:_SIMULATED], drawn[_SIMULATED:]))
    level, high = np.quantile(logs, [0.5, _FAR])
    return float(high - level) / _FAR_Z


def _chi_squared_reach(freedom: float, z: float) -> float:
    """Its quantile z standard deviations up, over its median; after Wilson and Hilferty."""
    ninth = 2 / (9 * max(freedom, 1))
    return float((1 + z * math.sqrt(ninth) / (1 - ninth)) ** 3)
