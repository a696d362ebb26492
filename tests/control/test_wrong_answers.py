"""Ordinary inputs that could get a confident wrong answer. Each gets the right one, a warning or an error."""

import dataclasses
import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.scipy.special import ndtri

import jaxmlmc as ml
from tests.problems.cases_misleading import exit_time
from tests.toys import LINEAR, flat, shared, within

PAIR = {"a": ml.Uniform(), "b": ml.Uniform()}


def one_level(fn, inputs=PAIR):
    return ml.Model(lambda x, level, *args: fn(x, *args), inputs=inputs, max_level=0)


MOSTLY_CONSTANT, P = one_level(lambda x: 10.0 + ((x["a"] > 0.98) & (x["b"] > 0.98))), 0.02**2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_an_output_that_is_mostly_constant_has_its_variance(seed):
    key = jax.random.key(seed)
    for result in (ml.mlmc(MOSTLY_CONSTANT, key, rmse=0.02, statistic=s) for s in ("variance", "covariance")):
        assert result.value > 0 and result.interval(0.9999)[0] <= P <= result.interval(0.9999)[1]
    indices = ml.sobol(MOSTLY_CONSTANT, key, rmse=0.05)
    assert within(indices.variance, P) and within(indices.first, [0.02 / 1.02] * 2) and indices.variance.value > 0


@pytest.mark.slow
@pytest.mark.parametrize("replicates", [None, 16])
def test_an_output_that_is_constant_up_to_rounding_has_no_indices(key, precision, replicates):
    def shares(x):
        parts = jnp.array([x["a"], x["b"], 1.0]) / (x["a"] + x["b"] + 1)
        return {"sum": parts.sum(), "a": x["a"]}

    first = ml.sobol(one_level(shares), key, rmse=0.02, replicates=replicates).first
    assert np.isnan(first.value["a"]["sum"]) and abs(first.value["a"]["a"] - 1) < 0.08 and first.converged


@pytest.mark.first_is_quick
@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mlqmc, ml.sobol])
@pytest.mark.parametrize("use", [jnp.exp, jax.jit(jnp.exp), lambda y: y > 0.5, lambda y: jnp.where(y < 1, 0.0, 1.0)])
def test_a_nan_parameter_is_named(key, estimator, use):
    with pytest.raises(ml.SampleError, match=r"args\['sigma'\] is NaN"):
        estimator(one_level(lambda x, p: use(p["sigma"] * x["a"])), key, rmse=0.1, args={"sigma": np.nan, "mu": 1.0})
    with pytest.raises(ml.SampleError, match="constant"):
        estimator(one_level(lambda x: use(np.nan * x["a"])), key, rmse=0.1)


def test_a_nan_inside_jit_is_not_folded_into_numbers(key):
    with pytest.raises(ml.SampleError):
        ml.mlmc(one_level(jax.jit(lambda x: jnp.exp(np.nan * x["a"]))), key, samples=[1000])


def test_nan_and_infinity_may_stand_for_none(key):
    def capped(x, p):
        return jnp.minimum(x["a"], p["cap"]) > jnp.where(jnp.isnan(p["edge"]), 0.5, p["edge"])

    assert within(ml.mlmc(one_level(capped), key, rmse=0.02, args={"cap": np.inf, "edge": np.nan}), 0.5)


class Law:
    def __init__(self, icdf, shape=()):
        self.icdf, self.shape = icdf, shape


@pytest.mark.first_is_quick
@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mlqmc])
@pytest.mark.parametrize("icdf", [lambda u: jnp.sqrt(u - 0.05), lambda u: u / 0.0])
def test_a_quantile_function_that_is_not_finite_is_named(key, estimator, icdf):
    with pytest.raises(ml.SampleError, match=r"inputs\['load'\] gave NaN or infinity"):
        estimator(one_level(lambda x: x["load"] > 0.5, {"load": Law(icdf)}), key, rmse=0.1)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("mixed", [lambda u: jnp.array([[1, 0], [0.8, 0.6]]) @ ndtri(u), lambda u: jnp.sort(ndtri(u))])
