"""Arguments for each kernel, of any size."""

import numpy as np

from schatten.engine.kernels import layout as at
from schatten.engine.kernels.layout import padded_copy, padded_zeros

TYPES = np.float32, np.float64
PAIRS = [(stored, real) for stored in TYPES for real in TYPES]
LOSSES = at.SQUARED, at.CLIPPED, at.MIXTURE
# Around the edges of vectors, of the products' corners, of bands of rows and of chunks of columns.
SHAPES = (1, 1), (2, 3), (7, 15), (9, 17), (13, 64), (67, 33), (5, 385), (3, 531), (34, 4100)


def with_gaps(rng, values):
    """Also a row and a column that are all gaps, if there are several."""
    values = np.where(rng.random(values.shape) < 0.15, np.nan, values)
    values[2:3], values[:, 2:3] = np.nan, np.nan
    return values


def table(m, n, stored, real, d=2):
    """Low rank with errors, gaps and a common value. Also how to whiten it, and its factors."""
    rng = np.random.default_rng([m, n])
    U, V = rng.normal(size=(m, d)), rng.normal(size=(n, d))
    z = U @ V.T + rng.normal(size=(m, n)) + (rng.random((m, n)) < 0.1) * rng.normal(0, 30, (m, n))
    z[rng.random((m, n)) < 0.05] = 6
    centre, gain = rng.integers(-3, 4, n), 2.0 ** rng.integers(-3, 4, n)  # which keep 6 exact
    terms = padded_zeros(at.TERMS, n, real)
    terms[: at.USUAL_LOW, :n] = rng.uniform(0.5, 1.5, (at.USUAL_LOW, n))
    terms[: at.USUAL_LOW] *= np.c_[[0.05, 1, 0.1, 0.01, 0.1, 2, 3]]
    terms[at.USUAL_LOW, :n], terms[at.USUAL_HIGH, :n] = rng.normal(0, 0.5, (2, n))
    terms[at.COMMON : at.RATE] = np.nan
    common = at.COMMON + rng.integers(at.COMMON_VALUES, size=n)
    terms[common, range(n)], terms[common + at.COMMON_VALUES, range(n)] = 6, 0.3
    values = with_gaps(rng, z / gain + centre).astype(stored)
    return values, at.Whitening(centre.astype(stored), gain.astype(stored), terms), U, V


def rules(loss):
    return at.Rules(loss, clip=1.5, consistency=0.78, freedom=8.0, cap=50.0)


def sums(m, n, real):
    """Those of rows are written over, and those of columns added to."""
    return np.ones((m, at.ROW_SUMS)), padded_copy(np.ones((at.COLUMN_SUMS, n)), real)


def compressed(seen):
    return np.append(0, seen.sum(axis=1).cumsum()), np.nonzero(seen)[1].copy()


def weigh(m, n, stored=float, real=float, loss=at.MIXTURE, sparse=True):
    values, whitening, U, V = table(m, n, stored, real)
    fit, layout = (U @ V.T).astype(real), None
    if sparse:
        values, fit, layout = values[seen := values == values], fit[seen], compressed(seen)
    cells = fit, np.ones_like(fit), np.ones_like(fit)
    return values, layout, whitening, rules(loss), np.linspace(0.5, 3, m), *cells, *sums(m, n, real)


def weigh_limits(m, n, stored=float, real=float, loss=at.MIXTURE, scaled=True):
    values, whitening, U, V = table(m, n, stored, real)
    rng = np.random.default_rng([m, n])
    sides = (rng.integers(-1, 2, (m, n)) * (values == values)).astype(np.int8)
    roots = rng.uniform(0.3, 2, (m, n)).astype(real) if scaled else None
    given = sides, whitening, rules(loss), np.linspace(0.5, 3, m), (U @ V.T).astype(real), roots
    return values, *given, *np.ones((3, m, n), real), *sums(m, n, real)


def shared_step(m, n, stored=float, real=float, loss=at.MIXTURE, d=2, probes=1):
    values, whitening, U, V = table(m, n, stored, real, d)
    U[1:2] += 30  # a row that has lost its cells
    V = np.c_[V, np.random.default_rng(0).normal(size=(n, probes))]
    shared = padded_copy(V.T, real), padded_copy(V, real), np.sum(V[:, :d] ** 2, axis=0), 0.6
    width = 1 + d + probes
    rows = U.astype(real), np.linspace(0.5, 3, m), np.zeros((m, width), real), np.ones((m, d), real)
    pull = padded_copy(np.ones((width, n)), real)
    return values, whitening, rules(loss), *shared, *rows, pull, *sums(m, n, real)


def short_rows(m, n, stored=float, loss=at.MIXTURE, patience=3, with_cells=True):
    values, whitening, _, V = table(m, n, stored, float)
    precision = padded_copy(np.linalg.inv(np.eye(n) + V @ V.T), float)
    cells = (*np.ones((3, m, n)), np.ones((m, n), bool)) if with_cells else None
    found = np.ones((m, n)), cells, *sums(m, n, float), np.ones((n, n))
    return values, whitening, rules(loss), precision, patience, *found


def step_columns(d, n, real=float, probes=2):
    rng, b = np.random.default_rng([d, n]), 1 + d + probes
    shapes = (d, n), (b, n), (b + d, b + d), (d, d), d, (d + 1, d + 1), (probes, b)
    V, pull, *small, mix = (rng.normal(size=shape).astype(real) for shape in shapes)
    shares, found = rng.uniform(0.2, 1, n).astype(real), ((d + 1, n), n, (probes, n))
    return V, padded_copy(pull, real), shares, *small, 0.6, mix, *(np.ones(x, real) for x in found)


