"""Runs whose rounds are dear: how many rounds they take, what they cost, and whether their error bars hold."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxmlmc as ml
from tests.control.made_up import FIRST_INDICES, Hierarchy, path_like, proportional, run, with_interaction
from tests.control.test_decisions import MISLEADING, assert_calibrated, finest, study
from tests.problems import ask_and_tell
from tests.toys import flat, within

EULER = path_like(lambda level: 0.3 * 2.0**-level, order_of_noise=0.5)
TYPICAL = {
    "cheap levels": (proportional(1, 1), {"rmse": 3e-3}),
    "noisy cheap levels": (EULER, {"rmse": 0.02}),
    "dear levels": (proportional(2, 3), {"rmse": 2e-3}),
    "a stated order": (proportional(2, 4), {"rmse": 5e-3, "order": 2}),
    "a timed cost and rtol": (proportional(1, 3), {"rtol": 1e-2, "cost": "timed"}),
}
SEEDS = [4, pytest.param(12, marks=pytest.mark.slow)]


def assert_at_most(bound, values):
    """The mean of `values` is not above `bound` by more than 4 standard errors."""
    assert np.mean(values) <= bound + 4 * np.std(values, ddof=1) / np.sqrt(len(values))


def assert_little_more_cost(few, usual):
    assert_at_most(np.log(1.3), [np.log(one.work / other.work) for one, other in zip(few, usual, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("problem", TYPICAL)
def test_mlmc_takes_five_rounds_at_little_more_cost(problem, seeds):
    hierarchy, options = TYPICAL[problem]
    few, usual = (
        [run(hierarchy, seed, dear_rounds=dear, **options) for seed in range(seeds)] for dear in (True, False)
    )
    assert np.mean([each.rounds for each in few]) <= 5 < np.mean([each.rounds for each in usual]) + 1
    assert all(each.result.converged and within(each.result, 1) for each in few)
    assert_little_more_cost(few, usual)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("orders", [(1, 1), (2, 3)])
def test_sobol_takes_seven_rounds(orders, seeds):
    hierarchy = with_interaction(*orders)
    few, usual = (
        [run(hierarchy, seed, sobol=True, dear_rounds=dear, rmse=0.05) for seed in range(seeds)]
        for dear in (True, False)
    )
    assert np.mean([each.rounds for each in few]) <= 7
    assert all(each.result.converged and within(each.result.first, FIRST_INDICES) for each in few)
    assert_little_more_cost(few, usual)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [1, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", MISLEADING)
def test_misleading_levels_keep_the_tolerance_in_few_rounds(kind, keys):
    assert_calibrated(study(MISLEADING[kind], keys, dear_rounds=True)[0])


@pytest.mark.parametrize("seed", range(4))
def test_a_dear_level_is_not_bought_to_save_a_round(seed):
    """Level 3 leaves a bias of 0.003, and level 4 would cost 64 times as much."""
    assert finest(run(proportional(2, 6), seed, dear_rounds=True, rmse=6e-3).result) == 3


def test_the_look_ahead_shares_a_round_and_finds_a_late_error():
    late = Hierarchy(lambda z, level: 1 + z[0] - 0.5 * (level < 4) + 0.01 * 2.0**-level * z[1], 1)
    found = run(late, 0, dear_rounds=True, rmse=0.03)
    assert within(found.result, 1) and finest(found.result) >= 4
    first_look = next(calls for calls in found.calls if 5 in calls)
    assert first_look[0] > 100 and 4 not in first_look


@pytest.mark.slow
def test_a_look_is_repeated_past_a_level_that_was_added_after_it():
    """From level 2, the noise hides a late error from four outcomes about every second time, but not from level 3."""
    late = Hierarchy(lambda z, level: 1 + z[0] - 0.5 * (level < 4) + 0.3 * 2.0**-level * z[1 + level % 3], 1)
    results = [run(late, seed, dear_rounds=True, rmse=0.06).result for seed in range(8)]
    assert all(within(result, 1) for result in results if finest(result) > 2)
    assert sum(finest(result) > 2 for result in results) >= 4


def test_unstable_levels_are_still_left_out():
    spreads = [6, 12, 4, 0]
    stiff = Hierarchy(lambda z, level: 1 + z[0] + 0.3 * 2.0**-level + spreads[min(level, 3)] * z[1 + level % 3], 1)
    result = run(stiff, 0, dear_rounds=True, rmse=0.04).result
    assert result.details["min_level"] == 3 and within(result, 1)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [{}, {"rmse": 4e-3}, {"rmse": 1e-3}])
@pytest.mark.parametrize("orders", [(1, 1), (2, 3)])
def test_a_budget_holds_in_few_rounds(orders, goal):
    found = run(proportional(*orders), 0, dear_rounds=True, budget=15_000, **goal)
    assert found.work <= 15_000 and found.rounds <= 7 and within(found.result, 1)


def test_levels_of_unknown_cost_count_as_dear():
    found = run(proportional(2, 3), 0, dear_rounds=True, cost="unknown", rmse=1.5e-2)
    assert max(level for calls in found.calls for level in calls) <= 4 and within(found.result, 1)


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["timed", pytest.param("stated", marks=pytest.mark.slow)])
def test_ask_and_tell_takes_five_rounds(key, precision, cost):
    found = ask_and_tell.run(ml.mlmc, proportional(2, 3), key, cost=cost, rmse=8e-3)
    assert found.rounds <= 5 and found.result.converged and within(found.result, {"y": 1})


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "rmse"), [(ml.mlmc, 0.1), (ml.sobol, 0.2)])
def test_ask_and_tell_gives_the_result_of_an_executor(key, estimator, rmse):
    hierarchy = with_interaction(2, 3)
    told = ask_and_tell.run(estimator, hierarchy, key, rmse=rmse).result
    executed = estimator(ask_and_tell.with_executor(hierarchy), key, rmse=rmse)
    assert told.samples == executed.samples
    np.testing.assert_allclose(flat([told.value, told.rmse]), flat([executed.value, executed.rmse]), rtol=1e-9)


def test_an_unknown_cost_is_named_and_may_be_stated_later(key, tmp_path):
    hierarchy, path = proportional(2, 3), tmp_path / "calls.sqlite"
    with pytest.raises(ml.Pending, match=r'taken to cost 2 times the one below.*"seconds"'):
        ml.mlmc(ml.blackbox(None, inputs=ask_and_tell.INPUTS, record=path), key, rmse=5e-3)
    ask_and_tell.answer(ml.Record(path), hierarchy, tells_seconds=False)
    with pytest.raises(ml.Pending) as caught:
        ml.mlmc(ml.blackbox(None, inputs=ask_and_tell.INPUTS, record=path, cost=hierarchy.cost), key, rmse=5e-3)
    assert "taken to cost" not in str(caught.value) and caught.value.result.samples == (64, 7, 2)


@pytest.mark.slow
def test_ask_and_tell_lists_the_checks_with_the_terms(key):
    """The tail is heavy enough to be examined, and the levels are cheap enough to be looked past."""
    skewed = Hierarchy(lambda z, level: np.exp(1.2 * z[0] - 0.72) + 0.1 * 2.0**-level * (1 + z[1]), 1)
    found = ask_and_tell.run(ml.mlmc, skewed, key, rmse=0.02)
    assert found.result.converged and within(found.result, {"y": 1}) and found.rounds <= 5
    assert found.result.cost == found.work and "not checked" not in found.result.message


def test_a_look_that_fails_beside_the_terms_costs_no_answer(key):
    def simulate(z, level):
        if level > 3:
            raise MemoryError("the mesh is too large")
        return 1 + z[:, 0] + 0.01 * 2.0**-level * (1 + z[:, 1])

    with ThreadPoolExecutor(2) as pool:
        model = ml.blackbox(simulate, inputs=ml.Normal(shape=2), vectorised=True, executor=pool, cost=lambda n: 2**n)
        result = ml.mlmc(model, key, rmse=0.03)
    assert result.converged and within(result, 1)
