"""A loop for devices whose host must wait for them to learn whether it goes on."""

import functools
from collections.abc import Callable

import jax
from jax import lax

from jaxmlmc.common.types import Array, PyTree


def while_in_blocks(
    test: Callable[[PyTree], Array], step: Callable[[PyTree], PyTree], carry: PyTree, block: int, unroll: int = 1
) -> PyTree:
    """``lax.while_loop``, asking only after every ``block`` steps. Steps past the end are taken and thrown away."""
    if block == 1:
        return lax.while_loop(test, step, carry)

    def guarded(carry: PyTree, _: None) -> tuple[PyTree, None]:
        return jax.tree.map(functools.partial(lax.select, test(carry)), step(carry), carry), None

    return lax.while_loop(test, lambda carry: lax.scan(guarded, carry, None, block, unroll=unroll)[0], carry)
