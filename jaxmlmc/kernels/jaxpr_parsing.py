"""Takes a jaxpr apart into a :class:`Program`."""

import enum
import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.kernels import python_callbacks, rewritable_primitives
from jaxmlmc.kernels.traced_program import (
    CALLS,
    CUSTOM_DERIVATIVES,
    SHAPE_PARAMETERS,
    Body,
    Digest,
    Kind,
    Number,
    Operation,
    Part,
    Program,
    is_nan,
    jaxprs_in,
)

_NUMBER_PARAMETERS = {"scan": "length", "slice": "start_indices"}
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
"""The parameters that hold a custom derivative. They are closures, so :func:`_derivative` stands for them in a key."""
_BEST_KNOWN = frozenset({"pow", "pad"})  # XLA has much better code for these if it knows their second operand
_LONGEST_RULE = 64  # equations of a function whose custom derivative is still worth tracing, to recognise it


Snapshot = Callable[[np.ndarray], np.ndarray]
_known: weakref.WeakKeyDictionary[Any, dict[bool, Program]] = weakref.WeakKeyDictionary()


def read(traced: ClosedJaxpr, snapshot: Snapshot, given: Sequence[Array] = (), *, derivatives: bool = False) -> Program:
    """Take a jaxpr apart.

    Args:
        snapshot: Gives the values of a NumPy constant, safe from later edits.
        given: Values for the last inputs, which become the first numbers.
        derivatives: Whether the program may be differentiated. Custom rules are then part of its structure.
    """
    return _Parser(snapshot, derivatives).read(traced, given)


def _read_fixed(traced: ClosedJaxpr | Jaxpr, derivatives: bool) -> Program:
    """For a jaxpr that cannot change, which is read only once."""
    known = _known.setdefault(traced, {})
    if derivatives not in known:
        known[derivatives] = _Parser(None, derivatives).read(traced)
    return known[derivatives]


