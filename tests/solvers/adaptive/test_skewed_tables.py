"""Tables whose valid values reach far, and errors that few columns or few rows can show."""

import numpy as np
import pytest

import schatten
from benchmarks.common import f_measure, planted, rse
from benchmarks.tables import damaged, fill_error


def indicators(seed=0):
    """Rows of populations, and as many of growth rates, over twelve years."""
    rng = np.random.default_rng(seed)
    rates = rng.normal(1.5, 1, (200, 1)) + rng.normal(0, 0.1, (200, 12)).cumsum(axis=1)
    people = rng.lognormal(15, 2.5, (200, 1)) * np.cumprod(1 + rates / 100, axis=1)
    return rng.permutation(np.vstack([people, rates]))


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_differ_by_orders_of_magnitude_are_valid(seed):
    X = indicators(seed)
    Y, hidden, _ = damaged(X, 0)
    fit = schatten.decompose(Y)
    assert fit.n_outliers <= 5
    assert fill_error(fit.cleaned, X, hidden) < 0.06


@pytest.mark.parametrize("least", [999, -999, 0])
def test_rows_of_garbage_do_not_sway_the_others(least):
    problem = planted(400, 10, 2, noise=0.1)
    problem.data[:60] = np.random.default_rng(0).uniform(least, 999, (60, 10))
    assert rse(schatten.decompose(problem.data).low_rank[60:], problem.low_rank[60:]) < 0.08


@pytest.mark.parametrize("seed", range(3))
def test_two_long_tails_among_four_columns_are_no_floor_of_errors(seed):
    rng = np.random.default_rng(seed)
    year, wealth = rng.uniform(1950, 2010, 1000), rng.normal(size=1000)
    life = 60 + 9 * np.tanh(wealth) + (year - 1980) / 4 + rng.normal(0, 4, 1000)
    X = np.column_stack([year, life, rng.lognormal(15, 1.4, 1000), 3000 * np.exp(1.1 * wealth)])
    assert schatten.decompose(X).n_outliers < 20


def test_ratings_do_not_hide_the_errors_in_a_few_measurements():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(1, 6, (1500, 40)), rng.gamma(6, size=(1500, 2))])
    Y, _, hit = damaged(X, 0.02)
    assert f_measure(schatten.decompose(Y).outliers, hit) > 0.7


def test_an_error_is_found_where_a_gap_breaks_an_exact_sum():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.dirichlet([9, 3, 3, 2, 4, 7], 1500), rng.normal(size=(1500, 4))])
    Y, _, hit = damaged(X, 0.02)
    broken = hit[:, :6] & np.isnan(Y[:, :6]).any(axis=1, keepdims=True)
    assert schatten.decompose(Y).outliers[:, :6][broken].mean() > 0.7


@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_only_a_few_unusual_rows_have_stays_within_reach(seed):
    rng = np.random.default_rng(seed)
    X = planted(3000, 12, 3, noise=0.3, seed=seed).data
    X[:25] += np.outer(rng.normal(8, 1, 25), rng.normal(size=12))
    X[25:, 3] = np.nan
    X = np.c_[X, X[:, 4] + X[:, 5]]  # its noise takes many passes to vanish
    assert np.abs(schatten.complete(X).low_rank[:, 3]).max() < 5 * np.nanmax(np.abs(X[:, 3]))
