"""Lets one formula serve the host, in NumPy and float64, and ``estimate``, in JAX."""

from types import ModuleType
from typing import TypeVar, overload

import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array

SameArray = TypeVar("SameArray", bound=Array)
"""The type of an argument and of the result, in a formula that returns the kind of array that it is given."""


def namespace(x: Array | np.generic | float) -> ModuleType:
    """Return ``numpy`` for a NumPy array or a plain number, and ``jax.numpy`` for anything else."""
    return np if isinstance(x, np.ndarray | np.generic | float | int) else jnp


@overload
def divide(top: np.ndarray | float, bottom: np.ndarray | float, otherwise: np.ndarray | float = 0.0) -> np.ndarray: ...
@overload
def divide(top: Array | float, bottom: Array | float, otherwise: Array | float = 0.0) -> Array: ...
def divide(top: Array | float, bottom: Array | float, otherwise: Array | float = 0.0) -> Array | float:
    """Return ``top / bottom``, with ``otherwise`` where ``bottom`` is 0. The derivative is finite there too.

    Two plain numbers give a number or an array without axes, so use ``float`` on the result where that matters.
    """
    xp = namespace(bottom)
    is_zero = bottom == 0
    if xp is np and not np.count_nonzero(is_zero):
        return top / bottom
    return xp.where(is_zero, otherwise, top / xp.where(is_zero, 1, bottom))


def quadratic_form(weights: Array, covariance: Array) -> Array:
    """Return the variance of a weighted sum of ``k`` variables, for each of ``m`` components.

    ``weights`` has shape ``(..., k, m)``, ``covariance`` has ``(..., k, k, m)``, and the result has ``(..., m)``.
    """
    return (weights[..., :, None, :] * weights[..., None, :, :] * covariance).sum((-3, -2))
