"""A traced function, taken apart into its structure, the sizes of its arrays, and its numbers.

The levels of a model usually have one structure. ``kernel_template.py`` turns what differs between them into operands.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.python_callbacks import CallbackHandle
from jaxmlmc.kernels.value_keys import HashedKey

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
"""For each primitive, the parameter that follows from the shape of the result, and so is no part of the structure."""
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}
"""Primitives that only call a jaxpr, each with the parameter that holds it."""
CUSTOM_DERIVATIVES = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
"""Primitives that only call a jaxpr unless they are differentiated, each with the parameter that holds it."""

NumberKind = Literal["constant", "argument", "length", "callback"]
"""A number is written in the model, is one of its ``args``, is the length of a loop, or stands for a callback."""


class Number(NamedTuple):
    """A scalar or an array that a program holds, beside its inputs.

    Attributes:
        value: The scalar or the array.
        fingerprint: ``None`` if the number is always an operand, as are the floats and arrays that a user edits.
            Otherwise it is an operand only where levels differ in this fingerprint: XLA gains most from knowing
            integers, and nothing inside a ``jit`` can change between calls. A NaN is always an operand, since XLA folds
            one into arbitrary numbers.
        kind: Where it comes from.
    """

    value: Array
    fingerprint: Hashable | None
    kind: NumberKind = "constant"


class InnerBody(NamedTuple):
    """A body inside an operation, and where its numbers and sizes stand among those of the program around it."""

    body: "Body"
    numbers: slice
    sizes: slice


class Operation(NamedTuple):
    """An equation of a jaxpr, on variables that are numbered from 0.

    Attributes:
        ctx: JAX's settings when the equation was traced.
        params_key: The parameters that belong to the structure, as a key.
        param_variables: Variables that stand for parameters, such as the length of a scan.
        inner: The bodies in it whose numbers and sizes may differ between levels. Any other jaxpr in ``params`` is part
            of the structure, whole.
        fixed_bodies: The bodies of those other jaxprs.
        is_opaque: Whether its parameters could not be read, so that nothing is known of it.
    """

    primitive: Primitive
    params: dict[str, Any]
    ctx: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    params_key: Hashable
    param_variables: tuple[int, ...]
    inner: tuple[InnerBody, ...]
    fixed_bodies: tuple["Body", ...]
    has_effects: bool
    is_opaque: bool

    @property
    def name(self) -> str:
        """The name of the primitive."""
        return self.primitive.name

    @property
    def all_bodies(self) -> tuple["Body", ...]:
        """The bodies of all jaxprs among its parameters."""
        return (*(inner.body for inner in self.inner), *self.fixed_bodies)

    @property
    def is_call(self) -> bool:
        """Whether it only runs its one inner body, once."""
        return bool(self.inner) and (self.name in CALLS or self.name in CUSTOM_DERIVATIVES)


@dataclasses.dataclass(frozen=True, eq=False)
class Body:
    """A jaxpr without the values of its constants. Its variables are numbered from 0.

    Attributes:
        structure: A key that is equal for bodies that differ at most in their numbers and sizes.
        types: The shape and type of each variable.
        size_at: For each variable, where its shape starts in the program's ``sizes``.
        number_at: For each variable that is a :class:`Number`, its place in the program's ``numbers``.
        arguments: Those of these variables that are the user's ``args``.
    """

    structure: HashedKey
    inputs: tuple[int, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]
    types: tuple[jax.core.ShapedArray, ...]
    size_at: tuple[int, ...]
    number_at: dict[int, int]
    arguments: frozenset[int]

    def evaluate(
        self, inputs: Sequence[T], number: Callable[[int], T], rule: Callable[[Operation, list[T]], Sequence[T]]
    ) -> list[T]:
        """Return the outputs, where the values may be arrays or facts about arrays.

        Args:
            inputs: The value of each input.
            number: Gives the value of a variable that is in ``number_at``.
            rule: Gives the results of an operation, from the values of its inputs.
        """
        values = dict(zip(self.inputs, inputs, strict=True))
        for variable in self.number_at:
            values[variable] = number(variable)
        for operation in self.operations:
            results = rule(operation, [values[variable] for variable in operation.inputs])
            values.update(zip(operation.outputs, results, strict=True))
        return [values[variable] for variable in self.outputs]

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

    @functools.cached_property
    def equation_count(self) -> int:
        """The number of operations, with those of all bodies inside them. The time to compile grows with it."""
        return sum(1 + sum(body.equation_count for body in operation.all_bodies) for operation in self.operations)

    def divides_by_constant(self, division: Operation) -> bool:
        """Return whether XLA would multiply by the reciprocal in place of a division. It does divide two constants."""
        dividend, divisor = division.inputs
        is_float = self.types[division.outputs[0]].dtype in (np.float32, np.float64)
        return is_float and divisor in self.constants and dividend not in self.constants


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A body with the numbers, the array sizes and the callbacks of one trace, those of inner bodies included."""

    body: Body
    numbers: tuple[Number, ...]
    sizes: tuple[int, ...]
    callbacks: tuple[CallbackHandle, ...]

    @property
    def is_traced(self) -> bool:
        """Whether it closes over a value of an outer ``jit``, ``vmap`` or ``grad``."""
        return any(isinstance(number.value, jax.core.Tracer) for number in self.numbers)

    @property
    def holds_nan(self) -> bool:
        """Whether one of its numbers is NaN throughout."""
        return any(is_nan(number.value) for number in self.numbers if number.fingerprint is None)

    def with_first_argument(self, value: Array) -> "Program":
        """Return the program with another value for the first of those ``given`` to :func:`jaxpr_parsing.read`."""
        return dataclasses.replace(self, numbers=(Number(value, None, "argument"), *self.numbers[1:]))