def test_a_law_that_mixes_coordinates_is_one_input(key, mixed):
    inputs = {"pair": Law(mixed, (2,)), "apart": Law(ndtri, (2,))}
    result = ml.sobol(one_level(lambda x: x["pair"].sum() + x["apart"][0], inputs), key, rmse=0.02)
    share = 1 - 1 / result.variance.value
    assert np.shape(result.first.value["pair"]) == () and within(result.first, [1 - share, 0, share], errors=5)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("estimator", [ml.sobol, ml.mlmc])
@pytest.mark.parametrize("vectorised", [False, True])
def test_a_black_box_with_noise_of_its_own(key, estimator, vectorised):
    rng = np.random.default_rng(0)

    def simulate(x, level):
        return x["a"] + 8.0**-level * x["b"] + 0.01 * rng.normal(size=np.shape(x["a"]))

    with pytest.warns(ml.ConvergenceWarning) as caught:
        result = estimator(ml.blackbox(simulate, inputs=PAIR, vectorised=vectorised, max_level=3), key, rmse=0.2)
    assert any("different outputs for the same inputs" in str(each.message) for each in caught)
    assert result.converged == (estimator is ml.mlmc)


MISSING = {
    "masked": (lambda x: np.ma.masked_less(np.where(x > 0.9, -9999.0, x), 0), True),
    "masked scalar": (lambda x: np.ma.masked if x > 0.9 else x, False),
    "None": (lambda x: None if x > 0.9 else x, False),
    "None in a dict": (lambda x: {"y": None if x > 0.9 else x}, False),
    "NA": (lambda x: pd.NA if x > 0.9 else x, False),
    "NA in a series": (lambda x: pd.Series(x, dtype="Float64").mask(x > 0.9), True),
}


@pytest.mark.parametrize("kind", MISSING)
def test_missing_outputs_are_handled_as_nan_is(key, kind):
    simulate, vectorised = MISSING[kind]
    box = ml.blackbox(lambda x, level: simulate(x), inputs=ml.Uniform(), vectorised=vectorised, max_level=0)
    with pytest.raises(ml.SampleError, match="missing") as caught:
        ml.mlmc(box, key, samples=[500])
    assert caught.value.inputs > 0.9
    with pytest.warns(ml.ConvergenceWarning, match="dropped"):
        assert within(ml.mlmc(box, key, samples=[500], runtime=ml.Runtime(on_nonfinite="drop")), 0.45)


@pytest.mark.parametrize("shaped", [pd.Series, lambda row: pd.DataFrame([row]).T[0]])
def test_labels_that_move_are_an_error(key, shaped):
    def box(order):
        return ml.blackbox(lambda x, level: order(shaped({"north": x, "south": 1 - x})), inputs=ml.Uniform())

    with pytest.raises(ml.SampleError, match="labels of its output moved"):
        ml.mc(box(pd.Series.sort_values), key, level=0, samples=50)
    assert within(ml.mc(box(pd.Series.sort_index), key, level=0, samples=50), [0.5, 0.5])


def _refuse(u):
    if (np.asarray(u) > 0.995).any():
        raise ArithmeticError("the solver gave up")
    return u


@pytest.mark.first_is_quick
@pytest.mark.parametrize("options", [{}, {"reuse_from": 0}])
def test_an_error_inside_compiled_code_names_its_sample(key, options):
    def model(key, level):
        u = ml.random.uniform(key)
        return jax.pure_callback(_refuse, u, u, vmap_method="expand_dims") if level == 1 else u

    with pytest.raises(ml.SampleError, match=r"level 1 raised.*the solver gave up") as caught:
        ml.mlmc(model, key, samples=[3000, 2000], **options)
    assert ml.random.uniform(caught.value.key) > 0.995 and caught.value.result.samples[0] > 0


