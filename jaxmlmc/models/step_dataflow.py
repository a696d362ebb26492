"""Follows one operand through a traced step: which results depend on it, and which roots are taken of it."""

from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxmlmc.common.types import Array, Function, PyTree

_ROOTS = ("sqrt", "cbrt", "pow")


def all_depend_on(function: Function, operand: Array) -> bool:
    """Return whether every leaf of ``function(operand)`` is computed from ``operand``."""
    jaxpr = jax.make_jaxpr(function)(operand).jaxpr
    reached = _reached(jaxpr, [True])
    return all(_is_among(result, reached) for result in jaxpr.outvars)


def with_flat_roots(function: Function, x: Array) -> PyTree:
    """Return ``function(x)``, in which a root of a value computed from ``x`` has the derivative 0 at 0.

    ``sqrt(maximum(x, 0))`` is constant below 0, yet JAX's derivative there is 0 times infinity. No value changes.
    """
    traced, shapes = cast(Any, jax.make_jaxpr)(function, return_shape=True)(x)
    if not _has_root(traced.jaxpr):
        return function(x)
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(traced, [x], [True]))


def _is_among(atom: Var | Literal, variables: set[Var]) -> bool:
    return not isinstance(atom, Literal) and atom in variables


def _reached(jaxpr: Jaxpr, is_followed: Sequence[bool]) -> set[Var]:
    reached = {variable for variable, flag in zip(jaxpr.invars, is_followed, strict=True) if flag}
    for equation in jaxpr.eqns:
        if any(_is_among(atom, reached) for atom in equation.invars):
            reached.update(equation.outvars)
    return reached


def _has_root(jaxpr: Jaxpr) -> bool:
    return any(
        _has_root(each.params["jaxpr"].jaxpr) if each.primitive.name == "jit" else each.primitive.name in _ROOTS
        for each in jaxpr.eqns
    )


def _evaluate(traced: ClosedJaxpr, inputs: list[Array], is_followed: Sequence[bool]) -> list[Array]:
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))
    reached = _reached(jaxpr, is_followed) - {each.outvars[0] for each in jaxpr.eqns if _is_positive(each)}

    def read(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands, flags = list(map(read, equation.invars)), [_is_among(x, reached) for x in equation.invars]
        name = equation.primitive.name
        if name == "jit" and _has_root(equation.params["jaxpr"].jaxpr):
            results = _evaluate(equation.params["jaxpr"], operands, flags)
        elif name in _ROOTS and flags[0] and not jnp.iscomplexobj(operands[0]):
            results = [_flat_root(equation, *operands)]
        else:
            results = _bind(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_positive(equation: JaxprEqn) -> bool:
    """Return whether it holds a value above a positive constant, so that a root of the result needs no care."""
    floors = (atom.val for atom in equation.invars if isinstance(atom, Literal))
    return equation.primitive.name == "max" and any(np.all(np.asarray(floor) > 0) for floor in floors)


def _flat_root(equation: JaxprEqn, base: Array, *exponent: Array) -> jax.Array:
    """Take the root of 1 in the place of 0, so that neither forward nor reverse mode meets the infinite slope."""
    is_zero = base == 0
    if exponent:
        is_zero &= (exponent[0] > 0) & (exponent[0] < 1)
    return jnp.where(is_zero, 0, _bind(equation, [jnp.where(is_zero, 1, base), *exponent])[0])


def _bind(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    with equation.ctx.manager:
        found = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return found if equation.primitive.multiple_results else [found]
