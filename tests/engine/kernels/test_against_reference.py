"""Each kernel on each set of instructions. A test loops over sizes, which is quicker to collect."""

import numpy as np
import pytest

from schatten.engine import kernels
from schatten.engine.kernels import layout as at
from schatten.penalties import get_penalty
from tests.engine.kernels import problems
from tests.engine.kernels.problems import LOSSES, PAIRS, SHAPES, TYPES

each_type = pytest.mark.parametrize("real", TYPES)
each_pair = pytest.mark.parametrize(("stored", "real"), PAIRS)
ROUNDING = {np.float32: 3e-4, np.float64: 1e-8}
# Logarithms and exponentials have float32's precision in either type.
WITH_LOGARITHMS = {np.float32: 5e-4, np.float64: 2e-5}


@each_pair
@pytest.mark.parametrize("sparse", [False, True])
def test_weigh(compare, stored, real, sparse):
    for m, n in SHAPES[:-1]:
        for loss in LOSSES:
            arguments = problems.weigh(m, n, stored, real, loss, sparse)
            compare("weigh", *arguments, tolerance=WITH_LOGARITHMS[real])


@each_pair
def test_shared_step(compare, stored, real):
    widths = (1, 0), (0, 2), (3, 0), (5, 3), (16, 1), (50, 14), (2, 31), (70, 2), (2, 1)
    for (m, n), (d, probes) in zip(SHAPES, widths, strict=True):
        for loss in LOSSES:
            arguments = problems.shared_step(m, n, stored, real, loss, d, probes)
            compare("shared_step", *arguments, tolerance=WITH_LOGARITHMS[real])


@each_type
@pytest.mark.parametrize(("loss", "patience"), [(at.SQUARED, 3), (at.MIXTURE, 1), (at.MIXTURE, 4)])
def test_short_rows(compare, real, loss, patience):
    for m, n in SHAPES[:6]:
        arguments = problems.short_rows(m, n, real, loss, patience, with_cells=n != 17)
        compare("short_rows", *arguments, tolerance=1e-5)
    values, left_out = arguments[0], arguments[6][3]
    assert left_out[values == values].any() == (loss == at.MIXTURE)


@each_type
@pytest.mark.parametrize("name", ["weigh", "shared_step", "short_rows"])
def test_the_largest_floats_are_dropped(compare, real, name):
    types = (real,) if name == "short_rows" else (real, np.float32)
    values, *rest = getattr(problems, name)(9, 17, *types)
    values.flat[[0, 4, 20]] = np.finfo(real).max, -1e12, np.finfo(real).min
    compare(name, values, *rest, tolerance=5e-4)
    row_sums = rest[-3 if name == "short_rows" else -2]
    assert row_sums[:, at.MISFIT].max() < 1e4


@each_pair
@pytest.mark.parametrize("name", ["weigh", "shared_step"])
def test_plainer_terms_take_loops_of_their_own(compare, stored, real, name):
    for loss in at.CLIPPED, at.MIXTURE:
        for common, sided in (False, False), (False, True), (True, False):
            arguments = getattr(problems, name)(9, 200, stored, real, loss)
            terms = next(each for each in arguments if isinstance(each, at.Whitening)).terms
            terms[at.RATE :] *= common
            if not sided:
                terms[at.ABOVE], terms[at.USUAL_LOW] = terms[at.BELOW], np.inf
            compare(name, *arguments, tolerance=WITH_LOGARITHMS[real])


@each_pair
def test_weigh_limits(compare, stored, real):
    for m, n in SHAPES[:-1]:
        for loss in LOSSES:
            arguments = problems.weigh_limits(m, n, stored, real, loss, scaled=n % 3)
            compare("weigh_limits", *arguments, tolerance=WITH_LOGARITHMS[real])


@each_type
@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("shared_step", [{"loss": at.CLIPPED}, {"loss": at.MIXTURE}]),
        ("admm_step", [{"order": 2}, {"order": 3}]),
        ("pursuit_step", [{"robust": True}, {"robust": False}]),
    ],
)
def test_cells_in_pairs(compare, real, name, kinds):
    for kind in kinds:
        for m, n in (1, 2), (7, 18), (3, 530):
            values, *rest = getattr(problems, name)(m, n, real, real, **kind)
            values[np.repeat(np.isnan(values[:, ::2] + values[:, 1::2]), 2, axis=1)] = np.nan
            rest = [x._replace(paired=True) if hasattr(x, "paired") else x for x in rest]
            compare(name, values, *rest, tolerance=10 * WITH_LOGARITHMS[real])


