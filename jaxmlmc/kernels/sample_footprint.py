"""The work and the memory of one sample, read from its program. Nothing is timed, so every run decides alike."""

import math
import weakref
from typing import NamedTuple

from jaxmlmc.kernels import python_callbacks
from jaxmlmc.kernels.traced_program import Body, Operation

UNKNOWN_TRIPS = 16
"""Assumed for a while loop."""
PER_UNIT_OF_COST = 2000
"""The operations that the stated cost of the coarsest level is taken to stand for, where a program does not tell."""
_PER_ENTRY = {
    **dict.fromkeys(["jaxmlmc_noise", "random_bits", "random_split", "random_fold_in", "threefry2x32", "fft"], 100),
    "jaxmlmc_poisson": 200,
    **dict.fromkeys(["exp", "expm1", "log", "log1p", "tanh", "logistic", "erf", "erfc", "erf_inv"], 25),
    **dict.fromkeys(["sin", "cos", "tan", "pow", "atan2", "lgamma", "gather", "scatter", "sort"], 100),
    **dict.fromkeys(["jaxmlmc_bridge", "cumsum", "tridiagonal_solve", "div", "sqrt"], 10),
}
"""Operations for each entry of the result, in additions."""
_CUBIC = frozenset({"cholesky", "lu", "qr", "eigh", "eig", "svd", "triangular_solve"})


class Footprint(NamedTuple):
    """Of one sample.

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


_known: weakref.WeakKeyDictionary[Body, dict[tuple[bool, ...], Footprint]] = weakref.WeakKeyDictionary()


def measure(body: Body, random: tuple[bool, ...] | None = None) -> Footprint:
    """``random`` says which inputs depend on the sample: all by default. The rest is done once for a whole batch."""
    random = (True,) * len(body.inputs) if random is None else random
    known = _known.setdefault(body, {})
    if random not in known:
        known[random] = _measure(body, random)
    return known[random]


def _measure(body: Body, given: tuple[bool, ...]) -> Footprint:
    random = {variable for variable, flag in zip(body.inputs, given, strict=True) if flag}
    operations = 0.0
    largest = max((_bytes(body, variable) for variable in random), default=0.0)
    is_certain = True
    for operation in body.operations:
        name = operation.primitive.name
        flags = tuple(variable in random for variable in operation.inputs)
        if not any(flags):
            continue
        if len(operation.parts) == 1 and name != "scan":
            inner = [measure(operation.parts[0].body, flags)]
            results = inner[0].random
        else:
            inner = [measure(each) for each in (*(part.body for part in operation.parts), *operation.closed)]
            results = (True,) * len(operation.outputs)
        outputs = [variable for variable, flag in zip(operation.outputs, results, strict=True) if flag]
        random.update(outputs)
        trips = UNKNOWN_TRIPS if name == "while" else operation.params.get("length", 1)
        own = sum(_entries(body, variable) for variable in outputs) * _per_entry(body, operation)
        operations += trips * sum(part.operations for part in inner) + own
        largest = max([largest, *(_bytes(body, variable) for variable in outputs), *(part.largest for part in inner)])
        is_opaque = operation.is_opaque or name in {"while", "ffi_call", *python_callbacks.PRIMITIVES}
        is_certain &= not is_opaque and all(part.is_certain for part in inner)
    return Footprint(operations, largest, is_certain, tuple(variable in random for variable in body.outputs))


def work_per_entry(name: str) -> float:
    """Return the operations that a primitive takes for each entry of its result, whatever the sizes."""
    return _PER_ENTRY.get(name, 1)


def _entries(body: Body, variable: int) -> int:
    return math.prod(getattr(body.types[variable], "shape", ()))


def _bytes(body: Body, variable: int) -> float:
    return _entries(body, variable) * getattr(getattr(body.types[variable], "dtype", None), "itemsize", 4)


def _per_entry(body: Body, operation: Operation) -> float:
    name = operation.primitive.name
    shape = getattr(body.types[operation.inputs[0]], "shape", ())
    if name == "dot_general":
        return math.prod(shape[axis] for axis in operation.params["dimension_numbers"][0][0])
    if name.startswith("reduce_"):
        return math.prod(shape[axis] for axis in operation.params.get("axes", ()))
    return max(shape[-1:], default=1) if name in _CUBIC else _PER_ENTRY.get(name, 1)
