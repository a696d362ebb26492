"""Learning curves: the share of the variance that a surrogate leaves, against the number of runs it is trained on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

FLOOR = 1e-6
"""Shares below this count as this."""
_SCATTER = 0.3  # of the logarithm of the share, from one training set to another
_STARTS = np.array([[-4.0, 0, -1], [-4, 1, 1], [-1, 0, -1], [-1, 1, 1], [-8, 1.5, 0]])


def curve(parameters: Any, position: Any, xp: Any = np) -> Any:
    """``c + (1 - c) / (1 + (n / m)**b)``: 1 at first, then a power law, then a floor ``c``.

    ``parameters`` are ``logit(c)``, ``log(b)`` and ``log(m / n0)``, and ``position`` is ``log(n / n0)``.
    """
    floor, order, middle = parameters
    lost = xp.exp(-xp.logaddexp(0, -floor))
    return lost + (1 - lost) * xp.exp(-xp.logaddexp(0, xp.exp(order) * (position - middle)))


def relative_error(share: Any, trained: Any, runs: Any, unlabelled: Any) -> Any:
    """The variance of the estimate over that of plain Monte Carlo, with the best weight on the surrogate.

    For infinitely many ``unlabelled`` inputs it is ``V(n) / (N - n)`` over ``V(0) / N``.
    """
    scarcity = (runs - trained) / unlabelled
    return (share + scarcity) / (1 + scarcity) * runs / (runs - trained)


def _minimise(loss: Any, start: jax.Array, steps: int) -> jax.Array:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps), b2=0.9)

    def step(_: Any, carry: Any) -> Any:
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return lax.fori_loop(0, steps, step, (start, optimiser.init(start)))[0]


@jax.jit
def _fit(position: jax.Array, logarithm: jax.Array, weight: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The curve's parameters, and the position at which the error is least. ``rows`` is ``(N, M) / n0``."""

    def misfit(parameters: jax.Array) -> jax.Array:
        errors = jnp.log(curve(parameters, position, jnp) + FLOOR) - logarithm
        return optax.huber_loss(weight * errors, delta=2.0).sum() + parameters[1] ** 2 / 2

    candidates = jax.vmap(lambda start: _minimise(misfit, start, 200))(jnp.asarray(_STARTS))
    parameters = candidates[jax.vmap(misfit)(candidates).argmin()]

    def within(free: jax.Array) -> jax.Array:
        return position.min() + (position.max() - position.min()) * jax.nn.sigmoid(free)

    def error(free: jax.Array) -> jax.Array:
        return jnp.log(relative_error(curve(parameters, within(free), jnp) + FLOOR, jnp.exp(within(free)), *rows))

    grid = jnp.linspace(-3, 3, 13)  # the error need not be convex
    return parameters, within(_minimise(error, grid[jax.vmap(error)(grid).argmin()], 60))


def fit_curve(
    sizes: np.ndarray, shares: np.ndarray, runs: int, unlabelled: float, at: np.ndarray
) -> tuple[np.ndarray, int, float]:
    """Smooth the ``shares`` that were measured on the other ``runs - sizes`` rows.

    Returns:
        The curve at the sizes ``at``; the size, within the range of ``sizes``, at which ``relative_error`` is least;
        and the curve there.
    """
    unit = np.sqrt(sizes.min() * sizes.max())
    weight = (_SCATTER**2 + 2 / (runs - sizes)) ** -0.5
    fitted, position = _fit(
        np.log(sizes / unit), np.log(shares + FLOOR), weight, np.array([runs, min(unlabelled, 1e30)]) / unit
    )
    parameters, best = np.asarray(fitted, float), round(unit * np.exp(float(position)))
    return curve(parameters, np.log(at / unit)), best, curve(parameters, np.log(best / unit)) + FLOOR
