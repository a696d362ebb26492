"""Laws of a model's random inputs, and how a pytree of them is drawn."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.random.draws import as_shape, normal, uniform


def _settle(law: Any, first: str, second: str) -> tuple[Any, Any]:
    """Broadcast a law's shape with its parameters, and return those as NumPy arrays unless they are traced."""
    values = []
    for name in (first, second):
        value = getattr(law, name)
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
    return (0, 1) if any(isinstance(v, jax.core.Tracer) for v in values) else (values[0], values[1])


@dataclasses.dataclass(frozen=True, eq=False)
class Normal:
    """Independent normal inputs with mean ``loc`` and standard deviation ``scale``."""

    loc: Any = 0.0
    scale: Any = 1.0
    shape: Any = ()

    def __post_init__(self) -> None:
        if np.any(_settle(self, "loc", "scale")[1] < 0):
            raise ValueError(f"{type(self).__name__}: scale must not be negative, got {self.scale}")

    def _from_normal(self, z: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.loc, z.shape) + jnp.broadcast_to(self.scale, z.shape) * z

    def icdf(self, u: Any) -> jax.Array:
        """The quantile function."""
        from jax.scipy.special import ndtri

        return self._from_normal(jnp.broadcast_to(ndtri(u), np.broadcast_shapes(jnp.shape(u), self.shape)))


@dataclasses.dataclass(frozen=True, eq=False)
class LogNormal(Normal):
    """Independent inputs whose logarithm has mean ``loc`` and standard deviation ``scale``."""

    def _from_normal(self, z: jax.Array) -> jax.Array:
        return jnp.exp(super()._from_normal(z))


@dataclasses.dataclass(frozen=True, eq=False)
class Uniform:
    """Independent inputs, uniform between ``low`` and ``high``."""

    low: Any = 0.0
    high: Any = 1.0
    shape: Any = ()

    def __post_init__(self) -> None:
        low, high = _settle(self, "low", "high")
        if np.any(low > high):
            raise ValueError(f"Uniform: low must not exceed high, got {self.low} and {self.high}")

    def icdf(self, u: Any) -> jax.Array:
        """The quantile function."""
        u, low, high = jnp.broadcast_arrays(u, self.low, self.high)
        return low + (high - low) * u


def flatten_laws(inputs: Any) -> tuple[list[Any], Any]:
    """The laws in a pytree of laws, and its structure."""
    leaves, structure = jax.tree.flatten_with_path(inputs, is_leaf=lambda node: hasattr(node, "icdf"))
    for path, law in leaves:
        if not hasattr(law, "icdf"):
            raise TypeError(
                f"inputs{jax.tree_util.keystr(path)} must be a law such as ml.Normal(0, 1), or an object with a "
                f"traceable icdf method; got {law!r}"
            )
    if not leaves:
        raise ValueError("inputs holds no law")
    return [law for _, law in leaves], structure


def law_shape(law: Any) -> tuple[int, ...]:
    """The shape of one draw."""
    if isinstance(law, Normal | Uniform):
        return law.shape
    declared = getattr(law, "shape", ())
    probe = jax.ShapeDtypeStruct(as_shape(() if callable(declared) else declared), jnp.result_type(float))
    return jax.eval_shape(lambda u: law.icdf(u), probe).shape


def transform(law: Any, standard: jax.Array) -> jax.Array:
    """A draw from ``law``, given a standard normal one if it is a :class:`Normal` and a uniform one otherwise."""
    return law._from_normal(standard) if isinstance(law, Normal) else law.icdf(standard)


def draw(inputs: Any, key: jax.Array, *, nested: bool = False) -> Any:
    """One draw of every law in ``inputs``.

    With ``nested``, each coordinate depends only on the key and its own position, so a draw of smaller shapes is
    the leading part of a draw of larger ones. Without it, all laws share one call of the generator.
    """
    laws, structure = flatten_laws(inputs)
    shapes, sources = [law_shape(law) for law in laws], [normal if isinstance(law, Normal) else uniform for law in laws]
    standard: list[Any] = [None] * len(laws)
    for source in (normal, uniform):
        members = [i for i in range(len(laws)) if sources[i] is source]
        if nested:
            for i in members:
                standard[i] = _nested(source, key, i, shapes[i])
        elif members:
            pool = source(key, sum(math.prod(shapes[i]) for i in members))
            for i, part in zip(members, unpack(pool, [shapes[i] for i in members]), strict=True):
                standard[i] = part
    return structure.unflatten([transform(law, x) for law, x in zip(laws, standard, strict=True)])


def unpack(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Cut the last axis of ``flat`` into arrays of the given shapes."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [flat[..., a:b].reshape(flat.shape[:-1] + s) for a, b, s in zip(ends, ends[1:], shapes, strict=False)]


def _nested(source: Any, key: jax.Array, index: Any, shape: tuple[int, ...]) -> jax.Array:
    if len(shape) <= 1:
        return source(key, shape, index=index)
    key = jax.random.fold_in(key, index)
    return jax.vmap(lambda row: _nested(source, key, row, shape[1:]))(jnp.arange(shape[0]))
