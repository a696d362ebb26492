"""Takes the steps of a stochastic differential equation."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc import random
from jaxmlmc.common.level_pairs import average
from jaxmlmc.common.types import Array, Function, PyTree
from jaxmlmc.models import scalar_evaluation, step_dataflow

_UNSTACKED = 8  # a state of up to this many numbers is carried as scalars, so that the batch axis is vectorised
_FEW_MOTIONS = 3  # up to this many, Milstein's term has its own code for each
# A float32 state loses up to half a rounding in each step, and with a steady drift always in the same direction. So a
# long path carries what was lost. Where one kernel serves all levels, the steps of level 0 decide for all of them.
# Both numbers are needed by test_many_small_steps_add_up.
_LONG, _LONG_AT_LEVEL_ZERO = 2**12, 2**8


class Step(NamedTuple):
    """One time step, as ``track`` sees it.

    Attributes:
        t: The time at its start.
        dt: Its length.
        x: The state at its start.
        x_next: The state at its end.
        vol: The diffusion that it was taken with.
        u: With ``bridge=True``, a uniform number for sampling what happened within the step.
    """

    t: Array
    dt: Array
    x: Array
    x_next: Array
    vol: Array
    u: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Equation:
    """The arguments of ``sde``."""

    drift: Function
    diffusion: Function
    x0: PyTree
    payoff: Function
    t1: float
    steps: int
    refinement: int
    scheme: str
    track: tuple[PyTree, Function] | None
    bridge: bool
    smoothed: Function | None


class Paths:
    """Steps a problem's paths for given ``args``.

    A path is ``(state, memory, lost)``. The last is what rounding has taken from the state, or ``None`` on a path of so
    few ``steps`` that it does not matter. With ``in_law``, both paths of a pair have the law of a single path on their
    level, and not only its mean.
    """

    def __init__(self, problem: Equation, args: tuple[PyTree, ...], steps: Array = 1, *, in_law: bool = False) -> None:
        self.problem, self.args, self.in_law = problem, args, in_law
        x0 = _inexact(problem.x0(*args) if callable(problem.x0) else problem.x0)
        slope, noise = jax.eval_shape(
            lambda x: [_inexact(f(0.0, x, *args)) for f in (problem.drift, problem.diffusion)], x0
        )
        is_complex = any(jnp.iscomplexobj(x) for x in (x0, slope, noise))
        self.x0 = x0.astype(complex if is_complex else float)
        is_long = problem.steps >= _LONG_AT_LEVEL_ZERO or (isinstance(steps, int) and steps >= _LONG)
        self.is_compensated = is_long and jnp.finfo(self.x0.dtype).bits < 64
        shape = x0.shape
        vol = noise.shape
        self.matrix = len(vol) == 2
        if len(shape) > 1 or (vol[:1] != shape if self.matrix else vol not in ((), shape)):
            raise ValueError(
                f"x0 must be a scalar or a vector (d,), and diffusion must give a scalar, (d,) or (d, m); "
                f"got {shape} and {vol}"
            )
        if problem.smoothed is not None and shape:
            raise ValueError(f"smoothed needs a scalar state, but x0 has shape {shape}")
        self.noise_shape = vol[1:] if self.matrix else shape

    def single(self, noise: jax.Array, within: PyTree) -> PyTree:
        n = len(noise)
        dt = jnp.asarray(self.problem.t1 / n, float)

        def step(path: PyTree, given: PyTree) -> PyTree:
            i, z, u = given
            return self.advance(path, i * dt, dt, [self.increment(z, dt)], [u], kept=0), None

        given = jnp.arange(n, dtype=float), noise, within
        return self.finish(lax.scan(step, self.start(), given, unroll=n if n <= 2 else 1)[0])

    def pair(self, noise: Array, n: Array) -> tuple[PyTree, ...]:
        """Fine and coarse payoffs after ``n`` coarse steps.

        ``noise(i)`` gives the fine noise of the i-th. Or ``noise`` holds that of all, along its first axes.
        An antithetic twin of the fine path takes the increments of each coarse step in the opposite order. With
        ``in_law`` it makes a second pair with the coarse path, and otherwise it is averaged with the fine one.
        """
        m = self.problem.refinement
        is_antithetic = self.problem.scheme == "antithetic"
        start = [self.start()] * (2 + is_antithetic)
        dt = self.problem.t1 / (m * jnp.asarray(n, float))

        def step(paths: PyTree, i: Array, z: Array, u: Array) -> PyTree:
            (fine, coarse, *twins), t = paths, jnp.asarray(i, float) * (m * dt)
            dw = [self.increment(z[k], dt) for k in range(m)]
            us = [None if u is None else u[k] for k in range(m)]
            for k in range(m):
                fine = self.advance(fine, t + k * dt, dt, dw[k : k + 1], us[k : k + 1], kept=0)
                twins = [self.advance(x, t + k * dt, dt, [dw[~k]], [None], kept=0) for x in twins]
            return [fine, self.advance(coarse, t, m * dt, dw, us, kept=m - 1), *twins]

        if callable(noise):
            ends = lax.fori_loop(0, n, lambda i, paths: step(paths, i, *noise(i)), start)
        else:
            ends = lax.scan(lambda paths, given: (step(paths, *given), None), start, (jnp.arange(n), *noise))[0]
        fine, coarse, *twins = map(self.finish, ends)
        if not twins:
            return fine, coarse
        return (fine, coarse, twins[0], coarse) if self.in_law else (average(fine, twins[0]), coarse)

    def normals(self, key: jax.Array, steps: int, index: Array) -> list[jax.Array]:
        """For each of some steps. They are cut from a flat draw, so that XLA can hand them over one by one."""
        return jnp.split(random.normal(key, steps * math.prod(self.noise_shape), index=index), steps)

    def increment(self, z: Array, dt: Array) -> PyTree:
        """Of the Brownian motions, from standard normal numbers."""
        return jax.tree.map(lambda each: each * jnp.sqrt(dt), _unstack(z.reshape(self.noise_shape)))

    def start(self) -> PyTree:
        problem = self.problem
        memory = (0.0, 0.0) if problem.smoothed else problem.track[0] if problem.track else ()
        memory = jax.tree.map(lambda x: jnp.asarray(x) if np.asarray(x).dtype == bool else _inexact(x), memory)
        return _unstack(self.x0), memory, _unstack(jnp.zeros_like(self.x0)) if self.is_compensated else None

    def state(self, path: PyTree) -> jax.Array:
        return _stack(path[0])

    def finish(self, path: PyTree) -> PyTree:
        problem, (x, memory, _) = self.problem, path
        if problem.smoothed is not None:
            return problem.smoothed(*memory, *self.args)
        return problem.payoff(_stack(x), *[memory] * (problem.track is not None), *self.args)

    def advance(self, path: PyTree, t: Array, dt: Array, parts: list[PyTree], us: list[PyTree], kept: int) -> PyTree:
        """One step over the Brownian increments ``parts``. A smoothed payoff conditions on the first ``kept``."""
        if isinstance(path[0], tuple):
            return scalar_evaluation.apart(functools.partial(self._advance, kept=kept), path, t, dt, parts, us)
        return self._advance(path, t, dt, parts, us, kept)

    def _advance(self, path: PyTree, t: Array, dt: Array, parts: list[PyTree], us: list[PyTree], kept: int) -> PyTree:
        problem = self.problem
        x = _stack(path[0])
        memory = path[1]
        parts = list(map(_stack, parts))
        dw = sum(parts[1:], parts[0])
        diffusion = functools.partial(self.vol, t)
        drift = step_dataflow.with_flat_roots(lambda x: _inexact(problem.drift(t, x, *self.args)), x) * dt
        mean = x + drift
        vol, slope = (diffusion(x), None) if problem.scheme == "euler" else jax.linearize(diffusion, x)
        if mean.shape != x.shape:
            raise ValueError(f"drift must have the shape of the state, {x.shape}, but the sum has {mean.shape}")
        noise = [self.times(vol, dw), *([] if slope is None else [self.milstein_term(dt, x, vol, slope, dw)])]
        if (lost := path[2]) is None:
            end = sum(noise, mean)
        else:
            end, lost = compensated_sum(x, sum(noise, drift), _stack(lost))
            lost = _unstack(lost)
        if problem.smoothed is not None and self.in_law:
            memory = mean, jnp.abs(vol) * jnp.sqrt(dt)
        elif problem.smoothed is not None:
            memory = mean + vol * sum(parts[:kept]), jnp.abs(vol) * jnp.sqrt(dt / len(parts))
        elif problem.track is not None:
            points, pieces = [x], len(parts) if problem.bridge else 1
            if pieces > 1 and self.in_law and not self._samples_within(memory, Step(t, dt, x, end, vol, us[0])):
                pieces = 1
            for k in range(1, pieces):
                points.append(x + (end - x) * (k / pieces) + self.times(vol, sum(parts[:k]) - dw * (k / pieces)))
            for k, (a, b) in enumerate(zip(points, [*points[1:], end], strict=True)):
                memory = problem.track[1](
                    memory, Step(t + dt * (k / pieces), dt / pieces, a, b, vol, us[k]), *self.args
                )
        return _unstack(end), memory, lost

    def _samples_within(self, memory: PyTree, step: Step) -> bool:
        """Return whether ``track`` samples what happens within a step. Filling in the step then keeps its law.

        A part of the memory that does not read ``step.u`` is an expectation over the step, and keeps only its mean.
        """
        assert self.problem.track is not None
        update = self.problem.track[1]
        return step_dataflow.all_depend_on(lambda u: update(memory, step._replace(u=u), *self.args), step.u)

    def jumped(self, path: PyTree, t: Array, jump: Function, key: jax.Array) -> PyTree:
        """``track`` sees a jump as a step of no length."""
        x, memory = _stack(path[0]), path[1]
        if (after := jnp.asarray(jump(key, t, x, *self.args), x.dtype)).shape != x.shape:
            raise ValueError(f"jump must give the state after a jump, of shape {x.shape}; got {after.shape}")
        if self.problem.track is not None:
            memory = self.problem.track[1](memory, Step(t, 0 * t, x, after, self.vol(t, x), None), *self.args)
        return _unstack(after), memory, path[2]

    def vol(self, t: Array, x: Array) -> jax.Array:
        return step_dataflow.with_flat_roots(lambda x: _inexact(self.problem.diffusion(t, x, *self.args)), x)

    def times(self, vol: Array, dw: Array) -> PyTree:
        if not self.matrix:
            return vol * dw
        return (
            sum(vol[:, j] * dw[j] for j in range(len(dw)))
            if len(dw) <= _UNSTACKED
            else jnp.matmul(vol, dw, precision="highest")
        )

    def milstein_term(self, dt: Array, x: Array, vol: Array, slope: Function, dw: Array) -> PyTree:
        """``sum_jk (b_j . grad) b_k (dW_j dW_k - dt [j = k]) / 2``, where ``slope`` is the diffusion's derivative."""

        def along(column: Array, weights: Array) -> PyTree:
            """Where a square root has reached 0 its slope is infinite, but no noise moves along it."""
            term = self.times(slope(column.astype(x.dtype)), weights)
            return jnp.where((column == 0).any() & ~jnp.isfinite(term), 0, term)

        def of_motion(j: Array) -> PyTree:
            unit = jnp.arange(len(dw)) == j if isinstance(j, jax.Array) else np.arange(len(dw)) == j
            return along(vol[:, j] if self.matrix else vol * unit, dw[j] * dw - dt * unit)

        if not self.noise_shape:
            return 0.5 * along(vol, dw * dw - dt)
        if len(dw) <= _FEW_MOTIONS:
            return 0.5 * sum(map(of_motion, range(len(dw))))
        return 0.5 * jax.vmap(of_motion)(jnp.arange(len(dw))).sum(0)


def compensated_sum(total: Array, term: Array, lost: Array) -> tuple[Array, Array]:
    """Return ``total + term + lost``, and what rounding takes from that: one step of Kahan's summation."""
    term = term + lost
    after = total + term
    lost = lax.stop_gradient(term - (after - total))
    return after, jnp.where(jnp.isfinite(lost), lost, 0)


def _inexact(x: PyTree) -> jax.Array:
    array = jnp.asarray(x)
    return array.astype(complex if jnp.iscomplexobj(array) else float)


def _unstack(x: jax.Array) -> PyTree:
    return tuple(x) if x.ndim and len(x) <= _UNSTACKED else x


def _stack(x: Array) -> jax.Array:
    return jnp.stack(x) if isinstance(x, tuple) else x
