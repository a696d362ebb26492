"""Learning curves: the share of the variance that a surrogate leaves, against the number of runs it is trained on."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxmlmc.common.types import Array
from jaxmlmc.stats.minimise import minimise

FLOOR = 1e-6
"""Shares below this count as this."""
_SCATTER = 0.3  # of the logarithm of the share, from one training set to another
_STARTS = np.array([[-4.0, 0, -1], [-4, 1, 1], [-1, 0, -1], [-1, 1, 1], [-8, 1.5, 0]])  # early and late, low and high
_RATE = 0.2  # a step that suits parameters which are logarithms


def curve(parameters: Array, position: Array, xp: ModuleType = np) -> Array:
    """``c + (1 - c) / (1 + (n / m)**b)``: 1 at first, then a power law, then a floor ``c``.

    ``parameters`` are ``logit(c)``, ``log(b)`` and ``log(m / n0)``, and ``position`` is ``log(n / n0)``.
    """
    floor, order, middle = parameters
    lost = xp.exp(-xp.logaddexp(0, -floor))
    return lost + (1 - lost) * xp.exp(-xp.logaddexp(0, xp.exp(order) * (position - middle)))


def relative_error(share: Array, trained: Array, runs: Array, unlabelled: Array) -> Array:
    """The variance of the estimate over that of plain Monte Carlo, with the best weight on the surrogate.

    For infinitely many ``unlabelled`` inputs it is ``V(n) / (N - n)`` over ``V(0) / N``.
    """
    scarcity = (runs - trained) / unlabelled
    return (share + scarcity) / (1 + scarcity) * runs / (runs - trained)


@jax.jit
def _fit(position: jax.Array, logarithm: jax.Array, weight: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The curve's parameters, and the position at which the error is least. ``rows`` is ``(N, M) / n0``."""

    def interpolation_error(parameters: jax.Array) -> jax.Array:
        errors = jnp.log(curve(parameters, position, jnp) + FLOOR) - logarithm
        return optax.huber_loss(weight * errors, delta=2.0).sum() + parameters[1] ** 2 / 2

    candidates = jax.vmap(lambda start: minimise(interpolation_error, start, 200, _RATE, b2=0.9))(jnp.asarray(_STARTS))
    parameters = candidates[jax.vmap(interpolation_error)(candidates).argmin()]

    def within(free: jax.Array) -> jax.Array:
        return position.min() + (position.max() - position.min()) * jax.nn.sigmoid(free)

    def error(free: jax.Array) -> jax.Array:
        return jnp.log(relative_error(curve(parameters, within(free), jnp) + FLOOR, jnp.exp(within(free)), *rows))

    grid = jnp.linspace(-3, 3, 13)  # the error need not be convex
    return parameters, within(minimise(error, grid[jax.vmap(error)(grid).argmin()], 60, _RATE, b2=0.9))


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
    parameters = np.asarray(fitted, float)
    best = round(unit * np.exp(float(position)))
    return curve(parameters, np.log(at / unit)), best, curve(parameters, np.log(best / unit)) + FLOOR
