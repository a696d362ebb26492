"""Paths with jumps, on a grid that is split at the jump times (Xia and Giles, 2012).

Both paths of a pair step to each jump and then take it, so the scheme keeps its order. A *move* takes them to the end
of the present coarse step, or to a jump before it.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc import random
from jaxmlmc.common.types import ArrayLike, Function, PyTree
from jaxmlmc.models.loop_values import compensated_sum, stack
from jaxmlmc.models.sde_steps import Path, Stepper
from jaxmlmc.random.sample_keys import as_key, key_data

_JUMP_SALT = np.uint32(0xC2B2AE35)
"""A change to the key. Any constant keeps the keys of the jumps apart from that of the path."""
_THINNING_SALT = np.uint32(0x27D4EB2F)
"""Any other constant keeps the numbers that accept a jump apart from both."""


class _Progress(NamedTuple):
    """Both paths, and where they are. Times count from the last grid point, which float32 can resolve on any level.

    Attributes:
        fine: The fine path.
        coarse: The coarse path.
        moves: The number of moves so far.
        coarse_steps: The number of steps of the coarse grid that are finished.
        time_into_step: The time since the last of those.
        time_to_jump: The time until the next jump is proposed.
        lost_time: What rounding has taken from ``time_to_jump``, or ``None`` on a short path.
        is_valid: Whether the rate has kept within its bounds.
    """

    fine: Path
    coarse: Path
    moves: jax.Array
    coarse_steps: jax.Array
    time_into_step: jax.Array
    time_to_jump: jax.Array
    lost_time: jax.Array | None
    is_valid: jax.Array


class JumpingPair:
    """A fine and a coarse path that share their Brownian motion and their proposed jumps.

    Args:
        stepper: Takes the steps between the jumps.
        key: The key of the outcome.
        steps: The number of steps of the fine grid.
        rate: The constant rate at which jumps are proposed.
        jump: ``jump(key, t, x)`` gives the state after a jump.
        varying_rate: If this is given, each path takes a proposed jump with the probability
            ``varying_rate(t, x) / rate``, and both decide by the same uniform number. Otherwise they take every one.
    """

    def __init__(
        self,
        stepper: Stepper,
        key: jax.Array,
        steps: int | jax.Array,
        rate: ArrayLike,
        jump: Function,
        varying_rate: Function | None,
    ) -> None:
        equation = stepper.equation
        self._stepper = stepper
        self._jump = jump
        self._varying_rate = varying_rate
        self._high, self._low = key_data(key)
        self._rate = jnp.asarray(rate, float)
        is_level_zero = isinstance(steps, int) and steps == equation.steps
        self._refinement = 1 if is_level_zero else equation.refinement
        self._dt = equation.t1 / jnp.asarray(steps, float)
        self._zero = jnp.zeros((), float)
        self._coarse_steps = steps // self._refinement

    def payoffs(self) -> tuple[PyTree, PyTree]:
        """Return the fine and the coarse payoff. They are NaN if a rate was out of its bounds.

        A batch pays for a jump whenever one of its samples has one. So the samples wait at their jumps for a few moves,
        and take them together. That changes no sample.
        """
        rate_is_valid = (self._rate >= 0) & (self._rate < jnp.inf)
        zero_count = jnp.zeros((), np.int32)
        moves_per_round = self._moves_per_round()

        def is_unfinished(carry: tuple[_Progress, jax.Array]) -> jax.Array:
            progress, _ = carry
            return self._has_steps_left(progress) & rate_is_valid

        def move_and_jump(carry: tuple[_Progress, jax.Array]) -> tuple[_Progress, jax.Array]:
            progress, jumps = carry
            progress = lax.fori_loop(0, moves_per_round, lambda _, progress: self._move(progress), progress)
            return self._jump_if_due(progress, jumps)

        start = _Progress(
            fine=self._stepper.start(),
            coarse=self._stepper.start(),
            moves=zero_count,
            coarse_steps=zero_count,
            time_into_step=self._zero,
            time_to_jump=self._waiting_time(0),
            lost_time=self._zero if self._stepper.is_compensated else None,
            is_valid=rate_is_valid,
        )
        end, _ = lax.while_loop(is_unfinished, move_and_jump, (start, zero_count))
        payoffs = (self._stepper.payoff(end.fine), self._stepper.payoff(end.coarse))
        return jax.tree.map(lambda y: jnp.where(end.is_valid, y, jnp.nan), payoffs)

    def _moves_per_round(self) -> jax.Array:
        """Return how many moves a batch makes before it takes the jumps that are due. More jumps make it fewer."""
        expected_jumps = lax.stop_gradient(self._rate) * self._stepper.equation.t1
        moves = jnp.sqrt(2 * self._coarse_steps / (1 + expected_jumps + 3 * jnp.sqrt(expected_jumps)))
        return moves.astype(np.int32).clip(1)

    def _key(self) -> jax.Array:
        return jnp.stack([self._high, self._low])

    def _waiting_time(self, number: int | jax.Array) -> jax.Array:
        """Return the exponential time that passes before the proposed jump with this number."""
        return -jnp.log(random.uniform(self._key(), index=number)) / jnp.maximum(self._rate, 1e-30)

    def _has_steps_left(self, progress: _Progress) -> jax.Array:
        return progress.coarse_steps < self._coarse_steps

    def _time(self, progress: _Progress) -> jax.Array:
        """Return the time that the paths have reached, counted from 0."""
        return progress.coarse_steps.astype(float) * (self._refinement * self._dt) + progress.time_into_step

    def _move(self, progress: _Progress) -> _Progress:
        """Move both paths to the end of the coarse step, or to a jump before it.

        Paths that wait at a jump, or that have reached the final time, stay where they are.
        """
        rest_of_step = self._refinement * self._dt - progress.time_into_step
        span = jnp.where(self._has_steps_left(progress), jnp.minimum(rest_of_step, progress.time_to_jump), 0)
        ends_step = (rest_of_step <= progress.time_to_jump) & self._has_steps_left(progress)
        fine, coarse = self._advanced_paths(progress, span)
        time_into_step = jnp.where(ends_step, 0, progress.time_into_step + span)
        time_to_jump, lost_time = _counted_down(progress.time_to_jump, span, progress.lost_time)
        return progress._replace(
            fine=fine,
            coarse=coarse,
            moves=progress.moves + (span > 0),
            coarse_steps=progress.coarse_steps + ends_step,
            time_into_step=time_into_step,
            time_to_jump=time_to_jump,
            lost_time=lost_time,
        )

    def _advanced_paths(self, progress: _Progress, span: jax.Array) -> tuple[Path, Path]:
        """Return the fine and the coarse path after the time ``span``, which lies within one coarse step.

        The coarse path takes one step, and the fine one stops at each point of its grid on the way.
        """
        stepper = self._stepper
        normals = stepper.draw_normals(self._key(), self._refinement, progress.moves)
        grid_points = [jnp.clip(k * self._dt - progress.time_into_step, 0, span) for k in range(1, self._refinement)]
        t = self._time(progress)
        fine = progress.fine
        increments = []
        for z, (start, stop) in zip(normals, itertools.pairwise([self._zero, *grid_points, span]), strict=True):
            increment = stepper.increment(z, stop - start)
            increments.append(increment)
            fine = _select(stop > start, stepper.advance(fine, t + start, stop - start, [increment], [None]), fine)
        coarse = _select(span > 0, stepper.advance(progress.coarse, t, span, increments, [None]), progress.coarse)
        return fine, coarse

    def _jump_if_due(self, progress: _Progress, jumps: jax.Array) -> tuple[_Progress, jax.Array]:
        """Let the paths take a jump if they have reached one. ``jumps`` counts those proposed, before and after."""
        is_due = (progress.time_to_jump <= 0) & self._has_steps_left(progress)
        t = self._time(progress)
        jump_key = as_key(self._high ^ _JUMP_SALT, self._low + jumps.astype(np.uint32))
        is_valid = progress.is_valid
        paths = []
        for path in (progress.fine, progress.coarse):
            is_accepted, is_within_bounds = self._thinning(path, t, jumps)
            paths.append(_select(is_due & is_accepted, self._stepper.jumped(path, t, self._jump, jump_key), path))
            is_valid &= is_within_bounds | ~is_due
        fine, coarse = paths
        time_to_jump = jnp.where(is_due, self._waiting_time(jumps + 1), progress.time_to_jump)
        return progress._replace(fine=fine, coarse=coarse, time_to_jump=time_to_jump, is_valid=is_valid), jumps + is_due

    def _thinning(self, path: Path, t: jax.Array, number: jax.Array) -> tuple[bool | jax.Array, bool | jax.Array]:
        """Return whether ``path`` takes the proposed jump of this number, and whether its rate is within bounds."""
        if self._varying_rate is None:
            return True, True
        own_rate = jnp.asarray(self._varying_rate(t, stack(path.state), *self._stepper.args), float)
        if own_rate.size != 1:
            raise ValueError(f"jump_rate(t, x) must give one number, got the shape {own_rate.shape}")
        own_rate = own_rate.reshape(())
        u = random.uniform(jnp.stack([self._high ^ _THINNING_SALT, self._low]), index=number)
        is_accepted = u * self._rate < own_rate
        is_within_bounds = (own_rate >= 0) & (own_rate <= self._rate * (1 + 4 * jnp.finfo(own_rate.dtype).eps))
        return is_accepted, is_within_bounds


def _counted_down(time: jax.Array, span: jax.Array, lost: jax.Array | None) -> tuple[jax.Array, jax.Array | None]:
    """Return ``time - span``, and what rounding has taken from it. If ``lost`` is ``None``, rounding is ignored."""
    plain_difference = time - span
    if lost is None:
        return plain_difference, None
    time_left, lost = compensated_sum(time, -span, lost)

    def if_signs_agree(value: jax.Array) -> jax.Array:
        """Return ``value`` if the plain and the compensated difference have the same sign, and otherwise 0."""
        return jnp.where(time_left * (time - span) > 0, value, 0)

    return if_signs_agree(time_left), if_signs_agree(lost)


def _select(condition: jax.Array, if_true: Path, if_false: Path) -> Path:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
