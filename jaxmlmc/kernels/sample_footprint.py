"""The work and the memory of one sample, read from its program. Nothing is timed, so every run decides alike.

Work is counted in *operations*, of which an addition is one.
"""

import math
import weakref
from typing import NamedTuple

from jaxmlmc.kernels import python_callbacks
from jaxmlmc.kernels.jaxpr_evaluation import shape_of
from jaxmlmc.kernels.traced_program import Body, Operation

ASSUMED_WHILE_STEPS = 16
"""A while loop is taken to have this many steps, since the program does not show how many it has."""
OPERATIONS_OF_COARSEST_LEVEL = 2000
"""The operations that the stated cost of the coarsest level is taken to stand for, where a program does not tell."""
_WORK_PER_ENTRY = {
    **dict.fromkeys(["jaxmlmc_noise", "random_bits", "random_split", "random_fold_in", "threefry2x32", "fft"], 100),
    "jaxmlmc_poisson": 200,
    **dict.fromkeys(["exp", "expm1", "log", "log1p", "tanh", "logistic", "erf", "erfc", "erf_inv"], 25),
    **dict.fromkeys(["sin", "cos", "tan", "pow", "atan2", "lgamma", "gather", "scatter", "sort"], 100),
    **dict.fromkeys(["jaxmlmc_bridge", "cumsum", "tridiagonal_solve", "div", "sqrt"], 10),
}
"""The operations that a primitive takes for each entry of its result, where that is more than one."""
_CUBIC = frozenset({"cholesky", "lu", "qr", "eigh", "eig", "svd", "triangular_solve"})
"""Primitives whose work for each entry is the size of their matrix."""
_UNKNOWN_WORK = frozenset({"while", "ffi_call", *python_callbacks.PRIMITIVES})
"""Primitives whose work the program does not show."""


class Footprint(NamedTuple):
    """The work and the memory of one sample.

    Attributes:
        operations: Its work.
        largest: The bytes in its largest array.
        is_certain: Whether there is no while loop or callback, whose work the program does not show.
        random: Whether each output may depend on the sample.
    """

    operations: float
    largest: float
    is_certain: bool
    random: tuple[bool, ...]


_measured: weakref.WeakKeyDictionary[Body, dict[tuple[bool, ...], Footprint]] = weakref.WeakKeyDictionary()


def measure(body: Body, random: tuple[bool, ...] | None = None) -> Footprint:
    """Return the footprint of one sample of a body.

    ``random`` says which inputs depend on the sample, and by default all do. What is computed from the others is done
    once for a whole batch, and is not counted.
    """
    if random is None:
        random = (True,) * len(body.inputs)
    footprints = _measured.setdefault(body, {})
    if random not in footprints:
        footprints[random] = _measure_body(body, random)
    return footprints[random]


def _measure_body(body: Body, is_input_random: tuple[bool, ...]) -> Footprint:
    """Add up the footprints of the operations that depend on a random input."""
    random = {variable for variable, flag in zip(body.inputs, is_input_random, strict=True) if flag}
    operations = 0.0
    largest = max((_bytes(body, variable) for variable in random), default=0.0)
    is_certain = True
    for operation in body.operations:
        is_random = tuple(variable in random for variable in operation.inputs)
        if any(is_random):
            footprint = _measure_operation(body, operation, is_random)
            random.update(variable for variable, flag in zip(operation.outputs, footprint.random, strict=True) if flag)
            operations += footprint.operations
            largest = max(largest, footprint.largest)
            is_certain = is_certain and footprint.is_certain
    return Footprint(operations, largest, is_certain, tuple(variable in random for variable in body.outputs))


def _measure_operation(body: Body, operation: Operation, is_input_random: tuple[bool, ...]) -> Footprint:
    """Return the footprint of one operation that has a random input, with that of its inner bodies."""
    if len(operation.inner) == 1 and operation.name != "scan":
        inner = [measure(operation.inner[0].body, is_input_random)]
        is_random = inner[0].random
    else:
        inner = [measure(each) for each in operation.all_bodies]
        is_random = (True,) * len(operation.outputs)
    outputs = [variable for variable, flag in zip(operation.outputs, is_random, strict=True) if flag]
    steps = ASSUMED_WHILE_STEPS if operation.name == "while" else operation.params.get("length", 1)
    own_work = sum(_entries(body, variable) for variable in outputs) * _work_per_entry_of(body, operation)
    array_bytes = [*(_bytes(body, variable) for variable in outputs), *(each.largest for each in inner)]
    hides_work = operation.is_opaque or operation.name in _UNKNOWN_WORK
    return Footprint(
        operations=steps * sum(each.operations for each in inner) + own_work,
        largest=max(array_bytes, default=0.0),
        is_certain=not hides_work and all(each.is_certain for each in inner),
        random=is_random,
    )


def work_per_entry(name: str) -> float:
    """Return the operations that a primitive takes for each entry of its result, whatever the sizes."""
    return _WORK_PER_ENTRY.get(name, 1)


def _work_per_entry_of(body: Body, operation: Operation) -> float:
    """Return the operations for each entry of an operation's result, given the shape of its first operand."""
    shape = shape_of(body.types[operation.inputs[0]])
    if operation.name == "dot_general":
        (contracted_axes, _), _ = operation.params["dimension_numbers"]
        return math.prod(shape[axis] for axis in contracted_axes)
    if operation.name.startswith("reduce_"):
        return math.prod(shape[axis] for axis in operation.params.get("axes", ()))
    if operation.name in _CUBIC:
        return shape[-1] if shape else 1
    return work_per_entry(operation.name)


def _entries(body: Body, variable: int) -> int:
    return math.prod(shape_of(body.types[variable]))


def _bytes(body: Body, variable: int) -> float:
    """Return the bytes of a variable. An entry whose type has no size counts as four."""
    dtype = getattr(body.types[variable], "dtype", None)
    return _entries(body, variable) * getattr(dtype, "itemsize", 4)
