"""A traced function, taken apart into its structure, the sizes of its arrays, and its numbers.

Levels of a model usually have one structure. ``form.py`` turns what differs between them into operands.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive

from jaxmlmc.common.types import Array
from jaxmlmc.kernels import python_callbacks

T = TypeVar("T")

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
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}
"""Primitives that only call a jaxpr, and the parameter that holds it."""
CUSTOM_DERIVATIVES = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
"""Primitives that only call a jaxpr, unless they are differentiated."""

Kind = Literal["constant", "argument", "length", "ticket"]
"""A number is written in the model, is one of its ``args``, is the length of a loop, or stands for a callback."""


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
        kind: Where it comes from.
    """

    value: Array
    mark: Hashable | None
    kind: Kind = "constant"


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
        is_opaque: Whether its parameters could not be read, so that nothing is known of it.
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
    is_opaque: bool = False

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
        arguments: Those of these variables that are the user's ``args``.
    """

    structure: Digest
    inputs: tuple[int, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]
    types: tuple[jax.core.ShapedArray, ...]
    size_at: tuple[int, ...]
    number_at: dict[int, int]
    arguments: frozenset[int]

    @functools.cached_property
    def constants(self) -> frozenset[int]:
        """The variables that XLA would fold: the numbers written in the model, and what is computed from them alone."""
        found = set(self.number_at) - self.arguments
        for operation in self.operations:
            if operation.inputs and found.issuperset(operation.inputs) and not operation.has_effects:
                found.update(operation.outputs)
        return frozenset(found)

    @functools.cached_property
    def used(self) -> frozenset[int]:
        """The variables that an operation reads, or that are outputs."""
        return frozenset(self.outputs).union(*(operation.inputs for operation in self.operations))

    def divides_by_constant(self, division: Operation) -> bool:
        """Say whether XLA would multiply by the reciprocal in place of this division. Two constants it does divide."""
        top, bottom = (variable in self.constants for variable in division.inputs)
        return bottom and not top and self.types[division.outputs[0]].dtype in (np.float32, np.float64)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A body with the numbers and the array sizes of one trace, those of inner bodies included."""

    body: Body
    numbers: tuple[Number, ...]
    sizes: tuple[int, ...]
    tickets: tuple[python_callbacks.Ticket, ...]

    @property
    def is_traced(self) -> bool:
        """Whether it closes over a value of an outer ``jit``, ``vmap`` or ``grad``."""
        return any(isinstance(number.value, jax.core.Tracer) for number in self.numbers)

    @property
    def holds_nan(self) -> bool:
        return any(is_nan(number.value) for number in self.numbers if number.mark is None)

    def with_first(self, value: Array) -> "Program":
        """With another value for the first of those ``given`` to ``parsing.read``."""
        return dataclasses.replace(self, numbers=(Number(value, None, "argument"), *self.numbers[1:]))


def scan_layout(body: Body, scan: Operation) -> tuple[int, int]:
    """Return how many of a scan's inputs all its steps share, and how many they carry. The rest are scanned over.

    Versions of JAX state this in different parameters, but in all of them what is scanned has one more axis outside.
    """
    step = scan.parts[0].body
    scanned, stacked = (
        sum(body.types[a].ndim > step.types[b].ndim for a, b in zip(outside, inside, strict=True))
        for outside, inside in ((scan.inputs, step.inputs), (scan.outputs, step.outputs))
    )
    carried = len(scan.outputs) - stacked
    return len(scan.inputs) - scanned - carried, carried


def is_call(operation: Operation) -> bool:
    """Say whether it only runs its one part, once."""
    return bool(operation.parts) and operation.primitive.name in CALLS | CUSTOM_DERIVATIVES


def passed_in(body: Body, operation: Operation, facts: Sequence[T], unknown: T) -> list[tuple[Part, list[T]]]:
    """Return each part with what is known of its inputs, given the ``facts`` of the operation's own.

    What a loop carries changes from step to step, and so is ``unknown``.
    """
    name, parts, own = operation.primitive.name, operation.parts, list(facts)
    if name == "while" and parts:
        middle = operation.params["cond_nconsts"]
        end = middle + operation.params["body_nconsts"]
        state = [unknown] * (len(own) - end)
        return [(parts[0], own[:middle] + state), (parts[1], own[middle:end] + state)]
    if name == "scan" and parts:
        shared, carried = scan_layout(body, operation)
        own[shared : shared + carried] = [unknown] * carried
    return [(part, own[name == "cond" :]) for part in parts]


def jaxprs_in(params: dict[str, Any]) -> list[ClosedJaxpr | Jaxpr]:
    """Return the jaxprs among an equation's parameters, with their constants if they have any."""
    values = (each for value in params.values() for each in (value if isinstance(value, tuple) else (value,)))
    return [value for value in values if isinstance(value, ClosedJaxpr | Jaxpr)]


def is_nan(value: Array) -> bool:
    """Whether all of it is known to be."""
    is_float = isinstance(value, float | np.floating) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")
    return is_float and np.size(value) > 0 and bool(np.ravel(value)[0] != np.ravel(value)[0] and np.isnan(value).all())