class ScanLayout(NamedTuple):
    """How many of a scan's inputs all steps share, and how many of the next they carry. The rest are scanned over."""

    shared: int
    carried: int


def scan_layout(body: Body, scan: Operation) -> ScanLayout:
    """Return the layout of the inputs of a scan in ``body``.

    Versions of JAX state this in different parameters, but in all of them what is scanned has one more axis outside.
    """
    step = scan.inner[0].body

    def count_stacked(outside: Sequence[int], inside: Sequence[int]) -> int:
        return sum(body.types[a].ndim > step.types[b].ndim for a, b in zip(outside, inside, strict=True))

    scanned = count_stacked(scan.inputs, step.inputs)
    carried = len(scan.outputs) - count_stacked(scan.outputs, step.outputs)
    return ScanLayout(shared=len(scan.inputs) - scanned - carried, carried=carried)


def facts_inside(body: Body, operation: Operation, facts: Sequence[T], unknown: T) -> list[tuple[InnerBody, list[T]]]:
    """Return each inner body of an operation with what is known of its inputs.

    Args:
        facts: What is known of each input of the operation itself.
        unknown: The fact for what a loop carries, which changes from step to step.
    """
    if not operation.inner:
        return []
    passed = list(facts)
    if operation.name == "while":
        test, step = operation.inner
        condition_end = operation.params["cond_nconsts"]
        step_end = condition_end + operation.params["body_nconsts"]
        carry = [unknown] * (len(passed) - step_end)
        return [(test, passed[:condition_end] + carry), (step, passed[condition_end:step_end] + carry)]
    if operation.name == "scan":
        layout = scan_layout(body, operation)
        passed[layout.shared : layout.shared + layout.carried] = [unknown] * layout.carried
    elif operation.name == "cond":
        passed = passed[1:]  # The first input chooses the branch.
    return [(inner, passed) for inner in operation.inner]


def jaxprs_in(params: dict[str, Any]) -> list[ClosedJaxpr | Jaxpr]:
    """Return the jaxprs among an equation's parameters, with their constants if they have any."""
    found = []
    for value in params.values():
        candidates = value if isinstance(value, tuple) else (value,)
        found += [each for each in candidates if isinstance(each, ClosedJaxpr | Jaxpr)]
    return found


def without_constants(traced: ClosedJaxpr | Jaxpr) -> Jaxpr:
    """Return the jaxpr inside a closed jaxpr, or a jaxpr itself."""
    return cast(Jaxpr, getattr(traced, "jaxpr", traced))


def is_nan(value: object) -> bool:
    """Return whether a value is on the host, is not empty, and is NaN throughout."""
    is_float = isinstance(value, float | np.floating) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")
    if not is_float:
        return False
    array = np.asarray(value)
    # The first entry settles it for nearly all arrays, without a pass over the rest.
    return array.size > 0 and bool(np.isnan(array.flat[0]) and np.isnan(array).all())


def int32(value: int) -> Array:
    """Return ``np.int32(value)``, which serves as an array without axes although NumPy's types do not say so."""
    return cast(Array, np.int32(value))
