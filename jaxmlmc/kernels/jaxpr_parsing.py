"""Takes a jaxpr apart into a :class:`Program`: its structure, its numbers and its array sizes.

Every parameter of an equation becomes part of one of the three.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxmlmc.common.types import Array
from jaxmlmc.kernels import custom_derivatives, python_callbacks, rewritable_primitives
from jaxmlmc.kernels.jaxpr_evaluation import shape_of
from jaxmlmc.kernels.kernel_log import log
from jaxmlmc.kernels.traced_program import (
    CALLS,
    CUSTOM_DERIVATIVES,
    SHAPE_PARAMETERS,
    Body,
    InnerBody,
    Number,
    NumberKind,
    Operation,
    Program,
    int32,
    is_nan,
    jaxprs_in,
    without_constants,
)
from jaxmlmc.kernels.value_keys import HashedKey, IdentityKey, fingerprint_of, is_plain_data

_FASTER_WITH_KNOWN_OPERAND = frozenset({"pow", "pad"})
"""Primitives for which XLA has much better code if it knows their second operand."""

Snapshot = Callable[[np.ndarray], np.ndarray]
"""Gives the values of a NumPy constant, safe from later edits."""

_parsed: weakref.WeakKeyDictionary[ClosedJaxpr | Jaxpr, dict[bool, Program]] = weakref.WeakKeyDictionary()


def read(traced: ClosedJaxpr, snapshot: Snapshot, given: Sequence[Array] = (), *, derivatives: bool = False) -> Program:
    """Return the program of a jaxpr.

    Args:
        snapshot: Gives the values of a NumPy constant, safe from later edits.
        given: Values for the last inputs, which become the first numbers.
        derivatives: Whether the program may be differentiated. Custom rules are then part of its structure.
    """
    return _Parser(snapshot, derivatives).read(traced, given)


def _read_fixed(traced: ClosedJaxpr | Jaxpr, derivatives: bool) -> Program:
    """Return the program of a jaxpr whose constants cannot change. Such a jaxpr is parsed only once."""
    programs = _parsed.setdefault(traced, {})
    if derivatives not in programs:
        programs[derivatives] = _Parser(None, derivatives).read(traced)
    return programs[derivatives]


class _Parameters(NamedTuple):
    """What the parameters of an equation have become. :class:`Operation` describes the fields."""

    key: Hashable
    variables: tuple[int, ...] = ()
    inner: tuple[InnerBody, ...] = ()
    fixed_bodies: tuple[Body, ...] = ()
    is_opaque: bool = False


class _Parser:
    """Reads one jaxpr, and collects the fields of its :class:`Body` and :class:`Program`.

    Without ``snapshot``, the jaxpr is one whose constants cannot change.
    """

    def __init__(self, snapshot: Snapshot | None, derivatives: bool) -> None:
        self.snapshot = snapshot
        self.derivatives = derivatives
        self.variables: dict[Var, int] = {}
        self.constants: dict[Var, Array] = {}
        self.types: list[jax.core.ShapedArray] = []
        self.size_at: list[int] = []
        self.number_at: dict[int, int] = {}
        self.numbers: list[Number] = []
        self.sizes: list[int] = []
        self.callbacks: list[python_callbacks.CallbackHandle] = []
        self.structure: list[Hashable] = []

    def read(self, traced: ClosedJaxpr | Jaxpr, given: Sequence[Array] = ()) -> Program:
        """Return the program of a jaxpr, whose last inputs have the ``given`` values."""
        jaxpr = without_constants(traced)
        input_count = len(jaxpr.invars) - len(given)
        for variable, value in zip(jaxpr.invars[input_count:], given, strict=True):
            self.variables[variable] = self.add_number(variable.aval, value, None, "argument")
        arguments = frozenset(self.number_at)
        inputs = tuple(map(self.add_variable, jaxpr.invars[:input_count]))
        self.constants = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True))

        operations = []
        for equation in _needed_equations(jaxpr):
            source = self.argument_that_loses_weak_type(equation, arguments)
            if source is None:
                operations.append(self.add_operation(equation))
            else:
                self.variables[equation.outvars[0]] = source
        outputs = tuple(map(self.operand, jaxpr.outvars))

        dtypes_and_ranks = tuple((getattr(aval, "dtype", None), len(shape_of(aval))) for aval in self.types)
        body = Body(
            HashedKey(inputs, outputs, dtypes_and_ranks, tuple(self.number_at), len(arguments), *self.structure),
            inputs,
            tuple(operations),
            outputs,
            tuple(self.types),
            tuple(self.size_at),
            self.number_at,
            arguments,
        )
        return Program(body, tuple(self.numbers), tuple(self.sizes), tuple(self.callbacks))

    def argument_that_loses_weak_type(self, equation: JaxprEqn, arguments: frozenset[int]) -> int | None:
        """Return one of the ``arguments`` if the equation only drops its weak type, and otherwise ``None``.

        Such an equation is left out. A Python number and an array in ``args`` then give one program, wherever they
        give the same values.
        """
        if equation.primitive.name != "convert_element_type":
            return None
        source = equation.invars[0]
        variable = None if isinstance(source, Literal) else self.variables.get(source)
        if variable is None or variable not in arguments:
            return None
        params = equation.params
        changes_more = params["new_dtype"] != self.types[variable].dtype or params["sharding"] is not None
        return None if changes_more else variable

    def declare(self, aval: Any) -> int:
        """Return a new variable with the abstract value ``aval``, and note its sizes."""
        self.types.append(aval)
        self.size_at.append(len(self.sizes))
        self.sizes += shape_of(aval)
        return len(self.types) - 1

    def add_variable(self, variable: Var) -> int:
        """Return a new variable that stands for one of JAX's."""
        self.variables[variable] = self.declare(variable.aval)
        return self.variables[variable]

    def add_number(self, aval: Any, value: Array, fingerprint: Hashable | None, kind: NumberKind = "constant") -> int:
        """Return a new variable that holds a :class:`Number`."""
        variable = self.declare(aval)
        if fingerprint and is_nan(value):
            fingerprint = None
        self.number_at[variable] = len(self.numbers)
        self.numbers.append(Number(value, fingerprint, kind))
        return variable

    def operand(self, atom: Var | Literal, *, keep_known: bool = False) -> int:
        """Return the variable of an operand. A constant is added at its first use, with :meth:`add_constant`."""
        if isinstance(atom, Literal):
            return self.add_constant(atom.aval, atom.val, keep_known)
        if atom not in self.variables:
            self.variables[atom] = self.add_constant(atom.aval, self.constants[atom], keep_known)
        return self.variables[atom]

    def add_constant(self, aval: Any, value: Array, keep_known: bool) -> int:
        """Return a new variable for a constant, which gets a fingerprint if XLA should know it where levels agree.

        That holds for a scalar integer or boolean, for any scalar with ``keep_known``, and for what cannot be edited.
        """
        if isinstance(value, jax.core.Tracer):
            return self.add_number(aval, value, None)
        if not isinstance(aval, jax.core.ShapedArray):  # An example is a reference to mutable state.
            return self.add_structural_number(aval, value, IdentityKey(value))
        if jax.dtypes.canonicalize_dtype(aval.dtype, allow_extended_dtype=True) != aval.dtype:
            # As an operand, it would lose its 64 bits.
            return self.add_structural_number(aval, value, fingerprint_of(value))
        if self.snapshot is not None and isinstance(value, np.ndarray):
            value = self.snapshot(value)
        elif not isinstance(value, jax.Array):
            value = np.array(value, aval.dtype)
        is_integer = isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biu"
        is_known_scalar = not aval.shape and (is_integer or keep_known)
        has_fingerprint = self.snapshot is None or is_known_scalar
        return self.add_number(aval, value, fingerprint_of(value) if has_fingerprint else None)

    def add_structural_number(self, aval: Any, value: Array, fingerprint: Hashable) -> int:
        """Return a new variable for a constant that cannot be an operand, and so belongs to the structure."""
        self.structure.append(fingerprint)
        return self.add_number(aval, value, fingerprint)

    def add_operation(self, equation: JaxprEqn) -> Operation:
        """Return the operation of an equation, and add it to the structure."""
        name = equation.primitive.name
        inputs = tuple(
            self.operand(atom, keep_known=name in _FASTER_WITH_KNOWN_OPERAND and position == 1)
            for position, atom in enumerate(equation.invars)
        )
        try:
            parameters = self.read_parameters(equation)
        except Exception:
            # Parameters may be any objects, from any library or version of JAX, so the errors cannot be listed. JAX
            # can still run the equation on the plain path. The log keeps the traceback, in case the fault is ours.
            log.info("the parameters of %s could not be read, so it cannot be rewritten", name, exc_info=True)
            parameters = _Parameters(IdentityKey(equation.params), is_opaque=True)
        outputs = tuple(map(self.add_variable, equation.outvars))
        inner_structures = (inner.body.structure for inner in parameters.inner)
        self.structure.append((equation.primitive, equation.ctx, parameters.key, inputs, outputs, *inner_structures))
        return Operation(
            primitive=equation.primitive,
            params=equation.params,
            ctx=equation.ctx,
            inputs=inputs,
            outputs=outputs,
            params_key=parameters.key,
            param_variables=parameters.variables,
            inner=parameters.inner,
            fixed_bodies=parameters.fixed_bodies,
            has_effects=bool(equation.effects),
            is_opaque=parameters.is_opaque,
        )

    def read_parameters(self, equation: JaxprEqn) -> _Parameters:
        """Sort the parameters of an equation into numbers, inner bodies, and a key for the rest."""
        numeric_name, variables = self.add_numeric_parameter(equation)
        is_fixed = equation.primitive.name == "jit"
        inner = tuple(self.add_inner(jaxpr, is_fixed=is_fixed) for jaxpr in self.shareable_jaxprs(equation))
        fixed_bodies = () if inner else tuple(_read_fixed(jaxpr, False).body for jaxpr in jaxprs_in(equation.params))
        key = self.parameters_key(equation, numeric_name, has_inner=bool(inner))
        return _Parameters(key, variables, inner, fixed_bodies)

    def parameters_key(self, equation: JaxprEqn, numeric_name: str | None, *, has_inner: bool) -> Hashable:
        """Return the parameters as a key, except those that have become numbers, sizes or inner bodies."""
        name = equation.primitive.name
        params = equation.params
        if name in CUSTOM_DERIVATIVES and self.derivatives:
            rule = custom_derivatives.traced_rule(equation)
            return IdentityKey(params) if rule is None else (as_key(params["call_jaxpr"]), as_key(rule))
        if not rewritable_primitives.is_listed(name) and not is_plain_data(tuple(params.values())):
            return IdentityKey(params)  # An object of unknown type may have changed since it was last seen.
        if name == "jit":  # This is by far the most frequent, and JAX itself keys it by these values.
            return tuple((param, value) for param, value in params.items() if param not in ("jaxpr", "name"))
        left_out = {numeric_name, SHAPE_PARAMETERS.get(name)}
        if has_inner:
            left_out |= custom_derivatives.RULE_PARAMETERS
            left_out |= {param for param, value in params.items() if jaxprs_in({param: value})}
        kept = [param for param in params if param not in left_out]
        return tuple((param, as_key(params[param], self.derivatives)) for param in kept)

    def add_numeric_parameter(self, equation: JaxprEqn) -> tuple[str | None, tuple[int, ...]]:
        """Return the name of the parameter that counts as numbers, if there is one, and new variables for those."""
        name = equation.primitive.name
        params = equation.params

        def add_integer(value: int, fingerprint: int | None, kind: NumberKind) -> int:
            return self.add_number(jax.core.ShapedArray((), np.int32), int32(value), fingerprint, kind)

        if name in python_callbacks.PRIMITIVES and not self.derivatives:
            handle = python_callbacks.CallbackHandle(params["callback"])
            self.callbacks.append(handle)
            return "callback", (add_integer(handle.number, None, "callback"),)
        if name == "scan":
            return "length", (add_integer(params["length"], int(params["length"]), "length"),)
        if name == "slice":
            starts = params["start_indices"]
            return "start_indices", tuple(add_integer(start, int(start), "constant") for start in starts)
        return None, ()

    def shareable_jaxprs(self, equation: JaxprEqn) -> Sequence[ClosedJaxpr | Jaxpr]:
        """Return the jaxprs of a call, a branch or a loop that a rewrite can run with other numbers and sizes."""
        name = equation.primitive.name
        params = equation.params
        if name in CALLS:
            return [params[CALLS[name]]]
        if name in CUSTOM_DERIVATIVES and not self.derivatives:
            return [params[CUSTOM_DERIVATIVES[name]]]
        if name == "cond" and params.get("branches_platforms") is None:
            return params["branches"]
        if name == "scan":
            return [params["jaxpr"]]
        if name == "while":
            return [params["cond_jaxpr"], params["body_jaxpr"]]
        return []

    def add_inner(self, traced: ClosedJaxpr | Jaxpr, *, is_fixed: bool) -> InnerBody:
        """Parse an inner jaxpr, and append its numbers, sizes and callbacks to those of this one."""
        if is_fixed or self.snapshot is None:
            program = _read_fixed(traced, self.derivatives)
        else:
            program = _Parser(self.snapshot, self.derivatives).read(traced)
        first_number = len(self.numbers)
        first_size = len(self.sizes)
        self.numbers += program.numbers
        self.sizes += program.sizes
        self.callbacks += program.callbacks
        return InnerBody(program.body, slice(first_number, len(self.numbers)), slice(first_size, len(self.sizes)))


def _needed_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Return the equations that an output or an effect depends on, in their order."""
    live = {id(atom) for atom in jaxpr.outvars}
    needed = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            needed.append(equation)
    return needed[::-1]


def as_key(value: object, derivatives: bool = False) -> Hashable:
    """Return a value as a key. What cannot be compared by its content counts as the same only if it is one object.

    With ``derivatives``, the custom derivatives in a jaxpr are part of its key.
    """
    if value is None or type(value) in (int, str):
        return value
    if isinstance(value, tuple | list):
        return (type(value), *(as_key(each, derivatives) for each in value))
    if isinstance(value, ClosedJaxpr | Jaxpr):
        program = _read_fixed(value, derivatives)
        if program.is_traced:
            return IdentityKey(value)
        fingerprints = (number.fingerprint for number in program.numbers)
        callbacks = (as_key(handle.callback, derivatives) for handle in program.callbacks)
        return HashedKey(program.body.structure, program.sizes, *fingerprints, *callbacks)
    if isinstance(value, jax.core.Tracer):
        return IdentityKey(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        return str(getattr(value, "dtype", type(value))), np.shape(value), fingerprint_of(value)
    try:
        return type(value), hash(value), value
    except TypeError:
        return IdentityKey(value)
