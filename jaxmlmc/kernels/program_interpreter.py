"""Runs a body as a JAX function, with operands in place of some of its numbers and lengths.

An operation in which nothing has become an operand is bound as it was traced, unless ``faster_forms.py`` has a form for
it. Loops, branches and calls are built anew around their inner bodies, and an operation on an array of varying length
goes to ``rolling_rules.py``.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.kernels import device_loops, faster_forms, platform_profiles, python_callbacks
from jaxmlmc.kernels.jaxpr_evaluation import bind, shape_of
from jaxmlmc.kernels.rolled_arrays import (
    CannotRoll,
    EntryReader,
    RolledArray,
    RolledInput,
    Value,
    cursors_of,
    fold,
    lazy_scan,
    require_stored,
    varies,
    varying_axis,
)
from jaxmlmc.kernels.rolled_operation import RolledOperation
from jaxmlmc.kernels.rolled_slices import strided_slice
from jaxmlmc.kernels.rolling_cost import RollingCost
from jaxmlmc.kernels.rolling_rules import roll
from jaxmlmc.kernels.traced_program import CALLS, Body, InnerBody, Operation, int32, scan_layout


class Operand(NamedTuple):
    """A number that may differ from the one that the body was traced with. An equation that holds it is built anew."""

    value: Array


class Scope(NamedTuple):
    """A body with its numbers and sizes.

    Attributes:
        numbers: The values of the numbers. Those that are not built in come as an :class:`Operand`.
        sizes: Each array size, with ``~k`` for the k-th of ``lengths``.
        lengths: The lengths that vary between levels.
        cost: What the whole program has spent on making arrays into loops.
    """

    body: Body
    numbers: Sequence[Array | Operand]
    sizes: Sequence[int]
    lengths: list[Array]
    cost: RollingCost

    def shape(self, variable: int) -> Shape:
        """Return the shape of a variable, in which a varying length is negative."""
        start = self.body.size_at[variable]
        rank = len(shape_of(self.body.types[variable]))
        return tuple(self.sizes[start : start + rank])

    def number(self, variable: int) -> Array | Operand:
        """Return the number that a variable holds."""
        return self.numbers[self.body.number_at[variable]]

    def enter(self, inner: InnerBody) -> "Scope":
        """Return the scope of an inner body."""
        return Scope(inner.body, self.numbers[inner.numbers], self.sizes[inner.sizes], self.lengths, self.cost)

    def as_value(self, variable: int, array: Array | RolledInput[Array]) -> Value:
        """Return the value of a constant or an input, which is rolled if its length varies."""
        shape = self.shape(variable)
        if not isinstance(array, RolledInput) and not varies(shape):
            return array
        axis = varying_axis(shape)
        length = self.lengths[~shape[axis]]
        if isinstance(array, RolledInput):
            return RolledArray.from_table(array.buffer, axis, length, array.first_row)
        return RolledArray.from_table(array, axis, length)

    def has_varying_shapes(self, operation: Operation) -> bool:
        """Return whether an input or an output of an operation has a varying length."""
        return any(varies(self.shape(variable)) for variable in (*operation.inputs, *operation.outputs))

    @property
    def is_fixed(self) -> bool:
        """Whether none of its numbers and sizes is an operand."""
        return not varies(self.sizes) and not any(isinstance(number, Operand) for number in self.numbers)


def interpret(scope: Scope, inputs: Sequence[Array | RolledInput[Array]]) -> list[Array]:
    """Return the outputs of a body for one sample, or raise :class:`CannotRoll`."""
    return _run_apart(scope, list(map(scope.as_value, scope.body.inputs, inputs)))


def _run(scope: Scope, inputs: Sequence[Value], reader: EntryReader) -> list[Value]:
    """Return the outputs of a body, which may be rolled. It reads the entries of rolled arrays with ``reader``."""

    def number(variable: int) -> Value:
        return scope.as_value(variable, _value_of(scope.number(variable)))

    return scope.body.evaluate(inputs, number, lambda operation, values: _apply(scope, operation, values, reader))


def _run_apart(scope: Scope, inputs: Sequence[Value]) -> list[Array]:
    """Return the outputs of a body that JAX traces apart, so that no entry that it reads may be kept for later."""
    return _all_stored(_run(scope, inputs, EntryReader()))


def _value_of(number: Array | Operand) -> Array:
    return number.value if isinstance(number, Operand) else number


def _all_stored(values: Sequence[Value]) -> list[Array]:
    """Return ``values``, or raise :class:`CannotRoll` if one of them is rolled."""
    return list(map(require_stored, values))


def _apply(scope: Scope, operation: Operation, values: list[Value], reader: EntryReader) -> Sequence[Value]:
    """Return the results of one operation on ``values``."""
    _require_single_entries_from_outside(scope, operation, values)
    inner = list(map(scope.enter, operation.inner))
    is_unchanged = (
        not _has_operand_parameter(scope, operation)
        and not scope.has_varying_shapes(operation)
        and not _divides_by_constant(scope, operation)
        and faster_forms.form_of(scope.body, operation) is None
        and all(each.is_fixed and not faster_forms.has_any(each.body) for each in inner)
    )
    if is_unchanged and not device_loops.holds_light_loop(operation):
        return bind(operation, *_all_stored(values))
    if operation.name == "scan":
        return _Scan(scope, operation, values).run()
    if operation.name == "while":
        test, step = inner
        return _while(test, step, _all_stored(values), device_loops.is_light(operation))
    if operation.name == "cond":
        index, *operands = _all_stored(values)
        return lax.switch(index, [functools.partial(_run_apart, branch, operands) for branch in inner])
    if operation.name == "remat2" and not scope.has_varying_shapes(operation):
        return jax.checkpoint(functools.partial(_run_apart, inner[0]), policy=operation.params["policy"])(values)
    if inner:
        return _run(inner[0], values, reader)
    return _apply_primitive(scope, operation, values, reader)


def _require_single_entries_from_outside(scope: Scope, operation: Operation, values: list[Value]) -> None:
    """Raise :class:`CannotRoll` if a loop's step does more with a rolled array from outside than pick from it."""
    if not any(isinstance(value, RolledArray) and value.is_outside_loop for value in values):
        return
    only_picks = operation.name == "dynamic_slice" and not varies(scope.shape(operation.outputs[0]))
    if not only_picks and operation.name not in CALLS:
        raise CannotRoll("a loop would compute a whole array again at every step")


