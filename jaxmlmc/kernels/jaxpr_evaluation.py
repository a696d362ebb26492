"""Evaluates a jaxpr with a rule of the caller's for each equation.

This serves code that changes a few equations of a function and leaves the rest as they were traced. A jaxpr that is to
become a kernel is parsed first, and then has the same loop in :meth:`Body.evaluate`. Parsing drops unused equations and
copies constants, so a function that was evaluated that way would not keep its own trace.
"""

from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, Var

from jaxmlmc.common.types import Array, PyTree, Shape

T = TypeVar("T")


class Equation(Protocol):
    """A primitive with its parameters: one of JAX's equations, or an :class:`Operation`."""

    @property
    def primitive(self) -> Primitive: ...

    @property
    def params(self) -> dict[str, Any]: ...

    @property
    def ctx(self) -> Any:
        """JAX's settings when the equation was traced. Their class is not public."""


class Trace(NamedTuple):
    """The jaxpr of a function, and the shapes and types of its outputs."""

    jaxpr: ClosedJaxpr
    outputs: PyTree


def trace(function: Callable[..., PyTree], *operands: PyTree) -> Trace:
    """Trace ``function`` for ``operands``."""
    jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*operands)
    return Trace(jaxpr, outputs)


def evaluate(traced: ClosedJaxpr, inputs: Sequence[T], rule: Callable[[JaxprEqn, list[T]], Sequence[T]]) -> list[T]:
    """Return the outputs of a jaxpr, where ``rule(equation, operands)`` gives the results of each equation.

    Constants reach the rule as they are. With :func:`bind` for every equation, this computes what was traced.
    """
    jaxpr = traced.jaxpr
    values: dict[Var, T] = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Var | Literal) -> T:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = rule(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def bind(equation: Equation, *operands: Array, **changes: object) -> list[Array]:
    """Apply an equation's primitive to ``operands``, with any ``changes`` to its parameters, and list the results."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]


def is_among(atom: Var | Literal, variables: Container[Var]) -> bool:
    """Return whether an operand is one of ``variables``. A literal is not, and cannot be looked up in a set."""
    return not isinstance(atom, Literal) and atom in variables


def shape_of(abstract_value: object) -> Shape:
    """Return the shape of one of JAX's abstract values, or ``()`` for one that is no array."""
    return getattr(abstract_value, "shape", ())
