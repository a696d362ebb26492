"""The Lasso's solver: accelerated proximal gradient descent on a batch of masked problems that share one matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax


class Batch(NamedTuple):
    """One problem per lane.

    Attributes:
        y: ``(lanes, rows)``, standardised on the lane's rows and then multiplied by ``root``.
        root: ``(lanes, rows)``; ``1 / sqrt(count)`` on the lane's rows and 0 elsewhere.
        mean: ``(lanes, columns)``, of each column on those rows.
        inverse: ``(lanes, columns)``, 1 over its standard deviation there; 0 for a constant.
    """

    y: jax.Array
    root: jax.Array
    mean: jax.Array
    inverse: jax.Array


class _Point(NamedTuple):
    weights: jax.Array
    residual: jax.Array
    slope: jax.Array  # minus the gradient of the squared error


class _State(NamedTuple):
    now: _Point
    before: _Point
    age: jax.Array  # steps since the momentum was last dropped
    curvature: jax.Array
    done: jax.Array
    steps: jax.Array


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    return (a * b).sum(1, keepdims=True)


@jax.jit
def descend(
    x: jax.Array, batch: Batch, weights: jax.Array, penalty: jax.Array, tolerance: float, most_steps: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Minimise ``|y - X w|**2 / 2 + penalty |w|_1`` on each lane, from ``weights`` on; ``penalty`` is ``(lanes, 1)``.

    This is FISTA with restarts. The step follows the curvature along the last move, which on a sparse solution is far
    below the largest eigenvalue. A lane stops once its duality gap is within ``tolerance`` of its objective, and then
    stays as it is, so that no lane depends on another.

    Returns:
        The weights, which lanes met the tolerance, and the number of steps.
    """
    eps, transposed = jnp.finfo(x.dtype).eps, x.T

    def at(weights: jax.Array) -> _Point:
        raw = weights * batch.inverse
        residual = batch.y - batch.root * (jnp.dot(raw, transposed, precision="highest") - _dot(raw, batch.mean))
        return _Point(weights, residual, batch.inverse * jnp.dot(residual * batch.root, x, precision="highest"))

    def is_solved(point: _Point) -> jax.Array:
        squares = _dot(point.residual, point.residual)
        size = penalty * jnp.abs(point.weights).sum(1, keepdims=True)
        feasible = penalty / jnp.maximum(jnp.abs(point.slope).max(1, keepdims=True), penalty)
        gap = squares * (1 - feasible) ** 2 / 2 + size - feasible * _dot(point.weights, point.slope)
        return gap <= tolerance * (squares / 2 + size) + 4 * eps

    def step(state: _State) -> _State:
        momentum = state.age / (state.age + 3)
        ahead = jax.tree.map(lambda a, b: a + momentum * (a - b), state.now, state.before)
        moved = ahead.weights + ahead.slope / state.curvature
        threshold = penalty / state.curvature
        new = at(moved - jnp.clip(moved, -threshold, threshold))
        move = new.weights - ahead.weights
        change = new.residual - ahead.residual
        seen = jnp.maximum(_dot(change, change) - (8 * eps) ** 2, 0) / jnp.maximum(_dot(move, move), eps**2)
        accept = (seen <= state.curvature) & ~state.done
        uphill = _dot(move, new.weights - state.now.weights) < 0
        now, before = (
            jax.tree.map(lambda a, b: jnp.where(accept, a, b), *pair)
            for pair in ((new, state.now), (state.now, state.before))
        )
        return _State(
            now,
            before,
            jnp.where(accept, jnp.where(uphill, 0, state.age + 1), state.age),
            jnp.where(accept, jnp.maximum(0.9 * state.curvature, 1), jnp.maximum(1.3 * seen, state.curvature)),
            state.done | (accept & is_solved(new)),
            state.steps + 1,
        )

    start, zero = at(weights), jnp.zeros_like(penalty)
    first = _State(start, start, zero, zero + 2, zero > 0, jnp.int32(0))
    last = lax.while_loop(lambda state: ~state.done.all() & (state.steps < most_steps), step, first)
    return last.now.weights, last.done[:, 0], last.steps