@pytest.mark.slow
def test_intervals_stay_in_range_and_cover():
    p, keys, event = 0.998, 100, one_level(lambda x: x["a"] < 0.998)
    runs = [
        ml.failure_probability(one_level(lambda x: x["a"]), jax.random.key(i), threshold=p, rmse=0.01)
        for i in range(keys)
    ]
    with pytest.warns(ml.ConvergenceWarning, match="same in all"):
        means = [ml.mlmc(event, jax.random.key(i), samples=[1000]) for i in range(keys)]
    for low, high in (np.transpose([result.interval() for result in each]) for each in (runs, means)):
        assert (low >= 0).all() and (high <= 1).all() and high.max() == 1
        assert np.mean((low <= p) & (p <= high)) > 0.95 - 4 * np.sqrt(0.95 * 0.05 / keys)
    variance = ml.mlmc(one_level(lambda x: x["a"]), jax.random.key(0), samples=[3], statistic="variance")
    assert variance.interval(0.999)[0] == 0 < variance.value


@pytest.mark.first_is_quick
@pytest.mark.parametrize("seed", range(6))
def test_variances_that_fall_more_slowly_than_costs_rise(seed):
    with pytest.warns(ml.ConvergenceWarning, match="no law of N has both"):
        ml.unbiased(dataclasses.replace(exit_time(), max_level=9), jax.random.key(seed), rmse=0.1)


def poisson(key, level):
    """Five-point differences for a random load, interpolated onto 65 x 65 points with the zero boundary."""
    n, modes = 4 * 2**level, np.arange(1, 4)
    sines = np.sin(np.pi * np.outer(np.arange(n + 1) / n, modes)) * (np.arange(n + 1) % n > 0)[:, None]
    shapes = np.stack([np.interp(np.linspace(0, 1, 65), np.linspace(0, 1, n + 1), s) for s in sines.T], 1)
    eigenvalues = (2 * n * np.sin(np.pi * modes / (2 * n))) ** 2
    load = 10 * np.eye(3)[0] * np.eye(3)[:, :1] + 10 * ml.random.normal(key, (3, 3))
    return shapes @ (load / (eigenvalues[:, None] + eigenvalues)) @ shapes.T


@pytest.mark.first_is_quick
@pytest.mark.parametrize("seed", range(3))
def test_faint_and_zero_entries_of_a_field_decide_nothing(seed):
    model = ml.Model(poisson, max_level=4, cost=lambda level: 4.0**level)
    result, wave = ml.mlmc(model, jax.random.key(seed), rmse=0.01), np.sin(np.linspace(0, np.pi, 65))
    assert np.abs(result.value - np.outer(wave, wave) * 10 / (2 * np.pi**2)).max() < 0.04
    assert "same in all" not in result.message and "[32, 32]" in str(result) and "[0, 0]" not in str(result)


