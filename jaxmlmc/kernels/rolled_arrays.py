"""Arrays whose length is an operand.

Such an array is *rolled*: it is never stored, and a loop computes its entries one at a time. An *entry* is the slice at
one position of the axis whose length varies, and has size 1 along that axis.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, PyTree, Shape

T = TypeVar("T")

MAX_LENGTH = 2**15
"""The most entries of a rolled array. It bounds the padding of constants and the state of a Brownian path."""
BATCH_AXIS = "jaxmlmc batch"
"""The name of the axis that ``vmap`` runs over."""
_MOST_SEPARATE_READS = 4
"""The most entries that are read together from an array with cursors. Each is one more copy of its code to compile."""


class CannotRoll(Exception):
    """Arrays whose length is an operand cannot be made into loops, or not at a fair price."""

    def __init__(self, reason: str = "an operation needs a whole array whose length differs between levels") -> None:
        super().__init__(reason)


class RolledInput(NamedTuple, Generic[T]):
    """An input whose entries are the rows of ``buffer`` from ``first_row`` on, or the types or axes of those two."""

    buffer: T
    first_row: T


@dataclasses.dataclass(frozen=True, eq=False)
class Cursor:
    """State that a loop must carry from one entry to the next. ``start`` is its value before the first."""

    start: PyTree


EntryRule: TypeAlias = Callable[["EntryReader", Array], PyTree]
"""``rule(read, i)`` gives the entry at position ``i``. It gets the entries of other arrays from ``read``."""


@dataclasses.dataclass(frozen=True, eq=False)
class RolledArray:
    """An array, as a function of the position along one axis.

    Attributes:
        axis: The axis whose ``length`` varies.
        entry: Computes one entry, or a list of them where an operation has several results.
        cursors: The cursors that it or its sources move.
        in_order: Whether it must be read once at each position, from the first on.
        is_outside_loop: Whether it comes from outside the loop that reads it, which may then only pick single entries.
    """

    axis: int
    length: Array
    entry: EntryRule
    cursors: tuple[Cursor, ...] = ()
    in_order: bool = False
    is_outside_loop: bool = False

    @classmethod
    def derived(cls, sources: Iterable["Value"], axis: int, length: Array, entry: EntryRule) -> "RolledArray":
        """Return an array whose entries are computed from those of ``sources``, and which inherits their limits."""
        rolled = [source for source in sources if isinstance(source, RolledArray)]
        return cls(axis, length, entry, cursors_of(rolled), in_order=any(source.in_order for source in rolled))

    @classmethod
    def from_table(cls, table: Array, axis: int, length: Array, first: Array | int = 0) -> "RolledArray":
        """Return the array of ``length`` entries of a stored ``table``, from position ``first`` on."""
        return cls(axis, length, lambda _, i: entry_of(table, first + i, axis))


Value: TypeAlias = RolledArray | Array
"""The value of a variable in a rewritten program: a rolled array, or a stored one."""


class EntryReader:
    """Reads entries within one step of a loop, computing each of them once, and holds the states of the cursors."""

    def __init__(self, states: Iterable[tuple[Cursor, PyTree]] = ()) -> None:
        self._states = dict(states)
        self._entries: dict[tuple[RolledArray, int], tuple[Array, PyTree]] = {}

    def __call__(self, value: Value, i: Array) -> PyTree:
        """Return the entry at ``i``. A stored array stands for itself at every position."""
        if not isinstance(value, RolledArray):
            return value
        if (value, id(i)) not in self._entries:
            # The position is kept too, so that no other can have its id.
            self._entries[value, id(i)] = i, value.entry(self, i)
        _, entry = self._entries[value, id(i)]
        return entry

    def state(self, cursor: Cursor) -> PyTree:
        """Return the present state of a cursor."""
        return self._states.get(cursor, cursor.start)

    def move(self, cursor: Cursor, state: PyTree) -> None:
        """Give a cursor a new state."""
        self._states[cursor] = state


def varies(shape: Sequence[int]) -> bool:
    """Return whether a shape has a length that is an operand. Such a length is written as a negative number."""
    return min(shape, default=0) < 0


def varying_axis(shape: Shape) -> int:
    """Return the axis whose length is an operand, or raise :class:`CannotRoll` if there is not exactly one."""
    axes = [axis for axis, size in enumerate(shape) if size < 0]
    if len(axes) != 1:
        raise CannotRoll
    return axes[0]


def cursors_of(values: Iterable[Value]) -> tuple[Cursor, ...]:
    """Return the cursors of the rolled arrays among ``values``, each of them once."""
    cursors = (cursor for value in values if isinstance(value, RolledArray) for cursor in value.cursors)
    return tuple(dict.fromkeys(cursors))


def require_stored(value: Value) -> Array:
    """Return ``value``, or raise :class:`CannotRoll` if it is rolled."""
    if isinstance(value, RolledArray):
        raise CannotRoll
    return value


def require_any_order(array: RolledArray) -> None:
    """Raise :class:`CannotRoll` if an array can only be read in order."""
    if array.in_order:
        raise CannotRoll


def fold(length: Array, cursors: tuple[Cursor, ...], step: Callable[[EntryReader, Array, T], T], carry: T) -> T:
    """Run ``carry = step(read, i, carry)`` at every position in one loop, and return the last carry."""

    def body(i: Array, state: tuple[T, list[PyTree]]) -> tuple[T, list[PyTree]]:
        carry, cursor_states = state
        reader = EntryReader(zip(cursors, cursor_states, strict=True))
        carry = step(reader, lax.convert_element_type(i, np.int32), carry)
        return carry, [reader.state(cursor) for cursor in cursors]

    carry, _ = lax.fori_loop(np.int32(0), length, body, (carry, [cursor.start for cursor in cursors]))
    return carry


def lazy_scan(
    length: Array, cursors: tuple[Cursor, ...], step: Callable[[EntryReader, Array, T], tuple[T, PyTree]], carry: T
) -> RolledArray:
    """Return the entries of ``carry, entry = step(read, i, carry)``. The loop that reads them takes the steps."""
    cursor = Cursor(carry)

    def entry(reader: EntryReader, i: Array) -> PyTree:
        carry, result = step(reader, i, reader.state(cursor))
        reader.move(cursor, carry)
        return result

    return RolledArray(0, length, entry, (*cursors, cursor), in_order=True)


def read_several(array: RolledArray, reader: EntryReader, first: Array, count: int, stride: int = 1) -> Array:
    """Return ``count`` entries as one stored array. They start at ``first``, and are ``stride`` apart."""
    require_any_order(array)
    if not array.cursors and count != 1:
        positions = first + stride * np.arange(count, dtype=np.int32)
        read = jax.vmap(lambda i: lax.squeeze(EntryReader()(array, i), [array.axis]), out_axes=array.axis)
        return read(positions)
    if not 0 < count <= _MOST_SEPARATE_READS:
        raise CannotRoll
    return lax.concatenate([reader(array, first + np.int32(k * stride)) for k in range(count)], array.axis)


def entry_of(table: Array, i: Array, axis: int) -> jax.Array:
    """Return the slice of a stored array at position ``i``, which has size 1 along ``axis``."""
    return lax.dynamic_slice_in_dim(table, lax.convert_element_type(i, np.int32), 1, axis, allow_negative_indices=False)
