"""Runs a body as a JAX function, with operands in place of some of its numbers and lengths."""

import dataclasses
import functools
from collections.abc import Sequence as Many
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, PyTree, Shape
from jaxmlmc.kernels import device_loops, platform_profiles, python_callbacks
from jaxmlmc.kernels.rolled_arrays import CannotRoll, Reader, Rows, Sequence, cursors_of, fold, running
from jaxmlmc.kernels.rolling_cost import Price
from jaxmlmc.kernels.rolling_rules import Site, Value, roll, varying_axis, window
from jaxmlmc.kernels.traced_program import CALLS, Body, Operation, Part, scan_layout


class Operand(NamedTuple):
    """A number that the body was not traced with, so that no equation that holds it can be used as it is."""

    value: Array


class Scope(NamedTuple):
    """A body with its numbers and sizes.

    Attributes:
        numbers: Those that are operands come as an :class:`Operand`.
        sizes: ``~k`` stands for the k-th of ``lengths``.
        price: What the whole program has spent on making arrays into loops.
    """

    body: Body
    numbers: Many[Array | Operand]
    sizes: Many[int]
    lengths: list[Array]
    price: Price

    def shape(self, variable: int) -> Shape:
        start = self.body.size_at[variable]
        return tuple(self.sizes[start : start + len(getattr(self.body.types[variable], "shape", ()))])

    def inner(self, part: Part) -> "Scope":
        return Scope(part.body, self.numbers[part.numbers], self.sizes[part.sizes], self.lengths, self.price)

    def as_value(self, variable: int, array: Array | Rows) -> Value:
        """A constant or an input, as a sequence if its length varies."""
        if min(shape := self.shape(variable), default=0) >= 0:
            return array
        axis = varying_axis(shape)
        table, first = array if isinstance(array, Rows) else (array, 0)
        return Sequence.of(table, axis, self.lengths[~shape[axis]], first)

    @property
    def is_fixed(self) -> bool:
        """Whether nothing in it is an operand."""
        return min(self.sizes, default=0) >= 0 and not any(isinstance(number, Operand) for number in self.numbers)


def interpret(scope: Scope, inputs: Many[Array | Rows]) -> list[Array]:
    return _plain(_run(scope, list(map(scope.as_value, scope.body.inputs, inputs)), Reader()))


def _run(scope: Scope, inputs: Many[Value], reader: Reader) -> list[Value]:
    body = scope.body
    values = dict(zip(body.inputs, inputs, strict=True))
    for variable, place in body.number_at.items():
        number = scope.numbers[place]
        values[variable] = scope.as_value(variable, number.value if isinstance(number, Operand) else number)
    for operation in body.operations:
        results = _apply(scope, operation, [values[variable] for variable in operation.inputs], reader)
        values.update(zip(operation.outputs, results, strict=True))
    return [values[variable] for variable in body.outputs]


def _plain(values: Many[Value]) -> list[Array]:
    if any(isinstance(value, Sequence) for value in values):
        raise CannotRoll
    return list(values)


def _apply(scope: Scope, operation: Operation, values: list[Value], reader: Reader) -> list[Value]:
    settings = [scope.numbers[scope.body.number_at[variable]] for variable in operation.settings]
    takes, gives = (list(map(scope.shape, side)) for side in (operation.inputs, operation.outputs))
    varies = any(n < 0 for shape in takes + gives for n in shape)
    parts = list(map(scope.inner, operation.parts))
    name = operation.primitive.name
    is_set = not any(isinstance(setting, Operand) for setting in settings)
    is_division = name == "div" and scope.body.divides_by_constant(operation)
    is_lent = any(isinstance(value, Sequence) and value.is_lent for value in values)
    if is_lent and name not in CALLS and (name != "dynamic_slice" or min(gives[0]) < 0):
        raise CannotRoll("a loop would compute a whole array again at every step")
    is_as_traced = is_set and not varies and not is_division and all(part.is_fixed for part in parts)
    if is_as_traced and not device_loops.holds_light_loop(operation):
        return operation.bind(*values)
    if name == "scan":
        return _scan(scope, operation, values, settings[0])
    if name == "while":
        return _while(parts[0], parts[1], _plain(values), device_loops.is_light(operation))
    if name == "cond":
        return lax.switch(values[0], [functools.partial(_closed, part, _plain(values[1:])) for part in parts])
    if name == "remat2" and not varies:
        return jax.checkpoint(functools.partial(_closed, parts[0]), policy=operation.params["policy"])(values)
    if parts:
        return _run(parts[0], values, reader)
    known = [setting.value if isinstance(setting, Operand) else setting for setting in settings]
    apply = operation.bind if is_set else functools.partial(_with_settings, operation, known, gives[0] if gives else ())
    apply = _times_reciprocal if is_division else apply
    if not varies:
        return apply(*values)
    if not gives:
        raise CannotRoll
    dtype = scope.body.types[operation.outputs[0]].dtype
    return roll(Site(operation, values, known, takes, gives, dtype, scope.lengths, reader, scope.price, apply))


