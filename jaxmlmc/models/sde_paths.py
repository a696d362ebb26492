"""Whole paths of a stochastic differential equation, alone and in pairs, from a key or from inputs."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc import random
from jaxmlmc.common.level_pairs import Coupling, average
from jaxmlmc.common.types import Args, Function, Law, PyTree, Shape
from jaxmlmc.inputs import Normal, Uniform
from jaxmlmc.models.loop_values import MaybeTraced, array_sum
from jaxmlmc.models.sde_steps import Equation, Path, Stepper
from jaxmlmc.random.draws import path_noise
from jaxmlmc.random.paths import bridge, helmert
from jaxmlmc.random.sample_keys import key_data

_MAX_UNROLLED_STEPS = 2
"""A single path of up to this many steps is written out, with no loop."""
_MAX_UNROLLED_COMPONENTS = 4
"""Up to this many principal components are added one by one, and more by a matrix product."""


class _CoupledPaths(NamedTuple):
    """The paths of one sample of a correction. ``twin`` is ``None`` unless the scheme is antithetic.

    The twin is a fine path that takes the increments of each coarse step in the opposite order.
    """

    fine: Path
    coarse: Path
    twin: Path | None


@dataclasses.dataclass(frozen=True, eq=False)
class PathSampler:
    """Gives an equation's paths their noise, and runs them to their payoffs. Its methods make up the model."""

    equation: Equation

    def coupling(self, pair: Function) -> Function:
        """Return ``pair``, with its ``in_law`` version if it averages twins or takes a mean within a step."""
        is_antithetic = self.equation.scheme == "antithetic"
        if is_antithetic or self.equation.bridge or self.equation.smoothed is not None:
            return Coupling(pair, functools.partial(pair, in_law=True), is_antithetic)
        return pair

    def from_key(self, key: jax.Array, level: int, *args: Args) -> PyTree:
        """Return the payoff of the path that ``key`` names, on one level. All levels see one Brownian path."""
        steps = self.equation.steps_at(level)
        stepper = Stepper(self.equation, args, steps)
        coarse_to_fine = path_noise(key, (steps, *stepper.noise_shape))
        normals = bridge(coarse_to_fine, self.equation.steps, self.equation.refinement)
        uniforms = random.uniform(key, steps) if self.equation.bridge else None
        return _single_payoff(stepper, normals, uniforms)

    def pair_from_key(
        self, key: jax.Array, level: MaybeTraced, *args: Args, in_law: bool = False
    ) -> tuple[PyTree, ...]:
        """Return the payoffs of a fine and a coarse path, as :func:`_pair_payoffs` does.

        The noise is drawn step by step, so that memory does not grow with the level.
        """
        refinement = self.equation.refinement
        stepper = Stepper(self.equation, args, self.equation.steps_at(level), in_law=in_law)
        words = list(key_data(key))  # The words enter the loop apart, so that each stays contiguous over a batch.
        coarse_steps = self.equation.steps_at(level - 1)
        start = _start_pair(stepper)
        dt = _fine_step_length(self.equation, coarse_steps)

        def step(i: jax.Array, paths: _CoupledPaths) -> _CoupledPaths:
            key = jnp.stack(words)
            normals = stepper.draw_normals(key, refinement, i)
            uniforms = random.uniform(key, refinement, index=i) if self.equation.bridge else None
            return _coarse_step(stepper, paths, i, dt, normals, uniforms)

        return _pair_payoffs(stepper, lax.fori_loop(0, coarse_steps, step, start))

    def inputs(self, level: int) -> dict[str, Law]:
        """Return the laws of a path's noise, for the methods that need inputs.

        ``"path"`` has the shape ``(steps, motions)`` and is ordered from coarse to fine. With ``bridge``, ``"within"``
        has a uniform number for each step. The number of motions must not depend on ``args``, which are not known here.
        """
        steps = self.equation.steps_at(level)
        laws: dict[str, Law] = {"path": Normal(shape=(steps, math.prod(self._noise_shape_without_args())))}
        if self.equation.bridge:
            laws["within"] = Uniform(shape=(steps,))
        return laws

    def _noise_shape_without_args(self) -> Shape:
        """Return the shape of a Brownian increment. Raise if the user's functions cannot be called without ``args``."""
        try:
            return jax.eval_shape(lambda: jnp.zeros(Stepper(self.equation, ()).noise_shape)).shape
        except TypeError as error:
            raise ValueError(
                "to sample an sde on inputs, its number of Brownian motions must be known without args: give the "
                "args parameter of diffusion and x0 a default value"
            ) from error

    def from_inputs(self, x: Mapping[str, jax.Array], level: int, *args: Args) -> PyTree:
        """Return the payoff of the path that a draw ``x`` of :meth:`inputs` gives, on one level."""
        stepper = Stepper(self.equation, args, self.equation.steps_at(level))
        return _single_payoff(stepper, self._in_time_order(x["path"]), x.get("within"))

    def pair_from_inputs(
        self, x: Mapping[str, jax.Array], level: int, *args: Args, in_law: bool = False
    ) -> tuple[PyTree, ...]:
        """Return the payoffs of the fine and the coarse path of a draw ``x``, as :func:`_pair_payoffs` does."""
        refinement = self.equation.refinement
        coarse_steps = self.equation.steps_at(level - 1)
        normals = self._fine_normals(x["path"], coarse_steps)
        uniforms = None
        if self.equation.bridge:
            uniforms = [lax.slice_in_dim(x["within"], k, None, refinement) for k in range(refinement)]
        stepper = Stepper(self.equation, args, refinement * coarse_steps, in_law=in_law)
        start = _start_pair(stepper)
        dt = _fine_step_length(self.equation, coarse_steps)

        def step(paths: _CoupledPaths, noise: PyTree) -> tuple[_CoupledPaths, None]:
            i, step_normals, step_uniforms = noise
            return _coarse_step(stepper, paths, i, dt, step_normals, step_uniforms), None

        end, _ = lax.scan(step, start, (jnp.arange(coarse_steps), normals, uniforms))
        return _pair_payoffs(stepper, end)

    def _fine_normals(self, z: jax.Array, coarse_steps: int) -> list[jax.Array]:
        """Return a list whose array ``k``, ``(coarse_steps, motions)``, drives fine step ``k`` of each coarse step.

        ``z`` is ordered from coarse to fine. The last stage of the bridge is written out here, so that a coarse step
        reads the path only once.
        """
        refinement = self.equation.refinement
        coarse = self._in_time_order(z[:coarse_steps])
        details = [z[k * coarse_steps : (k + 1) * coarse_steps] for k in range(1, refinement)]
        return [
            array_sum(float(weight) * part for weight, part in zip(weights, [coarse, *details], strict=True))
            for weights in helmert(refinement).T
        ]

    def _in_time_order(self, z: jax.Array) -> jax.Array:
        """Rotate normal numbers ``(steps, motions)``, ordered from coarse to fine, into those of successive steps.

        The first ones are the principal components on the grid of level 0, and the rest fill in Brownian bridges.
        """
        first_steps = self.equation.steps
        if first_steps > 1:
            components = _principal_components(first_steps).astype(z.dtype)
            if first_steps <= _MAX_UNROLLED_COMPONENTS:
                on_first_grid = array_sum(components[:, k, None] * z[None, k] for k in range(first_steps))
            else:
                on_first_grid = jnp.matmul(components, z[:first_steps], precision="highest")
            z = jnp.concatenate([on_first_grid, lax.slice_in_dim(z, first_steps, None)])
        return bridge(z, first_steps, self.equation.refinement)


