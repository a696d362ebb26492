"""Traces the rule of a ``custom_jvp`` or ``custom_vjp``. The rule is a closure, so only its trace can be compared."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.kernels.kernel_log import log

NOT_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError)
"""What JAX raises for code that it cannot differentiate in the mode asked for, such as a ``custom_vjp`` in forward
mode, or a primitive that lacks a rule."""
RULE_PARAMETERS = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
"""The parameters that hold a custom derivative."""
_MOST_EQUATIONS = 64
"""The most equations of a function whose custom derivative is still worth tracing, to recognise it."""


def traced_rule(equation: JaxprEqn) -> ClosedJaxpr | None:
    """Return the jaxpr of an equation's custom derivative, or ``None`` if the function is long or its rule raises."""
    primitive = equation.primitive
    params = equation.params
    if _count_equations(params["call_jaxpr"].jaxpr) > _MOST_EQUATIONS:
        return None
    input_types = [variable.aval for variable in equation.invars]
    output_types = [variable.aval for variable in equation.outvars]
    float_inputs = [i for i in _float_positions(input_types) if i >= params["num_consts"]]
    float_outputs = _float_positions(output_types)

    def derivative(values: list[Array], tangents: list[Array], cotangents: list[Array]) -> PyTree:
        def function(*floats: Array) -> list[Array]:
            operands = list(values)
            for i, value in zip(float_inputs, floats, strict=True):
                operands[i] = value
            results = primitive.bind(*operands, **primitive.get_bind_params(params))
            return [results[i] for i in float_outputs]

        point = [values[i] for i in float_inputs]
        if primitive.name == "custom_jvp_call":
            return jax.jvp(function, point, tangents)
        results, pull_back = jax.vjp(function, *point)
        return results, pull_back(cotangents)

    tangent_types = [input_types[i] for i in float_inputs]
    cotangent_types = [output_types[i] for i in float_outputs]
    try:
        return jax.make_jaxpr(derivative)(input_types, tangent_types, cotangent_types)
    except Exception:
        # The rule is the user's code, and may refuse some of its arguments with any error. That is a fault only once
        # those arguments are differentiated, and JAX then raises it again.
        log.debug("a custom derivative could not be traced, so it is known only by its identity", exc_info=True)
        return None


def _float_positions(abstract_values: list[Any]) -> list[int]:
    """Return the positions of the real and complex arrays."""
    return [i for i, each in enumerate(abstract_values) if jnp.issubdtype(each.dtype, jnp.inexact)]


def _count_equations(jaxpr: Jaxpr) -> int:
    """Return the number of equations, those of inner jaxprs included."""
    return sum(1 + sum(map(_count_equations, jaxprs_in_params(equation.params))) for equation in jaxpr.eqns)
