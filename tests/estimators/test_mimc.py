"""`mimc`: index sets, targets, plans, and ordinary inputs that break Monte Carlo codes."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import jaxmlmc as ml
from jaxmlmc.kernels import platform_profiles
from jaxmlmc.stats.index_sets import below, box, simplex
from tests.multi_toys import GRID, PRODUCT, grid_mean, interrupted
from tests.toys import compilations, flat, within

SQUARE = {(0, 0): 4000, (1, 0): 301, (0, 1): 200, (1, 1): 7}


def indices(result):
    return set(map(tuple, result.details["indices"].tolist()))


@pytest.mark.parametrize("index_set", ["adaptive", "tensor", "total_degree"])
def test_tolerance_is_met_on_a_closed_set_of_the_given_shape(key, index_set):
    result = ml.mimc(GRID, key, rmse=0.01, index_set=index_set, args={"rates": (1.5, 3)})
    found = indices(result)
    top = max(map(max, found))
    assert within(result, 1) and 0.9 * 0.01 < result.rmse <= 0.01
    assert result.cost == np.dot(result.samples, result.levels.cost) + result.details["checks_cost"] + 1
    assert all(found.issuperset(below(index)) for index in found)
    if index_set == "adaptive":
        assert top > max(j for _, j in found) and (top, 1) not in found
        np.testing.assert_allclose([along["alpha"] for along in result.details["rates"]], [1.5, 3], atol=0.4)
    else:
        assert found == set(box((top, top)) if index_set == "tensor" else simplex(top, (top, top)))


@pytest.mark.slow
def test_error_and_interval_over_many_keys():
    results = [ml.mimc(GRID, jax.random.key(seed), rmse=0.05, args={}) for seed in range(40)]
    assert np.mean([(result.value - 1) ** 2 for result in results]) < 0.05**2 * (1 + 4 * np.sqrt(2 / 40))
    assert np.mean([np.subtract(*result.interval()) / -2 >= abs(result.value - 1) for result in results]) > 0.81


@pytest.mark.first_is_quick
@pytest.mark.parametrize("ndim", [None, 1, 3])
def test_any_number_of_directions(key, ndim):
    def product(x, level):
        return x * np.prod(1 + 8.0 ** -np.add(level, 1))

    model = ml.blackbox(product, inputs=ml.Uniform(0, 2), vectorised=True, ndim=ndim)
    assert within(ml.mimc(model, key, rmse=0.01), 1)
    top = ml.mimc(dataclasses.replace(model, max_level=1, exact_top=True), key, rmse=0.01)
    assert within(top, (1 + 1 / 64) ** (ndim or 1)) and top.bias == 0


@pytest.mark.slow
def test_other_statistics(key):
    assert within(ml.mimc(GRID, key, rmse=0.03, statistic="variance", args={}), 1)
    ratio = ml.mimc(GRID, key, rmse=0.01, statistic="ratio", args={"output": "ratio"})
    assert within(ratio, 1 / 3) and 0.5 < ratio.details["effective_samples"] / ratio.samples[0] < 1


@pytest.mark.first_is_quick
@pytest.mark.parametrize("budget", [60, 400, 1e4, 1e6])
def test_budget_is_used_and_never_exceeded(key, budget):
    result = ml.mimc(GRID, key, budget=budget, args={})
    assert 0.95 * budget <= result.cost <= budget and within(result, 1)


@pytest.mark.slow
def test_resume_and_checkpoint(key, tmp_path):
    loose = ml.mimc(GRID, key, rmse=0.05, args={})
    loose.save(tmp_path / "loose")
    tight = ml.mimc(GRID, key, rmse=0.01, args={}, resume=ml.load(tmp_path / "loose"))
    assert within(tight, 1) and indices(loose) <= indices(tight) and tight.rmse <= 0.01
    whole, mended = interrupted(ml.mimc, key, tmp_path, rmse=0.02)
    assert mended.samples == whole.samples and mended.value == pytest.approx(whole.value, rel=1e-12)


@pytest.mark.slow
def test_offset_and_units_change_nothing(key):
    plain = ml.mimc(GRID, key, rmse=0.02, args={})
    assert ml.mimc(GRID, key, rmse=0.02, args={"offset": 1e6}).samples == plain.samples
    assert ml.mimc(GRID, key, rmse=0.02e-25, args={"scale": 1e-25}).samples == plain.samples


@pytest.mark.slow
def test_constant_exact_and_complex_outputs(key):
    constant = ml.mimc(GRID, key, rmse=0.02, args={"scale": 0.0, "offset": 3.0})
    assert (constant.value, constant.rmse) == (3, 0)
    assert within(ml.mimc(GRID, key, rmse=0.02, args={"output": "exact"}), 1)
    assert within(ml.mimc(GRID, key, rmse=0.05, args={"output": "tree"}), {"pair": np.array([1, 2]), "z": 1 + 1j})


@pytest.mark.parametrize(
    ("message", "options", "args", "target"),
    [
        ("was the same in all", {}, {"output": "rare"}, {"rmse": 0.02}),
        ("in direction 0, .* does not seem to converge", {}, {"rates": (-0.3, 3)}, {"rmse": 0.02}),
        ("raise the model's max_level", {"max_level": 1}, {}, {"rmse": 0.02}),
        ("above the default limit", {}, {}, {"rmse": 1e-9}),
        ("rounding error", {}, {"offset": 1e15}, {"rmse": 1e-3}),
        ("budget=5000 ran out", {}, {}, {"rmse": 1e-3, "budget": 5000}),
    ],
)
def test_what_cannot_be_reached_is_said_before_much_is_spent(key, message, options, args, target):
    with pytest.warns(ml.ConvergenceWarning):
        result = ml.mimc(dataclasses.replace(GRID, **options), key, args=args, **target)
    assert re.search(message, result.message)
    assert not result.converged and result.cost < 1e5 and result.rmse > 0


def test_uncoupled_directions_are_named(key):
    with pytest.warns(ml.ConvergenceWarning, match="in direction ., .* not coupled"):
        ml.mimc(GRID, key, budget=1e4, args={"output": "uncoupled"})


@pytest.mark.parametrize(
    ("error", "message", "options"),
    [
        (ValueError, "index_set", {"rmse": 1, "index_set": "sparse"}),
        (ValueError, "closed downwards", {"samples": {(0, 0): 5, (1, 1): 5}}),
        (ValueError, "ndim=2", {"samples": {(0,): 5}}),
        (TypeError, "dict from index to count", {"samples": [5, 5]}),
        (ValueError, "budget=30 is too small", {"budget": 30}),
    ],
)
def test_bad_arguments(key, error, message, options):
    with pytest.raises(error, match=message):
        ml.mimc(GRID, key, args={}, **options)


@pytest.mark.slow
def test_a_full_box_adds_up_to_its_finest_level(key):
    result = ml.mimc(GRID, key, samples=dict.fromkeys(box((2, 1)), 4000), args={"rates": (1, 2)})
    assert abs(result.value - grid_mean((2, 1), (1, 2))) < 4 * result.stderr


@pytest.mark.slow
def test_a_plan_repeats_the_run_under_jit_and_grad(key):
    model = dataclasses.replace(PRODUCT, max_level=1, exact_top=True)
    result = ml.mimc(model, key, rmse=0.01, args=2.0)
    with compilations() as compiled:
        ml.mimc(model, key, rmse=0.005, args=3.0)
    value, slope = jax.jit(jax.value_and_grad(lambda x: ml.estimate(model, key, result.plan, x).value))(2.0)
    assert not compiled and within(result, 2 * 1.25**2)
    np.testing.assert_allclose([value, 2 * slope], result.value, rtol=1e-5)


@pytest.mark.slow
def test_same_value_at_any_batch_size_and_wherever_differences_are_taken(key, monkeypatch):
    plain = ml.mimc(PRODUCT, key, samples=SQUARE, args=2.0)
    monkeypatch.setattr(platform_profiles, "CPU", platform_profiles.CPU._replace(many_numbers=0))
    other = ml.mimc(PRODUCT, key, samples=SQUARE, args=2.0, runtime=ml.Runtime(batch_size=4))
    assert other.samples == tuple(SQUARE.values()) and other.cost == plain.cost
    np.testing.assert_allclose(flat(other.levels[:2]), flat(plain.levels[:2]), rtol=1e-4)
