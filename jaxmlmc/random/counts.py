"""Poisson counts by inversion, with no loop in which the samples of a batch would wait for each other."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array, ArrayLike, Key
from jaxmlmc.random.draws import as_index, as_shape, midpoint
from jaxmlmc.random.sample_keys import Words, key_data, key_words
from jaxmlmc.random.threefry import implement, stored, threefry

_SMALL_RATE = 1
"""Below this rate, a count needs few terms of the tail, and so is quickest to draw."""
_LARGE_RATE = 16
"""From this rate on, the expansion of the quantile is right to 1e-5 in total variation."""
_TERMS_BELOW_SMALL_RATE = 12
"""The terms of the tail that are summed below ``_SMALL_RATE``. What they leave out is less likely than ``2**-31``."""
_TERMS_BELOW_LARGE_RATE = 48
"""The terms of the tail that are summed below ``_LARGE_RATE``. What they leave out is less likely than ``2**-31``."""
_BITS_PER_SMALL_COUNT = 4
"""The bits that hold a count of at most ``_TERMS_BELOW_SMALL_RATE``."""
_MAX_SCALAR_COUNTS = 8
"""Up to this many counts are drawn as scalars. They fit in one word if their rates are small."""
_EXPANSION = (
    np.array([1, 2]) / 6,
    np.array([-1, -2]) / 72,
    np.array([3, 7, -16]) / 810,
    np.array([-207, -548, 2684]) / 155_520,
    np.array([227, 681, -5200, -253]) / 408_240,
)
"""The polynomials ``P_0`` to ``P_4`` of :func:`_by_expansion`, highest power first. The last one is a fit."""
_KEY_SALT = np.uint32(0x9E3779B9)
"""A change to the key. Any constant makes the counts independent of the numbers of ``normal``."""


def poisson(key: Key, rate: ArrayLike, shape: int | Sequence[int] | None = None, *, index: ArrayLike = 0) -> jax.Array:
    """Return Poisson counts as 32-bit integers, made by inversion of 31 random bits each.

    For the same key, a count rises with its rate. A traced rate that is negative or NaN gives -1.

    Args:
        key: Any JAX key.
        rate: The means, up to 2e9.
        shape: Shape of the result; that of ``rate`` if ``None``.
        index: As for :func:`normal`, whose numbers these are independent of.

    Example:
        >>> counts = poisson(jax.random.key(0), 3.0, 10_000)
        >>> print(f"{counts.mean():.1f}")
        3.0

    Reference:
        Giles (2016), *Algorithm 955: approximation of the inverse Poisson cumulative distribution function*.
    """
    if not is_traced(rate) and not (np.asarray(rate) >= 0).all():
        raise ValueError(f"poisson: rate must not be negative or NaN, got {format(rate)}")
    rates = lax.stop_gradient(jnp.asarray(rate, float))
    shape = rates.shape if shape is None else as_shape(shape)
    try:
        rates = jnp.broadcast_to(rates, shape)
    except ValueError:
        raise ValueError(f"poisson: rate has the shape {rates.shape}, which does not broadcast to {shape}") from None
    high, low = key_words(key_data(key))
    index_word = as_index(index)
    high = high ^ _KEY_SALT
    if not shape or 0 < rates.size <= _MAX_SCALAR_COUNTS:
        scalar_counts = counts_p.bind(high, low, index_word, np.uint32(0), *jnp.unstack(rates.ravel()))
        return jnp.stack(scalar_counts).reshape(shape)
    positions = jnp.arange(rates.size, dtype=np.uint32).reshape(shape)
    (counts,) = counts_p.bind(*jnp.broadcast_arrays(high, low, index_word, positions), rates)
    return counts


def _implementation(*operands: jax.Array, on_cpu: bool) -> list[jax.Array]:
    """Compute ``counts_p``, which gives an array of counts for each of its arrays of rates.

    A CPU does the work for larger rates only if its batch has one. No count depends on the others.
    """
    high, low, index, position, *rates = jnp.broadcast_arrays(*operands)

    def random_words() -> list[Array]:
        return _random_words((high, low), index, position, len(rates))

    packed = stored(lambda: _packed_small_counts(random_words(), rates))

    def at_small_rates() -> list[jax.Array]:
        return _unpacked(packed, len(rates))

    def at_any_rates() -> list[jax.Array]:
        rate, word = stored(lambda: (jnp.stack(rates), jnp.stack(random_words())))
        larger = _at_larger_rates(word, rate)

        def chosen() -> jax.Array:
            is_valid = rate >= 0
            counts = jnp.where(rate < _SMALL_RATE, jnp.stack(at_small_rates()), larger)
            return jnp.where(is_valid, counts, -1)

        return list(stored(chosen))

    if not on_cpu:
        return at_any_rates()
    are_small = functools.reduce(lax.bitwise_and, ((rate >= 0) & (rate < _SMALL_RATE) for rate in rates))
    return lax.cond(are_small.all(), at_small_rates, at_any_rates)


def _random_words(key: Words, index: jax.Array, position: jax.Array, count: int) -> list[Array]:
    """Return ``count`` arrays of random words, two from each call of Threefry."""
    words: list[Array] = []
    for offset in range(0, count, 2):
        words += threefry(key, (position + np.uint32(offset), index))
    return words[:count]


def _packed_small_counts(words: Sequence[Array], rates: Sequence[jax.Array]) -> jax.Array:
    """Return the counts for all ``rates`` side by side in one word. A count is right only if its rate is small."""
    counts = (
        _by_tails(midpoint(word, 31), rate, _TERMS_BELOW_SMALL_RATE) for word, rate in zip(words, rates, strict=True)
    )
    shifted = (count << np.int32(_BITS_PER_SMALL_COUNT * k) for k, count in enumerate(counts))
    return functools.reduce(lax.bitwise_or, shifted)


def _unpacked(packed: jax.Array, count: int) -> list[jax.Array]:
    """Return the ``count`` arrays of counts that :func:`_packed_small_counts` has put side by side."""
    mask = np.int32(2**_BITS_PER_SMALL_COUNT - 1)
    return [(packed >> np.int32(_BITS_PER_SMALL_COUNT * k)) & mask for k in range(count)]


def _at_larger_rates(word: jax.Array, rate: jax.Array) -> jax.Array:
    """Return the count for each random word, from the tails below ``_LARGE_RATE`` and from the expansion above it."""
    from jax.scipy.special import ndtri

    # The word stands for the probability of the upper tail. Its normal quantile is taken from the nearer end.
    sign = jnp.where(word >> np.uint32(31), 1, -1)
    z = sign * ndtri(midpoint(lax.min(word, ~word), 31))
    from_tails = _by_tails(midpoint(word, 31), jnp.minimum(rate, _LARGE_RATE), _TERMS_BELOW_LARGE_RATE)
    is_moderate = rate < _LARGE_RATE
    from_expansion = _by_expansion(z.astype(rate.dtype), jnp.maximum(rate, _LARGE_RATE))
    return jnp.where(is_moderate, from_tails, from_expansion)


def _by_tails(u: jax.Array, rate: jax.Array, terms: int) -> jax.Array:
    """Return how many of the tail probabilities ``P(N >= k)``, for ``k = 1`` to ``terms``, exceed the uniform ``u``.

    The tails are summed from the far end. Their terms ``rate**k / k!`` leave out the common factor ``exp(-rate)``.
    """
    threshold = u.astype(rate.dtype) * jnp.exp(rate)
    masses = [rate]
    for k in range(2, terms + 1):
        ratio = lax.mul(rate, np.array(1 / k, rate.dtype))
        masses.append(lax.mul(masses[-1], ratio))
    tail = jnp.zeros_like(rate)
    count = jnp.zeros(rate.shape, np.int32)
    for mass in reversed(masses):
        tail = lax.add(tail, mass)
        count = lax.add(count, lax.convert_element_type(lax.gt(tail, threshold), np.int32))
    return count


def _by_expansion(z: jax.Array, rate: jax.Array) -> jax.Array:
    """Return the Poisson quantile at the probability of the standard normal number ``z``, for a large rate.

    It is the whole part of ``rate + z sqrt(rate) + sum_n z**(n % 2) P_n(z**2) / sqrt(rate)**n``; see Giles (2016). The
    whole part of the rate stays apart, since float32 could not add a fraction to it.
    """
    root = jnp.sqrt(rate)
    square = z * z
    whole_rate = jnp.floor(rate)
    terms = [
        jnp.polyval(np.array(coefficients, rate.dtype), square) * z ** (n % 2)
        for n, coefficients in enumerate(_EXPANSION)
    ]
    normal_part = root * z
    correction = terms[-1]
    for term in reversed(terms[:-1]):
        correction = term + correction / root
    deviation = normal_part + correction
    count = whole_rate.astype(np.int32) + jnp.floor(rate - whole_rate + deviation).astype(np.int32)
    return jnp.maximum(count, 0)


def _result_types(*operands: ShapedArray) -> list[ShapedArray]:
    """Return the abstract values of the results of ``counts_p``: integers in the shape of the largest operand."""
    _high, _low, _index, _position, *rates = operands
    largest = max(operands, key=lambda operand: operand.ndim)
    return [largest.update(dtype=np.dtype(np.int32), weak_type=False)] * len(rates)


def _batching_rule(operands: Sequence[jax.Array], axes: Sequence[int | None]) -> tuple[list[jax.Array], list[int]]:
    """Apply ``counts_p`` to a batch, and return its results and their batch axes.

    Operands that have axes of their own all have the same ones, so the batch axis can go first.
    """
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    rank = max(np.ndim(x) + 1 if axis is None else np.ndim(x) for x, axis in zip(moved, axes, strict=True))
    aligned = [
        x if axis is None else lax.expand_dims(x, range(x.ndim, rank)) for x, axis in zip(moved, axes, strict=True)
    ]
    shape = jnp.broadcast_shapes(*map(np.shape, aligned))
    counts = counts_p.bind(*(jnp.broadcast_to(x, shape) if np.ndim(x) else x for x in aligned))
    return counts, [0] * len(counts)


counts_p = Primitive("jaxmlmc_poisson")
"""Poisson counts as one operation, which sees a whole batch.

Its operands are the two words of a key, an index, a position, and one or more rates. Each is a scalar or has the one
shape that the others have.
"""
counts_p.multiple_results = True
counts_p.def_abstract_eval(_result_types)
batching.primitive_batchers[counts_p] = _batching_rule
implement(counts_p, _implementation)
