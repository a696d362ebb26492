"""A pytree of laws as standard normal and uniform numbers, which is all that a point set needs to know of it."""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.output_layout import unpack
from jaxmlmc.common.types import Array, Function, Law, Laws, PyTree, TreeDef
from jaxmlmc.inputs.law_base import FromNormal
from jaxmlmc.inputs.laws import LogNormal, Normal, Uniform
from jaxmlmc.inputs.scipy_laws import converted, is_scipy
from jaxmlmc.random.draws import as_shape, normal, uniform

_PROBES = 64  # points at which a law is tried: enough to show a dependence that holds in a tenth of its range


def is_law(node: object) -> bool:
    return hasattr(node, "icdf") or is_scipy(node)


def as_law(given: Law, name: str) -> Law:
    """With a traceable ``icdf``. ``name`` is for the error."""
    if not is_law(given):
        raise TypeError(
            f"{name} must be a law such as ml.Normal(0, 1), a frozen law of scipy.stats, or an object with a traceable "
            f"icdf method; got {given!r}"
        )
    try:
        return converted(given) if is_scipy(given) else given
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None


def flatten_laws(inputs: Laws) -> tuple[list[Law], TreeDef]:
    """The laws in a pytree of laws, and its structure."""
    leaves, structure = jax.tree.flatten_with_path(inputs, is_leaf=is_law)
    if not leaves:
        raise ValueError("inputs holds no law")
    return [as_law(law, f"inputs{jax.tree_util.keystr(path)}") for path, law in leaves], structure


def drawn_structure(inputs: Laws) -> TreeDef:
    """Of a draw, in which one law may stand for several arrays."""
    laws, structure = flatten_laws(inputs)
    return jax.tree.structure(structure.unflatten([getattr(law, "_template", 0) for law in laws]))


def law_shape(law: Law) -> tuple[int, ...]:
    """Of the standard numbers behind one draw."""
    if isinstance(law, Normal | Uniform | FromNormal):
        return as_shape(law.shape)
    declared = getattr(law, "shape", ())
    probe = jax.ShapeDtypeStruct(as_shape(() if callable(declared) else declared), jnp.result_type(float))
    return jax.eval_shape(lambda u: law.icdf(u), probe).shape


def parameters_of(law: Law) -> list[Array]:
    """Those of the user's own laws are not known."""
    if isinstance(law, Normal | Uniform):
        return [law.loc, law.scale] if isinstance(law, Normal) else [law.low, law.high]
    return law._parameters() if isinstance(law, FromNormal) else []


def fingerprint(inputs: Laws) -> str | None:
    """Of the laws whose change the first samples of a run might not show, such as one in a tail."""
    laws = [law for law in flatten_laws(inputs)[0] if isinstance(law, FromNormal)]
    digest = hashlib.blake2b(digest_size=8)
    with np.errstate(over="ignore"):
        for number in (x for law in laws for x in parameters_of(law)):
            digest.update(np.asarray(number).astype("<c8").tobytes())
    return digest.hexdigest() if laws else None


def is_trusted(law: Law) -> bool:
    """Whether it is made of the package's laws alone, whose parameters have been checked."""
    return type(law) in (Normal, LogNormal, Uniform) or (
        isinstance(law, FromNormal) and all(map(is_trusted, law._parts))
    )


def is_joint(law: Law) -> bool:
    """Whether its coordinates depend on each other: whether moving some of its uniform numbers moves the others."""
    if isinstance(law, FromNormal):
        return law._is_joint
    if (size := math.prod(shape := law_shape(law))) == 1 or is_trusted(law):
        return False
    # Any two positions differ in a binary digit, so one of these sets holds the first and not the second.
    digits = (np.arange(size) >> np.arange(size.bit_length())[:, None]) & 1 > 0
    moved = np.r_[digits, ~digits][:, None]
    u = np.random.default_rng(0).uniform(0.01, 0.99, (2, _PROBES, size))
    points = np.r_[u[:1], np.where(moved, u[1], u[0])]
    values = np.asarray(jax.jit(jax.vmap(law.icdf))(points.reshape(-1, *shape))).reshape(points.shape)
    return bool(((values[1:] != values[:1]) & (values[1:] == values[1:]) & ~moved).any())


def transform(law: Law, standard: jax.Array) -> PyTree:
    """A draw from ``law``, given normal numbers if it takes those and uniform ones otherwise."""
    return law._from_normal(standard) if isinstance(law, Normal | FromNormal) else law.icdf(standard)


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
    def of(cls, inputs: Laws, nested: bool) -> "Standards":
        laws = flatten_laws(inputs)[0]
        return cls(tuple(isinstance(law, Normal | FromNormal) for law in laws), tuple(map(law_shape, laws)), nested)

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


def transformed(inputs: Laws, standards: Sequence[jax.Array]) -> PyTree:
    """A draw of ``inputs``, from its :class:`Standards`."""
    laws, structure = flatten_laws(inputs)
    return structure.unflatten([transform(law, x) for law, x in zip(laws, standards, strict=True)])


def draw(inputs: Laws, key: jax.Array, *, nested: bool = False) -> PyTree:
    """One draw of every law in ``inputs``."""
    return transformed(inputs, Standards.of(inputs, nested).draw(key))


def _nested(source: Function, key: jax.Array, index: Array, shape: tuple[int, ...]) -> jax.Array:
    if len(shape) <= 1:
        return source(key, shape, index=index)
    key = jax.random.fold_in(key, index)
    return jax.vmap(lambda row: _nested(source, key, row, shape[1:]))(jnp.arange(shape[0]))
