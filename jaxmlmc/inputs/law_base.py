"""What the package's laws have in common: each is a function of standard normal numbers.

A uniform number in float32 cannot tell 1 - 1e-8 from 1. A normal one resolves both tails alike.
"""

import abc
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array, Law, PyTree, Shape

_BISECTIONS, _REACH = 48, 13.0  # of the search for a normal score, and its range: float32 has no smaller probability
# The error in a correlation that a root of a singular matrix may have. Needed by
# test_units_do_not_change_a_singular_covariance.
_ROOT_ERROR = 1e-6


class FromNormal(abc.ABC):
    """A law that turns normal numbers of some ``shape`` into a draw."""

    shape: Shape
    _is_joint = False
    """Whether its coordinates depend on each other."""
    _parts: Sequence[Law] = ()
    """The laws that it is made of."""
    _template: PyTree = 0
    """Has the structure of a draw."""

    @abc.abstractmethod
    def _from_normal(self, z: jax.Array) -> PyTree:
        """Unless the law is joint, this rises with ``z``, which may have more axes in front."""

    @abc.abstractmethod
    def _parameters(self) -> list[Array]:
        """Numbers that tell it from other laws of its kind."""

    def icdf(self, u: Array) -> PyTree:
        """The quantile function."""
        return self._from_normal(scores(u, self.shape))


def scores(u: Array, shape: Shape) -> jax.Array:
    """The normal numbers with these probabilities, broadcast with the shape of a law."""
    from jax.scipy.special import ndtri

    return jnp.broadcast_to(ndtri(u), np.broadcast_shapes(jnp.shape(u), shape))


def from_normal(law: Law, z: jax.Array) -> PyTree:
    """For a law of any kind."""
    if hasattr(law, "_from_normal"):
        return law._from_normal(z)
    spacing = jnp.finfo(z.dtype).epsneg
    return law.icdf(jnp.clip(probability(z), jnp.finfo(z.dtype).tiny, 1 - spacing))


def probability(z: jax.Array) -> jax.Array:
    """The normal distribution function, with a small relative error in the lower tail."""
    return lax.erfc(z * -math.sqrt(0.5)) / 2


def score_of(law: Law, x: Array, *, upper: bool) -> jax.Array:
    """The least normal number that gives a draw of ``x`` or more; or, if ``upper``, the greatest that gives at most
    ``x``. It is found by bisection, and has the derivative of an implicit function."""

    def halve(_: Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        value = lax.stop_gradient(from_normal(law, middle := (ends[0] + ends[1]) / 2))
        is_below = value <= x if upper else value < x
        return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

    reach = jnp.full(jnp.shape(x), _REACH)
    z = lax.stop_gradient(lax.fori_loop(0, _BISECTIONS, halve, (-reach, reach))[not upper])
    if not jnp.issubdtype(jax.eval_shape(lambda z: from_normal(law, z), z).dtype, jnp.floating):
        return z
    value, slope = jax.jvp(lambda z: from_normal(law, z), (z,), (jnp.ones_like(z),))
    is_smooth = (slope > 0) & (abs(z) < _REACH - 1)
    step = jnp.where(is_smooth, x - value, 0) / lax.stop_gradient(jnp.where(is_smooth, slope, 1))
    return z + step - lax.stop_gradient(step)


def numbers(name: str, value: Array) -> Array:
    """A parameter as a NumPy array, unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numbers, got {value!r}") from None
    if np.isnan(array).any():
        raise ValueError(f"{name} must not be NaN, got {value!r}")
    return array


def narrowed(array: Array) -> Array:
    """In the type that JAX computes with at present, and within its range."""
    if is_traced(array):
        return array
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype) if dtype.kind in "iu" else None
    return (array if limits is None else np.clip(array, limits.min, limits.max)).astype(dtype)


def listed(name: str, values: Array) -> Array:
    """Return a law's values in a type that JAX computes with at present, without changing any integer among them.

    Integers that do not fit become floats if those hold them exactly.
    """
    if is_traced(values) or values.dtype.kind not in "iu" or (narrowed(values) == values).all():
        return narrowed(values)
    floats = narrowed(values.astype(float))
    if changed := [x for x, y in zip(values.ravel().tolist(), floats.ravel().tolist(), strict=True) if x != y]:
        raise ValueError(
            f"{name} has the value {max(changed, key=abs)}, which neither int32 nor float32 holds. Turn on 64-bit "
            'types with jax.config.update("jax_enable_x64", True), or give floats if rounding does no harm'
        )
    return floats


def square_root(matrix: Array) -> Array:
    """``L`` with ``L @ L.T == matrix``: Cholesky's, which lets the first coordinates matter most, if there is one."""
    if is_traced(matrix):
        jitter = 4 * len(matrix) * jnp.finfo(matrix.dtype).eps
        return jnp.linalg.cholesky(matrix + jitter * jnp.eye(len(matrix), dtype=matrix.dtype))
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        root, deviation = _principal_root(matrix), np.sqrt(np.abs(np.diag(matrix)))
        units = np.outer(deviation, deviation)
        if (np.abs(root @ root.T - matrix) <= _ROOT_ERROR * units).all():
            return root
        # A coordinate in small units has been taken for the rounding error of one in large units.
        return deviation[:, None] * _principal_root(matrix / np.where(units > 0, units, 1))


def _principal_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0)))[:, ::-1]
