"""The loop's decisions on made-up hierarchies, against the least cost and the textbook algorithm."""

import re
from pathlib import Path

import numpy as np
import pytest

from jaxmlmc.stats import level_choices
from jaxmlmc.stats.allocation import allocate
from tests.control.made_up import Hierarchy, proportional, run, textbook, with_bias

TOLERANCES = np.geomspace(2e-2, 1.25e-3, 9)[:-1]
"""They span two levels at second order, so that every position of the tolerance between two levels' biases occurs."""


def study(hierarchy, keys, tolerances=TOLERANCES, **options):
    """Every run, and the geometric mean over the tolerances of the mean cost over the least."""
    runs = [
        [run(hierarchy, keys * i + key, rmse=t, **options).result for key in range(keys)]
        for i, t in enumerate(tolerances)
    ]
    ratios = [np.mean([r.cost for r in row]) / hierarchy.least_cost(t) for row, t in zip(runs, tolerances, strict=True)]
    return runs, np.exp(np.mean(np.log(ratios)))


def assert_calibrated(runs, tolerances=TOLERANCES):
    """To 4 standard errors: of a mean square of normal errors, and of a binomial count."""
    errors = np.array([[(r.value - 1) / t for r in row] for row, t in zip(runs, tolerances, strict=True)])
    covered = [r.interval()[0] <= 1 <= r.interval()[1] for row in runs for r in row]
    assert all(r.converged and "warning" not in r.message for row in runs for r in row)
    assert np.mean(errors**2) < 1 + 4 * np.sqrt(2 / errors.size)
    assert np.mean(covered) > 0.95 - 4 * np.sqrt(0.95 * 0.05 / errors.size)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [3, pytest.param(25, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("alpha", "gamma", "most"), [(2, 2, 1.5), (2, 3, 1.5), (2, 5, 1.5), (2, 6, 4), (1, 3, 4)])
def test_dear_levels_cost_little_more_than_the_least(alpha, gamma, most, keys):
    hierarchy = proportional(alpha, gamma)
    runs, ratio = study(hierarchy, keys)
    theirs = [
        np.mean([textbook(hierarchy, key, t)[1] for key in range(keys)]) / hierarchy.least_cost(t) for t in TOLERANCES
    ]
    assert ratio < min(most, 1.2 * np.exp(np.mean(np.log(theirs))))
    assert_calibrated(runs)


MISLEADING = {
    "the first term is of order 4": with_bias(lambda n: 0.05 * 4.0**-n + 0.3 * 16.0**-n, 4),
    "two terms cancel on level 2": with_bias(lambda n: 0.2 * 4.0**-n - 0.04 * 2.0**-n, 3),
    "the order falls to 1": with_bias(lambda n: 0.2 * 4.0**-n + 0.03 * 2.0**-n, 3),
    "errors of either sign": Hierarchy(lambda z, n: 1 + 0.2 * z[0] - 0.2 * 4.0**-n * (z[1] + 0.1), 3),
    "errors that are new on each level": Hierarchy(lambda z, n: 1 + 0.2 * z[0] - 0.2 * 4.0**-n * (1 + z[1 + n % 3]), 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("keys", [3, pytest.param(25, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", MISLEADING)
def test_misleading_dear_levels_keep_the_tolerance(kind, keys):
    assert_calibrated(study(MISLEADING[kind], keys)[0])


def finest(result):
    return len(result.samples) - 1


def test_the_bias_takes_most_of_the_tolerance_where_a_level_is_dear():
    result = run(proportional(2, 5), 0, rmse=0.0125 / 0.85).result
    assert finest(result) == 2 and result.bias > 1.3 * result.stderr
    assert "levels past 2 were not checked, since that would have cost too much" in result.message


@pytest.mark.first_is_quick
@pytest.mark.parametrize("seed", range(5))
def test_a_bias_at_the_tolerance_takes_another_level(seed):
    assert finest(run(proportional(2, 4), seed, rmse=0.0125).result) == 3


@pytest.mark.slow
def test_a_level_is_not_solved_to_learn_that_it_was_not_needed():
    """The pilots tell the bias of level 2 to a fifth, and it is 0.8 of the tolerance."""
    results = [run(proportional(2, 6, spread=1.0), seed, rmse=0.0125 / 0.8).result for seed in range(12)]
    assert sum(finest(result) > 2 for result in results) <= 1


def test_a_level_that_costs_little_is_preferred_to_a_large_bias():
    shares = np.array([0.8, 0.4])
    assert level_choices.cheapest_set(np.array([1, 1.1]), shares, needs_compiling=True) == 1
    assert level_choices.cheapest_set(np.array([1, 2.0]), shares, needs_compiling=True) == 0


def test_a_level_is_not_compiled_for_a_slight_saving():
    cost, shares = np.array([1.03, 1]), np.array([0.2, 0.1])
    assert [level_choices.cheapest_set(cost, shares, needs_compiling=flag) for flag in (True, False)] == [0, 1]


def test_pilots_are_sized_however_large_the_run():
    np.testing.assert_array_equal(level_choices.pilot_size(np.array([0, 1e3, 1e30]), 1e20, 16), [16, 16, 2])


def test_a_dear_level_is_rounded_down_where_the_others_can_make_up_for_it():
    variance, cost = np.array([[100.0], [1.1]]), np.array([1.0, 100.0])
    counts = allocate(variance, cost, np.ones(2))
    assert counts[1] == 2 and (variance[:, 0] / counts).sum() <= 1 and counts @ cost < 460


@pytest.mark.slow
def test_a_run_takes_few_rounds():
    assert np.mean([run(proportional(1, 1), seed, rmse=3e-4).rounds for seed in range(8)]) <= 10


@pytest.mark.slow
def test_sound_levels_keep_their_start():
    hierarchy = Hierarchy(lambda z, n: 1 + z[0] + 2 ** (-n / 2) * 0.25 * z[1] + 0.1 * 2.0**-n, 1)
    assert all(run(hierarchy, seed, rmse=1e-2).result.details["min_level"] == 0 for seed in range(8))


def test_a_stated_order_saves_a_level():
    result = run(proportional(2, 4), 0, rmse=0.08, order=2).result
    assert finest(result) == 1 and result.converged and result.bias == pytest.approx(0.05, rel=0.3)
    assert finest(run(proportional(2, 4), 0, rmse=0.08).result) == 2


@pytest.mark.parametrize("gamma", [1, 3])
def test_a_stated_order_that_the_samples_contradict_is_named_and_not_used(gamma):
    result = run(proportional(1, gamma), 0, rmse=0.01, order=2).result
    assert "fall at order 1.0, and not at the model's order=2" in result.message
    assert result.bias > 2 * 0.2 * 2.0 ** -finest(result) / 3  # Order 2 would give a third of the true bias.


def test_a_scheme_that_blows_up_keeps_the_earlier_estimate():
    hierarchy = Hierarchy(lambda z, n: 1 + 0.2 * z[0] + 0.2 * 2.0**-n + (n > 4) * 1e8 * z[1], 1)
    result = run(hierarchy, 0, rmse=1e-3).result
    assert not result.converged and "grow again after level 4" in result.message
    assert abs(result.value - (1 + 0.2 / 16)) < 4 * result.stderr < 0.05


def test_corrections_that_keep_growing_end_the_run():
    hierarchy = Hierarchy(lambda z, n: 1 + 0.2 * z[0] + 0.2 * 2.0**-n + 1e-4 * 3.0**n * z[1], 1)
    result = run(hierarchy, 0, rmse=2e-4).result
    assert not result.converged and "grow again" in result.message and finest(result) <= 5


@pytest.mark.slow
@pytest.mark.parametrize("budget", [300, 3e3, 3e5])
def test_a_budget_holds_on_dear_levels(budget):
    hierarchy = proportional(2, 3)
    result = run(hierarchy, 0, budget=budget).result
    assert 0.95 * budget < result.cost <= budget and hierarchy.least_cost(result.rmse) > budget / 2.5


def test_each_constant_names_a_test_that_exists():
    root = Path(__file__).parent.parent.parent
    tests = {
        name for path in (root / "tests").rglob("*.py") for name in re.findall(r"def (test_\w+)", path.read_text())
    }
    named = {name for path in (root / "jaxmlmc").rglob("*.py") for name in re.findall(r"\btest_\w+", path.read_text())}
    assert named and named <= tests