@each_type
def test_step_columns(compare, real):
    for d, n, probes in (0, 1, 0), (0, 17, 3), (1, 96, 0), (5, 97, 2), (18, 205, 9):
        arguments = problems.step_columns(d, n, real, probes)
        compare("step_columns", *arguments, tolerance=ROUNDING[real])


@each_type
def test_solve_columns_and_outer_products(compare, real):
    for d, n in (0, 1), (1, 3), (2, 17), (7, 16), (18, 35):
        compare("solve_columns", *problems.solve_columns(d, n, real), tolerance=ROUNDING[real])
        compare("outer_products", *problems.outer_products(n, d, real), tolerance=0)


def test_fit_mixture(compare):
    for count, n in (1, 1), (2, 7), (8, 301):
        compare("fit_mixture", *problems.fit_mixture(count, n), tolerance=1e-4)


def test_fit_tails(compare):
    for depth, n in (1, 1), (4, 3), (17, 35):
        compare("fit_tails", *problems.fit_tails(depth, n), tolerance=2e-3)


@each_type
def test_invert(compare, real):
    for m, d in (1, 1), (3, 0), (7, 2), (17, 5), (33, 18):
        compare("invert", *problems.invert(m, d, real), tolerance=WITH_LOGARITHMS[real])


@each_type
def test_sampled_product(compare, real):
    for (m, n), d in zip(SHAPES, [1, 0, 7, 16, 35], strict=False):
        arguments = problems.sampled_product(m, n, real, d)
        compare("sampled_product", *arguments, tolerance=ROUNDING[real])


@each_type
def test_scan(compare, real):
    for m, n in SHAPES:
        values, *rest = problems.scan(m, n, real)
        values[-1, -1] = -np.inf
        compare("scan", values, *rest, tolerance=0)


@each_type
def test_transpose_within_larger_arrays(compare, real):
    for m, n in SHAPES[:-1]:
        values, out = problems.transpose(m + 2, n + 3, real)
        compare("transpose", values[:1:-1, 3:], out[3:, 2:], tolerance=0)
        assert np.all(out[:3] == 1) and np.all(out[:, :2] == 1)


@each_type
def test_describe(compare, real):
    for m in 1, 2, 3, 5, 8, 17, 40, 301:
        compare("describe", *problems.describe(m, 28, real), tolerance=1e-9)


@each_pair
@pytest.mark.parametrize("order", [0, 2, 3])
def test_admm_step(compare, stored, real, order):
    for (m, n), rank in zip(SHAPES, [1, 0, 3, 8, 17, 50, 33, 70, 2], strict=True):
        arguments = problems.admm_step(m, n, stored, real, order, rank)
        compare("admm_step", *arguments, tolerance=ROUNDING[real])


@each_type
@pytest.mark.parametrize(("name", "order"), [("1/2", 2), ("2/3", 3)])
@pytest.mark.parametrize("cutoff", [1e-12, 1, 1e9])
def test_thresholding_matches_the_closed_form(instructions, real, name, order, cutoff):
    """With everything else zero, ADMM's step sets L to D / 2 and thresholds the other half."""
    sizes = np.concatenate([np.linspace(0, 0.999, 50), np.geomspace(1.001, 1e18, 3000)])
    values = (cutoff * np.array([sizes, -sizes])).astype(real)
    state, rules = np.zeros((3, *values.shape), real), at.Splitting(order, 2, np.inf, 1, cutoff, 0)
    kernels.admm_step(values, rules, problems.factors(*values.shape, real, 0, 0), state, np.ones(3))
    expected = get_penalty(name).threshold(values, cutoff)
    np.testing.assert_allclose(state[2], expected, rtol=1e-9 if real is np.float64 else 2e-5)


@each_pair
@pytest.mark.parametrize("robust", [False, True])
def test_pursuit_step(compare, stored, real, robust):
    for (m, n), rank in zip(SHAPES, [1, 0, 3, 8, 17, 50, 33, 70, 2], strict=True):
        values, *rest = problems.pursuit_step(m, n, stored, real, robust, rank, rank + 6)
        values[0, 0] = np.finfo(stored).max if robust else 0
        compare("pursuit_step", values, *rest, tolerance=ROUNDING[real])


@each_type
def test_add_gram(compare, real):
    for m, d in (0, 3), (4, 0), (1, 1), (5, 9), (131, 25), (300, 58):
        compare("add_gram", *problems.add_gram(m, d, real), tolerance=1e-11)
