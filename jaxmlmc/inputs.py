"""Laws of a model's random inputs, and how a pytree of them is drawn."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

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
        if isinstance(self.loc, float) and isinstance(self.scale, float):
            return lax.add(self.loc, lax.mul(self.scale, z))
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


class Standards(NamedTuple):
    """The standard normal or uniform numbers that a list of laws is made from.

    Attributes:
        normal: For each law, which of the two.
        shapes: For each law, the shape of a draw.
        nested: Whether each coordinate depends only on the key and its own position, so that a draw of smaller shapes
            is the leading part of a draw of larger ones. Otherwise all laws share one call of the generator.
    """

    normal: tuple[bool, ...]
    shapes: tuple[tuple[int, ...], ...]
    nested: bool

    @classmethod
    def of(cls, inputs: Any, nested: bool) -> "Standards":
        laws = flatten_laws(inputs)[0]
        return cls(tuple(isinstance(law, Normal) for law in laws), tuple(map(law_shape, laws)), nested)

    def draw(self, key: jax.Array) -> list[jax.Array]:
        drawn: dict[int, jax.Array] = {}
        for source in (normal, uniform):
            shapes = {i: shape for i, shape in enumerate(self.shapes) if self.normal[i] == (source is normal)}
            if self.nested:
                drawn |= {i: _nested(source, key, i, shape) for i, shape in shapes.items()}
            elif shapes:
                pool = source(key, sum(map(math.prod, shapes.values())))
                drawn.update(zip(shapes, unpack(pool, list(shapes.values())), strict=True))
        return [drawn[i] for i in range(len(drawn))]


def transformed(inputs: Any, standards: Sequence[jax.Array]) -> Any:
    """A draw of ``inputs``, from its :class:`Standards`."""
    laws, structure = flatten_laws(inputs)
    return structure.unflatten([transform(law, x) for law, x in zip(laws, standards, strict=True)])


def draw(inputs: Any, key: jax.Array, *, nested: bool = False) -> Any:
    """One draw of every law in ``inputs``."""
    return transformed(inputs, Standards.of(inputs, nested).draw(key))


def unpack(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Cut the last axis of ``flat`` into arrays of the given shapes."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [flat[..., a:b].reshape(flat.shape[:-1] + s) for a, b, s in zip(ends, ends[1:], shapes, strict=False)]


def _nested(source: Any, key: jax.Array, index: Any, shape: tuple[int, ...]) -> jax.Array:
    if len(shape) <= 1:
        return source(key, shape, index=index)
    key = jax.random.fold_in(key, index)
    return jax.vmap(lambda row: _nested(source, key, row, shape[1:]))(jnp.arange(shape[0]))
