"""Computes the increments of a Brownian path one at a time, in memory that grows only with the depth of its tree."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.rolled_arrays import (
    BATCH_AXIS,
    MAX_LENGTH,
    CannotRoll,
    Cursor,
    EntryReader,
    RolledArray,
    entry_of,
    require_any_order,
)
from jaxmlmc.random.paths import helmert


def rolled_bridge(noise: RolledArray, entry_type: jax.ShapeDtypeStruct, steps: int, refinement: int) -> RolledArray:
    """Return ``random.paths.bridge`` of ``noise``, whose entries have the type ``entry_type``.

    The increments are the leaves of ``steps`` trees, in which each node has ``refinement`` children. Those are
    ``helmert(refinement).T @ (parent, z_1, ..., z_{refinement - 1})``, where the ``z`` are entries of ``noise``.

    The cursor holds the way down to the leaf that was read last: in row ``d``, all children of its ancestor at depth
    ``d - 1``, and in row 0 its root. The next leaf needs one new row on average.
    """
    require_any_order(noise)
    if noise.cursors or noise.axis != 0:
        raise CannotRoll
    length = noise.length
    rows = int(math.log(MAX_LENGTH + 0.5, refinement)) + 1
    # For each row, this is the number of nodes one depth above it.
    parent_counts = np.r_[0, np.minimum(steps * refinement ** np.arange(rows - 1), MAX_LENGTH)].astype(np.int32)
    # This is the number of leaves below each of those nodes. It is 1 or 0 past the last row in use.
    leaves_per_parent = lax.div(length, np.maximum(parent_counts, steps).astype(np.int32))
    depth = ((parent_counts > 0) & (parent_counts < length)).sum(dtype=np.int32)
    # The first matrix serves row 0. It copies the root, which is the first entry of noise that it reads, to each place.
    matrices = np.stack([np.eye(refinement)[[1] * refinement], helmert(refinement).T]).astype(entry_type.dtype)
    matrices = matrices.reshape(*matrices.shape, *[1] * (entry_type.ndim - 1))
    # All samples share one array with the batch last. vmap would put it first, where no access is a whole vector.
    empty_tree = jnp.zeros((rows * refinement, *entry_type.shape[1:], lax.axis_size(BATCH_AXIS)), entry_type.dtype)
    no_ancestors = jnp.full(rows, -1, np.int32)
    cursor = Cursor((no_ancestors, empty_tree))

    def value_of(tree: Array, row: Array, node: Array) -> Array:
        """Return this sample's value of a node, which must be one of the children that ``row`` holds."""
        place = row * np.int32(refinement) + lax.rem(node, np.int32(refinement))
        return _own_sample(entry_of(tree, place, 0), lax.axis_index(BATCH_AXIS))

    def entry(reader: EntryReader, i: Array) -> Array:
        last_ancestors, tree = reader.state(cursor)
        ancestors = lax.div(i, lax.max(leaves_per_parent, np.int32(1)))

        def fill_row(row: Array, tree: Array) -> Array:
            is_below_root = row > 0
            parent = entry_of(ancestors, row, 0)[0]
            parent_count = entry_of(parent_counts, row, 0)[0]
            matrix = entry_of(matrices, is_below_root, 0)[0]
            sources = [value_of(tree, row - 1, parent)]
            sources += [EntryReader()(noise, parent + k * parent_count) for k in range(1, refinement)]
            children = matrix[:, 0] * sources[0]
            for k in range(1, refinement):
                children = children + matrix[:, k] * sources[k]
            children = lax.all_gather(children, BATCH_AXIS, axis=entry_type.ndim)
            return lax.dynamic_update_slice_in_dim(tree, children, row * refinement, 0, allow_negative_indices=False)

        valid_rows = (ancestors == last_ancestors).sum(dtype=np.int32)
        tree = lax.fori_loop(valid_rows, depth + 1, fill_row, tree)
        reader.move(cursor, (ancestors, tree))
        return value_of(tree, depth, i)

    return RolledArray(0, length, entry, (cursor,))


@jax.custom_batching.custom_vmap
def _own_sample(whole_batch: Array, index: Array) -> Array:
    """Return one sample's part of an array that has the whole batch along its last axis."""
    return whole_batch[..., index]


@_own_sample.def_vmap
def _all_samples(size: int, is_batched: list[bool], whole_batch: Array, indices: Array) -> tuple[Array, bool]:
    """Return the parts of all samples. They are in order, so there is nothing to gather.

    That fails if each sample has a tree of the whole batch to itself.
    """
    if is_batched[0]:
        raise CannotRoll("samples read a Brownian path at different places")
    return jnp.moveaxis(whole_batch, -1, 0), True
