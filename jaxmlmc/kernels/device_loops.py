"""Builds loops for accelerators, whose host must wait for them to learn whether a loop goes on.

A loop is *light* if one step has so little work that launching it and waiting for it cost more. An accelerator takes
several such steps at a time.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.kernels import platform_profiles
from jaxmlmc.kernels.platform_profiles import Profile
from jaxmlmc.kernels.sample_footprint import measure
from jaxmlmc.kernels.traced_program import Body, Operation

Carry = TypeVar("Carry")


def while_loop(test: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry, in_blocks: bool) -> Carry:
    """Return ``lax.while_loop(test, step, carry)``. With ``in_blocks``, an accelerator tests only now and then."""
    if not in_blocks:
        return lax.while_loop(test, step, carry)
    # Under jit, they are traced once for all platforms.
    jitted_test = jax.jit(test)
    jitted_step = jax.jit(step)
    return platform_profiles.for_each_platform(functools.partial(_while_in_blocks, jitted_test, jitted_step, carry))


def _while_in_blocks(
    test: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry, profile: Profile
) -> Carry:
    """Run a while loop in blocks of ``profile.block`` steps. Steps past the end are taken and thrown away."""
    if profile.block == 1:
        return lax.while_loop(test, step, carry)

    def step_unless_ended(carry: Carry, _: None) -> tuple[Carry, None]:
        goes_on = test(carry)
        return jax.tree.map(functools.partial(lax.select, goes_on), step(carry), carry), None

    def block(carry: Carry) -> Carry:
        carry, _ = lax.scan(step_unless_ended, carry, None, profile.block, unroll=profile.unroll)
        return carry

    return lax.while_loop(test, block, carry)


def is_light(loop: Operation) -> bool:
    """Return whether an operation is a loop that an accelerator should take several steps of at a time.

    One that ends on a condition other than a count is not, since it may be as short as a rejection sampler.
    """
    is_counted = loop.name == "scan" or (loop.name == "while" and _only_counts(loop.inner[0].body))
    if not is_counted or loop.has_effects:
        return False
    footprints = [measure(inner.body) for inner in loop.inner]
    return all(each.is_certain and each.operations <= platform_profiles.LIGHT_STEP_OPERATIONS for each in footprints)


def _only_counts(test: Body) -> bool:
    """Return whether the test of a while loop is just ``i < n`` for integers."""
    if [operation.name for operation in test.operations] != ["lt"]:
        return False
    counter = test.operations[0].inputs[0]
    return test.types[counter].dtype.kind in "iu"


def holds_light_loop(operation: Operation) -> bool:
    """Return whether an operation is a light loop that may have several steps, or has one inside it."""
    is_short = operation.name == "scan" and operation.params.get("length", 2) < 2
    if not is_short and is_light(operation):
        return True
    nested = (each for inner in operation.inner for each in inner.body.operations if each.inner)
    return any(map(holds_light_loop, nested))
