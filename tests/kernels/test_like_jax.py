"""Code on which a rewrite could easily differ from plain JAX."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmlmc as ml
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.user_args import Arguments
from tests.kernels.plain_jax import assert_same_gradient, assert_same_values

normal, uniform, brownian = ml.random.normal, ml.random.uniform, ml.random.brownian
slow = pytest.mark.slow
KEYS = [jax.random.split(jax.random.key(3), 2 + level) for level in range(3)]


def whole(key):
    """A whole number up to 15, as a float."""
    return (jax.random.key_data(key)[0] >> 28).astype(float)


def step(x, w):
    return x + w, x + w


CASES = {
    "a constant over itself": lambda key, level: jnp.floor(jnp.float32(41 + 6 * level) / (41.0 + 6 * level)),
    "the same under jit": lambda key, level: jnp.floor(jax.jit(lambda x: x / (41.0 + 6 * level))(41.0 + 6 * level)),
    "the same in a comparison": lambda key, level: 1.0 * (jnp.float32(41 + 6 * level) / (41.0 + 6 * level) >= 1),
    "a sample over a constant": lambda key, level: 1.0 * ((41 + 6 * level + 0 * whole(key)) / (41.0 + 6 * level) >= 1),
    "a step's number": lambda key, level: (whole(key) * (dt := 0.1 / (41 + level)) / dt).astype(int) * 1.0,
    "a time by a rate": lambda key, level: jnp.floor(whole(key) * (1 / (41 + 6 * level)) * (41.0 + 6 * level)),
    "a table of keys": lambda key, level: lax.scan(lambda x, k: step(x, whole(k)), whole(key), KEYS[level])[0],
    "a boolean dot": lambda key, level: 1.0 * jnp.dot((i := jnp.arange(8 << level)) > whole(key), i % 2 == 0),
    "fmax with a NaN": lambda key, level: jnp.fmax(whole(key), jnp.nan) + jnp.fmin(jnp.nan, jnp.full(2, level)).sum(),
    "a NaN for no bound": lambda key, level: 1.0 * (jnp.isnan(jnp.nan) | (whole(key) < jnp.nan)),
}


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("name", CASES)
def test_the_values_are_those_of_plain_jax(key, name, x64):
    with jax.enable_x64(x64):
        assert_same_values(CASES[name], key, (16, 16, 16))


GRADIENTS = {
    "the end of a cumsum": lambda key, level, a: jnp.cumsum(a.mean() * brownian(key, level, steps=4))[-1] ** 2,
    "one output of a scan": lambda key, level, a: lax.scan(step, 0.0, a.mean() * uniform(key, 2 << level))[1][level],
    "an empty piece": lambda key, level, a: jnp.concatenate([a[:2], jnp.sqrt(a[0] * np.ones(level))]).sum(),
}


@slow
@pytest.mark.parametrize("parameters", [2, 9])
@pytest.mark.parametrize("name", GRADIENTS)
def test_the_gradients_are_those_of_plain_jax(key, name, parameters):
    with jax.enable_x64(parameters == 9):
        assert_same_gradient(GRADIENTS[name], key, (3, 2, 2), jnp.full(parameters, 2.0))


@pytest.mark.parametrize(
    "loop",
    [
        lambda x: lax.scan(lambda s, _: (s + (x > 0), None), 0.0, length=2)[0],
        lambda x: lax.scan(lambda s, y: (s + (y > 0), None), 0.0, jnp.full(2, x))[0],
        lambda x: lax.while_loop(lambda s: s < x, lambda s: s + 1, 0.0),
    ],
)
def test_a_nan_that_is_compared_inside_a_loop_is_named(key, loop):
    def model(key, level, args):
        return loop(args["rate"] * whole(key)) + jnp.fmax(1.0, args["bound"])

    with pytest.raises(ml.SampleError, match=r"compares .* args\['rate'\] is NaN"):
        ml.mlmc(model, key, samples=(2,), args={"rate": np.nan, "bound": np.nan})


@pytest.mark.parametrize("given", [0.5, 2, 1j, np.float32(0.5), np.array(2), jnp.asarray(0.5), jnp.float32(0.5)])
def test_args_have_the_types_that_jit_gives_them(given, precision):
    seen = []

    def model(key, level, a):
        seen.append((a.dtype, a.weak_type))
        return a

    jax.jit(model)(None, 0, given)
    BoundModel(ml.Model(model), Arguments.of(given)).prepare()
    assert len(seen) > 1 and len(set(seen)) == 1


def test_a_python_number_leaves_half_precision_as_it_is(key):
    result = ml.mlmc(lambda key, level, a: 1.0 * (a * jnp.bfloat16(1)).dtype.itemsize, key, samples=(2, 2), args=0.5)
    assert result.value == 2


@pytest.mark.parametrize("large", [5_000_000_000, -(2**31) - 1, np.array([1, 2**31]), np.uint64(2**32), 10**30])
def test_a_large_integer_in_args_is_never_wrapped(key, large):
    def model(key, level, args):
        return 1.0 * jnp.max(args["cells"]) * args["a"]

    args = {"a": 1, "cells": large, "name": "grid"}
    with pytest.raises(ValueError, match=r"args\['cells'\] holds .* does not fit .*x64"):
        ml.mlmc(model, key, samples=(2,), args=args)
    with pytest.raises(ValueError, match="cells"):
        ml.estimate(model, key, ml.Plan((2,)), args)


@pytest.mark.slow
def test_a_large_integer_is_right_in_x64_in_a_black_box_and_where_it_is_unused(key):
    def model(x, level, args):
        return 1.0 * args[0]

    assert ml.mlmc(model, key, samples=(2,), args=(3, 2**40)).value == 3
    assert ml.mlmc(ml.blackbox(model, inputs=ml.Normal()), key, samples=(2,), args=(2**40,)).value == 2**40
    with jax.enable_x64(True):
        assert ml.mlmc(model, key, samples=(2,), args=(2**40,)).value == 2**40


GENERATOR = np.random.default_rng(0)


def noisy_step(_, x):
    return x + GENERATOR.normal()


OUTSIDE = {
    "np.random": lambda key, level: normal(key) + np.random.normal(),
    "random": lambda key, level: normal(key) + random.random(),
    "a coin": lambda key, level: normal(key) * random.choice([-1, 1]),
    "on fine levels only": lambda key, level: normal(key) + (np.random.rand(3).sum() if level else 0),
    "a generator": lambda key, level: (normal(key) * GENERATOR.normal(size=3)).sum(),
    "a new generator": lambda key, level: normal(jax.random.key(np.random.default_rng().integers(2**31))),
    "in a loop's body": lambda key, level: lax.fori_loop(0, 2, noisy_step, normal(key)),
    "under jit": jax.jit(lambda key, level: normal(key) + np.random.normal(), static_argnums=1),
}


@pytest.mark.parametrize("name", OUTSIDE)
def test_randomness_from_outside_the_key_is_named(key, name):
    with pytest.raises(ValueError, match=r"np\.random"):
        ml.mlmc(OUTSIDE[name], key, samples=(2, 2))


def seeded(key, level):
    np.random.seed(0)
    return jnp.asarray(np.random.rand())


def test_constants_that_repeat_are_not_taken_for_random(key):
    tables = {}

    def filled_once(key, level):
        if not tables:
            tables[0] = np.random.rand()
        return jnp.asarray(tables[0])

    def unused(key, level):
        return jnp.asarray(0.5 + 0 * random.random())

    def rounded(key, level):
        return jnp.asarray(0.5 + 1e-6 * GENERATOR.random())

    for model in (seeded, filled_once, unused, rounded):
        assert ml.mlmc(model, key, samples=(2, 2)).value == pytest.approx(float(model(key, 1)), abs=1e-5)


def test_only_the_first_level_of_a_new_model_is_traced_twice(key):
    levels, table = [], np.full(3, 0.123)

    def model(key, level):
        levels.append(level)
        return (table * whole(key)).sum()

    for expected in ([0, 0, 1, 2], [0, 1, 2]):
        levels.clear()
        ml.mlmc(model, key, samples=(2, 2, 2))
        assert levels == expected
