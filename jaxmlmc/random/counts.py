"""Poisson counts without a loop, so that no lane of a batch waits for another."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.random.bits import stored
from jaxmlmc.random.draws import as_shape, normal
from jaxmlmc.random.keys import key_data

_LARGE = 16  # the rate from which the expansion of the quantile is right to 1e-5 in total variation
_TERMS = 48  # of the tail below that rate: what they leave is less likely than any normal that the generator gives
# The quantile is rate + z sqrt(rate) + the sum of z**(n % 2) P_n(z**2) / sqrt(rate)**n. The last P is a fit.
_EXPANSION = (
    np.array([1, 2]) / 6,
    np.array([-1, -2]) / 72,
    np.array([3, 7, -16]) / 810,
    np.array([-207, -548, 2684]) / 155_520,
    np.array([227, 681, -5200, -253]) / 408_240,
)
_OWN_KEY = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)  # any constant makes its numbers independent of ``normal``'s


def poisson(key: jax.Array, rate: Array, shape: int | Sequence[int] | None = None, *, index: Array = 0) -> jax.Array:
    """Poisson counts, as 32-bit integers, by inversion of one normal number each.

    For the same key, a count rises with its rate. A traced rate that is negative or NaN gives -1.

    Args:
        key: Any JAX key.
        rate: The means, up to 2e9.
        shape: Of the result; that of ``rate`` if ``None``.
        index: As for :func:`normal`, whose numbers these are independent of.

    Example:
        >>> counts = poisson(jax.random.key(0), 3.0, 10_000)
        >>> print(f"{counts.mean():.1f}")
        3.0

    Reference:
        Giles (2016), *Algorithm 955: approximation of the inverse Poisson cumulative distribution function*.
    """
    if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(rate)) and not (np.asarray(rate) >= 0).all():
        raise ValueError(f"poisson: rate must not be negative or NaN, got {rate}")
    rate = lax.stop_gradient(jnp.asarray(rate, float))
    shape = rate.shape if shape is None else as_shape(shape)
    try:
        rate = jnp.broadcast_to(rate, shape)
    except ValueError:
        raise ValueError(f"poisson: rate has the shape {rate.shape}, which does not broadcast to {shape}") from None
    z = normal(jnp.asarray(key_data(key)) ^ _OWN_KEY, shape, index=index)
    return stored(lambda: _quantile(z, rate))


def _quantile(z: jax.Array, rate: jax.Array) -> jax.Array:
    counts = jnp.where(
        rate < _LARGE, _by_tails(z, jnp.minimum(rate, _LARGE)), _by_expansion(z, jnp.maximum(rate, _LARGE))
    )
    return jnp.where(rate >= 0, counts, np.int32(-1))


def _by_tails(z: jax.Array, rate: jax.Array) -> jax.Array:
    """How many of the tail probabilities ``P(N >= k)`` exceed that of ``z``. They are summed from the far end.

    The terms ``rate**k / k!`` leave out their common factor ``exp(-rate)``.
    """
    goal, powers = lax.erfc(z * math.sqrt(0.5)) / 2 * jnp.exp(rate), [rate]
    for k in range(2, _TERMS + 1):
        powers.append(lax.mul(lax.mul(powers[-1], rate), np.array(1 / k, rate.dtype)))
    tail, count = jnp.zeros_like(rate), jnp.zeros(rate.shape, np.int32)
    for term in reversed(powers):
        tail = lax.add(tail, term)
        count = lax.add(count, lax.convert_element_type(lax.gt(tail, goal), np.int32))
    return count


def _by_expansion(z: jax.Array, rate: jax.Array) -> jax.Array:
    """The whole part of the rate stays apart, since float32 could not add a fraction to it."""
    root, square, whole = jnp.sqrt(rate), z * z, jnp.floor(rate)
    terms = [jnp.polyval(np.array(term, rate.dtype), square) * z ** (n % 2) for n, term in enumerate(_EXPANSION)]
    rest = root * z + functools.reduce(lambda later, term: term + later / root, reversed(terms))
    return jnp.maximum(whole.astype(np.int32) + jnp.floor(rate - whole + rest).astype(np.int32), 0)
