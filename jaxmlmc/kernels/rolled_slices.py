"""The rules that roll slices, concatenations and reshapes."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.kernels.rolled_arrays import (
    CannotRoll,
    EntryReader,
    RolledArray,
    Value,
    fold,
    read_several,
    require_any_order,
    require_stored,
)
from jaxmlmc.kernels.rolled_operation import RolledOperation, roll_entrywise
from jaxmlmc.kernels.traced_program import int32


def strided_slice(array: Array, starts: Sequence[Array | int], sizes: Sequence[int], strides: Shape) -> jax.Array:
    """Return ``sizes`` entries of a stored array, ``strides`` apart, from ``starts`` on. The starts may be traced."""
    spans = [max((size - 1) * stride + 1, 0) for size, stride in zip(sizes, strides, strict=True)]
    corner = [lax.convert_element_type(start, np.int32) for start in starts]
    block = lax.dynamic_slice(array, corner, spans, allow_negative_indices=False)
    return lax.slice(block, [0] * len(spans), spans, strides)


def roll_slice(rolled: RolledOperation) -> list[Value]:
    """Roll a ``slice``, whose starts are parameters."""
    starts = rolled.param_values
    return [_sliced(rolled, starts, rolled.operation.params["strides"] or (1,) * len(starts))]


def roll_dynamic_slice(rolled: RolledOperation) -> list[Value]:
    """Roll a ``dynamic_slice``. Its starts are clamped, as JAX clamps them, so that the slice fits in the array."""

    def length(size: int) -> Array:
        return rolled.lengths[~size] if size < 0 else int32(size)

    starts = []
    for start, whole, part in zip(rolled.values[1:], rolled.input_shapes[0], rolled.shape, strict=True):
        wanted = lax.convert_element_type(require_stored(start), np.int32)
        starts.append(lax.clamp(np.int32(0), wanted, length(whole) - length(part)))
    return [_sliced(rolled, starts, (1,) * len(starts))]


def _sliced(rolled: RolledOperation, starts: Sequence[Array], strides: Shape) -> Value:
    """Return a slice of the first operand. Either the operand or the result may be the one whose length varies."""
    operand = rolled.values[0]
    operand_shape = rolled.input_shapes[0]
    if isinstance(operand, RolledArray):
        source = operand
    else:
        source = RolledArray.from_table(operand, rolled.axis, int32(operand_shape[rolled.axis]))
    axis = source.axis
    first = starts[axis]
    stride = strides[axis]

    def slice_other_axes(entries: Array) -> jax.Array:
        other_starts: list[Array | int] = [0 if k == axis else start for k, start in enumerate(starts)]
        sizes = [entries.shape[k] if k == axis else size for k, size in enumerate(rolled.shape)]
        other_strides = tuple(1 if k == axis else each for k, each in enumerate(strides))
        return strided_slice(entries, other_starts, sizes, other_strides)

    if not rolled.has_fixed_shape:
        if rolled.axis != axis:
            raise CannotRoll
        is_whole_axis = rolled.keeps_length and operand_shape[axis] < 0
        is_leading_part = stride == 1 and isinstance(first, np.generic) and first == 0
        if is_whole_axis or is_leading_part:
            return rolled.result(lambda read, i: slice_other_axes(read(source, i)))
        require_any_order(source)
        return rolled.result(lambda read, i: slice_other_axes(read(source, first + np.int32(stride) * i)))

    count = rolled.shape[axis]
    if source.in_order and count == 1 and rolled.operation.name == "slice":

        def keep_if_wanted(read: EntryReader, i: Array, kept: jax.Array) -> jax.Array:
            return lax.select(i == first, slice_other_axes(read(source, i)), kept)

        # The loop runs to the end, since reverse mode knows the lengths of arrays and not the places of slices.
        return fold(source.length, source.cursors, keep_if_wanted, jnp.zeros(rolled.shape, rolled.dtype))
    if source.is_outside_loop and count != 1:
        raise CannotRoll
    return slice_other_axes(read_several(source, rolled.reader, first, count, stride))


def roll_concatenate(rolled: RolledOperation) -> list[Value]:
    """Roll a ``concatenate``. Along the varying axis, each entry reads every piece and keeps the one that holds it."""
    axis = rolled.operation.params["dimension"]
    if axis != rolled.axis:
        return roll_entrywise(rolled)
    pieces = []
    for value, shape in zip(rolled.values, rolled.input_shapes, strict=True):
        if shape[axis] == 0:
            continue
        piece = value if isinstance(value, RolledArray) else RolledArray.from_table(value, axis, int32(shape[axis]))
        require_any_order(piece)
        pieces.append(piece)

    def entry(read: EntryReader, i: Array) -> Array | None:
        found = None
        for piece in pieces:
            nearest = read(piece, lax.max(lax.min(i, piece.length - 1), np.int32(0)))
            found = nearest if found is None else lax.select(i >= 0, nearest, found)
            i = i - piece.length  # From here on, the position counts from the start of the next piece.
        return found

    return [rolled.result(entry)]


def roll_reshape(rolled: RolledOperation) -> list[Value]:
    """Roll a ``reshape`` that leaves the varying axis whole, or that takes its entries a few at a time."""
    (source,) = rolled.values
    if not isinstance(source, RolledArray) or rolled.operation.params["dimensions"] is not None:
        raise CannotRoll
    old_shape = rolled.input_shapes[0]
    new_shape = rolled.shape
    size_after_old_axis = max(math.prod(old_shape[source.axis + 1 :]), 1)
    size_after_new_axis = math.prod(new_shape[rolled.axis + 1 :])
    group, left_over = divmod(size_after_new_axis, size_after_old_axis)
    keeps_leading_size = math.prod(old_shape[: source.axis]) == math.prod(new_shape[: rolled.axis])
    if not keeps_leading_size or left_over or not group:
        raise CannotRoll

    def entry(read: EntryReader, i: Array) -> Array:
        entries = read(source, i) if group == 1 else read_several(source, read, i * np.int32(group), group)
        return entries.reshape(rolled.entry_shape)

    return [rolled.result(entry)]
