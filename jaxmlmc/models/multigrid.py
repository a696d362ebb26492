"""Solves ``-div(a grad u) = f`` on a tensor grid of the unit square, by multigrid-preconditioned conjugate gradients.

Arrays hold every node, those of the boundary included. Inside the iteration they have one more axis, the last, for
the batch: a stencil then shifts whole vector registers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import PyTree
from jaxmlmc.models.stiffness import LinearMap, Stiffness, five_point_map, free_nodes, with_halo
from jaxmlmc.models.v_cycle import v_cycle
from jaxmlmc.random.threefry import stored

_MAX_SMALL_SIDE = 65
"""A grid of up to this many nodes a side is small enough for an accelerator to iterate in blocks."""
_ITERATIONS_PER_BLOCK = 4
"""On a small grid, an accelerator takes so many iterations before its host waits to see whether to go on."""


class SolverOptions(NamedTuple):
    """What is static about a solve.

    Attributes:
        fixed: For each axis, whether ``u`` is zero at both its ends. Otherwise nothing flows through them.
        tolerance: The factor by which the energy norm of the error is to fall.
        coarsest: Grids are halved until no side has more cells than this. The last one is solved by sine transforms,
            as if ``a`` varied slowly. So a smooth ``a`` allows a large value, and a small graph; a rough one does not.
        iterations: The most iterations that are tried.
    """

    fixed: tuple[bool, bool]
    tolerance: float
    coarsest: int
    iterations: int = 500


def solve(stiffness: Stiffness, load: jax.Array, options: SolverOptions) -> tuple[jax.Array, jax.Array]:
    """Return the solution of ``stiffness(u) = load`` at the free nodes, and the number of iterations that it took.

    ``load`` and ``u`` have the shape ``(nx + 1, ny + 1)``. The solution is NaN if the iteration did not converge, which
    an estimator reports with the sample's key. It can be differentiated in both modes, at the price of one more solve,
    and does not depend on the rest of a batch.
    """
    is_free = free_nodes(load.shape, options.fixed)

    def apply(u: jax.Array) -> jax.Array:
        return jnp.where(is_free, stiffness(jnp.where(is_free, u, 0)), 0)

    def solve_for(_apply: LinearMap, right_side: jax.Array) -> tuple[jax.Array, jax.Array]:
        batch_of_one = jax.tree.map(lambda x: x[..., None], (stiffness, right_side))
        u, iterations = _batched_solver(options)(*batch_of_one)
        return u[..., 0], iterations[0]

    return lax.custom_linear_solve(apply, jnp.where(is_free, load, 0), solve_for, symmetric=True, has_aux=True)


@functools.cache
def _batched_solver(options: SolverOptions) -> Callable[[Stiffness, jax.Array], tuple[jax.Array, jax.Array]]:
    """Return :func:`_conjugate_gradients` with a rule that folds each axis of ``vmap`` into its batch axis."""

    @jax.custom_batching.custom_vmap
    def solver(stiffness: Stiffness, load: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _conjugate_gradients(stiffness, load, options)

    @solver.def_vmap
    def vmap_rule(
        size: int, are_mapped: Sequence[PyTree], stiffness: Stiffness, load: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], tuple[bool, bool]]:
        def fold(x: jax.Array, is_mapped: bool) -> jax.Array:
            """Turn the shape ``(size, ..., batch)`` into ``(..., size * batch)``."""
            mapped = x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))
            moved = jnp.moveaxis(mapped, 0, -2)
            return moved.reshape(*moved.shape[:-2], -1)

        def unfold(x: jax.Array) -> jax.Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -2, 0)

        u, iterations = solver(*jax.tree.map(fold, (stiffness, load), tuple(are_mapped)))
        return (unfold(u), unfold(iterations)), (True, True)

    return solver


class _Iterate(NamedTuple):
    """The state of conjugate gradients. The first three have the shape of the load, and the others ``(batch,)``.

    Attributes:
        u: The solution so far.
        residual: ``load - A u``.
        direction: The last search direction.
        squared_error: The product of the last iteration's residual with its preconditioned form. It is about the
            squared energy norm of the error.
        goal: The ``squared_error`` at which to stop, which the first iteration sets.
        iterations: The number of iterations that each sample has needed so far.
        is_active: Whether each sample has yet to converge.
    """

    u: jax.Array
    residual: jax.Array
    direction: jax.Array
    squared_error: jax.Array
    goal: jax.Array
    iterations: jax.Array
    is_active: jax.Array


@functools.partial(jax.jit, static_argnums=2)  # Without jit, JAX would trace the solver five times for each kernel.
def _conjugate_gradients(stiffness: Stiffness, load: jax.Array, options: SolverOptions) -> tuple[jax.Array, jax.Array]:
    """Return the solutions for a batch of loads ``(nx + 1, ny + 1, batch)``, and the iterations that each took."""
    stiffness, load = stored(lambda: (stiffness, load))
    is_bilinear = stiffness.cells is not None
    stencil = five_point_map(stiffness)

    def apply(u: jax.Array) -> jax.Array:
        return stiffness(u) if is_bilinear else stencil(with_halo(u, (0, 1)))

    precondition = v_cycle(stiffness.lumped(), options.fixed, options.coarsest, bilinear=is_bilinear)
    # The load is scaled to 1, so that no square underflows, whatever the scale of a cotangent.
    load_scale = jnp.abs(load).max((0, 1))
    load_scale = jnp.where(load_scale == 0, 1, load_scale)

    zeros = jnp.zeros_like(load)
    ones = jnp.ones_like(load_scale)
    start = _Iterate(
        iterations=jnp.zeros(load_scale.shape, np.int32),
        is_active=jnp.ones(load_scale.shape, bool),
        u=zeros,
        residual=load / load_scale,
        direction=zeros,
        squared_error=ones,
        goal=ones,
    )
    # XLA knows the length of a block, and on a CPU drops that loop.
    block_on_accelerator = _ITERATIONS_PER_BLOCK if max(load.shape[:2]) <= _MAX_SMALL_SIDE else 1
    block = lax.platform_dependent(cpu=lambda: 1, default=lambda: block_on_accelerator)

    def is_unfinished(state: _Iterate) -> jax.Array:
        return (state.is_active & (state.iterations < options.iterations)).any()

    def iterate_block(state: _Iterate) -> _Iterate:
        return lax.fori_loop(0, block, lambda _, state: _iterate(state, apply, precondition, options.tolerance), state)

    end = lax.while_loop(is_unfinished, iterate_block, start)
    return end.u * jnp.where(end.is_active, jnp.nan, load_scale), end.iterations


def _iterate(state: _Iterate, apply: LinearMap, precondition: LinearMap, tolerance: float) -> _Iterate:
    """Take one step of preconditioned conjugate gradients. A sample that has converged keeps its solution."""
    preconditioned = precondition(state.residual)
    squared_error = _dot(state.residual, preconditioned)
    goal = jnp.where(state.iterations == 0, tolerance**2 * squared_error, state.goal)
    is_moving = state.is_active & (squared_error != 0)
    beta = jnp.where(is_moving, squared_error / state.squared_error, 0)
    direction = preconditioned + beta * state.direction
    image = apply(direction)
    alpha = jnp.where(is_moving, squared_error / _dot(direction, image), 0)
    return _Iterate(
        u=state.u + alpha * direction,
        residual=state.residual - alpha * image,
        direction=direction,
        squared_error=squared_error,
        goal=goal,
        iterations=state.iterations + state.is_active,
        is_active=state.is_active & (jnp.abs(squared_error) > goal),
    )


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return the inner product over the grid for each sample, of shape ``(batch,)``."""
    return (a * b).sum((0, 1))
