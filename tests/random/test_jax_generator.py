"""The written-out generator has the bits of `jax.random`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmlmc.random import jax_generator

KEYS = jax.random.split(jax.random.key(3), (2, 3))


def each(function):
    return jax.vmap(jax.vmap(function))(KEYS)


def assert_same_keys(found, expected):
    assert found.dtype == expected.dtype
    np.testing.assert_array_equal(jax.random.key_data(found), jax.random.key_data(expected), strict=True)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "shape"), [(32, ()), (32, (5,)), (32, (7, 9)), (32, (0,)), (8, (3,)), (64, (30,))])
def test_bits(width, shape, float64):
    expected = each(lambda key: jax.random.bits(key, shape, f"uint{width}"))
    np.testing.assert_array_equal(jax_generator.bits(KEYS, width, shape), expected, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1,), (2,), (3, 4)])
def test_split(shape):
    assert_same_keys(jax_generator.split(KEYS, shape), each(lambda key: jax.random.split(key, shape)))


@pytest.mark.slow
def test_fold_in_broadcasts():
    numbers = np.array([[0, 7, 2**32 - 1]], np.uint32)
    expected = jax.vmap(jax.vmap(jax.random.fold_in), (0, None))(KEYS, numbers[0])
    assert_same_keys(jax_generator.fold_in(KEYS, numbers), expected)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("is_constant", [False, True])
def test_words_that_spell_nan_or_a_subnormal_number_pass_unchanged(key, is_constant):
    """The words of a key travel as floats. One in 256 is each of these, and XLA may fold those of a constant key."""
    expected = jax.random.split(key, 4000)
    assert jnp.isnan(jax.random.key_data(expected).view(np.float32)).any()
    assert_same_keys(jax.jit(lambda given: jax_generator.split(key if is_constant else given, (4000,)))(key), expected)
