"""A traced function, taken apart into its structure, the sizes of its arrays, and its numbers.

Levels of a model usually have one structure. ``form.py`` turns what differs between them into operands.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive

from jaxmlmc.common.types import Array
from jaxmlmc.kernels import callbacks

SHAPE_PARAMETERS = {
    "broadcast_in_dim": "shape",
    "dynamic_slice": "slice_sizes",
    "iota": "shape",
    "jaxmlmc_noise": "shape",
    "random_split": "shape",
    "reshape": "new_sizes",
    "slice": "limit_indices",
}
"""Parameters that follow from the shape of the result, and so are no part of the structure."""


class Digest:
    """A nested tuple as a key, hashed once."""

    __slots__ = ("_hash", "parts")

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Digest) and self._hash == other._hash and self.parts == other.parts


class Number(NamedTuple):
    """A constant of a program.

    Attributes:
        value: A scalar or an array.
        mark: ``None`` if it is always an operand, as the floats and arrays are that a user edits. Otherwise it is an
            operand only where levels differ in this mark: XLA gains most from knowing integers, and nothing inside a
            ``jit`` can change between calls. A NaN is always an operand, since XLA folds one into arbitrary numbers.
        is_length: Whether it is the length of a loop.
    """

    value: Array
    mark: Hashable | None
    is_length: bool = False


class Part(NamedTuple):
    """A body inside an operation, and where its numbers and sizes stand among those of the program around it."""

    body: "Body"
    numbers: slice
    sizes: slice


class Operation(NamedTuple):
    """An equation, on numbered variables.

    Attributes:
        settings: Variables that stand for parameters, such as the length of a scan.
        parts: The bodies that are open to sharing. Any other jaxpr in ``params`` is part of the structure, whole.
        closed: Those other bodies.
    """

    primitive: Primitive
    params: dict[str, Any]
    context: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    settings: tuple[int, ...]
    parts: tuple[Part, ...]
    closed: tuple["Body", ...]
    has_effects: bool

    def bind(self, *values: Array, **changes: Any) -> list[Array]:
        with self.context.manager:
            results = self.primitive.bind(*values, **self.primitive.get_bind_params(self.params | changes))
        return list(results) if self.primitive.multiple_results else [results]


@dataclasses.dataclass(frozen=True, eq=False)
class Body:
    """A jaxpr without the values of its constants.

    Attributes:
        structure: Equal for bodies that differ in their numbers and sizes at most.
        types: Of each variable.
        size_at: Where each variable's shape starts in the program's ``sizes``.
        number_at: For each variable that is a constant, its place in the program's ``numbers``.
    """

    structure: Digest
    inputs: tuple[int, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]
    types: tuple[jax.core.ShapedArray, ...]
    size_at: tuple[int, ...]
    number_at: dict[int, int]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A body with the numbers and the array sizes of one trace, those of inner bodies included."""

    body: Body
    numbers: tuple[Number, ...]
    sizes: tuple[int, ...]
    tickets: tuple[callbacks.Ticket, ...]

    @property
    def is_traced(self) -> bool:
        """Whether it closes over a value of an outer ``jit``, ``vmap`` or ``grad``."""
        return any(isinstance(number.value, jax.core.Tracer) for number in self.numbers)

    @property
    def holds_nan(self) -> bool:
        return any(is_nan(number.value) for number in self.numbers if number.mark is None)

    def with_first(self, value: Array) -> "Program":
        """With another value for the first of those ``given`` to ``parsing.read``."""
        return dataclasses.replace(self, numbers=(Number(value, None), *self.numbers[1:]))


def is_nan(value: Array) -> bool:
    """Whether all of it is known to be."""
    is_float = isinstance(value, float | np.floating) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")
    return is_float and np.size(value) > 0 and bool(np.ravel(value)[0] != np.ravel(value)[0] and np.isnan(value).all())
