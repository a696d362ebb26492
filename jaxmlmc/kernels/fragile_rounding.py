"""Finds a program whose result hangs on the last bit of a quotient.

XLA merges the constants in ``i * dt / dt`` or ``i * dt * n``, which it cannot do once they are operands. Such a value
is meant to be whole, so one bit decides what ``floor`` makes of it, and only the plain program gives JAX's answer.
"""

import enum

import numpy as np

from jaxmlmc.kernels.traced_program import Body, Operation, facts_inside

_ROUNDINGS = frozenset({"floor", "ceil", "round", "rem"})
"""Primitives whose result can jump when the last bit of an operand changes."""
_KEEP_THE_LAST_BIT = frozenset(
    """abs add broadcast_in_dim convert_element_type div max min mul neg reshape select_n slice squeeze
    sub""".split()  # noqa: SIM905
)
"""Primitives whose result is fragile if an operand is."""


class _Fact(enum.Enum):
    """What is known of a variable."""

    OTHER = enum.auto()
    CONSTANT = enum.auto()
    SCALED = enum.auto()
    """It is a product with one constant, which XLA would merge with the next."""
    FRAGILE = enum.auto()
    """Its last bit depends on whether XLA knows the constants."""


class _FragileValueIsRounded(Exception):
    """Ends the search at the first such rounding."""


def rounds_a_quotient(body: Body) -> bool:
    """Return whether a body rounds a value that it has divided by a constant, or has multiplied by two constants."""
    try:
        _facts_of_outputs(body, [_Fact.OTHER] * len(body.inputs))
    except _FragileValueIsRounded:
        return True
    return False


def _facts_of_outputs(body: Body, input_facts: list[_Fact]) -> list[_Fact]:
    """Return what is known of each output of a body, or raise if it rounds a fragile value."""

    def fact_of_number(variable: int) -> _Fact:
        return _Fact.OTHER if variable in body.arguments else _Fact.CONSTANT

    def rule(operation: Operation, facts: list[_Fact]) -> list[_Fact]:
        inner_outputs = [
            _facts_of_outputs(inner.body, passed) for inner, passed in facts_inside(body, operation, facts, _Fact.OTHER)
        ]
        if operation.is_call:
            return inner_outputs[0]
        return [_fact_of_result(body, operation, facts)] * len(operation.outputs)

    return body.evaluate(input_facts, fact_of_number, rule)


def _fact_of_result(body: Body, operation: Operation, facts: list[_Fact]) -> _Fact:
    """Return what is known of the result of an operation, or raise if it rounds a fragile value."""
    name = operation.name
    if _Fact.FRAGILE in facts:
        makes_integer = name == "convert_element_type" and operation.params["new_dtype"].kind in "iu"
        if name in _ROUNDINGS or makes_integer:
            raise _FragileValueIsRounded
        return _Fact.FRAGILE if name in _KEEP_THE_LAST_BIT else _Fact.OTHER
    is_constant = bool(facts) and all(fact is _Fact.CONSTANT for fact in facts)
    if name not in ("mul", "div") or not np.issubdtype(body.types[operation.outputs[0]].dtype, np.floating):
        return _Fact.CONSTANT if is_constant else _Fact.OTHER
    if name == "div" and facts[1] is _Fact.CONSTANT and (not is_constant or body.divides_by_constant(operation)):
        return _Fact.FRAGILE
    if is_constant:
        return _Fact.CONSTANT
    if name == "mul" and _Fact.CONSTANT in facts:
        return _Fact.FRAGILE if _Fact.SCALED in facts else _Fact.SCALED
    return _Fact.OTHER
