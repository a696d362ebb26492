"""The loop that runs on the device: batch after batch of one stream, folded into moments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.random.sample_keys import Outcomes, Words, add
from jaxmlmc.stats.moments import Moments, Products, features, rescaled

MAX_BATCHES = 1024
"""The most batches in one loop. With ``MAX_SAMPLES`` it bounds the rounding of float32 sums and keeps counts exact."""
MAX_SAMPLES = 2**24
"""The most samples in one loop. A float32 counts exactly up to here."""
SAMPLES_FOR_SHIFT = 32
"""The number of first samples whose mean is the shift. That is near enough to the true mean, and cheap."""
MAX_ELEMENTWISE_SUMS = 64
"""Up to this many sums over batches of 2048, it is faster to keep a partial sum for each position in the batch than to
take a matrix product for each batch."""

Integer = Array | np.integer
"""An integer scalar in traced code, which is a NumPy one if it is a constant."""
BatchFunction = Callable[[Integer], tuple[jax.Array, jax.Array]]
"""A function that returns the variables ``(k, m, batch size)`` of the i-th batch, and which of its samples count."""


class _Sums(NamedTuple):
    """The arrays of :class:`Moments` while the loop runs. ``gram`` has an extra last axis of partial sums."""

    gram: jax.Array
    shift: jax.Array
    unit: jax.Array


def batch_function(
    sample: Callable[[Outcomes], jax.Array],
    seed: Words,
    start: Words,
    count: Array,
    batch_size: int,
    *,
    drop: bool = False,
) -> BatchFunction:
    """Return the function that draws the i-th batch of the ``count`` samples from the 64-bit index ``start``.

    ``sample`` maps a batch of outcomes to its variables, of shape ``(k, m, batch_size)``.

    The last batch is padded with copies of the last real sample. Padding therefore cannot fail, or spoil a gradient,
    where no real sample does. It does not count, and with ``drop`` neither does a sample that is not finite.
    """

    def batch(i: Integer) -> tuple[jax.Array, jax.Array]:
        offsets = i.astype(np.uint32) * np.uint32(batch_size) + lax.iota(np.uint32, batch_size)
        high, low = add(*start, lax.min(offsets, count - np.uint32(1)))
        values = sample(Outcomes(seed, high, low))
        valid = offsets < count
        if drop:
            valid &= jnp.isfinite(values).all((0, 1))
        return values, valid

    return batch


def centred(values: jax.Array, valid: jax.Array, shift: jax.Array) -> jax.Array:
    """Return ``values`` of shape ``(k, m, n)`` less ``shift`` of shape ``(k, m)``, and 0 where not ``valid``."""
    return jnp.where(valid[None, None], values - shift[..., None], 0)


def partial_gram(scaled: jax.Array, valid: jax.Array, products: Products) -> jax.Array:
    """Return one batch's share of the Gram matrix of ``f`` features, from its centred and scaled variables.

    The shape is ``(f, f, m, n)`` or ``(f, f, m, 1)``, whichever is faster. The last axis is still to be summed.
    """
    columns = jnp.asarray(features(valid.astype(scaled.dtype), scaled, products))
    feature_count, components, batch_size = columns.shape
    if feature_count**2 * components * min(batch_size, 2048) <= MAX_ELEMENTWISE_SUMS * 2048:
        return columns[:, None] * columns[None]
    return jnp.einsum("aml,bml->abm", columns, columns, precision="highest")[..., None]


def moments(batch: BatchFunction, batch_count: Array | int, products: Products, *, drop: bool = False) -> Moments:
    """Return the moments of the first ``batch_count`` batches.

    They are taken about the mean of the first samples, in units of the largest deviation from that. Whenever a batch
    has a larger deviation, the sums so far are rescaled.
    """
    batch = jax.jit(batch)
    values_type, valid_type = jax.eval_shape(batch, np.int32(0))
    gram_type = jax.eval_shape(lambda scaled, valid: partial_gram(scaled, valid, products), values_type, valid_type)

    def add_batch(i: jax.Array, sums: _Sums) -> _Sums:
        values, valid = batch(i)
        has_no_samples = ~sums.gram[0, 0, 0].any() if drop else i == 0
        shift = jnp.where(has_no_samples, _mean_of_first_samples(values, valid, drop), sums.shift)
        deviations = centred(values, valid, shift)
        unit = lax.max(sums.unit, _largest_power_of_two(deviations))
        gram = rescaled(sums.gram, (sums.unit / unit)[..., None], products)
        return _Sums(jnp.add(gram, partial_gram(deviations / unit[..., None], valid, products)), shift, unit)

    dtype = values_type.dtype
    shape = values_type.shape[:2]
    empty = _Sums(
        gram=jnp.zeros(gram_type.shape, dtype),
        shift=jnp.zeros(shape, dtype),
        unit=jnp.full(shape, jnp.finfo(dtype).tiny, dtype),
    )
    sums = lax.fori_loop(np.int32(0), jnp.asarray(batch_count).astype(np.int32), add_batch, empty)
    return Moments(sums.gram.sum(-1), sums.shift, sums.unit, products)


def _mean_of_first_samples(values: jax.Array, valid: jax.Array, drop: bool) -> jax.Array:
    """Return about the mean of a batch's first samples, of shape ``(k, m)``. It is exactly their value if they agree.

    Only a few are taken, since each longer sum is one more to compile.
    """
    if drop:
        first = jnp.where(valid.any(), values[..., valid.argmax()], 0)
        return first + centred(values[..., :SAMPLES_FOR_SHIFT], valid[:SAMPLES_FOR_SHIFT], first).mean(-1)
    return values[..., 0] + (values[..., :SAMPLES_FOR_SHIFT] - values[..., :1]).mean(-1)


def _largest_power_of_two(deviations: jax.Array) -> jax.Array:
    """Return the power of two at or below the largest magnitude along the last axis.

    It is the largest of the exponent bits, read as integers, since integer maxima vectorise.
    """
    info = jnp.finfo(deviations.dtype)
    integer = np.dtype(f"int{info.bits}")
    exponent_mask = integer.type((2**info.nexp - 1) << info.nmant)
    exponents = lax.bitcast_convert_type(deviations, integer) & exponent_mask
    return lax.bitcast_convert_type(exponents.max(-1), deviations.dtype)
