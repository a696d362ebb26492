"""Lets one formula serve the host, in NumPy and float64, and ``estimate``, in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any
"""A NumPy or a JAX array."""


def namespace(x: Array) -> Any:
    return jnp if isinstance(x, jax.Array) else np


def divide(top: Array, bottom: Array, otherwise: Array = 0.0) -> Array:
    """``top / bottom``, with ``otherwise`` where ``bottom`` is 0. Its derivative is finite there too."""
    xp = namespace(bottom)
    return xp.where(bottom != 0, top / xp.where(bottom != 0, bottom, 1), otherwise)


def quadratic_form(weights: Array, covariance: Array) -> Array:
    """Variance of a weighted sum: ``weights`` is ``(..., k, m)`` and ``covariance`` is ``(k, k, m)``."""
    return (weights[..., :, None, :] * weights[..., None, :, :] * covariance).sum((-3, -2))
