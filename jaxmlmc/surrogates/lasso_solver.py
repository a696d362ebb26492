"""The Lasso's solver: accelerated proximal gradient descent on a batch of masked problems that share one matrix."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array)
"""NumPy arrays while problems are set up on the host, and JAX arrays inside the solver."""

FIRST_CURVATURE = 2
"""The first guess at the curvature. Along one standardised feature it is 1, which is the least that is ever assumed."""
CURVATURE_DECAY = 0.9
"""The factor on the assumed curvature after a step is accepted, which makes the next step longer."""
CURVATURE_MARGIN = 1.3
"""The factor on the observed curvature that gives the assumed one after a step is refused."""


class Problems(NamedTuple, Generic[ArrayT]):
    """A batch of Lasso problems, each of which uses some of the rows of a shared matrix ``x``.

    A problem's own matrix is ``X = row_factor[:, None] * (x - x_mean) * inverse_x_scale``, which is never stored.

    Attributes:
        y: The targets ``(problems, rows)``, standardised on the problem's rows and then multiplied by ``row_factor``.
        row_factor: ``1 / sqrt(count)`` on the ``count`` rows of the problem and 0 elsewhere, ``(problems, rows)``.
        x_mean: The mean of each feature on those rows, ``(problems, features)``.
        inverse_x_scale: 1 over its standard deviation there, or 0 for a constant, ``(problems, features)``.
    """

    y: ArrayT
    row_factor: ArrayT
    x_mean: ArrayT
    inverse_x_scale: ArrayT


class Solution(NamedTuple):
    """The ``weights`` ``(problems, features)``, which of the problems met the tolerance, and the number of steps."""

    weights: jax.Array
    is_solved: jax.Array
    steps: jax.Array


class _Point(NamedTuple):
    """Weights ``w``, the residual ``r = y - X w``, and ``X' r``, which is minus the gradient of the squared error.

    All three are affine in ``w``, so a point can be extrapolated from two others without a product with ``X``.
    """

    weights: jax.Array
    residual: jax.Array
    downhill: jax.Array


class _State(NamedTuple):
    """The state of the descent. ``steps`` is one number, and the other arrays outside the points are ``(problems, 1)``.

    Attributes:
        current: The latest point that was accepted.
        previous: The one before it.
        steps_since_restart: The accepted steps since the momentum was last dropped.
        curvature: The assumed curvature of the squared error, which is 1 over the step size.
        is_solved: Whether the problem has met the tolerance.
        steps: All steps so far, accepted or not.
    """

    current: _Point
    previous: _Point
    steps_since_restart: jax.Array
    curvature: jax.Array
    is_solved: jax.Array
    steps: jax.Array


@jax.jit
def descend(
    x: jax.Array,
    problems: Problems[jax.Array],
    weights: jax.Array,
    penalty: jax.Array,
    tolerance: float,
    max_steps: int,
) -> Solution:
    """Minimise ``|y - X w|**2 / 2 + penalty |w|_1`` for each problem, starting from ``weights``.

    This is FISTA (Beck and Teboulle, 2009) with restarts. The step follows the curvature along the last move, which on
    a sparse solution is far below the largest eigenvalue. A problem stops once its duality gap is within ``tolerance``
    of its objective, and then stays as it is, so that no problem depends on another.

    ``x`` is ``(rows, features)``, ``weights`` is ``(problems, features)`` and ``penalty`` is ``(problems, 1)``.
    """
    eps = jnp.finfo(x.dtype).eps
    x_transposed = x.T

    def point_at(weights: jax.Array) -> _Point:
        slopes = weights * problems.inverse_x_scale
        prediction = jnp.dot(slopes, x_transposed, precision="highest") - _dot(slopes, problems.x_mean)
        residual = problems.y - problems.row_factor * prediction
        downhill = problems.inverse_x_scale * jnp.dot(residual * problems.row_factor, x, precision="highest")
        return _Point(weights, residual, downhill)

    def step(state: _State) -> _State:
        # Run ahead along the last move, take a gradient step from there, and shrink the weights towards 0.
        momentum = state.steps_since_restart / (state.steps_since_restart + 3)
        ahead = jax.tree.map(lambda now, before: now + momentum * (now - before), state.current, state.previous)
        unshrunk = ahead.weights + ahead.downhill / state.curvature
        threshold = penalty / state.curvature
        new = point_at(unshrunk - jnp.clip(unshrunk, -threshold, threshold))

        # The step holds if the curvature along it, |X move|**2 / |move|**2, is at most the assumed one. The terms in
        # eps keep rounding errors from passing for curvature.
        move = new.weights - ahead.weights
        change = new.residual - ahead.residual
        observed = jnp.maximum(_dot(change, change) - (8 * eps) ** 2, 0) / jnp.maximum(_dot(move, move), eps**2)
        is_accepted = (observed <= state.curvature) & ~state.is_solved
        is_momentum_uphill = _dot(move, new.weights - state.current.weights) < 0

        current = _select(is_accepted, new, state.current)
        previous = _select(is_accepted, state.current, state.previous)
        steps_if_accepted = jnp.where(is_momentum_uphill, 0, state.steps_since_restart + 1)
        steps_since_restart = jnp.where(is_accepted, steps_if_accepted, state.steps_since_restart)
        lowered = jnp.maximum(CURVATURE_DECAY * state.curvature, 1)
        raised = jnp.maximum(CURVATURE_MARGIN * observed, state.curvature)
        curvature = jnp.where(is_accepted, lowered, raised)
        is_solved = state.is_solved | (is_accepted & _meets_tolerance(new, penalty, tolerance))
        return _State(current, previous, steps_since_restart, curvature, is_solved, state.steps + 1)

    def should_go_on(state: _State) -> jax.Array:
        return ~state.is_solved.all() & (state.steps < max_steps)

    start = point_at(weights)
    zeros = jnp.zeros_like(penalty)
    first = _State(
        current=start,
        previous=start,
        steps_since_restart=zeros,
        curvature=zeros + FIRST_CURVATURE,
        is_solved=jnp.zeros_like(penalty, bool),
        steps=jnp.int32(0),
    )
    last = lax.while_loop(should_go_on, step, first)
    return Solution(last.current.weights, last.is_solved[:, 0], last.steps)


def _meets_tolerance(point: _Point, penalty: jax.Array, tolerance: float) -> jax.Array:
    """Return for each problem whether its duality gap is within ``tolerance`` times its objective, or within rounding.

    The dual point is ``s r``, with the largest ``s <= 1`` for which ``|s X' r| <= penalty`` holds for every feature.
    The gap is then ``(1 - s)**2 |r|**2 / 2 + penalty |w|_1 - s w' X' r``.
    """
    squared_error = _dot(point.residual, point.residual)
    penalty_term = penalty * jnp.abs(point.weights).sum(1, keepdims=True)
    s = penalty / jnp.maximum(jnp.abs(point.downhill).max(1, keepdims=True), penalty)
    gap = squared_error * (1 - s) ** 2 / 2 + penalty_term - s * _dot(point.weights, point.downhill)
    objective = squared_error / 2 + penalty_term
    return gap <= tolerance * objective + 4 * jnp.finfo(gap.dtype).eps


def _select(condition: jax.Array, if_true: _Point, if_false: _Point) -> _Point:
    """Return for each problem one of two points. ``condition`` is ``(problems, 1)``."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return each problem's inner product of two arrays ``(problems, n)``, as ``(problems, 1)``."""
    return (a * b).sum(1, keepdims=True)
