"""JAX's default generator, written out so that XLA can vectorise it. Every function gives JAX's own bits.

On a CPU, JAX runs Threefry as a loop over whole arrays, which takes about three times as long. Each function here takes
an array of keys, as JAX's primitives do.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.random import draws

_WORD = np.dtype(np.uint32)


def is_default(key_dtype: object) -> bool:
    """Return whether keys of this type use JAX's default generator, under JAX's present settings."""
    return str(key_dtype) == "key<fry>" and bool(jax.config.values["jax_threefry_partitionable"])


def bits(keys: Array, bit_width: int, shape: Shape) -> jax.Array:
    """Return ``jax.random.bits`` of each key, as unsigned integers of ``bit_width`` bits."""

    def of_one(data: Array) -> jax.Array:
        if bit_width < 64:
            return draws.draw(data, 0, draws.JAX_BITS, shape, _WORD).astype(f"uint{bit_width}")
        words = draws.draw(data, 0, draws.JAX_KEY_WORDS, (*shape, 2), _WORD).astype(np.uint64)
        return (words[..., 0] << np.uint64(32)) | words[..., 1]

    return _for_each(of_one, keys.ndim)(jax.random.key_data(keys))


def split(keys: Array, shape: Shape) -> jax.Array:
    """Return ``jax.random.split`` of each key into an array of keys of this ``shape``."""

    def of_one(data: Array) -> jax.Array:
        return draws.draw(data, 0, draws.JAX_KEY_WORDS, (*shape, 2), _WORD)

    return _as_keys(_for_each(of_one, keys.ndim)(jax.random.key_data(keys)))


def fold_in(keys: Array, numbers: Array) -> jax.Array:
    """Return ``jax.random.fold_in`` of keys and ``uint32`` numbers, which are broadcast against each other."""
    shape = jnp.broadcast_shapes(keys.shape, np.shape(numbers))

    def of_one(data: Array, number: Array) -> jax.Array:
        return draws.draw(data, number, draws.JAX_KEY_WORDS, (2,), _WORD)

    data = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return _as_keys(_for_each(of_one, len(shape))(data, jnp.broadcast_to(numbers, shape)))


def _for_each(function: Callable[..., jax.Array], axes: int) -> Callable[..., jax.Array]:
    """Return ``function``, mapped over so many leading axes of its operands."""
    for _ in range(axes):
        function = jax.vmap(function)
    return function


def _as_keys(data: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")
