"""The rules that roll reductions, such as a sum or a maximum, and their cumulative forms."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.kernels.rolled_arrays import CannotRoll, EntryReader, RolledArray, Value, cursors_of, fold, lazy_scan
from jaxmlmc.kernels.rolled_operation import RolledOperation, roll_entrywise

Reduction = Literal["sum", "prod", "max", "min", "and", "or"]
CUMULATIVE: dict[str, Reduction] = {"cumsum": "sum", "cumprod": "prod", "cummax": "max", "cummin": "min"}
"""The cumulative primitives, each with its reduction."""


def roll_reduction(kind: Reduction, rolled: RolledOperation) -> list[Value]:
    """Roll a reduction over the varying axis. On each entry, the operation itself deals with any other axes."""
    if not rolled.has_fixed_shape:
        raise CannotRoll
    accumulator = accumulator_of(kind, rolled.dtype)
    length = next(value.length for value in rolled.values if isinstance(value, RolledArray))

    def step(read: EntryReader, i: Array, total: jax.Array) -> jax.Array:
        (reduced_entry,) = rolled.apply_to_entries(read, i)
        return accumulator.add(total, reduced_entry)

    total = fold(length, cursors_of(rolled.values), step, accumulator.start(rolled.shape, rolled.dtype))
    return [accumulator.finish(total)]


def roll_cumulative(kind: Reduction, rolled: RolledOperation) -> list[Value]:
    """Roll a ``cumsum`` or the like. Along the varying axis, its result can only be read in order."""
    (source,) = rolled.values
    params = rolled.operation.params
    accumulator = accumulator_of(kind, rolled.dtype)
    if params["axis"] != rolled.axis:
        return roll_entrywise(rolled)
    if params["reverse"] or not isinstance(source, RolledArray):
        raise CannotRoll

    def step(read: EntryReader, i: Array, total: jax.Array) -> tuple[jax.Array, jax.Array]:
        rolled.cost.add_copy(rolled.operation)
        total = accumulator.add(total, read(source, i))
        return total, accumulator.finish(total)

    totals = lazy_scan(source.length, source.cursors, step, accumulator.start(rolled.entry_shape, rolled.dtype))
    return [RolledArray.derived([totals], rolled.axis, source.length, lambda read, i: read(totals, i))]


class _Accumulator(NamedTuple):
    """How entries are combined in turn.

    Attributes:
        start: Gives the total of no entries, for a result of some shape and type.
        add: Gives the total with one more entry.
        finish: Turns a total into a result.
    """

    start: Callable[[Shape, np.dtype], jax.Array]
    add: Callable[[jax.Array, Array], jax.Array]
    finish: Callable[[jax.Array], jax.Array] = lambda total: total


def accumulator_of(kind: Reduction, dtype: np.dtype) -> _Accumulator:
    """Return the accumulator of a reduction.

    Raise :class:`CannotRoll` for a sum or product of floats below 32 bits, and for a bitwise reduction of integers.
    """
    if dtype == np.bool_ and kind in ("sum", "prod"):
        kind = "or" if kind == "sum" else "and"
    if kind == "sum" and dtype in (np.float32, np.float64):
        return _Accumulator(_complex_zeros, _add_compensated, jnp.real)
    is_narrow = kind in ("sum", "prod") and jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4
    if is_narrow or (kind in ("and", "or") and dtype != np.bool_):
        raise CannotRoll
    accumulators = {
        "sum": _Accumulator(jnp.zeros, lax.add),
        "prod": _Accumulator(jnp.ones, lax.mul),
        "max": _Accumulator(functools.partial(_extreme, largest=False), lax.max),
        "min": _Accumulator(functools.partial(_extreme, largest=True), lax.min),
        "and": _Accumulator(jnp.ones, lax.bitwise_and),
        "or": _Accumulator(jnp.zeros, lax.bitwise_or),
    }
    return accumulators[kind]


def _complex_zeros(shape: Shape, dtype: np.dtype) -> jax.Array:
    """Return complex zeros whose parts have the real type ``dtype``."""
    return jnp.zeros(shape, np.result_type(dtype, 1j))


def _add_compensated(total: jax.Array, addend: Array) -> jax.Array:
    """Take one step of Kahan's compensated summation, since a long sum in float32 would drift.

    The real part of ``total`` is the sum, and the imaginary part is its rounding error. They are one complex number
    because XLA would work out ``addend`` again for a second array.
    """
    corrected = addend - total.imag
    new_sum = total.real + corrected
    is_finite = lax.is_finite(new_sum)
    error = (new_sum - total.real) - corrected
    return lax.complex(new_sum, lax.select(is_finite, error, jnp.zeros_like(new_sum)))


def _extreme(shape: Shape, dtype: np.dtype, *, largest: bool) -> jax.Array:
    """Return an array that is filled with the largest or the smallest value of its type."""
    if jnp.issubdtype(dtype, jnp.integer):
        return jnp.full(shape, jnp.iinfo(dtype).max if largest else jnp.iinfo(dtype).min, dtype)
    if dtype == np.bool_:
        return jnp.full(shape, largest, dtype)
    return jnp.full(shape, np.inf if largest else -np.inf, dtype)
