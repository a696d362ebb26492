"""A normal variable seen through an error of known size: the test problem for failure probabilities."""

import jax

from jaxmlmc.common.argument_checks import positive
from jaxmlmc.common.types import Law
from jaxmlmc.inputs import Normal, Uniform
from jaxmlmc.model import Model
from jaxmlmc.models.fixed_problems import cached
from jaxmlmc.random.draws import normal, uniform

_ERROR_SHIFT = 0.1
"""The shift that gives the error a mean, and so each level a bias."""


def noisy_normal(*, q: float = 2) -> Model:
    """Return the model of a standard normal ``X`` with an error of at most ``h = 0.5**level``.

    Level ``l`` gives ``X + h (2 U_l - 0.9) / 1.1``, where the ``U_l`` are independent and uniform on (0, 1). The
    limit has ``P(X <= 0.8) = 0.7881446``. The model takes a key, and its ``qmc`` takes the inputs ``"exact"``, which is
    ``X``, and ``"errors"``, which holds ``U_0`` to ``U_l``.

    Args:
        q: A call is said to cost ``h**-q``. Its true cost is the same at every level.

    Example:
        >>> model, key = noisy_normal(q=3), jax.random.key(0)
        >>> bool(abs(model.fn(key, 2) - model.fn(key, 20)) <= 0.25), model.cost(2)
        (True, 64.0)

    Reference:
        Elfverson, Hellman and Målqvist (2016), *A multilevel Monte Carlo method for computing failure probabilities*,
        section 8.1.
    """
    return _noisy_normal_model(positive("q", q))


@cached
def _noisy_normal_model(q: float) -> Model:
    """Return the model of :func:`noisy_normal`, for a ``q`` that has been checked."""

    def cost(level: int) -> float:
        return 2.0 ** (q * level)

    return Model(_observe, cost=cost, qmc=Model(_observe_inputs, inputs=_inputs, cost=cost))


def _observe(key: jax.Array, level: int) -> jax.Array:
    """Return the normal number of ``key``, plus an error that each level draws anew."""
    return normal(key) + _error(uniform(key, index=level), level)


def _inputs(level: int) -> dict[str, Law]:
    return {"exact": Normal(), "errors": Uniform(shape=level + 1)}


def _observe_inputs(x: dict[str, jax.Array], level: int) -> jax.Array:
    return x["exact"] + _error(x["errors"][level], level)


def _error(u: jax.Array, level: int) -> jax.Array:
    """Return the error of at most ``0.5**level`` that the uniform number ``u`` gives."""
    return 0.5**level * (2 * u - 1 + _ERROR_SHIFT) / (1 + _ERROR_SHIFT)