class _Parser:
    """Reads one jaxpr. Without ``snapshot``, it is one that cannot change."""

    def __init__(self, snapshot: Snapshot | None, derivatives: bool) -> None:
        self.snapshot, self.derivatives = snapshot, derivatives
        self.places: dict[Var, int] = {}
        self.types = list[jax.core.ShapedArray]()
        self.size_at = list[int]()
        self.number_at = dict[int, int]()
        self.numbers = list[Number]()
        self.sizes = list[int]()
        self.tickets = list[python_callbacks.Ticket]()
        self.structure: list[Hashable] = []

    def read(self, traced: ClosedJaxpr | Jaxpr, given: Sequence[Array] = ()) -> Program:
        jaxpr = getattr(traced, "jaxpr", traced)
        free = len(traced.invars) - len(given)
        for variable, value in zip(jaxpr.invars[free:], given, strict=True):
            self.places[variable] = self.number(variable.aval, value, None, "argument")
        arguments = frozenset(self.number_at)
        inputs = tuple(map(self.variable, jaxpr.invars[:free]))
        self.constants = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True))
        equations = _needed(cast(Jaxpr, jaxpr))
        operations = tuple(self.operation(each) for each in equations if not self.passes_on(each, arguments))
        outputs = tuple(map(self.operand, jaxpr.outvars))
        kinds = tuple((getattr(aval, "dtype", None), len(getattr(aval, "shape", ()))) for aval in self.types)
        structure = Digest(inputs, outputs, kinds, tuple(self.number_at), len(arguments), *self.structure)
        types, size_at = tuple(self.types), tuple(self.size_at)
        body = Body(structure, inputs, operations, outputs, types, size_at, self.number_at, arguments)
        return Program(body, tuple(self.numbers), tuple(self.sizes), tuple(self.tickets))

    def passes_on(self, equation: JaxprEqn, arguments: frozenset[int]) -> bool:
        """Say whether it only drops the weak type of one of the ``arguments``, and if so let its result be that one.

        A Python number and an array in ``args`` then give one program, wherever they give the same values.
        """
        if equation.primitive.name != "convert_element_type" or isinstance(source := equation.invars[0], Literal):
            return False
        place, params = self.places.get(source, -1), equation.params
        if place not in arguments or params["new_dtype"] != self.types[place].dtype or params["sharding"] is not None:
            return False
        self.places[equation.outvars[0]] = place
        return True

    def declare(self, aval: Any) -> int:
        self.types.append(aval)
        self.size_at.append(len(self.sizes))
        self.sizes += getattr(aval, "shape", ())
        return len(self.types) - 1

    def variable(self, variable: Var) -> int:
        self.places[variable] = place = self.declare(variable.aval)
        return place

    def number(self, aval: Any, value: Array, mark: Hashable | None, kind: Kind = "constant") -> int:
        self.number_at[place := self.declare(aval)] = len(self.numbers)
        self.numbers.append(Number(value, None if mark and is_nan(value) else mark, kind))
        return place

    def operand(self, atom: Var | Literal, *, best_known: bool = False) -> int:
        if isinstance(atom, Literal):
            return self.constant(atom.aval, atom.val, best_known)
        if atom not in self.places:
            self.places[atom] = self.constant(atom.aval, self.constants[atom], best_known)
        return self.places[atom]

    def constant(self, aval: Any, value: Array, best_known: bool) -> int:
        if isinstance(value, jax.core.Tracer):
            return self.number(aval, value, None)
        if not isinstance(aval, jax.core.ShapedArray):  # such as a reference to mutable state
            self.structure.append(identity := _Identity(value))
            return self.number(aval, value, identity)
        if jax.dtypes.canonicalize_dtype(aval.dtype, allow_extended_dtype=True) != aval.dtype:
            self.structure.append(mark := _mark(value))  # as an operand, it would lose its 64 bits
            return self.number(aval, value, mark)
        if self.snapshot is not None and isinstance(value, np.ndarray):
            value = self.snapshot(value)
        elif not isinstance(value, jax.Array):
            value = np.array(value, aval.dtype)
        is_whole = not aval.shape and isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biu"
        is_edited = self.snapshot is not None and not is_whole and not (best_known and not aval.shape)
        return self.number(aval, value, None if is_edited else _mark(value))

    def operation(self, equation: JaxprEqn) -> Operation:
        name, params = equation.primitive.name, equation.params
        inputs = tuple(
            self.operand(atom, best_known=name in _BEST_KNOWN and i == 1) for i, atom in enumerate(equation.invars)
        )
        try:
            settings, apart = self.settings(equation)
            opened = self.opened(equation)
            parts = tuple(self.part(body, fixed=name == "jit") for body in opened)
            closed = () if opened else tuple(_read_fixed(each, False).body for each in jaxprs_in(params))
            described, is_opaque = self.described(equation, apart, bool(opened)), False
        except Exception:  # it is still an equation that JAX can run, on the plain path
            settings, parts, closed, described, is_opaque = (), (), (), _Identity(params), True
        outputs = tuple(map(self.variable, equation.outvars))
        self.structure.append(
            (equation.primitive, equation.ctx, described, inputs, outputs, *(part.body.structure for part in parts))
        )
        effects = bool(equation.effects)
        return Operation(
            equation.primitive, params, equation.ctx, inputs, outputs, settings, parts, closed, effects, is_opaque
        )

    def described(self, equation: JaxprEqn, apart: str | None, is_opened: bool) -> Hashable:
        """Return all parameters as a key, but for those that stand elsewhere: as numbers, as sizes or as parts."""
        name, params = equation.primitive.name, equation.params
        if name in CUSTOM_DERIVATIVES and self.derivatives:
            return _derivative(equation)
        if not rewritable_primitives.is_listed(name) and not _is_data(tuple(params.values())):
            return _Identity(params)  # an object of unknown type may have changed since it was last seen
        if name == "jit":  # by far the most frequent, and JAX itself keys it by these values
            return tuple(item for item in params.items() if item[0] not in ("jaxpr", "name"))
        elsewhere = {apart, SHAPE_PARAMETERS.get(name)}
        if is_opened:
            elsewhere |= _RULES | {word for word, value in params.items() if jaxprs_in({word: value})}
        kept = (item for item in params.items() if item[0] not in elsewhere)
        return tuple((word, frozen(value, self.derivatives)) for word, value in kept)

    def settings(self, equation: JaxprEqn) -> tuple[tuple[int, ...], str | None]:
        """Variables for the parameter that counts as numbers, and its name."""
        name = equation.primitive.name
        whole = jax.core.ShapedArray((), np.int32)
        if name in python_callbacks.PRIMITIVES and not self.derivatives:
            self.tickets.append(ticket := python_callbacks.Ticket(equation.params["callback"]))
            return (self.number(whole, np.int32(ticket.number), None, "ticket"),), "callback"
        if (word := _NUMBER_PARAMETERS.get(name)) is None:
            return (), None
        values = equation.params[word] if name == "slice" else (equation.params[word],)
        kind: Kind = "length" if name == "scan" else "constant"
        return tuple(self.number(whole, np.int32(value), int(value), kind) for value in values), word

    def opened(self, equation: JaxprEqn) -> Sequence[ClosedJaxpr | Jaxpr]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS or (name in CUSTOM_DERIVATIVES and not self.derivatives):
            return [params[(CALLS | CUSTOM_DERIVATIVES)[name]]]
        if name == "cond" and params.get("branches_platforms") is None:
            return params["branches"]
        return [params[word] for word in {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"]}.get(name, [])]

    def part(self, traced: ClosedJaxpr | Jaxpr, *, fixed: bool) -> Part:
        if fixed or self.snapshot is None:
            program = _read_fixed(traced, self.derivatives)
        else:
            program = _Parser(self.snapshot, self.derivatives).read(traced)
        numbers, sizes = len(self.numbers), len(self.sizes)
        self.numbers += program.numbers
        self.sizes += program.sizes
        self.tickets += program.tickets
        return Part(program.body, slice(numbers, len(self.numbers)), slice(sizes, len(self.sizes)))


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that an output or an effect depends on."""
    live, needed = {id(atom) for atom in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            needed.append(equation)
    return needed[::-1]


def _is_data(value: object) -> bool:
    """Say whether a parameter is made only of values that cannot change, or whose whole content goes into a key."""
    if isinstance(value, tuple):
        return all(map(_is_data, value))
    simple = bool | int | float | complex | str | bytes | enum.Enum | np.dtype | np.generic | jax.core.ShapedArray
    return value is None or isinstance(value, simple | ClosedJaxpr | Jaxpr)


def _mark(value: Array) -> bytes:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    data = np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    return data if len(data) <= 32 else hashlib.blake2b(data, digest_size=32).digest()


class _Identity:
    """Equal only for the same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def frozen(value: Any, derivatives: bool = False) -> Hashable:
    """Return a value as a key. What cannot be compared by its content counts as the same only if it is one object."""
    if value is None or type(value) in (int, str):
        return value
    if isinstance(value, tuple | list):
        return type(value), *(frozen(each, derivatives) for each in value)
    if isinstance(value, ClosedJaxpr | Jaxpr):
        program = _read_fixed(value, derivatives)
        if program.is_traced:
            return _Identity(value)
        called = (frozen(ticket.callback, derivatives) for ticket in program.tickets)
        return Digest(program.body.structure, program.sizes, *(number.mark for number in program.numbers), *called)
    if isinstance(value, jax.core.Tracer):
        return _Identity(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        return str(getattr(value, "dtype", type(value))), np.shape(value), _mark(value)
    try:
        return cast(Hashable, type(value)), hash(value), value
    except TypeError:
        return _Identity(value)


def _derivative(equation: JaxprEqn) -> Hashable:
    """A function with a custom derivative, known by the programs of both. The rule itself is only a closure."""
    name = equation.primitive.name
    params = equation.params
    unknown = _Identity(equation.params)
    if _length(params["call_jaxpr"].jaxpr) > _LONGEST_RULE:
        return unknown
    takes, gives = ([cast(Any, variable.aval) for variable in side] for side in (equation.invars, equation.outvars))
    varied, smooth = (
        [i for i, x in enumerate(side) if jnp.issubdtype(x.dtype, jnp.inexact)] for side in (takes, gives)
    )
    varied = [i for i in varied if i >= params["num_consts"]]

    def derivative(values: list[Array], tangents: list[Array], cotangents: list[Array]) -> PyTree:
        def function(*chosen: Array) -> list[Array]:
            given = dict(enumerate(values)) | dict(zip(varied, chosen, strict=True))
            results = equation.primitive.bind(*given.values(), **equation.primitive.get_bind_params(params))
            return [results[i] for i in smooth]

        point = [values[i] for i in varied]
        if name == "custom_jvp_call":
            return jax.jvp(function, point, tangents)
        results, pull_back = jax.vjp(function, *point)
        return results, pull_back(cotangents)

    try:
        rule = jax.make_jaxpr(derivative)(takes, [takes[i] for i in varied], [gives[i] for i in smooth])
    except Exception:  # a rule may refuse some of its arguments, which is an error only once they are differentiated
        return unknown
    return frozen(params["call_jaxpr"], False), frozen(rule, False)


def _length(jaxpr: Jaxpr) -> int:
    return sum(1 + sum(map(_length, jaxprs_in_params(equation.params))) for equation in jaxpr.eqns)
