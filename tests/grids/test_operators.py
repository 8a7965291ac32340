import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten.grids import store, tiles
from schatten.grids.predicting import axes, holdout
from schatten.grids.predicting.spectra import Field, waves

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
shapes = st.lists(st.integers(1, 40), min_size=3, max_size=3).map(tuple)


@quick
@given(shapes, st.booleans())
def test_tiles_add_up_to_the_whole_also_on_disk(shape, wraps):
    values = np.random.default_rng(0).normal(size=shape)
    total = store.OnDisk(shape, float)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "_MOST_CELLS", 4000)
        for tile in tiles.plan(shape, [False, False, wraps]):
            assert np.prod(tile.shape) <= 4000
            tile.add(total, tile.read(values))
    assert np.allclose(total[tuple(slice(0, n) for n in shape)], values, atol=1e-5)


@quick
@given(st.integers(1, 30), st.booleans())
def test_waves_are_orthonormal(n, wraps):
    assert np.allclose(waves(n, wraps).T @ waves(n, wraps), np.eye(n), atol=1e-5)


@quick
@given(shapes, st.integers(0, 2))
def test_interpolation_is_numpys(shape, axis):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < 0.6, np.nan, rng.normal(size=shape))
    axes.interpolate(found := values.copy(), axis)
    for line, filled in zip(
        *(axes.lines_along(a, axis)[:20] for a in (values, found)), strict=True
    ):
        known = np.flatnonzero(line == line)
        expected = np.interp(range(len(line)), known, line[known]) if len(known) else line
        assert np.allclose(filled, expected, equal_nan=True)


def test_kriging_agrees_with_dense_algebra():
    rng, shape = np.random.default_rng(0), (4, 5, 3)
    bases = [waves(n, n == 5) for n in shape]
    field = Field(bases, rng.uniform(0.1, 5, shape).astype(np.float32))
    basis = np.kron(np.kron(*bases[:2]), bases[2])
    precision = basis * field.precision.ravel() @ basis.T
    values, gaps = rng.normal(size=60).astype(np.float32), rng.random(60) < 0.4
    found = field.filled(values.reshape(shape), gaps.reshape(shape), 20, 0.1).ravel()
    pull = precision[np.ix_(gaps, ~gaps)] @ values[~gaps]
    assert np.allclose(
        found[gaps], -np.linalg.solve(precision[np.ix_(gaps, gaps)], pull), atol=1e-4
    )
    left_out = precision @ values / precision.diagonal()
    assert np.allclose(field.misses(values.reshape(shape)).ravel(), left_out, atol=1e-4)


def test_held_cells_have_the_shape_of_the_gaps():
    rng, sea = np.random.default_rng(0), np.ones((30, 20, 25), bool)
    observed = sea & (rng.random((30, 20, 1)) > 0.3)
    held = holdout.held_out(observed, sea, holdout.block_lengths(observed, sea), rng)
    assert np.array_equal(held.any(axis=2), held.all(axis=2)) and not (held & ~observed).any()
    assert held.sum() == pytest.approx(0.08 * observed.sum(), 0.1)
