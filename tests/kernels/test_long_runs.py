"""What makes a model written by hand fast: faster forms of primitives, and one draw for both levels."""

import functools
import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmlmc as ml
from jaxmlmc.kernels import shared_draws
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.cumulative_loops import cumulative
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.kernel_choice import choose
from jaxmlmc.kernels.rolled_reductions import CUMULATIVE
from jaxmlmc.kernels.user_args import Arguments
from tests.kernels import own_models
from tests.kernels.plain_jax import assert_same_values
from tests.kernels.random_programs import as_a_long_run

normal, brownian = ml.random.normal, ml.random.brownian


def choices(model, levels, samples, **runtime):
    bound = BoundModel(model if isinstance(model, ml.Model) else ml.Model(model), Arguments.of(None))
    calls = list(map(bound.single, levels))
    for call in calls:
        bound.program(call, True)
    return [choose(call, True, samples, Devices(ml.Runtime(**runtime))) for call in calls]


def code(choice):
    template = choice.template
    traced = template.function().trace(list(template.operand_types), template.input_types(16))
    return str(traced.jaxpr) + traced.lower().as_text()


def walk(key, level):
    dw = jax.random.normal(jax.random.split(key)[1], (2**level, 2))
    return jnp.cumsum(dw.sum(1)).max()


@pytest.mark.parametrize("samples", [1, 1e12])
def test_slow_primitives_are_replaced(samples):
    (rewritten,), (plain,) = (choices(walk, [3], samples, rewrite=rewrite) for rewrite in (True, False))
    for slow in ("random_bits[", "random_split[", "reduce_sum[", "stablehlo.reduce_window"):
        assert slow in code(plain) and slow not in code(rewritten)


def test_a_single_short_sum_is_left_alone():
    (choice,) = choices(lambda key, level: normal(key, 4).sum(), [0], 1)
    assert "reduce_sum[" in code(choice)


@pytest.mark.slow
@pytest.mark.parametrize("generator", ["rbg", "threefry2x32"])
def test_other_generators_keep_their_bits(key, generator):
    def model(key, level):
        words = jnp.tile(jax.random.key_data(key), 2 if generator == "rbg" else 1)
        return jax.random.key_data(jax.random.split(jax.random.wrap_key_data(words, impl=generator)))[1, 0] / 2.0**32

    with jax.threefry_partitionable(False):
        assert_same_values(model, key, (3, 3))


@pytest.mark.first_is_quick
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("name", CUMULATIVE)
def test_cumulative_loops_have_the_values_and_derivatives_of_jax(key, name, reverse, precision):
    def value_and_slope(function):
        def value(x):
            return jax.vmap(functools.partial(function, axis=1, reverse=reverse), 1, 1)(x)

        return jax.jit(lambda x: (value(x), jax.grad(lambda x: jnp.sin(value(x)).sum())(x)))(with_ties)

    with_ties = jnp.round(jax.random.normal(key, (3, 8, 7)), 1)
    found, expected = map(value_and_slope, (functools.partial(cumulative, name=name), getattr(lax, name)))
    np.testing.assert_allclose(found, expected, atol=100 * np.finfo(precision).eps)


def test_a_cumulative_sum_does_not_drift_and_keeps_infinities():
    terms = jnp.full((100_000, 16), 0.1).at[5, 0].set(np.inf)
    infinite, finite = cumulative(terms, name="cumsum", axis=0, reverse=False)[-1, :2]
    assert infinite == np.inf and finite == pytest.approx(1e4, rel=1e-6)


@pytest.mark.parametrize(("width", "is_loop"), [(1, False), (16, True)])
def test_a_cumulative_sum_is_a_loop_only_where_its_steps_are_wide(width, is_loop):
    function = jax.jit(functools.partial(cumulative, name="cumsum", axis=0, reverse=False))
    assert ("stablehlo.while" in function.lower(np.ones((100, width), np.float32)).as_text()) == is_loop


def derived_key(key):
    return jax.random.fold_in(jax.random.split(key)[1], 3)


