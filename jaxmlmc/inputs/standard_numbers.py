"""A pytree of laws as standard normal and uniform numbers, which is all that a point set needs to know of it."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.output_layout import unpack
from jaxmlmc.common.types import Key, Law, LawLike, Laws, PyTree, Shape, TreeDef
from jaxmlmc.inputs.law_base import FromNormal, Parameter, draw_template
from jaxmlmc.inputs.laws import FiniteLogNormal, LogNormal, Normal, Uniform
from jaxmlmc.inputs.scipy_laws import from_scipy, is_scipy
from jaxmlmc.inputs.seeds import SEED_NUMBERS, Seed
from jaxmlmc.random.draws import as_shape, normal, uniform

_DEPENDENCE_PROBES = 64
"""The points at which a law is tried. They are enough to show a dependence that holds in a tenth of its range."""


def is_law(node: object) -> bool:
    """Return whether a node of a pytree is meant as a law: whether it has ``icdf``, or comes from ``scipy.stats``."""
    return hasattr(node, "icdf") or is_scipy(node)


def as_law(given: LawLike, name: str) -> Law:
    """Return ``given`` as a law with a traceable ``icdf``, converted if it is SciPy's. An error calls it ``name``."""
    if not is_law(given):
        raise TypeError(
            f"{name} must be a law such as ml.Normal(0, 1), a frozen law of scipy.stats, or an object with a traceable "
            f"icdf method; got {given!r}"
        )
    if not is_scipy(given):
        return cast(Law, given)
    try:
        return from_scipy(given)
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None


def flatten_laws(inputs: Laws) -> tuple[list[Law], TreeDef]:
    """Return the laws in a pytree of laws, with SciPy's converted, and the structure of that pytree."""
    leaves, structure = jax.tree.flatten_with_path(inputs, is_leaf=is_law)
    if not leaves:
        raise ValueError("inputs holds no law")
    return [as_law(law, f"inputs{jax.tree_util.keystr(path)}") for path, law in leaves], structure


def drawn_structure(inputs: Laws) -> TreeDef:
    """Return the pytree structure of a draw of ``inputs``, in which one law may stand for several arrays."""
    laws, structure = flatten_laws(inputs)
    return jax.tree.structure(structure.unflatten([draw_template(law) for law in laws]))


def law_shape(law: Law) -> Shape:
    """Return the shape of the standard numbers behind one draw of ``law``.

    For a user's law, it is the shape that ``icdf`` gives for probabilities of the law's ``shape``, if it has one.
    """
    if isinstance(law, Normal | Uniform | FromNormal):
        return as_shape(law.shape)
    if isinstance(law, Seed):
        return SEED_NUMBERS
    declared = getattr(law, "shape", ())
    probabilities = jax.ShapeDtypeStruct(as_shape(() if callable(declared) else declared), jnp.result_type(float))
    return jax.eval_shape(lambda u: law.icdf(u), probabilities).shape


def parameters_of(law: Law) -> list[Parameter]:
    """Return the numbers that tell ``law`` from others of its kind. None are known of a law of the user's."""
    if isinstance(law, Normal):
        return [law.loc, law.scale]
    if isinstance(law, Uniform):
        return [law.low, law.high]
    if isinstance(law, FromNormal):
        return law._parameters()
    return []


def fingerprint(inputs: Laws) -> str | None:
    """Return a hash of the laws whose change, such as one in a tail, the first samples of a run might not show.

    It covers their parameters in single precision. It is ``None`` if ``inputs`` has no such law.
    """
    all_laws, _ = flatten_laws(inputs)
    laws = [law for law in all_laws if isinstance(law, FromNormal)]
    if not laws:
        return None
    digest = hashlib.blake2b(digest_size=8)
    with np.errstate(over="ignore"):
        for law in laws:
            for parameter in parameters_of(law):
                digest.update(np.asarray(parameter).astype("<c8").tobytes())
    return digest.hexdigest()


def is_trusted(law: Law) -> bool:
    """Return whether ``law`` is made of the package's laws alone, whose parameters have been checked."""
    if type(law) in (Normal, LogNormal, FiniteLogNormal, Uniform, Seed):
        return True
    return isinstance(law, FromNormal) and all(map(is_trusted, law._parts))