def _has_operand_parameter(scope: Scope, operation: Operation) -> bool:
    """Return whether the length of a scan, the start of a slice or a callback has become an operand."""
    return any(isinstance(scope.number(variable), Operand) for variable in operation.param_variables)


def _divides_by_constant(scope: Scope, operation: Operation) -> bool:
    return operation.name == "div" and scope.body.divides_by_constant(operation)


def _apply_primitive(scope: Scope, operation: Operation, values: list[Value], reader: EntryReader) -> Sequence[Value]:
    """Return the results of an operation that has no inner body, and that cannot be bound as it was traced."""
    param_values = [_value_of(scope.number(variable)) for variable in operation.param_variables]
    output_shapes = list(map(scope.shape, operation.outputs))
    apply: Callable[..., list[Array]]
    if _divides_by_constant(scope, operation):
        apply = _times_reciprocal
    elif _has_operand_parameter(scope, operation):
        apply = functools.partial(_bind_with_operand_parameter, operation, param_values, output_shapes)
    elif form := faster_forms.form_of(scope.body, operation):
        apply = functools.partial(_apply_form, form)
    else:
        apply = functools.partial(bind, operation)
    if not scope.has_varying_shapes(operation):
        return apply(*_all_stored(values))
    if not output_shapes:
        raise CannotRoll
    rolled = RolledOperation(
        operation=operation,
        values=values,
        param_values=param_values,
        input_shapes=list(map(scope.shape, operation.inputs)),
        output_shapes=output_shapes,
        dtype=scope.body.types[operation.outputs[0]].dtype,
        lengths=scope.lengths,
        reader=reader,
        cost=scope.cost,
        apply=apply,
    )
    return roll(rolled)


def _apply_form(form: faster_forms.Form, *values: Array) -> list[Array]:
    return [form(*values)]


def _times_reciprocal(dividend: Array, divisor: Array) -> list[Array]:
    """Divide with the rounding that plain JAX has for a constant divisor.

    A true division is also slower, and is never fused into more than one of its users.
    """
    return [lax.mul(dividend, lax.div(lax.full_like(divisor, 1), divisor))]


def _bind_with_operand_parameter(
    operation: Operation, param_values: list[Array], output_shapes: list[Shape], *values: Array
) -> list[Array]:
    """Return the results of a slice whose starts are operands, or of a callback whose number is one."""
    if operation.name == "slice":
        (shape,) = output_shapes
        strides = operation.params["strides"] or (1,) * len(shape)
        return [strided_slice(values[0], param_values, shape, strides)]
    (callback_number,) = param_values
    return bind(operation, callback_number, *values, callback=python_callbacks.call_by_number)


def _while(test: Scope, step: Scope, values: list[Array], is_light: bool) -> list[Array]:
    """Return the last carry of a while loop. ``values`` holds the constants of test and step, and the first carry."""
    carried = len(step.body.outputs)
    condition_end = len(test.body.inputs) - carried
    step_end = len(values) - carried
    return device_loops.while_loop(
        lambda carry: _run_apart(test, values[:condition_end] + carry)[0],
        lambda carry: _run_apart(step, values[condition_end:step_end] + carry),
        values[step_end:],
        is_light,
    )


