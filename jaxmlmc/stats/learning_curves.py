"""Learning curves: the share of the variance that a surrogate leaves, against the number of runs it is trained on.

Of ``N`` runs, ``n`` train the surrogate and the other ``N - n`` correct it. The least of the measured errors is far
too hopeful, since each is noisy. So a smooth curve is fitted to them, and ``n`` is chosen on that curve.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.minimise import minimise

NumPyOrJax = TypeVar("NumPyOrJax", np.ndarray, jax.Array)

LEAST_SHARE = 1e-6
"""The least share that counts. It keeps the logarithm of a share finite."""
TRAINING_SCATTER = 0.3
"""The standard deviation of the logarithm of the share, from one training set to another."""
OUTLIER_DEVIATIONS = 2.0
"""A share that is further from the curve than this many standard deviations counts linearly in the fit's loss."""
STARTING_PARAMETERS = np.array([[-4.0, 0, -1], [-4, 1, 1], [-1, 0, -1], [-1, 1, 1], [-8, 1.5, 0]])
"""The parameters from which the fit starts: curves that fall early and late, to a low and to a high limit."""
LEARNING_RATE = 0.2
"""Adam's first step size, which suits parameters that are logarithms."""
SQUARED_GRADIENT_DECAY = 0.9
"""The factor by which Adam forgets earlier squared gradients in each step."""
FIT_STEPS = 200
"""The steps of Adam that fit the curve from each start."""
SEARCH_STEPS = 60
"""The steps of Adam that refine the best training size, from the best point of a coarse grid."""
MOST_UNLABELLED = 1e30
"""A number of unlabelled inputs that stands for infinitely many, and that float32 can hold."""


class CurveFit(NamedTuple):
    """A fitted learning curve.

    Attributes:
        shares: The curve at the training sizes that were asked for.
        best_size: The training size, within the range of those measured, at which :func:`relative_error` is least.
        best_share: The curve at that size.
    """

    shares: np.ndarray
    best_size: int
    best_share: float


def curve(parameters: NumPyOrJax, log_size: NumPyOrJax) -> NumPyOrJax:
    """Return ``c + (1 - c) / (1 + (n / m)**b)``, which is 1 at first, then a power law, and then the limit ``c``.

    ``parameters`` are ``logit(c)``, ``log(b)`` and ``log(m / n0)``, and ``log_size`` is ``log(n / n0)``, for any unit
    ``n0`` of the training size ``n``.
    """
    xp = namespace(parameters)
    logit_limit, log_exponent, log_midpoint = parameters
    # Both fractions are written as exp(-logaddexp(0, x)), which is 1 / (1 + exp(x)) without overflow.
    limit = xp.exp(-xp.logaddexp(0, -logit_limit))
    return limit + (1 - limit) * xp.exp(-xp.logaddexp(0, xp.exp(log_exponent) * (log_size - log_midpoint)))


def relative_error(
    share: NumPyOrJax, trained: NumPyOrJax, runs: NumPyOrJax | float, unlabelled: NumPyOrJax | float
) -> NumPyOrJax:
    """Return the variance of the estimate over that of plain Monte Carlo, with the best weight on the surrogate.

    For infinitely many ``unlabelled`` inputs it is ``V(n) / (N - n)`` over ``V(0) / N``.

    Args:
        share: ``V(n) / V(0)``, the share of the output's variance that the surrogate leaves.
        trained: ``n``, the number of runs that train the surrogate.
        runs: ``N``, the number of all runs.
        unlabelled: The number of inputs on which only the surrogate is evaluated.
    """
    runs_per_unlabelled = (runs - trained) / unlabelled
    return (share + runs_per_unlabelled) / (1 + runs_per_unlabelled) * runs / (runs - trained)


def fit_curve(sizes: np.ndarray, shares: np.ndarray, runs: int, unlabelled: float, at: np.ndarray) -> CurveFit:
    """Fit a learning curve to measured shares of the variance, and find the best training size on it.

    Args:
        sizes: The training sizes that were tried.
        shares: The share of the variance that each left, as measured on the other ``runs - sizes`` runs.
        runs: The number of all runs.
        unlabelled: The number of inputs on which only the surrogate is evaluated.
        at: The training sizes at which to return the curve.
    """
    unit = np.sqrt(sizes.min() * sizes.max())
    variance_of_log_share = TRAINING_SCATTER**2 + 2 / (runs - sizes)
    fitted, best_log_size = _fit_and_search(
        np.log(sizes / unit),
        np.log(shares + LEAST_SHARE),
        variance_of_log_share**-0.5,
        np.array([runs, min(unlabelled, MOST_UNLABELLED)]) / unit,
    )
    parameters = np.asarray(fitted, float)
    best_size = round(unit * np.exp(float(best_log_size)))
    best_share = float(curve(parameters, np.log(best_size / unit)) + LEAST_SHARE)
    return CurveFit(shares=curve(parameters, np.log(at / unit)), best_size=best_size, best_share=best_share)


@jax.jit
def _fit_and_search(
    log_sizes: jax.Array, log_shares: jax.Array, weights: jax.Array, runs_and_unlabelled: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the curve's parameters, and the logarithm of the best training size. All sizes are in one unit."""
    parameters = _fit_parameters(log_sizes, log_shares, weights)
    runs, unlabelled = runs_and_unlabelled
    return parameters, _best_log_size(parameters, log_sizes, runs, unlabelled)


def _fit_parameters(log_sizes: jax.Array, log_shares: jax.Array, weights: jax.Array) -> jax.Array:
    """Return the parameters of the :func:`curve` that fits best, with a standard normal prior on ``log(b)``.

    ``weights`` are the inverses of the standard deviations of ``log_shares``.
    """

    def loss(parameters: jax.Array) -> jax.Array:
        residuals = jnp.log(curve(parameters, log_sizes) + LEAST_SHARE) - log_shares
        return optax.huber_loss(weights * residuals, delta=OUTLIER_DEVIATIONS).sum() + parameters[1] ** 2 / 2

    def fit_from(start: jax.Array) -> jax.Array:
        return minimise(loss, start, FIT_STEPS, LEARNING_RATE, b2=SQUARED_GRADIENT_DECAY)

    candidates = jax.vmap(fit_from)(jnp.asarray(STARTING_PARAMETERS))
    return candidates[jax.vmap(loss)(candidates).argmin()]


def _best_log_size(parameters: jax.Array, log_sizes: jax.Array, runs: jax.Array, unlabelled: jax.Array) -> jax.Array:
    """Return the point in the range of ``log_sizes`` at which the curve gives the least :func:`relative_error`."""

    def log_size_at(logit: jax.Array) -> jax.Array:
        return log_sizes.min() + (log_sizes.max() - log_sizes.min()) * jax.nn.sigmoid(logit)

    def log_error(logit: jax.Array) -> jax.Array:
        share = curve(parameters, log_size_at(logit)) + LEAST_SHARE
        return jnp.log(relative_error(share, jnp.exp(log_size_at(logit)), runs, unlabelled))

    grid = jnp.linspace(-3, 3, 13)  # The error need not be convex, so the descent starts from the best of a grid.
    start = grid[jax.vmap(log_error)(grid).argmin()]
    return log_size_at(minimise(log_error, start, SEARCH_STEPS, LEARNING_RATE, b2=SQUARED_GRADIENT_DECAY))
