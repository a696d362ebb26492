"""The normal, log-normal and uniform laws."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array, ArrayLike, Shape
from jaxmlmc.inputs.labelled_parameters import in_one_order
from jaxmlmc.inputs.law_base import Parameter, largest_draw, normal_scores, numpy_unless_traced
from jaxmlmc.random.draws import as_shape

# Each class declares its constructor to the type checker, since it accepts more than its fields hold afterwards.


def _normalise_fields(law: "Normal | Uniform", first: str, second: str) -> None:
    """Check the two parameters of a new law, which have these names, and store them in their final form.

    Those with labels are put in one order. Each becomes a float or a NumPy array, unless it is traced. The law's
    ``shape`` is broadcast with theirs.
    """
    kind = type(law).__name__
    values, labels = in_one_order({f"{kind}: {name}": getattr(law, name) for name in (first, second)})
    object.__setattr__(law, "_labels", labels)
    parameter_shapes = []
    for name, value in zip((first, second), values, strict=True):
        if isinstance(value, jax.core.Tracer):
            parameter_shapes.append(value.shape)
            continue
        array = np.asarray(value, float)
        if not np.isfinite(array).all():
            raise ValueError(f"{kind}: {name} must be finite, got {array}")
        object.__setattr__(law, name, array if array.ndim else float(array))
        parameter_shapes.append(array.shape)
    shapes = [as_shape(law.shape), *parameter_shapes]
    try:
        object.__setattr__(law, "shape", np.broadcast_shapes(*shapes))
    except ValueError:
        raise ValueError(f"{kind}: shape, {first} and {second} do not broadcast: {shapes}") from None


@dataclasses.dataclass(frozen=True, eq=False)
class Normal:
    """Independent normal inputs with mean ``loc`` and standard deviation ``scale``."""

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    shape: Shape = ()

    if TYPE_CHECKING:

        def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: int | Sequence[int] = ()) -> None: ...

    def __post_init__(self) -> None:
        _normalise_fields(self, "loc", "scale")
        if not is_traced([self.loc, self.scale]) and np.any(self.scale < 0):
            raise ValueError(f"{type(self).__name__}: scale must not be negative, got {self.scale}")

    def _from_normal(self, z: jax.Array) -> jax.Array:
        """Return the draw that the standard normal numbers ``z``, of shape ``(..., *shape)``, give."""
        if isinstance(self.loc, float) and isinstance(self.scale, float):
            return lax.add(self.loc, lax.mul(self.scale, z))
        return jnp.broadcast_to(self.loc, z.shape) + jnp.broadcast_to(self.scale, z.shape) * z

    def _score(self, x: Array, limit: float) -> Array:
        """Return the standard normal number that gives ``x``, held within ``limit`` of 0. ``x`` may be infinite."""
        xp = numpy_unless_traced([x, self.loc, self.scale])
        is_finite = xp.isfinite(x)
        score = (xp.where(is_finite, x, 0) - self.loc) / xp.maximum(self.scale, 1e-30)
        return xp.where(is_finite, xp.clip(score, -limit, limit), xp.sign(x) * limit)

    def icdf(self, u: jax.typing.ArrayLike) -> jax.Array:
        """Return the quantiles at the probabilities ``u``."""
        return self._from_normal(normal_scores(u, as_shape(self.shape)))


@dataclasses.dataclass(frozen=True, eq=False)
class LogNormal(Normal):
    """Independent inputs whose logarithm has mean ``loc`` and standard deviation ``scale``."""

    if TYPE_CHECKING:

        def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: int | Sequence[int] = ()) -> None: ...

    def _from_normal(self, z: jax.Array) -> jax.Array:
        return jnp.exp(super()._from_normal(z))

    def _score(self, x: Array, limit: float) -> Array:
        xp = numpy_unless_traced(x)
        is_inside = (x > 0) & (x < np.inf)
        finite_logarithm = xp.log(xp.where(is_inside, x, 1))
        infinite_logarithm = xp.where(x > 0, np.inf, -np.inf)
        return super()._score(xp.where(is_inside, finite_logarithm, infinite_logarithm), limit)


class FiniteLogNormal(LogNormal):
    """A log-normal law whose draws stop growing before they overflow, however large the score is."""

    def _from_normal(self, z: jax.Array) -> jax.Array:
        return jnp.exp(jnp.minimum(Normal._from_normal(self, z), math.log(largest_draw())))


@dataclasses.dataclass(frozen=True, eq=False)
class Uniform:
    """Independent inputs, uniform between ``low`` and ``high``."""

    low: Parameter = 0.0
    high: Parameter = 1.0
    shape: Shape = ()

    if TYPE_CHECKING:

        def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, shape: int | Sequence[int] = ()) -> None: ...

    def __post_init__(self) -> None:
        _normalise_fields(self, "low", "high")
        if not is_traced([self.low, self.high]) and np.any(self.low > self.high):
            raise ValueError(f"Uniform: low must not exceed high, got {self.low} and {self.high}")

    def icdf(self, u: jax.typing.ArrayLike) -> jax.Array:
        """Return the quantiles at the probabilities ``u``."""
        probabilities, low, high = jnp.broadcast_arrays(u, self.low, self.high)
        return low + (high - low) * probabilities
