"""The normal, log-normal and uniform laws."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array, Law
from jaxmlmc.inputs.labelled_parameters import matched
from jaxmlmc.inputs.law_base import scores
from jaxmlmc.random.draws import as_shape


def _settle(law: Law, first: str, second: str) -> tuple[Array, Array]:
    """Broadcast a law's shape with its parameters, and return those as NumPy arrays unless they are traced."""
    values = []
    given, labels = matched({f"{type(law).__name__}: {name}": getattr(law, name) for name in (first, second)})
    object.__setattr__(law, "_labels", labels)
    for name, value in zip((first, second), given, strict=True):
        if not isinstance(value, jax.core.Tracer):
            value = np.asarray(value, float)
            if not np.isfinite(value).all():
                raise ValueError(f"{type(law).__name__}: {name} must be finite, got {value}")
            object.__setattr__(law, name, value if value.ndim else float(value))
        values.append(value)
    shapes = [as_shape(law.shape), *(v.shape for v in values)]
    try:
        object.__setattr__(law, "shape", np.broadcast_shapes(*shapes))
    except ValueError:
        raise ValueError(f"{type(law).__name__}: shape, {first} and {second} do not broadcast: {shapes}") from None
    return (0, 1) if is_traced(values) else (values[0], values[1])


@dataclasses.dataclass(frozen=True, eq=False)
class Normal:
    """Independent normal inputs with mean ``loc`` and standard deviation ``scale``."""

    loc: Array = 0.0
    scale: Array = 1.0
    shape: int | Sequence[int] = ()

    def __post_init__(self) -> None:
        if np.any(_settle(self, "loc", "scale")[1] < 0):
            raise ValueError(f"{type(self).__name__}: scale must not be negative, got {self.scale}")

    def _from_normal(self, z: jax.Array) -> jax.Array:
        if isinstance(self.loc, float) and isinstance(self.scale, float):
            return lax.add(self.loc, lax.mul(self.scale, z))
        return jnp.broadcast_to(self.loc, z.shape) + jnp.broadcast_to(self.scale, z.shape) * z

    def _score(self, x: Array, far: float) -> Array:
        """The standard normal number that gives ``x``, or ``far`` with its sign if there is none."""
        xp = jnp if is_traced([x, self.loc, self.scale]) else np
        known = (xp.where(is_finite := xp.isfinite(x), x, 0) - self.loc) / xp.maximum(self.scale, 1e-30)
        return xp.where(is_finite, xp.clip(known, -far, far), xp.sign(x) * far)

    def icdf(self, u: Array) -> jax.Array:
        """The quantile function."""
        return self._from_normal(scores(u, as_shape(self.shape)))


@dataclasses.dataclass(frozen=True, eq=False)
class LogNormal(Normal):
    """Independent inputs whose logarithm has mean ``loc`` and standard deviation ``scale``."""

    def _from_normal(self, z: jax.Array) -> jax.Array:
        return jnp.exp(super()._from_normal(z))

    def _score(self, x: Array, far: float) -> Array:
        xp = jnp if is_traced(x) else np
        is_inside = (x > 0) & (x < np.inf)
        return super()._score(
            xp.where(is_inside, xp.log(xp.where(is_inside, x, 1)), xp.where(x > 0, np.inf, -np.inf)), far
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Uniform:
    """Independent inputs, uniform between ``low`` and ``high``."""

    low: Array = 0.0
    high: Array = 1.0
    shape: int | Sequence[int] = ()

    def __post_init__(self) -> None:
        low, high = _settle(self, "low", "high")
        if np.any(low > high):
            raise ValueError(f"Uniform: low must not exceed high, got {self.low} and {self.high}")

    def icdf(self, u: Array) -> jax.Array:
        """The quantile function."""
        u, low, high = jnp.broadcast_arrays(u, self.low, self.high)
        return low + (high - low) * u
