"""A ``cumsum`` or the like as one loop along its axis, with the other axes in the vector registers.

It is a primitive, so that the choice of the loop can wait until the batch and the platform are known.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.rolled_reductions import CUMULATIVE, accumulator_of
from jaxmlmc.random.threefry import implement

_MIN_ENTRIES_PER_STEP = 16
"""With fewer entries than this in a step, the fixed cost of each step is spread over too few. Needed by
test_a_cumulative_sum_is_a_loop_only_where_its_steps_are_wide."""


def cumulative(values: Array, *, name: str, axis: int, reverse: bool) -> jax.Array:
    """Return what the primitive of this ``name``, such as ``"cumsum"``, makes of an array of floats."""
    return cumulative_p.bind(values, name=name, axis=axis, reverse=reverse)


def _by_jax(values: Array, *, name: str, axis: int, reverse: bool) -> jax.Array:
    return getattr(lax, name)(values, axis, reverse)


def _implementation(values: jax.Array, *, name: str, axis: int, reverse: bool, on_cpu: bool) -> jax.Array:
    if not on_cpu or values.size < _MIN_ENTRIES_PER_STEP * values.shape[axis]:
        return _by_jax(values, name=name, axis=axis, reverse=reverse)
    accumulator = accumulator_of(CUMULATIVE[name], values.dtype)

    def step(total: jax.Array, entry: jax.Array) -> tuple[jax.Array, jax.Array]:
        total = accumulator.add(total, entry)
        return total, accumulator.finish(total)

    entries = jnp.moveaxis(values, axis, 0)
    start = accumulator.start(entries.shape[1:], entries.dtype)
    _, totals = lax.scan(step, start, entries, reverse=reverse)
    return jnp.moveaxis(totals, 0, axis)


def _batching_rule(
    operands: Sequence[jax.Array], axes: Sequence[int], *, axis: int, **others: Any
) -> tuple[jax.Array, int]:
    """Leave the batch axis where it is."""
    (batch_axis,) = axes
    return cumulative(*operands, axis=axis + (batch_axis <= axis), **others), batch_axis


def _jvp_rule(primals: Sequence[jax.Array], tangents: Sequence[jax.Array], **parameters: Any) -> tuple[Array, Array]:
    """Differentiate JAX's own operation, so that the derivative is JAX's even where a maximum has ties."""
    return jax.jvp(functools.partial(_by_jax, **parameters), tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


cumulative_p = Primitive("jaxmlmc_cumulative")
cumulative_p.def_abstract_eval(lambda values, **parameters: values)
batching.primitive_batchers[cumulative_p] = _batching_rule
ad.primitive_jvps[cumulative_p] = _jvp_rule
implement(cumulative_p, _implementation)