class _Scan:
    """Builds a scan anew, as the kind of loop that its length and its arrays allow."""

    def __init__(self, scope: Scope, operation: Operation, values: list[Value]) -> None:
        self.scope = scope
        self.operation = operation
        self.step_scope = scope.enter(operation.inner[0])
        self.length = scope.number(operation.param_variables[0])
        layout = scan_layout(scope.body, operation)
        carry_end = layout.shared + layout.carried
        self.shared = [self._from_outside(value) for value in values[: layout.shared]]
        self.first_carry = _all_stored(values[layout.shared : carry_end])
        self.scanned = values[carry_end:]
        self.scanned_shapes = list(map(scope.shape, operation.inputs[carry_end:]))
        self.stacked_shapes = list(map(scope.shape, operation.outputs[layout.carried :]))

    def run(self) -> Sequence[Value]:
        """Return the last carry, followed by the stacked outputs."""
        if not isinstance(self.length, Operand):
            return self._with_known_length(int(self.length))
        length = self.length.value
        if self.scanned or self.stacked_shapes or self.scope.has_varying_shapes(self.operation):
            return self._rolled(length)
        if isinstance(length, np.generic):  # The length has been given for reverse mode, which needs to know it.
            return self._with_known_length(int(length))
        return self._as_while_loop(length)

    def _from_outside(self, value: Value) -> Value:
        """Return a value that all steps share. The steps may pick single entries from one that is rolled.

        With one step for each entry, that is no more work than storing them.
        """
        if not isinstance(value, RolledArray):
            return value
        has_a_step_per_entry = isinstance(self.length, Operand) and self.length.value is value.length
        if not has_a_step_per_entry or value.is_outside_loop:
            raise CannotRoll("a loop would compute the entries of an array more than once")
        return dataclasses.replace(value, is_outside_loop=True)

    def _step(self, reader: EntryReader, carry: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
        """Return the next carry and one entry of each stacked output, given one entry of each scanned input."""
        results = _all_stored(_run(self.step_scope, [*self.shared, *carry, *entries], reader))
        return results[: len(carry)], results[len(carry) :]

    def _with_known_length(self, length: int) -> list[Array]:
        """Run it as a ``lax.scan``, which an accelerator unrolls if its steps are light."""

        def step(carry: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
            return self._step(EntryReader(), carry, entries)

        params = self.operation.params
        scanned = _all_stored(self.scanned)
        scan = functools.partial(lax.scan, init=self.first_carry, xs=scanned, length=length, reverse=params["reverse"])
        if params["unroll"] != 1 or length < 2 or not device_loops.is_light(self.operation):
            carry, stacked = scan(step, unroll=params["unroll"])
        else:
            jitted_step = jax.jit(step)  # It is then traced once for all platforms.
            carry, stacked = platform_profiles.for_each_platform(lambda each: scan(jitted_step, unroll=each.unroll))
        return carry + stacked

    def _as_while_loop(self, length: Array) -> list[Array]:
        """Run a scan that has only a carry as a while loop that counts its steps."""

        def goes_on(state: tuple[Array, list[Array]]) -> Array:
            count, _ = state
            return count < length

        def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            count, carry = state
            count = count + np.int32(1)
            carry, _ = self._step(EntryReader(), carry, [])
            return count, carry

        in_blocks = device_loops.is_light(self.operation)
        _, carry = device_loops.while_loop(goes_on, step, (int32(0), self.first_carry), in_blocks)
        return carry

    def _rolled(self, length: Array) -> list[Value]:
        """Run it on rolled arrays. Each loop that reads a stacked output takes the steps again, to compute it."""
        operation = self.operation
        cost = self.scope.cost
        shapes = self.scanned_shapes + self.stacked_shapes
        if operation.params["reverse"] or any(varying_axis(shape) != 0 for shape in shapes):
            raise CannotRoll
        cost.add_original(operation)

        def step(read: EntryReader, i: Array, carry: list[Array]) -> tuple[list[Array], list[Array]]:
            cost.add_copy(operation)
            return self._step(read, carry, [read(value, i)[0] for value in self.scanned])

        cursors = cursors_of([*self.scanned, *self.shared])
        all_outputs = lazy_scan(length, cursors, step, self.first_carry)

        def stacked_output(k: int, shape: Shape) -> RolledArray:
            def entry(read: EntryReader, i: Array) -> Array:
                if operation.has_effects:
                    raise CannotRoll("a loop with effects would run more than once")
                return jax.numpy.asarray(read(all_outputs, i)[k])[None]

            return RolledArray.derived([all_outputs], 0, self.scope.lengths[~shape[0]], entry)

        carry = self.first_carry
        is_carry_used = not self.scope.body.used.isdisjoint(operation.outputs[: len(carry)])
        if operation.has_effects or is_carry_used:
            carry = fold(length, cursors, lambda read, i, carry: step(read, i, carry)[0], carry)
        return [*carry, *(stacked_output(k, shape) for k, shape in enumerate(self.stacked_shapes))]
