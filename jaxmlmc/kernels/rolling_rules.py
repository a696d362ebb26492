"""What each primitive does to arrays whose length is an operand: the rules that roll them into loops.

Every rule takes a :class:`RolledOperation` and gives its results. An operation without a rule raises
:class:`CannotRoll`, and each level of that model then has a kernel for its own shapes.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.rewritable_primitives import ENTRYWISE
from jaxmlmc.kernels.rolled_arrays import CannotRoll, EntryReader, RolledArray, Value, require_stored
from jaxmlmc.kernels.rolled_brownian import rolled_bridge
from jaxmlmc.kernels.rolled_operation import RolledOperation, roll_entrywise
from jaxmlmc.kernels.rolled_reductions import CUMULATIVE, roll_cumulative, roll_reduction
from jaxmlmc.kernels.rolled_slices import roll_concatenate, roll_dynamic_slice, roll_reshape, roll_slice
from jaxmlmc.random import draws, jax_generator
from jaxmlmc.random.sample_keys import key_words


def roll(rolled: RolledOperation) -> list[Value]:
    """Return the results of an operation by the rule of its primitive, or raise :class:`CannotRoll`."""
    name = rolled.operation.name
    rolled.cost.add_original(rolled.operation)
    if name in ENTRYWISE and rolled.keeps_length:
        return roll_entrywise(rolled)
    if name not in _RULES or rolled.operation.has_effects:
        raise CannotRoll(f"{name} needs a whole array whose length differs between levels")
    return _RULES[name](rolled)


def _roll_iota(rolled: RolledOperation) -> list[Value]:
    """Roll an ``iota``. Along the varying axis, each entry is its own position."""
    if rolled.operation.params["dimension"] != rolled.axis:
        return roll_entrywise(rolled)
    return [rolled.result(lambda _, i: jnp.full(rolled.entry_shape, lax.convert_element_type(i, rolled.dtype)))]


def _roll_noise(rolled: RolledOperation) -> list[Value]:
    """Roll a draw of ``ml.random``, whose numbers can each be computed without the others."""
    params = rolled.operation.params
    if rolled.axis < len(params["mapped"]):  # The varying axis is one that vmap has added.
        return roll_entrywise(rolled, shape=params["shape"])
    if rolled.axis != 0 or params["mapped"]:
        raise CannotRoll
    words = key_words(require_stored(rolled.values[0]))
    index = require_stored(rolled.values[1])
    offsets = np.arange(math.prod(rolled.entry_shape), dtype=np.int32).reshape(rolled.entry_shape)

    def entry(_: EntryReader, i: Array) -> jax.Array:
        positions = jnp.asarray(i * np.int32(offsets.size) + offsets)
        return draws.entries(words, index, positions, params["kind"], rolled.dtype)

    return [rolled.result(entry)]


def _roll_split(rolled: RolledOperation) -> list[Value]:
    """Roll ``jax.random.split``. With JAX's default generator, the i-th part of a key is it with ``i`` folded in."""
    key = require_stored(rolled.values[0])
    with rolled.operation.ctx.manager:
        is_default = jax_generator.is_default(key.dtype)
    if len(rolled.shape) > 1 or not is_default:
        raise CannotRoll
    return [rolled.result(lambda _, i: jax_generator.fold_in(key, i.astype(np.uint32))[None])]


def _roll_bridge(rolled: RolledOperation) -> list[Value]:
    """Roll the Brownian bridge of ``ml.random.brownian``."""
    (noise,) = rolled.values
    assert isinstance(noise, RolledArray)
    params = rolled.operation.params
    entry_type = jax.ShapeDtypeStruct(rolled.entry_shape, rolled.dtype)
    return [rolled_bridge(noise, entry_type, params["steps"], params["refinement"])]


_RULES: dict[str, Callable[[RolledOperation], list[Value]]] = {
    "concatenate": roll_concatenate,
    **{name: functools.partial(roll_cumulative, kind) for name, kind in CUMULATIVE.items()},
    "dot_general": functools.partial(roll_reduction, "sum"),
    "dynamic_slice": roll_dynamic_slice,
    "iota": _roll_iota,
    "jaxmlmc_bridge": _roll_bridge,
    "jaxmlmc_noise": _roll_noise,
    "random_split": _roll_split,
    "reduce_and": functools.partial(roll_reduction, "and"),
    "reduce_max": functools.partial(roll_reduction, "max"),
    "reduce_min": functools.partial(roll_reduction, "min"),
    "reduce_or": functools.partial(roll_reduction, "or"),
    "reduce_prod": functools.partial(roll_reduction, "prod"),
    "reduce_sum": functools.partial(roll_reduction, "sum"),
    "reshape": roll_reshape,
    "slice": roll_slice,
}
"""The rule of each primitive, where it does not just treat each entry apart."""