def _principal_components(steps: int) -> np.ndarray:
    """Return the orthogonal matrix whose columns are the increments of a random walk's principal components.

    It has the shape ``(steps, steps)``, and the largest component comes first.
    """
    k = np.arange(steps) + 0.5
    return np.cos(np.outer(k, k) * math.pi / (steps + 0.5)) * math.sqrt(2 / (steps + 0.5))


def _single_payoff(stepper: Stepper, normals: jax.Array, uniforms: jax.Array | None) -> PyTree:
    """Return the payoff of one path, whose noise has the steps along its first axis, in time order."""
    steps = len(normals)
    dt = jnp.asarray(stepper.equation.t1 / steps, float)

    def step(path: Path, noise: PyTree) -> tuple[Path, None]:
        i, z, u = noise
        return stepper.advance(path, i * dt, dt, [stepper.increment(z, dt)], [u]), None

    noise = (jnp.arange(steps, dtype=float), normals, uniforms)
    end, _ = lax.scan(step, stepper.start(), noise, unroll=steps if steps <= _MAX_UNROLLED_STEPS else 1)
    return stepper.payoff(end)


def _start_pair(stepper: Stepper) -> _CoupledPaths:
    start = stepper.start()
    return _CoupledPaths(start, start, start if stepper.equation.scheme == "antithetic" else None)


def _fine_step_length(equation: Equation, coarse_steps: int | jax.Array) -> jax.Array:
    return equation.t1 / (equation.refinement * jnp.asarray(coarse_steps, float))


def _coarse_step(
    stepper: Stepper,
    paths: _CoupledPaths,
    i: jax.Array,
    dt: jax.Array,
    normals: Sequence[jax.Array],
    uniforms: Sequence[jax.Array] | jax.Array | None,
) -> _CoupledPaths:
    """Return the paths after coarse step ``i``, in which the fine ones take ``refinement`` steps of length ``dt``.

    ``normals`` has the noise of each of those fine steps, and so has ``uniforms`` with ``bridge``.
    """
    refinement = stepper.equation.refinement
    t = jnp.asarray(i, float) * (refinement * dt)
    increments = [stepper.increment(z, dt) for z in normals]
    step_uniforms = [None if uniforms is None else uniforms[k] for k in range(refinement)]
    fine = paths.fine
    twin = paths.twin
    for k in range(refinement):
        fine = stepper.advance(fine, t + k * dt, dt, [increments[k]], [step_uniforms[k]])
        if twin is not None:
            twin = stepper.advance(twin, t + k * dt, dt, [increments[refinement - 1 - k]], [None])
    coarse = stepper.advance(paths.coarse, t, refinement * dt, increments, step_uniforms)
    return _CoupledPaths(fine, coarse, twin)


def _pair_payoffs(stepper: Stepper, paths: _CoupledPaths) -> tuple[PyTree, ...]:
    """Return the payoffs ``(fine, coarse)`` of paths that have reached the final time.

    An antithetic twin is averaged with the fine path. With ``in_law`` it makes a second pair with the coarse path
    instead, and the result is ``(fine, coarse, twin, coarse)``.
    """
    fine = stepper.payoff(paths.fine)
    coarse = stepper.payoff(paths.coarse)
    if paths.twin is None:
        return fine, coarse
    twin = stepper.payoff(paths.twin)
    if stepper.in_law:
        return fine, coarse, twin, coarse
    return average(fine, twin), coarse
