import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyrpca import rpca_pcp_ialm

from benchmarks import common
from benchmarks.common import f_measure, planted, rse
from benchmarks.paper import baselines
from benchmarks.paper.__main__ import main
from benchmarks.paper.baselines import last
from benchmarks.paper.methods import BASELINES, best_f_measure


@given(st.floats(-10, 10), st.floats(0.01, 3), st.floats(0.1, 0.9))
def test_power_threshold_minimises_its_objective(x, step, p):
    def objective(y):
        return step * np.abs(y) ** p + (y - x) ** 2 / 2

    found = baselines.power_threshold(np.array([x]), step, p)[0]
    assert objective(found) <= objective(np.linspace(0, x, 20001)).min() + 1e-9


def test_the_convex_baseline_finds_the_minimum_that_pyrpca_finds():
    # With noise the minimiser is far from the planted matrix, so agreeing on it means something.
    case = planted(60, 40, 3, outliers=0.15, noise=0.3)
    theirs, _ = rpca_pcp_ialm(case.data, 1 / np.sqrt(60), rho=1.05, verbose=False)
    assert rse(last(baselines.rpca(case.data, rho=1.05, tol=1e-7)), theirs) < 1e-3
    assert rse(theirs, case.low_rank) > 0.05


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("name", BASELINES)
def test_each_baseline_recovers_a_planted_matrix(name, missing):
    case = planted(80, 100, 3, outliers=0.08, missing=missing)
    assert rse(last(BASELINES[name](case.data, 3, rho=1.2)), case.low_rank) < 1e-3


@pytest.mark.parametrize("name", ["WNNM", "LpSq"])
def test_non_convex_penalties_recover_what_the_convex_one_cannot(name):
    case = planted(100, 100, 14, outliers=0.22)
    assert rse(last(baselines.rpca(case.data, rho=1.2)), case.low_rank) > 0.02
    assert rse(last(BASELINES[name](case.data, 14, rho=1.2)), case.low_rank) < 0.005


def test_regl1_and_unifying_reach_the_convex_minimum_when_d_is_ample():
    D = planted(40, 30, 2, outliers=0.1, noise=0.2).data

    def objective(L):
        return np.sqrt(40) * np.linalg.norm(L, "nuc") + np.abs(D - L).sum()

    least = objective(last(baselines.rpca(D, rho=1.03)))
    for method in baselines.regl1, baselines.unifying:
        assert objective(last(method(D, 30, weight=1, rho=1.03))) == pytest.approx(least, rel=1e-3)
    assert objective(last(baselines.lmafit(D, 2))) > 1.005 * least


def test_truncating_the_nuclear_norm_completes_from_fewer_entries():
    easy, hard = (planted(80, 60, 4, missing=share) for share in (0.4, 0.72))
    assert rse(last(baselines.nuclear_completion(easy.data, tol=1e-5)), easy.low_rank) < 1e-3
    assert rse(last(baselines.nuclear_completion(hard.data, rho=1.03)), hard.low_rank) > 0.05
    assert rse(last(baselines.truncated_completion(hard.data, 4, rho=1.03)), hard.low_rank) < 0.01


@given(st.lists(st.tuples(st.integers(-9, 9), st.booleans()), min_size=1))
def test_best_f_measure_is_the_best_of_all_thresholds(cells):
    residual, truth = map(np.array, zip(*[(5, True), *cells], strict=True))
    best = max(f_measure(np.abs(residual) >= bar, truth) for bar in range(10))
    assert best_f_measure(residual.astype(float), truth) == pytest.approx(best)


def test_the_command_runs_the_chosen_experiments(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(common, "RESULTS", tmp_path)
    main(["table3", "noise", "--quick", "--max-size", "100"])
    printed = capsys.readouterr().out
    assert "| Unifying |" in printed and "| adaptive 2/3 |" in printed
    assert [path.name for path in tmp_path.iterdir()] == ["paper-noise.png"]
    with pytest.raises(SystemExit):
        main(["table4"])
    assert "no experiment 'table4'" in capsys.readouterr().err