def solve_columns(d, n, real=float):
    rng = np.random.default_rng([d, n])
    V, pull, centres = (rng.normal(size=(rows, n)).astype(real) for rows in (d, d + 1, 2))
    sums = invert(n, d + 1, real)[0], invert(n, d, real)[0], rng.random(d).astype(real)
    found = np.ones((d + 1, n), real), np.ones((2, n), real)
    return V, padded_copy(pull, real), *sums, np.abs(centres), *found


def outer_products(m, d, real=float):
    rows = np.random.default_rng(0).normal(size=(m, d + 2)).astype(real)[:, :d]
    return rows, np.ones((m, d * (d + 1) // 2), real)


def fit_mixture(count, n):
    rng = np.random.default_rng([count, n])
    scores = rng.standard_t(4, n) + (rng.random(n) < 0.2) * rng.normal(0, 10, n)
    scores[1:2] = 1e15
    points = np.array([scores**2, np.full(n, 1 / n), np.full(n, 0.01), 0.1 / (1 + scores**2)])
    freedoms = np.geomspace(1.5, 200, count)
    candidates = np.array([freedoms, *np.outer([-1, 1.2, 0.05, 0.05, 0], np.ones(count))])
    return points, at.MixtureRules(12, 1e-4, 0.55, 0.01, 4.0), candidates, np.array([0.2, 30.0])


def fit_tails(depth, n):
    rng = np.random.default_rng([depth, n])
    ends = rng.uniform(0.1, 1, (depth, n)).cumsum(axis=0)
    cells = rng.poisson(100 * np.exp(-ends) + 0.3) * (np.arange(n) != 2)  # one tail is empty
    bins = np.array([ends, ends - 0.05, cells, rng.uniform(5, 10, ends.shape)], "f4")
    sides = np.array([*rng.uniform(0.5, 1.2, (2, n)), rng.random(n) < 0.8], "f4")
    shapes, grid = (
        np.array([[-0.15, 0.1, 0.5], [-1, 0, -2]], "f4"),
        np.geomspace(1, 99, 7, dtype="f4"),
    )
    given = bins, sides, shapes, at.TailRules(8, 2.0, 0.02, 100.0), grid
    return *given, np.ones((len(grid), n), "f4"), np.array([0.03])


def invert(m, d, real=float):
    rng = np.random.default_rng([m, d])
    roots, (rows, columns) = rng.normal(size=(m, d, d + 3)), np.tril_indices(d)
    packed = (np.eye(d) + roots @ roots.mT)[:, rows, columns].astype(real, order="C")
    return packed, rng.normal(size=(m, d)).astype(real), np.ones(m)


def sampled_product(m, n, real=float, d=3):
    values, _, U, V = table(m, n, real, real, d)
    seen = values == values
    return U.astype(real), V.astype(real), compressed(seen), np.ones(seen.sum(), real)


def scan(m, n, stored=float):
    values = table(m, n, stored, stored)[0]
    return values, np.ones(m, np.float32), np.repeat([[2.0], [-1], [1]], n, axis=1)


def transpose(m, n, stored=float):
    return table(m, n, stored, stored)[0], np.ones((n, m), stored)


def describe(m, n, stored=float):
    """Columns that are smooth, on a grid, mostly zero, ratings, binary and constant, in turn."""
    rng = np.random.default_rng([m, n])
    x, stray = rng.normal(size=(m, n)), rng.random((m, n)) < 0.03
    kinds = x + 40 * stray, np.round(7 * x) / 4, x * (x > 0.1), np.round(x) + 9 * stray, x > 1, 3
    values = with_gaps(rng, np.choose(np.arange(1, n + 1) % 7 % 6, kinds))
    return np.sort(values.T).astype(stored, order="C"), np.zeros((n, 9))


def factors(m, n, real, rank, width):
    rng = np.random.default_rng([rank, width])
    left, image = (rng.normal(size=(m, each)).astype(real) for each in (rank, width))
    shapes = (rank, n), (n, width), (width, n)
    right, upright, pull = (padded_copy(rng.normal(size=each), real) for each in shapes)
    return at.Factors(left, right, upright, image, pull)


def admm_step(m, n, stored=float, real=float, order=2, rank=3):
    state = np.random.default_rng(0).normal(size=(3 if order else 1, m + 1, n)).astype(real)[:, 1:]
    given = at.Splitting(order, gain=0.7, bound=40, decay=0.9, cutoff=1.3, trust=0.4)
    return table(m, n, stored, real)[0], given, factors(m, n, real, rank, rank), state, np.ones(3)


def pursuit_step(m, n, stored=float, real=float, robust=True, rank=3, width=5):
    rng = np.random.default_rng(0)
    hidden, (clean, dual) = np.flatnonzero(rng.random(m * n) < 0.2), rng.normal(size=(2, m, n))
    given = at.Pursuing(0.7, *((1.3, 1) if robust else (np.inf, 0.4)), relaxation=1.6, decay=0.5)
    shared = table(m, n, stored, real)[0], hidden, given, factors(m, n, real, rank, width)
    return *shared, clean.astype(real), dual.astype(real), np.ones(3)


def add_gram(m, d, real=float):
    return np.random.default_rng(0).normal(size=(m, d)).astype(real), np.ones((d, d))
