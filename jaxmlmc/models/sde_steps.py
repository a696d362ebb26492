"""One time step of a stochastic differential equation, by Euler's or Milstein's scheme."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc import random
from jaxmlmc.common.types import Args, ArrayLike, Function, Key, PyTree, Shape
from jaxmlmc.models import scalar_evaluation, step_dataflow
from jaxmlmc.models.loop_values import MAX_UNSTACKED, MaybeTraced, Unstacked, array_sum, compensated_sum, stack, unstack

Scheme: TypeAlias = Literal["euler", "milstein", "antithetic"]
"""The schemes of ``sde``. The antithetic one takes Milstein's steps."""

_MAX_UNROLLED_MOTIONS = 3
"""Up to this many Brownian motions, Milstein's term has its own code for each."""
_MIN_COMPENSATED_STEPS = 2**12
"""A float32 path of so many steps carries what rounding has taken from its state.

The state loses up to half a rounding in each step, and with a steady drift always in the same direction. Needed by
``test_many_small_steps_add_up``.
"""
_MIN_COMPENSATED_STEPS_AT_LEVEL_ZERO = 2**8
"""With so many steps on level 0, all levels do so. Where one kernel serves all levels, only these steps are known.

Needed by ``test_many_small_steps_add_up``.
"""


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

    t: jax.Array
    dt: jax.Array
    x: jax.Array
    x_next: jax.Array
    vol: jax.Array
    u: jax.Array | None


class Track(NamedTuple):
    """The ``track`` argument of ``sde``: the first memory of a path, and the function that updates it after a step."""

    start: PyTree
    update: Function


@dataclasses.dataclass(frozen=True, eq=False)
class Equation:
    """The arguments of ``sde``, apart from those for jumps."""

    drift: Function
    diffusion: Function
    x0: ArrayLike | Function
    payoff: Function
    t1: float
    steps: int
    refinement: int
    scheme: Scheme
    track: Track | None
    bridge: bool
    smoothed: Function | None

    def steps_at(self, level: MaybeTraced) -> MaybeTraced:
        """Return the number of steps of a path on ``level``."""
        return self.steps * self.refinement**level


class Path(NamedTuple):
    """What a path carries from one step to the next.

    Attributes:
        state: The solution at the present time.
        memory: What ``track`` has kept. With ``smoothed``, it is the mean and the standard deviation of the last step's
            end. With neither, it is empty.
        lost: What rounding has taken from the state, or ``None`` on a path of so few steps that it does not matter.
    """

    state: Unstacked
    memory: PyTree
    lost: Unstacked | None