def is_joint(law: Law) -> bool:
    """Return whether the coordinates of ``law`` depend on each other."""
    if isinstance(law, FromNormal):
        return law._is_joint
    if isinstance(law, Seed):
        return True
    shape = law_shape(law)
    if math.prod(shape) == 1 or is_trusted(law):
        return False
    return _shows_dependence(law, shape)


def _shows_dependence(law: Law, shape: Shape) -> bool:
    """Return whether moving the uniform numbers of some coordinates of a user's law moves its other coordinates."""
    size = math.prod(shape)
    # Any two positions differ in a binary digit, so one of these sets holds the first and not the second.
    has_digit = ((np.arange(size) >> np.arange(size.bit_length())[:, None]) & 1) > 0
    is_moved = np.r_[has_digit, ~has_digit][:, None]  # The shape is (sets, 1, size).
    base, other = np.random.default_rng(0).uniform(0.01, 0.99, (2, _DEPENDENCE_PROBES, size))
    points = np.r_[base[None], np.where(is_moved, other, base)]
    draws = np.asarray(jax.jit(jax.vmap(law.icdf))(points.reshape(-1, *shape))).reshape(points.shape)
    before = draws[:1]
    after = draws[1:]
    is_not_nan = after == after
    return bool(((after != before) & is_not_nan & ~is_moved).any())


def from_standard(law: Law, standard: jax.Array) -> PyTree:
    """Return a draw of ``law``, from normal numbers if it takes those and from uniform ones otherwise."""
    if isinstance(law, Seed):
        return law._from_uniform(standard)
    return law._from_normal(standard) if isinstance(law, Normal | FromNormal) else law.icdf(standard)


class Standards(NamedTuple):
    """A description of the standard normal or uniform numbers that a list of laws is made from.

    Attributes:
        normal: For each law, whether it takes normal numbers and not uniform ones.
        shapes: For each law, the shape of those numbers.
        nested: Whether each coordinate depends only on the key and its own position, so that a draw of smaller shapes
            is the leading part of a draw of larger ones. Otherwise all laws share one call of the generator.
    """

    normal: tuple[bool, ...]
    shapes: tuple[Shape, ...]
    nested: bool

    @classmethod
    def of(cls, inputs: Laws, nested: bool) -> "Standards":
        """Describe the standard numbers of a pytree of laws."""
        laws, _ = flatten_laws(inputs)
        takes_normal = tuple(isinstance(law, Normal | FromNormal) for law in laws)
        return cls(takes_normal, tuple(map(law_shape, laws)), nested)

    def draw(self, key: Key) -> list[jax.Array]:
        """Return the standard numbers of one outcome, as an array for each law."""
        drawn: dict[int, jax.Array] = {}
        for generator, is_normal in ((normal, True), (uniform, False)):
            shapes = {i: shape for i, shape in enumerate(self.shapes) if self.normal[i] == is_normal}
            if self.nested:
                drawn |= {i: _nested_draw(generator, key, i, shape) for i, shape in shapes.items()}
            elif shapes:
                flat = generator(key, sum(map(math.prod, shapes.values())))
                parts = cast(Sequence[jax.Array], unpack(flat, list(shapes.values())))
                drawn.update(zip(shapes, parts, strict=True))
        return [drawn[i] for i in range(len(drawn))]


def _nested_draw(generator: Callable[..., jax.Array], key: Key, index: int | jax.Array, shape: Shape) -> jax.Array:
    """Return the draw with this ``index``, made row by row so that a smaller shape gets its leading part."""
    if len(shape) <= 1:
        return generator(key, shape, index=index)
    rows_key = jax.random.fold_in(key, index)
    return jax.vmap(lambda row: _nested_draw(generator, rows_key, row, shape[1:]))(jnp.arange(shape[0]))


def transformed(inputs: Laws, standards: Sequence[jax.Array]) -> PyTree:
    """Return the draw of ``inputs`` that these standard numbers give, of which there is one array for each law."""
    laws, structure = flatten_laws(inputs)
    return structure.unflatten([from_standard(law, numbers) for law, numbers in zip(laws, standards, strict=True)])


def draw(inputs: Laws, key: Key, *, nested: bool = False) -> PyTree:
    """Return one draw of every law in ``inputs``. ``nested`` is explained at :class:`Standards`."""
    return transformed(inputs, Standards.of(inputs, nested).draw(key))