def _times_reciprocal(top: Array, bottom: Array) -> list[Array]:
    """Round as plain JAX does. A true division is also slower, and is never fused into more than one of its users."""
    return [lax.mul(top, lax.div(lax.full_like(bottom, 1), bottom))]


def _with_settings(operation: Operation, settings: list[Array], shape: Shape, *values: Array) -> list[Array]:
    """An operation one of whose parameters is an operand."""
    if operation.primitive.name == "slice":
        return [window(values[0], tuple(settings), shape, operation.params["strides"] or (1,) * len(shape))]
    return operation.bind(settings[0], *values, callback=python_callbacks.redeem)


def _closed(scope: Scope, values: Many[Value]) -> list[Array]:
    """A body that is traced apart, so that no entry that it reads may be kept for later."""
    return _plain(_run(scope, values, Reader()))


def _while(test: Scope, step: Scope, values: list[Array], is_light: bool) -> list[Array]:
    carried = len(step.body.outputs)
    for_test = len(test.body.inputs) - carried
    start = len(values) - carried
    return device_loops.until(
        lambda carry: _closed(test, values[:for_test] + carry)[0],
        lambda carry: _closed(step, values[for_test:start] + carry),
        values[start:],
        is_light,
    )


def _scan(scope: Scope, operation: Operation, values: list[Value], length: Array | Operand) -> list[Value]:
    step = scope.inner(operation.parts[0])
    takes, gives = (list(map(scope.shape, side)) for side in (operation.inputs, operation.outputs))
    start, carried = scan_layout(scope.body, operation)
    end = start + carried
    shared = [_lent(value, length) if isinstance(value, Sequence) else value for value in values[:start]]
    carry = _plain(values[start:end])
    rows = values[end:]
    reverse = operation.params["reverse"]

    def advance(reader: Reader, carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _plain(_run(step, shared + carry + row, reader))
        return results[:carried], results[carried:]

    def alone(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        return advance(Reader(), carry, row)

    is_counted = not any(n < 0 for shape in takes + gives for n in shape) and len(gives) == carried and not rows
    if is_counted and isinstance(length, Operand) and isinstance(length.value, np.generic):
        length = length.value  # as reverse mode needs it
    if not isinstance(length, Operand):
        scan = functools.partial(lax.scan, init=carry, xs=_plain(rows), length=int(length), reverse=reverse)
        if (unroll := operation.params["unroll"]) != 1 or int(length) < 2 or not device_loops.is_light(operation):
            carry, stacked = scan(alone, unroll=unroll)
        else:
            once = jax.jit(alone)
            carry, stacked = platform_profiles.as_compiled(lambda suits: scan(once, unroll=suits.unroll))
        return carry + stacked
    if is_counted:

        def counted(state: PyTree) -> PyTree:
            return state[0] + np.int32(1), alone(state[1], [])[0]

        return device_loops.until(
            lambda state: state[0] < length.value, counted, (np.int32(0), carry), device_loops.is_light(operation)
        )[1]
    if reverse or any(varying_axis(shape) for shape in takes[end:] + gives[carried:]):
        raise CannotRoll
    scope.price.declare(operation)

    def at(read: Reader, i: Array, carry: list[Array]) -> PyTree:
        scope.price.charge(operation)
        return advance(read, carry, [read(row, i)[0] for row in rows])

    cursors = cursors_of([*rows, *shared])
    results = running(length.value, cursors, at, carry)

    def column(k: int) -> Sequence:
        def entry(read: Reader, i: Array) -> Array:
            if operation.has_effects:
                raise CannotRoll("a loop with effects would run more than once")
            return jax.numpy.asarray(read(results, i)[k])[None]

        return Sequence.derived([results], 0, scope.lengths[~gives[carried + k][0]], entry)

    if operation.has_effects or not scope.body.used.isdisjoint(operation.outputs[:carried]):
        carry = fold(length.value, cursors, lambda *state: at(*state)[0], carry)
    return carry + list(map(column, range(len(gives) - carried)))


def _lent(sequence: Sequence, steps: Array | Operand) -> Sequence:
    """Let a loop pick entries from a sequence. With one step for each entry, that is no more work than storing them."""
    if not isinstance(steps, Operand) or steps.value is not sequence.length or sequence.is_lent:
        raise CannotRoll("a loop would compute the entries of an array more than once")
    return dataclasses.replace(sequence, is_lent=True)
