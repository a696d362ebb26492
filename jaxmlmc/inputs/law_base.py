"""What the package's laws have in common: each is a function of standard normal numbers.

A uniform number in float32 cannot tell 1 - 1e-8 from 1. A normal one resolves both tails alike. The *normal score* of a
value, or its score, is the standard normal number that gives it.
"""

import abc
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array, ArrayLike, Law, PyTree, Shape

Parameter: TypeAlias = float | Array
"""A parameter of a law after it has been checked. It is a JAX array only if it is traced."""

_MAX_ROOT_ERROR = 1e-6
"""The error in a correlation that a root of a singular matrix may have.

Needed by ``test_units_do_not_change_a_singular_covariance``.
"""


class ScoreRange(NamedTuple):
    """An interval of normal scores."""

    low: float
    high: float


class FromNormal(abc.ABC):
    """A law that turns standard normal numbers of some ``shape`` into a draw."""

    shape: Shape
    _is_joint = False
    """Whether its coordinates depend on each other."""
    _parts: Sequence[Law] = ()
    """The laws that it is made of."""
    _template: PyTree = 0
    """A pytree that has the structure of a draw."""

    @abc.abstractmethod
    def _from_normal(self, z: jax.Array) -> PyTree:
        """Return the draw that the standard normal numbers ``z``, of shape ``(..., *shape)``, give.

        Unless the law is joint, the draw rises with ``z``.
        """

    @abc.abstractmethod
    def _parameters(self) -> list[Parameter]:
        """Return numbers that tell this law from others of its kind."""

    def icdf(self, u: jax.typing.ArrayLike) -> PyTree:
        """Return the quantiles at the probabilities ``u``."""
        return self._from_normal(normal_scores(u, self.shape))


def draw_template(law: Law) -> PyTree:
    """Return a pytree that has the structure of a draw of ``law``. That of most laws is a single leaf."""
    return getattr(law, "_template", 0)


def normal_scores(u: jax.typing.ArrayLike, shape: Shape) -> jax.Array:
    """Return the standard normal quantiles at the probabilities ``u``, broadcast with the ``shape`` of a law."""
    from jax.scipy.special import ndtri

    return jnp.broadcast_to(ndtri(u), np.broadcast_shapes(jnp.shape(u), shape))


def normal_cdf(z: jax.Array) -> jax.Array:
    """Return the standard normal distribution function at ``z``, with a small relative error in the lower tail."""
    return lax.erfc(z * -math.sqrt(0.5)) / 2


def from_normal(law: Law, z: jax.Array) -> PyTree:
    """Return the draw of any law that the standard normal numbers ``z`` give.

    A law that has only a quantile function gets their probabilities, which are kept strictly between 0 and 1.
    """
    if hasattr(law, "_from_normal"):
        return law._from_normal(z)
    limits = jnp.finfo(z.dtype)
    return law.icdf(jnp.clip(normal_cdf(z), limits.tiny, 1 - limits.epsneg))


def largest_draw() -> float:
    """Return the size at which a far tail is cut off. It leaves room for a scale and a derivative: 7e30 in float32."""
    return float(jnp.finfo(jnp.result_type(float)).max) ** 0.8


def numpy_unless_traced(tree: PyTree) -> ModuleType:
    """Return ``jax.numpy`` if any leaf of ``tree`` is traced, and otherwise NumPy, which works in float64."""
    return jnp if is_traced(tree) else np


def as_floats(name: str, value: ArrayLike) -> Array:
    """Return a parameter as an array of floats, in NumPy unless it is traced. Raise if it is NaN or not numbers."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numbers, got {value!r}") from None
    if np.isnan(array).any():
        raise ValueError(f"{name} must not be NaN, got {value!r}")
    return array


def in_jax_dtype(array: Array) -> Array:
    """Return ``array`` in the type that JAX computes with at present, clipped to the range of that type."""
    if is_traced(array):
        return array
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype.kind == "f":
        array = np.clip(array, np.finfo(dtype).min, np.finfo(dtype).max)
    elif dtype.kind in "iu":
        array = np.clip(array, np.iinfo(dtype).min, np.iinfo(dtype).max)
    return array.astype(dtype)


def broadcast_parameter(parameter: Array, shape: Shape) -> jax.Array:
    """Return a law's parameter in JAX's present type, broadcast to the ``shape`` of a draw."""
    return jnp.broadcast_to(in_jax_dtype(parameter), shape)


def exactly_in_jax_dtype(name: str, values: Array) -> Array:
    """Return a law's values in a type that JAX computes with at present, without changing any integer among them.

    Integers that do not fit become floats if those hold them exactly. Otherwise this raises, and calls the law
    ``name``.
    """
    if is_traced(values) or values.dtype.kind not in "iu" or (in_jax_dtype(values) == values).all():
        return in_jax_dtype(values)
    floats = in_jax_dtype(values.astype(float))
    pairs = zip(values.ravel().tolist(), floats.ravel().tolist(), strict=True)
    changed = [exact for exact, rounded in pairs if exact != rounded]
    if changed:
        raise ValueError(
            f"{name} has the value {max(changed, key=abs)}, which neither int32 nor float32 holds. Turn on 64-bit "
            'types with jax.config.update("jax_enable_x64", True), or give floats if rounding does no harm'
        )
    return floats


def covariance_root(matrix: Array) -> Array:
    """Return ``L`` with ``L @ L.T == matrix``, for a positive semidefinite matrix.

    It is Cholesky's factor if there is one, since that lets the first coordinates matter most.
    """
    if is_traced(matrix):
        jitter = 4 * len(matrix) * jnp.finfo(matrix.dtype).eps
        return jnp.linalg.cholesky(matrix + jitter * jnp.eye(len(matrix), dtype=matrix.dtype))
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return _singular_root(np.asarray(matrix))


def _singular_root(matrix: np.ndarray) -> np.ndarray:
    """Return a root of a singular covariance matrix, which is accurate whatever the units of its coordinates."""
    root = _principal_root(matrix)
    deviations = np.sqrt(np.abs(np.diag(matrix)))
    units = np.outer(deviations, deviations)
    if (np.abs(root @ root.T - matrix) <= _MAX_ROOT_ERROR * units).all():
        return root
    # A coordinate in small units has been taken for the rounding error of one in large units.
    correlation = matrix / np.where(units > 0, units, 1)
    return deviations[:, None] * _principal_root(correlation)


def _principal_root(matrix: np.ndarray) -> np.ndarray:
    """Return the root whose columns are the principal components, largest first. Those at rounding level become 0."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    kept = np.where(eigenvalues > 1e-14 * eigenvalues[-1], eigenvalues, 0)
    return (eigenvectors * np.sqrt(kept))[:, ::-1]
