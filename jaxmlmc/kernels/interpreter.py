"""Runs a body as a JAX function, with operands in place of some of its numbers and lengths."""

import functools
from collections.abc import Sequence as Many
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, PyTree, Shape
from jaxmlmc.kernels import callbacks, loops, platforms
from jaxmlmc.kernels.powers import integer_power
from jaxmlmc.kernels.program import Body, Operation, Part
from jaxmlmc.kernels.rolling import Site, Value, roll, varying_axis, window
from jaxmlmc.kernels.sequences import CannotRoll, Reader, Rows, Sequence, anywhere, cursors_of, fold, running


class Operand(NamedTuple):
    """A number that the body was not traced with, so that no equation that holds it can be used as it is."""

    value: Array


class Scope(NamedTuple):
    """A body with its numbers and sizes.

    Attributes:
        numbers: Those that are operands come as an :class:`Operand`.
        sizes: ``~k`` stands for the k-th of ``lengths``.
    """

    body: Body
    numbers: Many[Array | Operand]
    sizes: Many[int]
    lengths: list[Array]

    def shape(self, variable: int) -> Shape:
        start = self.body.size_at[variable]
        return tuple(self.sizes[start : start + len(getattr(self.body.types[variable], "shape", ()))])

    def inner(self, part: Part) -> "Scope":
        return Scope(part.body, self.numbers[part.numbers], self.sizes[part.sizes], self.lengths)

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
    if name == "div" and not varies and _is_plain_number(scope, operation.inputs[1]):
        # As XLA does for a constant. A division is slower, and is never fused into more than one of its users.
        top, bottom = _plain(values)
        return [lax.mul(top, lax.div(lax.full_like(bottom, 1), bottom))]
    if is_set and not varies and all(part.is_fixed for part in parts) and not loops.holds_light_loop(operation):
        return operation.bind(*values)
    if name == "scan":
        return _scan(parts[0], operation, values, settings[0], takes, gives, scope.lengths)
    if name == "while":
        return _while(parts[0], parts[1], values, loops.is_light(operation))
    if name == "cond":
        return lax.switch(values[0], [functools.partial(_closed, part, values[1:]) for part in parts])
    if name == "remat2" and not varies:
        return jax.checkpoint(functools.partial(_closed, parts[0]), policy=operation.params["policy"])(values)
    if parts:
        return _run(parts[0], values, reader)
    known = [setting.value if isinstance(setting, Operand) else setting for setting in settings]
    apply = operation.bind if is_set else functools.partial(_with_settings, operation, known, gives[0] if gives else ())
    if not varies:
        return apply(*values)
    if not gives:
        raise CannotRoll
    dtype = scope.body.types[operation.outputs[0]].dtype
    return roll(Site(operation, values, known, takes, gives, dtype, scope.lengths, reader, apply))


def _is_plain_number(scope: Scope, variable: int) -> bool:
    """Whether it is a float that was written in the model."""
    kind = scope.body.types[variable]
    is_written = variable in scope.body.number_at and variable > min(scope.body.inputs, default=-1)  # args come first
    return is_written and not kind.shape and kind.dtype in (np.float32, np.float64)


def _with_settings(operation: Operation, settings: list[Array], shape: Shape, *values: Array) -> list[Array]:
    """An operation one of whose parameters is an operand."""
    if operation.primitive.name == "integer_pow":
        return [integer_power(jax.numpy.asarray(values[0]), settings[0])]
    if operation.primitive.name == "slice":
        return [window(values[0], tuple(settings), shape, operation.params["strides"] or (1,) * len(shape))]
    return operation.bind(settings[0], *values, callback=callbacks.redeem)


def _closed(scope: Scope, values: Many[Value]) -> list[Array]:
    """A body that is traced apart, so that no entry that it reads may be kept for later."""
    return _plain(_run(scope, values, Reader()))


def _while(test: Scope, step: Scope, values: list[Value], is_light: bool) -> list[Array]:
    carried = len(step.body.outputs)
    for_test = len(test.body.inputs) - carried
    start = len(values) - carried
    return loops.until(
        lambda carry: _closed(test, values[:for_test] + carry)[0],
        lambda carry: _closed(step, values[for_test:start] + carry),
        _plain(values[start:]),
        is_light,
    )


def _scan(
    step: Scope,
    operation: Operation,
    values: list[Value],
    length: Array | Operand,
    takes: list[Shape],
    gives: list[Shape],
    lengths: list[Array],
) -> list[Value]:
    # What is scanned over has one more axis outside the body than inside.
    scanned = sum(len(a) > len(step.shape(v)) for a, v in zip(takes, step.body.inputs, strict=True))
    carried = sum(len(a) == len(step.shape(v)) for a, v in zip(gives, step.body.outputs, strict=True))
    end = len(values) - scanned
    shared = values[: end - carried]
    carry = _plain(values[end - carried : end])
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
        if (unroll := operation.params["unroll"]) != 1 or int(length) < 2 or not loops.is_light(operation):
            carry, stacked = scan(alone, unroll=unroll)
        else:
            once = jax.jit(alone)
            carry, stacked = platforms.as_compiled(lambda suits: scan(once, unroll=suits.unroll))
        return carry + stacked
    if is_counted:

        def counted(state: PyTree) -> PyTree:
            return state[0] + np.int32(1), alone(state[1], [])[0]

        return loops.until(
            lambda state: state[0] < length.value, counted, (np.int32(0), carry), loops.is_light(operation)
        )[1]
    if any(varying_axis(shape) for shape in takes[end:] + gives[carried:]):
        raise CannotRoll
    steps = length.value
    if reverse:
        rows = list(map(anywhere, rows))

    def at(read: Reader, i: Array, carry: list[Array]) -> PyTree:
        position = steps - np.int32(1) - i if reverse else i
        return advance(read, carry, [read(row, position)[0] for row in rows])

    # A sequence that must be read in order is only ever read whole inside the body, by a loop of its own.
    cursors = cursors_of([*rows, *(value for value in shared if not getattr(value, "in_order", True))])
    results = running(steps, cursors, at, carry)

    def column(k: int) -> Sequence:
        def entry(read: Reader, i: Array) -> Array:
            if reverse or operation.has_effects:
                raise CannotRoll
            return jax.numpy.asarray(read(results, i)[k])[None]

        return Sequence.derived([results], 0, lengths[~gives[carried + k][0]], entry)

    last = fold(steps, cursors, lambda *state: at(*state)[0], carry)
    return last + list(map(column, range(len(gives) - carried)))
