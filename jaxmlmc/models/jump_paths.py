"""Paths with jumps, on a grid that is split at the jump times."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc import random
from jaxmlmc.common.types import Array, Function, PyTree
from jaxmlmc.models.sde_steps import Paths, compensated_sum
from jaxmlmc.random.sample_keys import as_key, key_data

_JUMP = np.uint32(0xC2B2AE35)  # any constant keeps the keys of the jumps apart from that of the path
_THINNING = np.uint32(0x27D4EB2F)  # and any other keeps the numbers that accept a jump apart from both


class _Walk(NamedTuple):
    """Both paths, and where they are. Times count from the last grid point, which float32 can resolve on any level.

    Attributes:
        moves: Made so far.
        steps: Of the coarse grid, that are finished.
        into: The time since the last of those.
        wait: Until the next jump.
        lost: What rounding has taken from ``wait``, or ``None`` on a short path.
        is_valid: Whether the rate has kept within its bounds.
    """

    fine: PyTree
    coarse: PyTree
    moves: Array
    steps: Array
    into: Array
    wait: Array
    lost: Array
    is_valid: Array


def pair(
    paths: Paths, key: jax.Array, steps: Array, rate: Array, jump: Function, varying: Function | None = None
) -> tuple[PyTree, PyTree]:
    """Fine and coarse payoffs, for ``steps`` fine steps. Both paths step to each jump and then take it, so the scheme
    keeps its order.

    A batch pays for a jump whenever one lane has one. So lanes wait at their jumps for a few moves, and take them
    together. That changes no sample.

    With a ``varying`` rate, ``rate`` only proposes jumps. Each path takes one with the probability
    ``varying(t, x) / rate``, and both decide by the same uniform number.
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
        wait, lost = at.wait - span, at.lost
        if lost is not None:
            wait, lost = compensated_sum(at.wait, -span, lost)
            wait, lost = (jnp.where(wait * (at.wait - span) > 0, jnp.asarray(x), 0) for x in (wait, lost))
        return _Walk(fine, coarse, at.moves + (span > 0), at.steps + ends, into, wait, lost, at.is_valid)

    def thinned(path: PyTree, t: Array, number: Array) -> tuple[Array, Array]:
        """Return whether the path takes a proposed jump, and whether its rate is within the bounds."""
        if varying is None:
            return True, True
        if (own := jnp.asarray(varying(t, paths.state(path), *paths.args), float)).size != 1:
            raise ValueError(f"jump_rate(t, x) must give one number, got the shape {own.shape}")
        own = own.reshape(())
        share = random.uniform(jnp.stack([high ^ _THINNING, low]), index=number)
        return share * rate < own, (own >= 0) & (own <= rate * (1 + 4 * jnp.finfo(own.dtype).eps))

    def moves_and_jump(state: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
        at, jumps = lax.fori_loop(0, patience, move, state[0]), state[1]
        is_due = (at.wait <= 0) & (at.steps < n)
        t = at.steps.astype(float) * (m * dt) + at.into
        own = as_key(high ^ _JUMP, low + jumps.astype(np.uint32))
        after, is_valid = [], at.is_valid
        for path in (at.fine, at.coarse):
            is_taken, is_within = thinned(path, t, jumps)
            after.append(_either(is_due & is_taken, paths.jumped(path, t, jump, own), path))
            is_valid &= is_within | ~is_due
        until_next = jnp.where(is_due, wait(jumps + 1), at.wait)
        return at._replace(fine=after[0], coarse=after[1], wait=until_next, is_valid=is_valid), jumps + is_due

    is_valid = (rate >= 0) & (rate < jnp.inf)
    none = jnp.zeros((), np.int32)
    expected = lax.stop_gradient(rate) * problem.t1
    patience = jnp.sqrt(2 * n / (1 + expected + 3 * jnp.sqrt(expected))).astype(np.int32).clip(1)
    first = _Walk(
        paths.start(), paths.start(), none, none, zero, wait(0), zero if paths.is_compensated else None, is_valid
    )
    last = lax.while_loop(lambda state: (state[0].steps < n) & is_valid, moves_and_jump, (first, none))[0]
    payoffs = paths.finish(last.fine), paths.finish(last.coarse)
    return jax.tree.map(lambda y: jnp.where(last.is_valid, y, jnp.nan), payoffs)


def _either(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
