"""The loop that runs on the device: batch after batch of one stream, folded into moments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.random.sample_keys import Outcomes, Words, add
from jaxmlmc.stats.moments import Moments, Products, features, rescaled

MAX_BATCHES = 1024
"""Batches in one loop. With ``MAX_SAMPLES`` it bounds the rounding of float32 sums and keeps counts exact."""
MAX_SAMPLES = 2**24  # float32 counts exactly up to here
_FEW = 32  # samples whose mean is the shift: near enough to the true one, and cheap
_LANEWISE = 64  # up to this many sums of 2048 lanes, one copy per lane is faster than a matrix product per batch

Batch = Callable[[Array], tuple[jax.Array, jax.Array]]
"""``batch(i)``: the variables ``(k, m, lanes)`` of the i-th batch, and which lanes count."""


def batches(
    sample: Callable[[Outcomes], Array], seed: Words, start: Words, count: Array, lanes: int, *, drop: bool = False
) -> Batch:
    """Cut the ``count`` samples from index ``start`` into batches.

    Lanes past the end repeat the last real sample. They therefore cannot fail, or spoil a gradient, where no real
    sample does.
    """

    def batch(i: Array) -> tuple[jax.Array, jax.Array]:
        offset = i.astype(np.uint32) * np.uint32(lanes) + lax.iota(np.uint32, lanes)
        values = sample(Outcomes(seed, *add(*start, lax.min(offset, count - np.uint32(1)))))
        valid = offset < count
        return values, valid & jnp.isfinite(values).all((0, 1)) if drop else valid

    return batch


def centre(values: jax.Array, valid: jax.Array, shift: jax.Array) -> jax.Array:
    return jnp.where(valid[None, None], values - shift[..., None], 0)


def outer(scaled: jax.Array, valid: jax.Array, products: Products) -> jax.Array:
    """One batch's share of the Gram matrix. Its last axis is still to be summed."""
    columns = features(valid.astype(scaled.dtype), scaled, products)
    if len(columns) ** 2 * columns.shape[1] * min(len(valid), 2048) <= _LANEWISE * 2048:
        return columns[:, None] * columns[None]
    return jnp.einsum("aml,bml->abm", columns, columns, precision="highest")[..., None]


def moments(batch: Batch, number: Array, products: Products, *, drop: bool = False) -> Moments:
    """The moments of ``number`` batches, about the mean of the first samples, in units of the largest deviation."""
    batch = jax.jit(batch)
    values, valid = jax.eval_shape(batch, np.int32(0))
    dtype, shape = values.dtype, values.shape[:2]
    sums = jax.eval_shape(lambda scaled, valid: outer(scaled, valid, products), values, valid)

    def step(i: Array, carry: PyTree) -> Array:
        gram, shift, unit = carry
        values, valid = batch(i)
        empty = ~gram[0, 0, 0].any() if drop else i == 0
        shift = jnp.where(empty, _middle(values, valid, drop), shift)
        centred = centre(values, valid, shift)
        grown = lax.max(unit, _magnitude(centred))
        gram = rescaled(gram, (unit / grown)[..., None], products)
        return gram + outer(centred / grown[..., None], valid, products), shift, grown

    start = jnp.zeros(sums.shape, dtype), jnp.zeros(shape, dtype), jnp.full(shape, jnp.finfo(dtype).tiny, dtype)
    gram, shift, unit = lax.fori_loop(np.int32(0), jnp.asarray(number).astype(np.int32), step, start)
    return Moments(gram.sum(-1), shift, unit, products)


def _middle(values: jax.Array, valid: jax.Array, drop: bool) -> jax.Array:
    """The mean of the first lanes, and exactly their value if they agree. Each longer sum is one more to compile."""
    if drop:
        first = jnp.where(valid.any(), values[..., valid.argmax()], 0)
        return first + centre(values[..., :_FEW], valid[:_FEW], first).mean(-1)
    return values[..., 0] + (values[..., :_FEW] - values[..., :1]).mean(-1)


def _magnitude(centred: jax.Array) -> jax.Array:
    """The power of two at or below the largest deviation. Taken on the bits, since integer maxima vectorise."""
    info = jnp.finfo(centred.dtype)
    integer = np.dtype(f"int{info.bits}")
    exponents = lax.bitcast_convert_type(centred, integer) & integer.type((2**info.nexp - 1) << info.nmant)
    return lax.bitcast_convert_type(exponents.max(-1), centred.dtype)
