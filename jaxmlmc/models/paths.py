"""Stochastic differential equations on the tuned path."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc import random
from jaxmlmc.common.checks import one_of, positive, whole
from jaxmlmc.common.types import Args, Array, Function, Level, PyTree
from jaxmlmc.inputs import Normal, Uniform
from jaxmlmc.model import Model
from jaxmlmc.random.keys import key_data
from jaxmlmc.random.paths import bridge as bridge_order
from jaxmlmc.random.paths import helmert

_UNSTACKED = 8  # a state of up to this many numbers is carried as scalars, so that the batch axis is vectorised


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


def sde(
    drift: Function,
    diffusion: Function,
    x0: PyTree,
    payoff: Function,
    *,
    t1: float = 1.0,
    steps: int = 1,
    scheme: str = "euler",
    refinement: int = 2,
    track: tuple[PyTree, Function] | None = None,
    bridge: bool = False,
    smoothed: Function | None = None,
) -> Model:
    """The model of ``payoff(X(t1))`` for the Itô equation ``dX = drift(t, X) dt + diffusion(t, X) dW``.

    Level ``l`` takes ``steps * refinement**l`` equal steps, and that is its cost. If the estimator is given ``args``,
    each function here gets them as its last argument.

    Args:
        drift: Shaped like the state.
        diffusion: Shaped like the state, for one independent motion per component; or a matrix ``(d, m)``, for ``m``
            motions driving ``d`` components.
        x0: The initial state, a scalar or a vector, real or complex; or a function of ``args`` that gives it.
        payoff: ``payoff(x)``, or ``payoff(x, memory)`` with ``track``. It may return any pytree.
        t1: The final time.
        steps: Number of steps at level 0.
        scheme: ``"euler"`` or ``"milstein"``. Milstein's leaves out Lévy areas, so with several motions it gains its
            order only if the noise is commutative.
        refinement: Number of steps that each step is split into on the next level.
        track: ``(start, update)``, for a payoff that depends on the path. ``memory`` begins as ``start``, any pytree,
            and becomes ``update(memory, step)`` after each step. ``step`` has the fields ``t``, ``dt``, ``x``,
            ``x_next``, ``vol`` and ``u``.
        bridge: Show ``update`` the coarse path on the fine grid, filled in as a Brownian bridge, and give it
            ``step.u``. Right only if ``update`` is exact for a Brownian bridge over a step, as a sampled minimum or
            a probability of survival is.
        smoothed: ``smoothed(mean, std)``, the expected payoff of a normal scalar state. It takes the place of the last
            step and of ``payoff``, which makes a jump in the payoff smooth.

    Example:
        >>> import jaxmlmc as ml
        >>> model = sde(lambda t, x: -x, lambda t, x: 0.5, 1.0, lambda x: x, steps=4)
        >>> print(f"{ml.mlmc(model, jax.random.key(0), rmse=2e-3).value:.1f}")  # exp(-1)
        0.4

    Reference:
        Giles, *Improved multilevel Monte Carlo convergence using the Milstein scheme*.
    """
    for name, function in {"drift": drift, "diffusion": diffusion, "payoff": payoff}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}")
    if track is not None and not (isinstance(track, tuple) and len(track) == 2 and callable(track[1])):
        raise TypeError(f"track must be the pair (start, update), got {track!r}")
    if (bridge and track is None) or (smoothed is not None and track is not None):
        raise ValueError("bridge needs track, and smoothed cannot be combined with it")
    milstein = one_of("scheme", scheme, ("euler", "milstein")) == "milstein"
    grid = positive("t1", t1), whole("steps", steps, 1), whole("refinement", refinement, 2)
    problem = _Problem(drift, diffusion, x0, payoff, *grid, milstein, track, bridge, smoothed)
    common: dict[str, PyTree] = {"cost": problem.size, "refinement": problem.refinement}
    qmc = Model(problem.from_inputs, coupled=problem.pair_from_inputs, inputs=problem.inputs, **common)
    return Model(problem.from_key, coupled=problem.pair_from_key, traced_level=True, qmc=qmc, **common)


@dataclasses.dataclass(frozen=True, eq=False)
class _Problem:
    """Where the noise of a path comes from. ``_Paths`` takes the steps."""

    drift: Function
    diffusion: Function
    x0: PyTree
    payoff: Function
    t1: float
    steps: int
    refinement: int
    milstein: bool
    track: tuple[PyTree, Function] | None
    bridge: bool
    smoothed: Function | None

    def size(self, level: Level) -> PyTree:
        return self.steps * self.refinement**level

    def from_key(self, key: jax.Array, level: int, *args: Args) -> PyTree:
        paths, n = _Paths(self, args), self.size(level)
        noise = bridge_order(random.normal(key, (n, *paths.noise_shape)), self.steps, self.refinement)
        return paths.single(noise, random.uniform(key, n) if self.bridge else None)

    def pair_from_key(self, key: jax.Array, level: Level, *args: Args) -> PyTree:
        """Draws the noise step by step, so that memory does not grow with the level."""
        paths, words = _Paths(self, args), list(key_data(key))

        def noise(i: Array) -> tuple[PyTree, PyTree]:
            key = jnp.stack(words)  # the words cross into the loop apart, and so each stays contiguous over a batch
            z = random.normal(key, (self.refinement, *paths.noise_shape), index=i)
            return z, random.uniform(key, self.refinement, index=i) if self.bridge else None

        return paths.pair(noise, self.size(level - 1))

    def inputs(self, level: int) -> dict[str, PyTree]:
        """The number of motions must not depend on ``args``, which are not known here."""
        shape = (self.size(level), math.prod(self.motions()))
        return {"path": Normal(shape=shape)} | ({"within": Uniform(shape=shape[:1])} if self.bridge else {})

    def motions(self) -> tuple[int, ...]:
        try:
            shape = jax.eval_shape(lambda: jnp.zeros(_Paths(self, ()).noise_shape)).shape
        except TypeError as error:
            raise ValueError(
                "to sample an sde on inputs, its number of Brownian motions must be known without args: give the "
                "args parameter of diffusion and x0 a default value"
            ) from error
        return shape

    def _ordered(self, z: jax.Array) -> jax.Array:
        """Principal components on the first grid, and Brownian bridges within it."""
        if (n := self.steps) > 1:
            weights = _principal_components(n).astype(z.dtype)
            if n <= 4:
                first = sum(weights[:, k, None] * z[None, k] for k in range(n))
            else:
                first = jnp.matmul(weights, z[:n], precision="highest")
            z = jnp.concatenate([first, lax.slice_in_dim(z, n, None)])
        return bridge_order(z, n, self.refinement)

    def from_inputs(self, x: Array, level: int, *args: Args) -> PyTree:
        return _Paths(self, args).single(self._ordered(x["path"]), x.get("within"))

    def pair_from_inputs(self, x: Array, level: int, *args: Args) -> PyTree:
        """The last stage of the bridge is written out, so that a coarse step reads the path only once."""
        m, n, z = self.refinement, self.size(level - 1), x["path"]
        parts = [self._ordered(z[:n]), *(z[k * n : (k + 1) * n] for k in range(1, m))]
        noise = [sum(float(w) * part for w, part in zip(weights, parts, strict=True)) for weights in helmert(m).T]
        within = [lax.slice_in_dim(x["within"], k, None, m) for k in range(m)] if self.bridge else None
        return _Paths(self, args).pair((noise, within), n)


class _Paths:
    """Steps a problem's paths for given ``args``. A path is ``(state, memory)``."""

    def __init__(self, problem: _Problem, args: tuple[PyTree, ...]) -> None:
        self.problem, self.args = problem, args
        x0 = _inexact(problem.x0(*args) if callable(problem.x0) else problem.x0)
        slope, noise = jax.eval_shape(
            lambda x: [_inexact(f(0.0, x, *args)) for f in (problem.drift, problem.diffusion)], x0
        )
        is_complex = any(jnp.iscomplexobj(x) for x in (x0, slope, noise))
        self.x0, shape, vol = x0.astype(complex if is_complex else float), x0.shape, noise.shape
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
            return self.advance(path, i * dt, dt, [z.reshape(self.noise_shape) * jnp.sqrt(dt)], [u], kept=0), None

        given = jnp.arange(n, dtype=float), noise, within
        return self.finish(lax.scan(step, self.start(), given, unroll=n if n <= 2 else 1)[0])

    def pair(self, noise: Array, n: Array) -> tuple[PyTree, PyTree]:
        """Fine and coarse payoffs after ``n`` coarse steps.

        ``noise(i)`` gives the fine noise of the i-th. Or ``noise`` holds that of all, along its first axes.
        """
        m, start = self.problem.refinement, (self.start(), self.start())
        dt = self.problem.t1 / (m * jnp.asarray(n, float))

        def step(paths: PyTree, i: Array, z: Array, u: Array) -> PyTree:
            (fine, coarse), t = paths, jnp.asarray(i, float) * (m * dt)
            dw = [z[k].reshape(self.noise_shape) * jnp.sqrt(dt) for k in range(m)]
            us = [None if u is None else u[k] for k in range(m)]
            for k in range(m):
                fine = self.advance(fine, t + k * dt, dt, dw[k : k + 1], us[k : k + 1], kept=0)
            return fine, self.advance(coarse, t, m * dt, dw, us, kept=m - 1)

        if callable(noise):
            fine, coarse = lax.fori_loop(0, n, lambda i, paths: step(paths, i, *noise(i)), start)
        else:
            fine, coarse = lax.scan(lambda paths, given: (step(paths, *given), None), start, (jnp.arange(n), *noise))[0]
        return self.finish(fine), self.finish(coarse)

    def start(self) -> PyTree:
        problem = self.problem
        memory = (0.0, 0.0) if problem.smoothed else problem.track[0] if problem.track else ()
        return _unstack(self.x0), jax.tree.map(
            lambda x: jnp.asarray(x) if np.asarray(x).dtype == bool else _inexact(x), memory
        )

    def finish(self, path: PyTree) -> PyTree:
        problem, (x, memory) = self.problem, path
        if problem.smoothed is not None:
            return problem.smoothed(*memory, *self.args)
        return problem.payoff(_stack(x), *[memory] * (problem.track is not None), *self.args)

    def advance(self, path: PyTree, t: Array, dt: Array, parts: list[PyTree], us: list[PyTree], kept: int) -> PyTree:
        """One step over the Brownian increments ``parts``. A smoothed payoff conditions on the first ``kept``."""
        problem, x, memory, dw = self.problem, _stack(path[0]), path[1], sum(parts[1:], parts[0])
        vol, mean = self.vol(t, x), x + _inexact(problem.drift(t, x, *self.args)) * dt
        if mean.shape != x.shape:
            raise ValueError(f"drift must have the shape of the state, {x.shape}, but the sum has {mean.shape}")
        end = mean + self.times(vol, dw)
        if problem.milstein:
            end += self.milstein_term(t, dt, x, vol, dw)
        if problem.smoothed is not None:
            memory = mean + vol * sum(parts[:kept]), jnp.abs(vol) * jnp.sqrt(dt / len(parts))
        elif problem.track is not None:
            points, pieces = [x], len(parts) if problem.bridge else 1
            for k in range(1, pieces):
                points.append(x + (end - x) * (k / pieces) + self.times(vol, sum(parts[:k]) - dw * (k / pieces)))
            for k, (a, b) in enumerate(zip(points, [*points[1:], end], strict=True)):
                memory = problem.track[1](
                    memory, Step(t + dt * (k / pieces), dt / pieces, a, b, vol, us[k]), *self.args
                )
        return _unstack(end), memory

    def vol(self, t: Array, x: Array) -> jax.Array:
        return _inexact(self.problem.diffusion(t, x, *self.args))

    def times(self, vol: Array, dw: Array) -> PyTree:
        if not self.matrix:
            return vol * dw
        return (
            sum(vol[:, j] * dw[j] for j in range(len(dw)))
            if len(dw) <= _UNSTACKED
            else jnp.matmul(vol, dw, precision="highest")
        )

    def milstein_term(self, t: Array, dt: Array, x: Array, vol: Array, dw: Array) -> PyTree:
        """``sum_jk (b_j . grad) b_k (dW_j dW_k - dt [j = k]) / 2``, by forward differentiation of the diffusion."""

        def along(w: Array) -> PyTree:
            """Where a square root has reached 0 its slope is infinite, but no noise moves along it."""
            direction = self.times(vol, w).astype(x.dtype)
            slope = jax.jvp(lambda y: self.times(self.vol(t, y), w), (x,), (direction,))[1]
            return jnp.where((direction == 0).any() & ~jnp.isfinite(slope), 0, slope)

        if not self.noise_shape:
            return along(jnp.ones_like(dw)) * (dw * dw - dt) / 2
        return (along(dw) - dt * jax.vmap(along)(jnp.eye(len(dw), dtype=dw.dtype)).sum(0)) / 2


def _principal_components(steps: int) -> np.ndarray:
    """The map from ordered normals to the increments of a random walk."""
    k = np.arange(steps) + 0.5
    return np.cos(np.outer(k, k) * math.pi / (steps + 0.5)) * math.sqrt(2 / (steps + 0.5))


def _inexact(x: PyTree) -> jax.Array:
    array = jnp.asarray(x)
    return array.astype(complex if jnp.iscomplexobj(array) else float)


def _unstack(x: jax.Array) -> PyTree:
    return tuple(x) if x.ndim and len(x) <= _UNSTACKED else x


def _stack(x: Array) -> jax.Array:
    return jnp.stack(x) if isinstance(x, tuple) else x
