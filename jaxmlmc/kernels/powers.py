"""``x ** n`` for a whole number that is an operand."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmlmc.common.types import Array


@jax.custom_jvp
def integer_power(base: Array, exponent: Array) -> Array:
    """By repeated squaring, with the same roundings as ``lax.integer_pow``."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        bits, square, product = state
        return bits >> 1, square * square, lax.select(bits & 1 == 1, product * square, product)

    product = lax.while_loop(lambda state: state[0] > 0, step, (abs(exponent), base, jnp.ones_like(base)))[2]
    return lax.select(exponent < 0, 1 / product, product) if jnp.issubdtype(base.dtype, jnp.inexact) else product


@integer_power.defjvp
def _integer_power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    base, exponent = primals
    slope = exponent.astype(base.dtype) * integer_power(base, exponent - (exponent != 0).astype(exponent.dtype))
    return integer_power(base, exponent), slope * tangents[0]