class Stepper:
    """Takes the steps of an equation's paths, for given ``args``.

    Args:
        equation: The equation, with its scheme and payoff.
        args: The user's ``args`` as a tuple of one, or an empty tuple if there are none.
        steps: The number of steps of the finest path, which decides whether rounding is made up for.
        in_law: Give the coarse path of a pair the law of a single path on its level, and not only its mean.
    """

    def __init__(
        self, equation: Equation, args: tuple[Args, ...], steps: int | jax.Array = 1, *, in_law: bool = False
    ) -> None:
        self.equation = equation
        self.args = args
        self.in_law = in_law
        x0 = _as_inexact(equation.x0(*args) if callable(equation.x0) else equation.x0)
        drift, vol = jax.eval_shape(
            lambda x: [_as_inexact(function(0.0, x, *args)) for function in (equation.drift, equation.diffusion)], x0
        )
        is_complex = any(map(jnp.iscomplexobj, (x0, drift, vol)))
        self.x0 = x0.astype(complex if is_complex else float)
        self.is_compensated = _is_long(equation, steps) and jnp.finfo(self.x0.dtype).bits < 64
        self.vol_is_matrix = vol.ndim == 2
        self.noise_shape = _noise_shape(x0.shape, vol.shape)
        if equation.smoothed is not None and x0.shape:
            raise ValueError(f"smoothed needs a scalar state, but x0 has shape {x0.shape}")

    def draw_normals(self, key: Key, steps: int, index: jax.Array) -> list[jax.Array]:
        """Return a flat vector of normal numbers, one per Brownian motion, for each of ``steps`` steps.

        They are cut from one flat draw with this ``index``, so that XLA can hand them over one by one.
        """
        return jnp.split(random.normal(key, steps * math.prod(self.noise_shape), index=index), steps)

    def increment(self, z: jax.Array, dt: jax.Array) -> Unstacked:
        """Return the increments ``z * sqrt(dt)`` of the Brownian motions, from a standard normal number for each."""
        return jax.tree.map(lambda each: each * jnp.sqrt(dt), unstack(z.reshape(self.noise_shape)))

    def start(self) -> Path:
        """Return a path at time 0."""
        memory: PyTree = ()
        if self.equation.smoothed:
            memory = (0.0, 0.0)
        elif self.equation.track:
            memory = self.equation.track.start
        memory = jax.tree.map(_as_bool_or_inexact, memory)
        state = unstack(self.x0)
        lost = unstack(jnp.zeros_like(self.x0)) if self.is_compensated else None
        return Path(state, memory, lost)

    def payoff(self, path: Path) -> PyTree:
        """Return the payoff of a path that has reached the final time."""
        if self.equation.smoothed is not None:
            mean, std = path.memory
            return self.equation.smoothed(mean, std, *self.args)
        if self.equation.track is not None:
            return self.equation.payoff(stack(path.state), path.memory, *self.args)
        return self.equation.payoff(stack(path.state), *self.args)

    def advance(
        self,
        path: Path,
        t: jax.Array,
        dt: jax.Array,
        increments: list[Unstacked],
        uniforms: list[jax.Array | None],
    ) -> Path:
        """Return the path after one step from ``t`` to ``t + dt``.

        Args:
            path: The path at the time ``t``.
            t: The time at which the step starts.
            dt: The length of the step.
            increments: The Brownian increments of the fine steps that make up this step. A fine path has one.
            uniforms: With ``bridge``, the ``Step.u`` of each of those fine steps. Otherwise it holds ``None``.
        """
        if isinstance(path.state, tuple):
            return scalar_evaluation.apart(self._advance, path, t, dt, increments, uniforms)
        return self._advance(path, t, dt, increments, uniforms)

    def _advance(
        self,
        path: Path,
        t: jax.Array,
        dt: jax.Array,
        increments: list[Unstacked],
        uniforms: list[jax.Array | None],
    ) -> Path:
        """Compute :meth:`advance` on whole vectors, as ``x + drift dt + vol dW``, plus any Milstein term."""
        x = stack(path.state)
        dws = list(map(stack, increments))
        dw = sum(dws[1:], dws[0])
        drift_term = self._drift(t, x) * dt
        mean = x + drift_term
        if self.equation.scheme == "euler":
            vol = self._diffusion(t, x)
            vol_derivative = None
        else:
            vol, vol_derivative = jax.linearize(functools.partial(self._diffusion, t), x)
        if mean.shape != x.shape:
            raise ValueError(f"drift must have the shape of the state, {x.shape}, but the sum has {mean.shape}")
        noise_terms = [self._times_noise(vol, dw)]
        if vol_derivative is not None:
            noise_terms.append(self._milstein_term(dt, x, vol, vol_derivative, dw))

        if path.lost is None:
            x_next = sum(noise_terms, mean)
            lost = None
        else:
            x_next, stacked_lost = compensated_sum(x, sum(noise_terms, drift_term), stack(path.lost))
            lost = unstack(stacked_lost)

        memory = path.memory
        if self.equation.smoothed is not None:
            memory = self._law_of_end(mean, vol, dt, dws)
        elif self.equation.track is not None:
            step = Step(t, dt, x, x_next, vol, uniforms[0])
            memory = self._tracked(self.equation.track.update, memory, step, dw, dws, uniforms)
        return Path(unstack(x_next), memory, lost)

    def _law_of_end(
        self, mean: jax.Array, vol: jax.Array, dt: jax.Array, dws: list[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """Return the mean and the standard deviation of the end of an Euler step, for a smoothed payoff.

        Unless it is to have the law of a single path, a coarse step is conditioned on all of its fine increments
        ``dws`` but the last. ``mean`` is the mean without that condition.
        """
        if self.in_law:
            return mean, jnp.abs(vol) * jnp.sqrt(dt)
        return mean + vol * sum(dws[:-1]), jnp.abs(vol) * jnp.sqrt(dt / len(dws))

    def _tracked(
        self,
        update: Function,
        memory: PyTree,
        step: Step,
        dw: jax.Array,
        dws: list[jax.Array],
        uniforms: list[jax.Array | None],
    ) -> PyTree:
        """Return the memory after ``update`` has seen ``step``, whose increment ``dw`` is the sum of ``dws``.

        With ``bridge``, it sees a coarse step in pieces, one for each fine step. The state after the share ``s`` of the
        step is the Brownian bridge ``x + s (x_next - x) + vol (W(s) - s dw)``.
        """
        pieces = len(dws) if self.equation.bridge else 1
        if pieces > 1 and self.in_law and not self._samples_within_step(update, memory, step):
            pieces = 1
        states = [step.x]
        for k in range(1, pieces):
            share = k / pieces
            on_chord = step.x + (step.x_next - step.x) * share
            states.append(on_chord + self._times_noise(step.vol, sum(dws[:k]) - dw * share))
        states.append(step.x_next)
        for k, (before, after) in enumerate(itertools.pairwise(states)):
            piece = Step(step.t + step.dt * (k / pieces), step.dt / pieces, before, after, step.vol, uniforms[k])
            memory = update(memory, piece, *self.args)
        return memory

    def _samples_within_step(self, update: Function, memory: PyTree, step: Step) -> bool:
        """Return whether ``update`` samples what happens within a step. Filling in the step then keeps its law.

        A part of the memory that does not read ``step.u`` is an expectation over the step, and keeps only its mean.
        """
        assert step.u is not None
        return step_dataflow.all_depend_on(lambda u: update(memory, step._replace(u=u), *self.args), step.u)

    def jumped(self, path: Path, t: jax.Array, jump: Function, key: jax.Array) -> Path:
        """Return the path after the jump ``jump(key, t, x)``, which ``track`` sees as a step of no length."""
        x = stack(path.state)
        x_next = jnp.asarray(jump(key, t, x, *self.args), x.dtype)
        if x_next.shape != x.shape:
            raise ValueError(f"jump must give the state after a jump, of shape {x.shape}; got {x_next.shape}")
        memory = path.memory
        if self.equation.track is not None:
            step = Step(t, 0 * t, x, x_next, self._diffusion(t, x), None)
            memory = self.equation.track.update(memory, step, *self.args)
        return Path(unstack(x_next), memory, path.lost)

    def _drift(self, t: jax.Array, x: jax.Array) -> jax.Array:
        """Return the user's drift, in which a root has the derivative 0 at 0."""
        return step_dataflow.with_flat_roots(lambda x: _as_inexact(self.equation.drift(t, x, *self.args)), x)

    def _diffusion(self, t: jax.Array, x: jax.Array) -> jax.Array:
        """Return the user's diffusion, in which a root has the derivative 0 at 0."""
        return step_dataflow.with_flat_roots(lambda x: _as_inexact(self.equation.diffusion(t, x, *self.args)), x)

    def _times_noise(self, vol: jax.Array, dw: jax.Array) -> jax.Array:
        """Return ``vol @ dw`` if the diffusion is a matrix ``(d, m)``, and otherwise ``vol * dw``."""
        if not self.vol_is_matrix:
            return vol * dw
        if len(dw) <= MAX_UNSTACKED:
            return array_sum(vol[:, j] * dw[j] for j in range(len(dw)))
        return jnp.matmul(vol, dw, precision="highest")

    def _milstein_term(
        self,
        dt: jax.Array,
        x: jax.Array,
        vol: jax.Array,
        vol_derivative: Callable[[jax.Array], jax.Array],
        dw: jax.Array,
    ) -> jax.Array:
        """Return Milstein's term without Lévy areas, ``sum_jk (b_j . grad) b_k (dW_j dW_k - dt [j = k]) / 2``.

        ``b_j`` is the column of ``vol`` for motion ``j``, and ``vol_derivative(v)`` is ``(v . grad) vol``.
        """

        def sum_over_k(column: jax.Array, weights: jax.Array) -> jax.Array:
            term = self._times_noise(vol_derivative(column.astype(x.dtype)), weights)
            # Where a square root has reached 0 its slope is infinite, but no noise moves along it.
            return jnp.where((column == 0).any() & ~jnp.isfinite(term), 0, term)

        def term_of_motion(j: int | jax.Array) -> jax.Array:
            xp = jnp if isinstance(j, jax.Array) else np
            unit_vector = xp.arange(len(dw)) == j
            column = vol[:, j] if self.vol_is_matrix else vol * unit_vector
            return sum_over_k(column, dw[j] * dw - dt * unit_vector)

        if not self.noise_shape:
            return 0.5 * sum_over_k(vol, dw * dw - dt)
        if len(dw) <= _MAX_UNROLLED_MOTIONS:
            return 0.5 * array_sum(map(term_of_motion, range(len(dw))))
        return 0.5 * jax.vmap(term_of_motion)(jnp.arange(len(dw))).sum(0)


def _is_long(equation: Equation, steps: int | jax.Array) -> bool:
    """Return whether a path is known to have so many steps that rounding in float32 would add up."""
    if equation.steps >= _MIN_COMPENSATED_STEPS_AT_LEVEL_ZERO:
        return True
    return isinstance(steps, int) and steps >= _MIN_COMPENSATED_STEPS


def _noise_shape(state_shape: Shape, vol_shape: Shape) -> Shape:
    """Return the shape of a Brownian increment. Raise if the state and the diffusion do not fit together."""
    is_matrix = len(vol_shape) == 2
    vol_fits = vol_shape[:1] == state_shape if is_matrix else vol_shape in ((), state_shape)
    if len(state_shape) > 1 or not vol_fits:
        raise ValueError(
            f"x0 must be a scalar or a vector (d,), and diffusion must give a scalar, (d,) or (d, m); "
            f"got {state_shape} and {vol_shape}"
        )
    return vol_shape[1:] if is_matrix else state_shape


def _as_inexact(x: ArrayLike) -> jax.Array:
    """Return ``x`` in JAX's default complex type if it is complex, and otherwise in its default floating type."""
    array = jnp.asarray(x)
    return array.astype(complex if jnp.iscomplexobj(array) else float)


def _as_bool_or_inexact(x: ArrayLike) -> jax.Array:
    return jnp.asarray(x) if np.asarray(x).dtype == bool else _as_inexact(x)
