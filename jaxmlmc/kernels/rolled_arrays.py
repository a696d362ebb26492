"""Arrays whose length is an operand. They are never stored: a loop reads their entries one at a time."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.random.paths import helmert

LONGEST = 2**15
"""The most entries of a sequence. It bounds the padding of constants and the state of a Brownian path."""
LANES = "jaxmlmc lanes"
"""The name of the axis that ``vmap`` runs over."""


class CannotRoll(Exception):
    """Arrays whose length is an operand cannot be made into loops, or not at a fair price."""

    def __init__(self, reason: str = "an operation needs a whole array whose length differs between levels") -> None:
        super().__init__(reason)


class Rows(NamedTuple):
    """An input whose entries are the rows of ``buffer`` from ``first`` on."""

    buffer: Array
    first: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Cursor:
    """What a loop must carry from one entry to the next, and its value before the first."""

    start: PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Sequence:
    """An array, as a function of the position along one axis.

    Attributes:
        entry: ``entry(reader, i)`` is the slice at ``i``, in which ``axis`` has size 1.
        cursors: Those that it or its sources move.
        in_order: Whether it must be read once at each position, from the first on.
        is_lent: Whether it comes from outside the loop that reads it, which may then only pick single entries.
    """

    axis: int
    length: Array
    entry: Callable[["Reader", Array], PyTree]
    cursors: tuple[Cursor, ...] = ()
    in_order: bool = False
    is_lent: bool = False

    @classmethod
    def derived(
        cls, sources: Iterable[object], axis: int, length: Array, entry: Callable[["Reader", Array], PyTree]
    ) -> "Sequence":
        """One whose entries come from those of the sequences among ``sources``."""
        sequences = [source for source in sources if isinstance(source, Sequence)]
        return cls(axis, length, entry, cursors_of(sequences), any(source.in_order for source in sequences))

    @classmethod
    def of(cls, table: Array, axis: int, length: Array, first: Array = 0) -> "Sequence":
        return cls(axis, length, lambda _, i: _slice(table, first + i, axis))


class Reader:
    """Reads entries within one step of a loop, each of them once."""

    def __init__(self, states: Iterable[tuple[Cursor, PyTree]] = ()) -> None:
        self._states = dict(states)
        self._entries: dict[tuple[Sequence, int], tuple[Array, PyTree]] = {}

    def __call__(self, value: Sequence | Array, i: Array) -> PyTree:
        """The entry at ``i``. A plain array stands for itself at every position."""
        if not isinstance(value, Sequence):
            return value
        if (value, id(i)) not in self._entries:
            self._entries[value, id(i)] = i, value.entry(self, i)
        return self._entries[value, id(i)][1]

    def state(self, cursor: Cursor) -> PyTree:
        return self._states.get(cursor, cursor.start)

    def move(self, cursor: Cursor, state: PyTree) -> None:
        self._states[cursor] = state


def cursors_of(values: Iterable[object]) -> tuple[Cursor, ...]:
    return tuple(dict.fromkeys(c for value in values if isinstance(value, Sequence) for c in value.cursors))


def anywhere(sequence: Sequence) -> Sequence:
    """``sequence``, which is about to be read out of order."""
    if sequence.in_order:
        raise CannotRoll
    return sequence


def fold(
    length: Array, cursors: tuple[Cursor, ...], step: Callable[[Reader, Array, PyTree], PyTree], carry: PyTree
) -> PyTree:
    """``carry = step(reader, i, carry)`` at every position, in one loop."""

    def body(i: Array, state: PyTree) -> PyTree:
        reader = Reader(zip(cursors, state[1], strict=True))
        return step(reader, lax.convert_element_type(i, np.int32), state[0]), list(map(reader.state, cursors))

    return lax.fori_loop(np.int32(0), length, body, (carry, [cursor.start for cursor in cursors]))[0]


def running(
    length: Array, cursors: tuple[Cursor, ...], step: Callable[[Reader, Array, PyTree], PyTree], carry: PyTree
) -> Sequence:
    """The second results of ``carry, entry = step(reader, i, carry)``. The loop that reads them takes the steps."""
    cursor = Cursor(carry)

    def entry(reader: Reader, i: Array) -> PyTree:
        carry, result = step(reader, i, reader.state(cursor))
        reader.move(cursor, carry)
        return result

    return Sequence(0, length, entry, (*cursors, cursor), in_order=True)


def several(sequence: Sequence, reader: Reader, first: Array, count: int, stride: int = 1) -> Array:
    """``count`` entries as one array."""
    if not anywhere(sequence).cursors and count != 1:
        positions = first + stride * np.arange(count, dtype=np.int32)
        read = jax.vmap(lambda i: lax.squeeze(Reader()(sequence, i), [sequence.axis]), out_axes=sequence.axis)
        return read(positions)
    if not 0 < count <= 4:  # each would be one more copy of the generator to compile
        raise CannotRoll
    return lax.concatenate([reader(sequence, first + np.int32(k * stride)) for k in range(count)], sequence.axis)


def bridged(noise: Sequence, like: jax.ShapeDtypeStruct, steps: int, refinement: int) -> Sequence:
    """``random.paths.bridge`` of ``noise``, whose entries have the type ``like``, in memory of the depth alone.

    The increments are the leaves of a tree. The cursor holds the way down to the last leaf: in row ``d``, all children
    of its ancestor at depth ``d - 1``, and in row 0 its root. The next leaf needs one new row on average.
    """
    if anywhere(noise).cursors or noise.axis:
        raise CannotRoll
    rows = int(math.log(LONGEST + 0.5, refinement)) + 1
    length = noise.length
    parents = np.r_[0, np.minimum(steps * refinement ** np.arange(rows - 1), LONGEST)].astype(np.int32)
    leaves = lax.div(length, np.maximum(parents, steps).astype(np.int32))  # below each parent; 1 or 0 past the last row
    depth = ((parents > 0) & (parents < length)).sum(dtype=np.int32)
    weights = np.stack([np.eye(refinement)[[1] * refinement], helmert(refinement).T]).astype(like.dtype)
    weights = weights.reshape(*weights.shape, *[1] * (like.ndim - 1))
    # All lanes share one array with the batch last. vmap would put it first, where no access is a whole vector.
    empty = jnp.zeros((rows * refinement, *like.shape[1:], lax.axis_size(LANES)), like.dtype)
    cursor = Cursor((jnp.full(rows, -1, np.int32), empty))

    def child(tree: Array, row: Array, node: Array) -> Array:
        every = _slice(tree, row * np.int32(refinement) + lax.rem(node, np.int32(refinement)), 0)
        return _own_lane(every, lax.axis_index(LANES))

    def entry(reader: Reader, i: Array) -> Array:
        before, tree = reader.state(cursor)
        path = lax.div(i, lax.max(leaves, np.int32(1)))

        def fill(row: Array, tree: Array) -> Array:
            node, apart, matrix = (_slice(x, at, 0)[0] for x, at in ((path, row), (parents, row), (weights, row > 0)))
            terms = [child(tree, row - 1, node), *(Reader()(noise, node + k * apart) for k in range(1, refinement))]
            children = sum((matrix[:, k] * term for k, term in enumerate(terms[1:], 1)), matrix[:, 0] * terms[0])
            children = lax.all_gather(children, LANES, axis=like.ndim)
            return lax.dynamic_update_slice_in_dim(tree, children, row * refinement, 0, allow_negative_indices=False)

        kept = (path == before).sum(dtype=np.int32)
        tree = lax.fori_loop(kept, depth + 1, fill, tree)
        reader.move(cursor, (path, tree))
        return child(tree, depth, i)

    return Sequence(0, noise.length, entry, (cursor,))


@jax.custom_batching.custom_vmap
def _own_lane(every: Array, lane: Array) -> Array:
    return every[..., lane]


@_own_lane.def_vmap
def _all_lanes(size: int, is_batched: list[bool], every: Array, lanes: Array) -> tuple[Array, bool]:
    """The lanes are in order, so there is nothing to gather, unless each has a tree of all the lanes to itself."""
    if is_batched[0]:
        raise CannotRoll("samples read a Brownian path at different places")
    return jnp.moveaxis(every, -1, 0), True


def _slice(table: Array, i: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(table, lax.convert_element_type(i, np.int32), 1, axis, allow_negative_indices=False)
