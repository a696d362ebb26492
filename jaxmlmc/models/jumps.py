"""Paths with jumps, on a grid that is split at the jump times."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc import random
from jaxmlmc.common.types import Array, Function, PyTree
from jaxmlmc.models.stepping import Paths
from jaxmlmc.random.keys import as_key, key_data

_JUMP = np.uint32(0xC2B2AE35)  # any constant keeps the keys of the jumps apart from that of the path


class _Walk(NamedTuple):
    """Both paths, and where they are. Times count from the last grid point, which float32 can resolve on any level.

    Attributes:
        moves: Made so far.
        steps: Of the coarse grid, that are finished.
        into: The time since the last of those.
        wait: Until the next jump.
    """

    fine: PyTree
    coarse: PyTree
    moves: Array
    steps: Array
    into: Array
    wait: Array


def pair(paths: Paths, key: jax.Array, steps: Array, rate: Array, jump: Function) -> tuple[PyTree, PyTree]:
    """Fine and coarse payoffs, for ``steps`` fine steps. Both paths step to each jump and then take it, so the scheme
    keeps its order.

    A batch pays for a jump whenever one lane has one. So lanes wait at their jumps for a few moves, and take them
    together. That changes no sample.
    """
    high, low = key_data(key)
    problem = paths.problem
    rate = jnp.asarray(rate, float)
    m = 1 if isinstance(steps, int) and steps == problem.steps else problem.refinement
    dt = problem.t1 / jnp.asarray(steps, float)
    zero = jnp.zeros((), float)
    n = steps // m

    def wait(number: Array) -> jax.Array:
        return -jnp.log(random.uniform(jnp.stack([high, low]), index=number)) / jnp.maximum(rate, 1e-30)

    def move(_: Array, at: _Walk) -> _Walk:
        """To the end of the coarse step, or to a jump before it."""
        left = m * dt - at.into
        span = jnp.where(at.steps < n, jnp.minimum(left, at.wait), 0)
        ends = (left <= at.wait) & (at.steps < n)
        z = paths.normals(jnp.stack([high, low]), m, at.moves)
        edges = [zero, *(jnp.clip(k * dt - at.into, 0, span) for k in range(1, m)), span]
        fine = at.fine
        t = at.steps.astype(float) * (m * dt) + at.into
        parts = []
        for k, (start, stop) in enumerate(itertools.pairwise(edges)):
            parts.append(paths.increment(z[k], stop - start))
            fine = _either(stop > start, paths.advance(fine, t + start, stop - start, parts[-1:], [None], kept=0), fine)
        coarse = _either(span > 0, paths.advance(at.coarse, t, span, parts, [None], kept=0), at.coarse)
        into = jnp.where(ends, 0, at.into + span)
        return _Walk(fine, coarse, at.moves + (span > 0), at.steps + ends, into, at.wait - span)

    def moves_and_jump(state: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
        at, jumps = lax.fori_loop(0, patience, move, state[0]), state[1]
        is_due = (at.wait <= 0) & (at.steps < n)
        t = at.steps.astype(float) * (m * dt) + at.into
        own = as_key(high ^ _JUMP, low + jumps.astype(np.uint32))
        fine, coarse = (_either(is_due, paths.jumped(x, t, jump, own), x) for x in (at.fine, at.coarse))
        return at._replace(fine=fine, coarse=coarse, wait=jnp.where(is_due, wait(jumps + 1), at.wait)), jumps + is_due

    is_valid = (rate >= 0) & (rate < jnp.inf)
    none = jnp.zeros((), np.int32)
    expected = lax.stop_gradient(rate) * problem.t1
    patience = jnp.sqrt(2 * n / (1 + expected + 3 * jnp.sqrt(expected))).astype(np.int32).clip(1)
    first = _Walk(paths.start(), paths.start(), none, none, zero, wait(0))
    last = lax.while_loop(lambda state: (state[0].steps < n) & is_valid, moves_and_jump, (first, none))[0]
    return jax.tree.map(lambda y: jnp.where(is_valid, y, jnp.nan), (paths.finish(last.fine), paths.finish(last.coarse)))


def _either(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
