"""Poisson counts by inversion, with no loop in which the lanes of a batch would wait for each other."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array
from jaxmlmc.random.draws import as_index, as_shape, midpoint
from jaxmlmc.random.sample_keys import key_data, key_words
from jaxmlmc.random.threefry import implement, stored, threefry

_SMALL, _LARGE = 1, 16  # from the second rate on, the expansion of the quantile is right to 1e-5 in total variation
_FEW_TERMS, _TERMS = 12, 48  # of the tail below those rates: what they leave is less likely than 2**-31
_APART = 8  # up to this many counts are drawn as scalars, and fit in one word if their rates are small
# The quantile is rate + z sqrt(rate) + the sum of z**(n % 2) P_n(z**2) / sqrt(rate)**n. The last P is a fit.
_EXPANSION = (
    np.array([1, 2]) / 6,
    np.array([-1, -2]) / 72,
    np.array([3, 7, -16]) / 810,
    np.array([-207, -548, 2684]) / 155_520,
    np.array([227, 681, -5200, -253]) / 408_240,
)
_OWN_KEY = np.uint32(0x9E3779B9)  # any constant makes its numbers independent of ``normal``'s
_u32 = np.uint32


def poisson(key: jax.Array, rate: Array, shape: int | Sequence[int] | None = None, *, index: Array = 0) -> jax.Array:
    """Poisson counts, as 32-bit integers, by inversion of 31 random bits each.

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
    if not is_traced(rate) and not (np.asarray(rate) >= 0).all():
        raise ValueError(f"poisson: rate must not be negative or NaN, got {rate}")
    rate = lax.stop_gradient(jnp.asarray(rate, float))
    shape = rate.shape if shape is None else as_shape(shape)
    try:
        rate = jnp.broadcast_to(rate, shape)
    except ValueError:
        raise ValueError(f"poisson: rate has the shape {rate.shape}, which does not broadcast to {shape}") from None
    (high, low), index = key_words(key_data(key)), as_index(index)
    if not shape or 0 < rate.size <= _APART:
        counts = counts_p.bind(high ^ _OWN_KEY, low, index, _u32(0), *jnp.unstack(rate.ravel()))
        return jnp.stack(counts).reshape(shape)
    words = jnp.broadcast_arrays(high ^ _OWN_KEY, low, index, jnp.arange(rate.size, dtype=_u32).reshape(shape))
    return counts_p.bind(*words, rate)[0]


def _counts(high: Array, low: Array, index: Array, position: Array, *rates: Array, on_cpu: bool) -> list[jax.Array]:
    """A CPU does the work for larger rates only if its batch has one. No count depends on the others."""
    high, low, index, position, *rates = jnp.broadcast_arrays(high, low, index, position, *rates)  # type: ignore[assignment]

    def words() -> list[Array]:
        pairs = (threefry((high, low), (position + _u32(k), index)) for k in range(0, len(rates), 2))
        return [word for pair in pairs for word in pair][: len(rates)]

    def packed() -> jax.Array:
        found = (_by_tails(midpoint(word, 31), rate, _FEW_TERMS) for word, rate in zip(words(), rates, strict=True))
        return functools.reduce(lax.bitwise_or, (count << np.int32(4 * k) for k, count in enumerate(found)))

    def small() -> list[jax.Array]:
        return [(every >> np.int32(4 * k)) & np.int32(15) for k in range(len(rates))]

    def any_rate() -> list[jax.Array]:
        from jax.scipy.special import ndtri

        rate, word = stored(lambda: (jnp.stack(rates), jnp.stack(words())))
        z = jnp.where(word >> _u32(31), 1, -1) * ndtri(midpoint(lax.min(word, ~word), 31))
        found = _by_tails(midpoint(word, 31), jnp.minimum(rate, _LARGE), _TERMS)
        found = jnp.where(rate < _LARGE, found, _by_expansion(z.astype(rate.dtype), jnp.maximum(rate, _LARGE)))
        return list(stored(lambda: jnp.where(rate >= 0, jnp.where(rate < _SMALL, jnp.stack(small()), found), -1)))

    every = stored(packed)
    if not on_cpu:
        return any_rate()
    are_small = functools.reduce(lax.bitwise_and, ((rate >= 0) & (rate < _SMALL) for rate in rates))
    return lax.cond(are_small.all(), small, any_rate)


def _by_tails(share: jax.Array, rate: jax.Array, terms: int) -> jax.Array:
    """How many of the tail probabilities ``P(N >= k)`` exceed ``share``. They are summed from the far end.

    The terms ``rate**k / k!`` leave out their common factor ``exp(-rate)``.
    """
    goal, powers = share.astype(rate.dtype) * jnp.exp(rate), [rate]
    for k in range(2, terms + 1):
        powers.append(lax.mul(powers[-1], lax.mul(rate, np.array(1 / k, rate.dtype))))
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


def _batched(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[list[jax.Array], list[int]]:
    """Operands that have axes of their own all have the same, so the batch can go first."""
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    rank = max(np.ndim(x) + (axis is None) for x, axis in zip(moved, axes, strict=True))
    moved = [
        x if axis is None else lax.expand_dims(x, range(x.ndim, rank)) for x, axis in zip(moved, axes, strict=True)
    ]
    shape = jnp.broadcast_shapes(*map(np.shape, moved))
    counts = counts_p.bind(*(jnp.broadcast_to(x, shape) if np.ndim(x) else x for x in moved))
    return counts, [0] * len(counts)


counts_p = Primitive("jaxmlmc_poisson")
"""Takes the words of a key, an index, a position, and rates; each a scalar or of one shape. It sees a whole batch."""
counts_p.multiple_results = True
counts_p.def_abstract_eval(
    lambda *x: [max(x, key=lambda each: each.ndim).update(dtype=np.dtype(np.int32), weak_type=False)] * (len(x) - 4)
)
batching.primitive_batchers[counts_p] = _batched
implement(counts_p, _counts)
