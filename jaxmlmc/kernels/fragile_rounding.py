"""Finds a program whose result hangs on the last bit of a quotient.

XLA merges the constants in ``i * dt / dt`` or ``i * dt * n``, which it cannot do once they are operands. Such a value
is meant to be whole, so one bit decides what ``floor`` makes of it, and only the plain program gives JAX's answer.
"""

import enum

import numpy as np

from jaxmlmc.kernels.traced_program import Body, Operation, is_call, passed_in

_ROUNDINGS = frozenset({"floor", "ceil", "round", "rem"})
_KEEP_THE_LAST_BIT = frozenset(
    "abs add broadcast_in_dim convert_element_type max min neg reshape select_n slice squeeze sub".split()  # noqa: SIM905
)


class _Value(enum.Enum):
    """What is known of a variable."""

    OTHER = enum.auto()
    CONSTANT = enum.auto()
    SCALED = enum.auto()  # a product with one constant, which XLA would merge with the next
    FRAGILE = enum.auto()  # its last bit depends on whether XLA knows the constants


class _Found(Exception):
    """A fragile value is rounded."""


def rounds_a_quotient(body: Body) -> bool:
    """Say whether it makes a whole number from a value that it has divided by a constant, or scaled by two."""
    try:
        _follow(body, [_Value.OTHER] * len(body.inputs))
    except _Found:
        return True
    return False


def _follow(body: Body, given: list[_Value]) -> list[_Value]:
    values = dict(zip(body.inputs, given, strict=True))
    values |= {v: _Value.OTHER if v in body.arguments else _Value.CONSTANT for v in body.number_at}
    for operation in body.operations:
        inputs = [values[variable] for variable in operation.inputs]
        inner = [_follow(part.body, own) for part, own in passed_in(body, operation, inputs, _Value.OTHER)]
        results = inner[0] if is_call(operation) else [_result(body, operation, inputs)] * len(operation.outputs)
        values.update(zip(operation.outputs, results, strict=True))
    return [values[variable] for variable in body.outputs]


def _result(body: Body, operation: Operation, inputs: list[_Value]) -> _Value:
    name = operation.primitive.name
    is_constant = bool(inputs) and all(value is _Value.CONSTANT for value in inputs)
    if _Value.FRAGILE in inputs:
        if name in _ROUNDINGS or (name == "convert_element_type" and operation.params["new_dtype"].kind in "iu"):
            raise _Found
        return _Value.FRAGILE if name in _KEEP_THE_LAST_BIT or name in ("mul", "div") else _Value.OTHER
    if name not in ("mul", "div") or not np.issubdtype(body.types[operation.outputs[0]].dtype, np.floating):
        return _Value.CONSTANT if is_constant else _Value.OTHER
    if name == "div" and inputs[1] is _Value.CONSTANT and (not is_constant or body.divides_by_constant(operation)):
        return _Value.FRAGILE
    if is_constant:
        return _Value.CONSTANT
    if name == "mul" and _Value.CONSTANT in inputs:
        return _Value.FRAGILE if _Value.SCALED in inputs else _Value.SCALED
    return _Value.OTHER