@pytest.mark.slow
def test_a_far_tail_does_not_multiply_the_cost(key):
    def tails(edges):
        return ml.mc(lambda key, level: ml.random.normal(key) > jnp.array(edges), key, level=0, rmse=5e-3).cost

    assert tails([0.0, 3.5]) < 1.3 * tails([0.0])


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-20, 1e25])
@pytest.mark.parametrize(
    "plan", [ml.Plan((256, 64, 16)), ml.Plan((16, 8), replicates=4), ml.Plan((64, 64), reuse_from=0)]
)
def test_estimate_does_not_depend_on_units(key, unit, plan):
    model = shared(lambda x, h, scale: {"k": scale * jnp.sin(x + h), "one": x}, inputs=ml.Uniform())
    plain, scaled = (ml.estimate(model, key, plan, scale) for scale in (1.0, unit))
    for part in ("value", "stderr", "bias", "rmse"):
        np.testing.assert_allclose(flat(getattr(scaled, part)) / [unit, 1], flat(getattr(plain, part)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
@pytest.mark.parametrize(
    ("drift", "noise", "start", "truth"), [(-0.5, 1j, 1.0, np.exp(-2)), (1j, 0.5, 1j, -np.exp(2j + 0.25))]
)
def test_an_sde_may_be_complex(key, scheme, drift, noise, start, truth):
    model = ml.models.sde(
        lambda t, x: drift * x, lambda t, x: noise * x, start, lambda x: x * x, steps=8, scheme=scheme
    )
    assert within(ml.mlmc(model, key, rmse=0.02), truth)


@pytest.mark.slow
def test_milstein_passes_through_a_square_root_at_zero(key):
    model = ml.models.sde(
        lambda t, v: 0.04 - v, lambda t, v: jnp.sqrt(jnp.maximum(v, 0)), 0.04, lambda v: v, scheme="milstein"
    )
    assert within(ml.mlmc(model, key, samples=[20_000, 2000, 1000]), 0.04)


def test_only_one_exact_level_needs_no_error_bound(key):
    assert within(ml.failure_probability(one_level(lambda x: x["a"]), key, threshold=0.3, rmse=0.01), 0.3)
    with pytest.raises(TypeError, match="needs error_bound"):
        ml.failure_probability(LINEAR, key, threshold=0.3, rmse=0.01)


@pytest.mark.slow
def test_estimate_runs_under_jaxs_own_checks(key):
    def model(key, level, rate):
        path = ml.random.brownian(key, level, steps=2)
        return lax.scan(lambda x, dw: (x - rate * x / len(path) + dw, None), 1.0, path)[0]

    def value(rate):
        return ml.estimate(model, key, ml.Plan((64, 16)), rate).value

    expected = jax.jit(jax.value_and_grad(value))(0.5)
    with (
        jax.debug_nans(True),
        jax.checking_leaks(),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        found = value(0.5), jax.grad(value)(0.5), jax.jit(jax.grad(value))(0.5)
    np.testing.assert_allclose(found, [*expected, expected[1]], rtol=1e-4)


@pytest.mark.slow
def test_two_writers_never_mix_a_file(key, tmp_path):
    results, path = [ml.mlmc(LINEAR, key, samples=[n] * n) for n in (2, 9)], tmp_path / "run.mlmc"

    def write(result):
        for _ in range(20):
            result.save(path)
            assert ml.load(path).samples in [each.samples for each in results]

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, results))
    assert os.listdir(tmp_path) == ["run.mlmc"]


@pytest.mark.parametrize("failures", [1, 6])
def test_a_failed_checkpoint_is_tried_again(key, tmp_path, monkeypatch, failures):
    replace, left = os.replace, [None] * failures

    def blocked(source, target):
        if left:
            raise PermissionError(left.pop())
        replace(source, target)

    monkeypatch.setattr(os, "replace", blocked)
    result = ml.mlmc(LINEAR, key, rmse=0.02, runtime=ml.Runtime(checkpoint=tmp_path / "run", checkpoint_interval=1e-9))
    assert not left and ml.load(tmp_path / "run").value == result.value


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [ml.Model, ml.blackbox])
def test_a_model_that_changed_on_a_fine_level_is_refused(key, wrap):
    def model(shift):
        return wrap(lambda x, level: x * (1 + 0.5**level) + shift * (level == 4), inputs=ml.Uniform())

    first = ml.mlmc(model(0.0), key, samples=[20] * 6)
    with pytest.raises(ValueError, match=r"another model.*level 4"):
        ml.mlmc(model(0.01), key, samples=[30] * 6, resume=first)


def test_unbiased_under_jit_names_a_way_out(key):
    with pytest.raises(TypeError, match=r"other methods have no plan.*ml.grad"):
        jax.jit(lambda key: ml.unbiased(LINEAR, key, rmse=0.1))(key)


def test_unbiased_names_a_cheaper_family(key):
    def product(key, level):
        return ml.random.normal(key) + jnp.prod(1 + ml.random.uniform(key, 3) * 4.0 ** -np.array(level))

    assert "stopping='general' would cost" in ml.unbiased(ml.Model(product, ndim=3), key, samples=100).message


@pytest.mark.first_is_quick
@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mimc, ml.unbiased, ml.failure_probability])
def test_a_budget_in_seconds_holds(key, monkeypatch, estimator):
    """On a clock that the simulator advances, by a time that varies from call to call."""
    clock = [0.0]

    def simulate(x, level):
        clock[0] += 2.0**level * (0.5 + x)
        return x * (1 + 4.0**-level)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    options = (
        {"threshold": 0.5, "error_bound": lambda level: 4.0**-level} if estimator is ml.failure_probability else {}
    )
    for budget in (500, 3000):
        result = estimator(ml.blackbox(simulate, inputs=ml.Uniform(), cost="measured"), key, budget=budget, **options)
        assert 0.8 * budget < result.cost <= budget