DRAWS = {
    "a path": (lambda key, level: brownian(key, level, shape=2), 1),
    "from a derived key": (lambda key, level: normal(derived_key(key), 2**level), 1),
    "inside jit": (jax.jit(lambda key, level: brownian(derived_key(key), level), static_argnums=1), 1),
    "by jax.random": (lambda key, level: jax.random.normal(key, (2**level,)), 1),
    "under vmap": (lambda key, level: jax.vmap(lambda key: brownian(key, level))(jax.random.split(key, 3)), 1),
    "two kinds": (lambda key, level: normal(key, 2**level) + ml.random.uniform(key, 2**level), 2),
    "a key for each level": (lambda key, level: normal(jax.random.fold_in(key, level), 8), 2),
    "an index for each level": (lambda key, level: normal(key, 8, index=level), 2),
    "rows of another length": (lambda key, level: normal(key, (2, 2**level)), 2),
    "the coarse level draws more": (lambda key, level: normal(key, 10 - level), 2),
}


@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", DRAWS)
def test_only_draws_that_repeat_are_shared(key, name):
    draw, expected_draws = DRAWS[name]

    def both(key):
        return [draw(key, 3), draw(key, 2)]

    shared = shared_draws.share(jax.make_jaxpr(both)(key))
    assert len(re.findall(r"= (jaxmlmc_noise|random_bits)\[", str(shared))) == expected_draws
    found = jax.jit(jax.extend.core.jaxpr_as_fun(shared))(key)
    for ours, plain in zip(found, both(key), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-6, strict=True)


def mostly_arithmetic(key, level):
    return lax.fori_loop(0, 100 * 2**level, lambda _, x: jnp.sin(x), normal(key))


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("model", "rewrite", "is_joined"),
    [(own_models.call, True, True), (own_models.call, False, False), (mostly_arithmetic, True, False)],
)
def test_two_levels_run_as_one_only_where_that_pays(key, caplog, model, rewrite, is_joined):
    caplog.set_level(logging.DEBUG, "jaxmlmc.kernels")
    with as_a_long_run():
        assert_same_values(model, key, (3, 3), runtime=ml.Runtime(rewrite=rewrite))
    assert ("level 1 together with the one below has the batch size" in caplog.text) == is_joined


@pytest.mark.slow
def test_joined_levels_give_the_adaptive_run_that_the_plain_path_gives(key, precision):
    def model(key, level, args):
        return {"call": own_models.call(key, level), "highest": args * jnp.cumsum(brownian(key, level, steps=16)).max()}

    with as_a_long_run():
        joined = ml.mlmc(model, key, args=0.5, rmse=0.2)
    plain = ml.mlmc(model, key, args=0.5, rmse=0.2, runtime=ml.Runtime(rewrite=False))
    assert joined.samples == plain.samples
    assert joined.value == pytest.approx(plain.value, rel=1e-5)


@pytest.mark.slow
def test_a_failed_sample_of_joined_levels_is_named(key):
    def model(key, level):
        return jnp.log(1 + brownian(key, level, steps=8)[0] * 20 * level)

    with as_a_long_run(), pytest.raises(ml.SampleError) as raised:
        ml.mlmc(model, key, samples=[4, 40])
    assert raised.value.level == 1 and np.isnan(model(raised.value.key, 1))


@pytest.mark.parametrize(("samples", "is_batch_last"), [(8, False), (16, True)])
def test_only_a_wide_batch_of_paths_is_made_with_the_batch_last(key, samples, is_batch_last):
    lowered = jax.jit(jax.vmap(lambda key: brownian(key, 6))).lower(jax.random.split(key, samples)).as_text()
    assert (f"tensor<32x{samples}xcomplex<f32>>" in lowered) == is_batch_last


def test_a_path_is_the_same_in_a_batch_and_alone(key):
    keys = jax.random.split(key, 16)
    batch = jax.vmap(lambda key: brownian(key, 4, steps=7))(keys)
    np.testing.assert_allclose(batch[5], brownian(keys[5], 4, steps=7), atol=1e-7)


def test_a_large_program_for_each_level_is_optimised_lightly():
    first, mirrored, second = choices(ml.models.elliptic(), [(0, 0), (0, 1), (1, 0)], 1000)
    assert (first.optimisation, second.optimisation) == ("full", "light") and mirrored.template == second.template
    assert choices(own_models.rod, [0, 1], 1e6)[1].optimisation == "full"


def test_levels_that_share_a_large_program_compile_it_in_one_way():
    def unrolled(key, level):
        return sum(jnp.sin(k * normal(key)) for k in range(100)) / 2**level

    assert {choice.optimisation for choice in choices(unrolled, [0, 1, 2], 1000)} == {"full"}


def test_tracing_does_not_print_the_program():
    (choice,) = choices(walk, [3], 1)
    assert len(repr(choice.template.evaluate)) < 200
