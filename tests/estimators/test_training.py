"""Plans with counts below 1, and the check of a pathwise gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmlmc as ml

PLAN = ml.Plan(samples=(16, 2, 0.25, 0.06))


def model(key, level, p):
    z = ml.random.normal(key, 2)
    return p**2 * (1 + z[0] / 4) + p * 0.5**level * (1 + z[1] / 4)


@pytest.mark.slow
def test_value_and_gradient_have_the_finest_levels_means(key, precision):
    step = jax.value_and_grad(lambda p, key: ml.estimate(model, key, PLAN, p).value)
    found = np.array(jax.jit(lambda keys: lax.map(lambda key: step(1.5, key), keys))(jax.random.split(key, 20_000)))
    assert (np.abs(found.mean(1) - [2.25 + 1.5 / 8, 3 + 1 / 8]) < 4 * found.std(1) / np.sqrt(20_000)).all()
    together = jax.jit(jax.vmap(lambda key: step(1.5, key)))(jax.random.split(key, 20_000)[:50])
    np.testing.assert_allclose(together, found[:, :50], rtol=1e-4, atol=1e-5)


def test_a_dear_level_runs_as_often_as_its_count_says(key):
    calls = []

    def counted(key, level, p):
        y = model(key, level, p)
        if level == 3:
            jax.debug.callback(lambda _: calls.append(1), y)
        return y

    jax.jit(lambda keys: lax.map(lambda key: ml.estimate(counted, key, PLAN, 1.0).value, keys))(
        jax.random.split(key, 2000)
    ).block_until_ready()
    jax.effects_barrier()
    assert abs(len(calls) - 120) < 4 * np.sqrt(120)


@pytest.mark.slow
def test_what_one_call_cannot_tell_is_nan(key, precision):
    result = ml.estimate(model, key, PLAN, 1.0)
    assert np.isfinite(result.value) and np.isnan(result.stderr) and result.samples == PLAN.samples
    assert result.cost == pytest.approx(16 + 2 * 3 + 0.25 * 6 + 0.06 * 12) and "0.06" in str(result)


def test_scaling_and_refusals():
    assert ml.Plan((1600, 200, 25, 6)).scaled(0.01) == PLAN and PLAN.scaled(100).samples == (1600, 200, 25, 6)
    for options in ({"statistic": "variance"}, {"replicates": 4}, {"reuse_from": 1}):
        with pytest.raises(ValueError, match="every level has to run"):
            ml.Plan((8, 0.5), **options)
    with pytest.raises(ValueError, match="whole number"):
        ml.Plan((2.5,))


def option(payoff):
    def fn(key, level, p):
        dw = ml.random.brownian(key, level, steps=8)
        return payoff(p["spot"] * jnp.exp(jnp.cumsum(0.03 / len(dw) + 0.2 * dw))) * p["scale"]

    return ml.grad(ml.Model(fn, max_level=3, exact_top=True))


def call(path):
    return jnp.maximum(path[-1] - 100, 0)


ARGS, TARGET = {"spot": 100.0, "scale": 1.0}, {"spot": 0.01, "scale": 1.0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff", [lambda s: call(s) * (s.min() > 85), lambda s: call(s) + 5.0 * (s[-1] > 110)], ids=["barrier", "digital"]
)
def test_a_jump_on_top_of_a_smooth_part_is_named(payoff):
    for seed in range(10):
        with pytest.warns(ml.ConvergenceWarning, match=r"gradient in args\['spot'\] is about.*conditioning"):
            assert not ml.mlmc(option(payoff), jax.random.key(seed), rmse=TARGET, args=ARGS).converged


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff", [call, lambda s: s.max(), lambda s: jnp.sin(s[-1])], ids=["call", "lookback", "curved"]
)
def test_kinks_and_curvature_are_sound(payoff):
    assert all(ml.mlmc(option(payoff), jax.random.key(i), rmse=TARGET, args=ARGS).converged for i in range(10))


def test_the_check_stays_within_a_budget_and_takes_many_parameters(key):
    def fn(key, level, p):
        z = ml.random.normal(key)
        return jnp.tanh(p["weights"] * z).sum() + (z > p["edge"])

    with pytest.warns(ml.ConvergenceWarning, match=r"edge"):
        result = ml.mc(ml.grad(fn), key, level=0, budget=1e6, args={"weights": jnp.ones(20), "edge": 1.0})
    assert 0.95e6 < result.cost <= 1e6
