"""Derivatives that come from forward mode alone, and that reverse mode can still use.

Reverse mode cannot pass through a loop of unknown length. It can transpose a product with a Jacobian, however, and
forward mode finds that Jacobian whatever loops the function has.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxmlmc.common.types import Array, PyTree

Differentiable = Callable[[PyTree, list[Array]], jax.Array]
"""A ``function(constants, operands)``, of which only the operands are differentiated."""


def nonzero_tangents(tangents: Sequence[Array | SymbolicZero]) -> dict[int, Array]:
    """Return the tangents that are not known to be zero, each under the position of its operand."""
    return {place: tangent for place, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}


def with_replaced(operands: list[Array], replacements: dict[int, Array]) -> list[Array]:
    """Return the operands, with ``replacements`` at the positions that it names."""
    return [replacements.get(place, operand) for place, operand in enumerate(operands)]


def jvp_by_jacobian(
    function: Differentiable, constants: PyTree, operands: list[Array], tangents: dict[int, Array]
) -> jax.Array:
    """Return the derivative of ``function`` along ``tangents``, as their product with a Jacobian from forward mode.

    The Jacobian's own derivatives are taken in the same way, so this serves for any order.
    """
    places = list(tangents)

    def jacobian(constants: PyTree, operands: list[Array]) -> jax.Array:
        flat, unravel = ravel_pytree({place: operands[place] for place in places})
        return jax.jacfwd(lambda flat: function(constants, with_replaced(operands, unravel(flat))))(flat)

    differentiable_jacobian = jax.custom_jvp(jacobian)

    def jacobian_jvp(primals: PyTree, next_tangents: PyTree) -> tuple[jax.Array, jax.Array]:
        constants, operands = primals
        _, operand_tangents = next_tangents
        value = differentiable_jacobian(constants, operands)
        return value, jvp_by_jacobian(jacobian, constants, operands, nonzero_tangents(operand_tangents))

    differentiable_jacobian.defjvp(jacobian_jvp, symbolic_zeros=True)
    matrix = differentiable_jacobian(constants, operands)
    flat_tangent, _ = ravel_pytree(tangents)
    return jnp.tensordot(matrix, flat_tangent, 1, precision="highest")
