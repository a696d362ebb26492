"""Loops for devices whose host must wait for them to learn whether they go on."""

import functools
from collections.abc import Callable

import jax
from jax import lax

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.kernels import platform_profiles
from jaxmlmc.kernels.sample_footprint import measure
from jaxmlmc.kernels.traced_program import Operation


def _while_in_blocks(
    test: Callable[[PyTree], Array], step: Callable[[PyTree], PyTree], carry: PyTree, block: int, unroll: int = 1
) -> PyTree:
    """``lax.while_loop``, asking only after every ``block`` steps. Steps past the end are taken and thrown away."""
    if block == 1:
        return lax.while_loop(test, step, carry)

    def guarded(carry: PyTree, _: None) -> tuple[PyTree, None]:
        return jax.tree.map(functools.partial(lax.select, test(carry)), step(carry), carry), None

    return lax.while_loop(test, lambda carry: lax.scan(guarded, carry, None, block, unroll=unroll)[0], carry)


def is_light(loop: Operation) -> bool:
    """Whether it is a loop that an accelerator should take several steps of at a time. One that ends on a condition is
    not, since it may be as short as a rejection sampler."""
    if loop.primitive.name == "while":
        test = loop.parts[0].body
        counts = [each.primitive.name for each in test.operations] == ["lt"]
        if not counts or test.types[test.operations[0].inputs[0]].dtype.kind not in "iu":
            return False
    elif loop.primitive.name != "scan":
        return False
    needs = [measure(part.body) for part in loop.parts]
    return not loop.has_effects and all(
        each.is_certain and each.operations <= platform_profiles.LIGHT for each in needs
    )


def holds_light_loop(operation: Operation) -> bool:
    is_short = operation.params.get("length", 2) < 2 if operation.primitive.name == "scan" else False
    inner = (each for part in operation.parts for each in part.body.operations if each.parts)
    return (not is_short and is_light(operation)) or any(map(holds_light_loop, inner))


def until(test: Callable[[PyTree], Array], step: Callable[[PyTree], PyTree], carry: PyTree, in_blocks: bool) -> PyTree:
    if not in_blocks:
        return lax.while_loop(test, step, carry)
    test, step = jax.jit(test), jax.jit(step)  # so that they are traced once for all platforms
    return platform_profiles.as_compiled(lambda suits: _while_in_blocks(test, step, carry, suits.block, suits.unroll))
