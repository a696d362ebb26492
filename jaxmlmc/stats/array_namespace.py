"""Lets one formula serve the host, in NumPy and float64, and ``estimate``, in JAX."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array


def namespace(x: Array) -> ModuleType:
    return np if isinstance(x, np.ndarray | np.generic | float | int) else jnp


def divide(top: Array, bottom: Array, otherwise: Array = 0.0) -> Array:
    """``top / bottom``, with ``otherwise`` where ``bottom`` is 0. Its derivative is finite there too."""
    xp, zero = namespace(bottom), bottom == 0
    if xp is np and not np.count_nonzero(zero):
        return top / bottom
    return xp.where(zero, otherwise, top / xp.where(zero, 1, bottom))


def quadratic_form(weights: Array, covariance: Array) -> Array:
    """Variance of a weighted sum: ``weights`` is ``(..., k, m)`` and ``covariance`` is ``(..., k, k, m)``."""
    return (weights[..., :, None, :] * weights[..., None, :, :] * covariance).sum((-3, -2))
