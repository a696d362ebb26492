"""Paths with jumps, on a grid that is split at the jump times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc import random
from jaxmlmc.common.types import Array, Function, PyTree
from jaxmlmc.models.stepping import Paths
from jaxmlmc.random.keys import key_data

_JUMP = np.uint32(0xC2B2AE35)  # any constant keeps the keys of the jumps apart from that of the path


class _Walk(NamedTuple):
    """Both paths, and where they are. Times count from the last event, which float32 can resolve on any level.

    Attributes:
        pieces: Taken so far.
        steps: Of the fine grid, that are finished.
        jumps: So far.
        left: Of the present fine step.
        wait: Until the next jump.
        span: Since the coarse path last moved.
        noise: The Brownian increment over that span.
    """

    fine: PyTree
    coarse: PyTree
    pieces: Array
    steps: Array
    jumps: Array
    left: Array
    wait: Array
    span: Array
    noise: Array


def pair(paths: Paths, key: jax.Array, steps: Array, rate: Array, jump: Function) -> tuple[PyTree, PyTree]:
    """Fine and coarse payoffs. Both paths step to each jump and then take it, so the scheme keeps its order."""
    (high, low), problem, rate = key_data(key), paths.problem, jnp.asarray(rate, float)
    dt, zero = problem.t1 / jnp.asarray(steps, float), jnp.zeros((), float)

    def wait(number: Array) -> jax.Array:
        return -jnp.log(random.uniform(jnp.stack([high, low]), index=number)) / jnp.maximum(rate, 1e-30)

    def piece(at: _Walk) -> _Walk:
        length, is_jump = jnp.minimum(at.left, at.wait), at.wait < at.left
        start = (at.steps + 1).astype(float) * dt - at.left
        dw = random.normal(jnp.stack([high, low]), paths.noise_shape, index=at.pieces) * jnp.sqrt(length)
        steps, span, noise = at.steps + ~is_jump, at.span + length, at.noise + dw
        moves = is_jump | (steps % problem.refinement == 0)
        fine = paths.advance(at.fine, start, length, [dw], [None], kept=0)
        coarse = _either(moves, paths.advance(at.coarse, start - at.span, span, [noise], [None], kept=0), at.coarse)
        own = jax.random.wrap_key_data(jnp.stack([high ^ _JUMP, low + at.jumps.astype(np.uint32)]), impl="threefry2x32")
        fine, coarse = (_either(is_jump, paths.jumped(x, start + length, jump, own), x) for x in (fine, coarse))
        jumps, left = at.jumps + is_jump, jnp.where(is_jump, at.left - length, dt)
        waits = jnp.where(is_jump, wait(jumps), at.wait - length)
        return _Walk(fine, coarse, at.pieces + 1, steps, jumps, left, waits, span * ~moves, noise * ~moves)

    counters = [jnp.zeros((), np.int32)] * 3
    first = _Walk._make(
        [paths.start(), paths.start(), *counters, dt, wait(0), zero, jnp.zeros(paths.noise_shape, float)]
    )
    is_valid = (rate >= 0) & (rate < jnp.inf)
    last = lax.while_loop(lambda at: (at.steps < steps) & is_valid, piece, first)
    return jax.tree.map(lambda y: jnp.where(is_valid, y, jnp.nan), (paths.finish(last.fine), paths.finish(last.coarse)))


def _either(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
