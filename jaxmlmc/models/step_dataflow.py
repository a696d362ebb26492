"""Follows one operand through a traced step: which results depend on it, and which roots are taken of it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxmlmc.common.types import Array, Function, PyTree
from jaxmlmc.kernels import jaxpr_evaluation
from jaxmlmc.kernels.jaxpr_evaluation import bind, is_among

_ROOTS = ("sqrt", "cbrt", "pow")
"""The primitives that can have an infinite slope at 0."""


def all_depend_on(function: Function, operand: Array) -> bool:
    """Return whether every leaf of ``function(operand)`` is computed from ``operand``."""
    jaxpr = jax.make_jaxpr(function)(operand).jaxpr
    dependents = _dependents(jaxpr, [True])
    return all(is_among(result, dependents) for result in jaxpr.outvars)


def with_flat_roots(function: Function, x: Array) -> PyTree:
    """Return ``function(x)``, in which a root of a value computed from ``x`` has the derivative 0 at 0.

    ``sqrt(maximum(x, 0))`` is constant below 0, yet JAX's derivative there is 0 times infinity. No value changes.
    """
    traced = jaxpr_evaluation.trace(function, x)
    if not _has_root(traced.jaxpr.jaxpr):
        return function(x)
    leaves = _evaluate_with_flat_roots(traced.jaxpr, [x], [True])
    return jax.tree.unflatten(jax.tree.structure(traced.outputs), leaves)


def _dependents(jaxpr: Jaxpr, is_followed: Sequence[bool]) -> set[Var]:
    """Return the inputs for which ``is_followed`` holds, and all variables that are computed from them."""
    dependents = {variable for variable, flag in zip(jaxpr.invars, is_followed, strict=True) if flag}
    for equation in jaxpr.eqns:
        if any(is_among(atom, dependents) for atom in equation.invars):
            dependents.update(equation.outvars)
    return dependents


def _has_root(jaxpr: Jaxpr) -> bool:
    """Return whether a jaxpr takes a root, itself or under a ``jit``."""
    return any(equation.primitive.name in _ROOTS or _is_jit_with_root(equation) for equation in jaxpr.eqns)


def _is_jit_with_root(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and _has_root(equation.params["jaxpr"].jaxpr)


def _evaluate_with_flat_roots(traced: ClosedJaxpr, inputs: list[Array], is_followed: Sequence[bool]) -> list[Array]:
    """Return the outputs of a jaxpr, with :func:`_flat_root` for each real root that depends on a followed input."""
    positive = {equation.outvars[0] for equation in traced.jaxpr.eqns if _has_positive_result(equation)}
    may_be_zero = _dependents(traced.jaxpr, is_followed) - positive

    def rule(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        needs_care = [is_among(atom, may_be_zero) for atom in equation.invars]
        if _is_jit_with_root(equation):
            return _evaluate_with_flat_roots(equation.params["jaxpr"], operands, needs_care)
        if equation.primitive.name in _ROOTS and needs_care[0] and not jnp.iscomplexobj(operands[0]):
            return [_flat_root(equation, *operands)]
        return bind(equation, *operands)

    return jaxpr_evaluation.evaluate(traced, inputs, rule)


def _has_positive_result(equation: JaxprEqn) -> bool:
    """Return whether an equation is a maximum with a positive constant, so that a root of its result needs no care."""
    floors = (atom.val for atom in equation.invars if isinstance(atom, Literal))
    return equation.primitive.name == "max" and any(np.all(np.asarray(floor) > 0) for floor in floors)


def _flat_root(equation: JaxprEqn, base: Array, *exponent: Array) -> jax.Array:
    """Return the root that an equation takes, with the derivative 0 at 0. Only ``pow`` has an ``exponent``.

    It takes the root of 1 in the place of 0, so that neither forward nor reverse mode meets the infinite slope.
    """
    is_zero = base == 0
    if exponent:
        is_zero &= (exponent[0] > 0) & (exponent[0] < 1)
    (root,) = bind(equation, jnp.where(is_zero, 1, base), *exponent)
    return jnp.where(is_zero, 0, root)
