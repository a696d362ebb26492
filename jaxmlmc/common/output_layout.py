"""The map between a pytree of outputs and the flat vector of real components that the statistics work on."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, PyTree, Shape, TreeDef

ComplexParts = Literal["value", "norm", "sum", "mean"]
"""How two components become one number: as a complex number, or by their Euclidean norm, their sum or their mean."""

MAX_NAMED_COMPONENTS = 3
"""A message names at most this many components, and counts the rest."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of an output, with the shape and the type of each leaf.

    The *components* are the real numbers of the flattened output, leaf after leaf. A complex number is two of them:
    its real part, and then its imaginary part.
    """

    structure: TreeDef
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        """Return the layout of one output. Raise if it holds anything but numbers, or no number at all."""
        leaves, structure = jax.tree.flatten(tree)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        for leaf in leaves:
            if not (jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool):
                raise TypeError(f"a model must return numbers, but one output has type {leaf.dtype}")
        shapes = tuple(leaf.shape for leaf in leaves)
        dtypes = tuple(np.dtype(leaf.dtype) for leaf in leaves)
        layout = cls(structure, shapes, dtypes)
        if layout.size == 0:
            raise ValueError(f"a model must return at least one number, got {tree!r}")
        return layout

    @classmethod
    def real(cls, structure: TreeDef, shapes: Sequence[Shape]) -> "Layout":
        """Return the layout of an output whose leaves are all float64."""
        return cls(structure, tuple(shapes), (np.dtype(float),) * len(shapes))

    @functools.cached_property
    def is_complex(self) -> list[bool]:
        """Whether each leaf is complex."""
        return [dtype.kind == "c" for dtype in self.dtypes]

    @functools.cached_property
    def _real_shapes(self) -> list[Shape]:
        """The shape of each leaf in real numbers. A complex leaf has an extra last axis of length 2."""
        leaves = zip(self.shapes, self.is_complex, strict=True)
        return [(*shape, 2) if is_complex else shape for shape, is_complex in leaves]

    @property
    def sizes(self) -> list[int]:
        """The number of components in each leaf."""
        return [math.prod(shape) for shape in self._real_shapes]

    @functools.cached_property
    def size(self) -> int:
        """The number of components in the whole output."""
        return sum(self.sizes)

    @functools.cached_property
    def eps(self) -> float:
        """The relative spacing of the coarsest floating type among the leaves, or 0 if all are integers."""
        floating = [dtype for dtype in self.dtypes if jnp.issubdtype(dtype, jnp.inexact)]
        return max((float(jnp.finfo(dtype).eps) for dtype in floating), default=0.0)

    def describe(self) -> str:
        """Return the structure and the shapes in words, for an error message."""
        leaves = zip(self.shapes, self.is_complex, strict=True)
        shapes = [f"{shape} complex" if is_complex else str(shape) for shape, is_complex in leaves]
        if jax.tree_util.treedef_is_leaf(self.structure):
            return shapes[0]
        return f"{self.structure} of {', '.join(shapes)}"

    def matches(self, other: "Layout") -> bool:
        """Return whether both layouts have the same components, whatever their precision."""
        return self.structure == other.structure and self._real_shapes == other._real_shapes

    def ravel(self, leaves: Sequence[Array]) -> Array:
        """Return a batch of outputs as one array ``(components, samples)``. The leaves have the samples last."""
        xp = np if isinstance(leaves[0], np.ndarray) else jnp
        blocks = []
        for leaf, is_complex in zip(leaves, self.is_complex, strict=True):
            if is_complex:
                leaf = xp.stack([leaf.real, leaf.imag], axis=-2)
            is_host_float = xp is np and leaf.dtype in (np.float32, np.float64)
            if not is_host_float:
                leaf = leaf.astype(float)
            blocks.append(leaf.reshape(-1, leaf.shape[-1]))
        return xp.concatenate(blocks) if len(blocks) > 1 else blocks[0]

    def unravel(self, flat: Array, complex_parts: ComplexParts = "value") -> PyTree:
        """Return ``flat``, of shape ``(..., components)``, as a pytree like the output. Each leaf keeps the ``...``.

        ``complex_parts`` says what becomes of the two components of a complex number.
        """
        leaves = []
        for leaf, is_complex in zip(unpack(flat, self._real_shapes), self.is_complex, strict=True):
            if is_complex:
                leaf = _join_parts(leaf[..., 0], leaf[..., 1], complex_parts)
            leaves.append(leaf[()])  # NumPy turns an array of shape () into a scalar here.
        return self.structure.unflatten(leaves)

    def broadcast(self, name: str, tree: PyTree, complex_factor: float = 1.0) -> np.ndarray:
        """Return one number for each component, by broadcasting a scalar or a pytree to the output.

        Both components of a complex number get its value times ``complex_factor``.

        Raises:
            ValueError: If ``tree``, which the message calls ``name``, cannot be broadcast to the output.
        """
        if isinstance(tree, float) and not any(self.is_complex):
            return np.full(self.size, tree)
        try:
            leaves = zip(self._value_for_each_leaf(tree), self.shapes, strict=True)
            arrays = [np.broadcast_to(np.asarray(value, float), shape).ravel() for value, shape in leaves]
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must be a scalar or have the shape of the output, {self.describe()}; got {tree!r}"
            ) from None
        blocks = [
            np.repeat(array * complex_factor, 2) if is_complex else array
            for array, is_complex in zip(arrays, self.is_complex, strict=True)
        ]
        return np.concatenate(blocks)

    def _value_for_each_leaf(self, tree: PyTree) -> list[PyTree]:
        """Return, for each leaf of the output, the part of ``tree`` at or above it. Raise if they do not fit."""
        if jax.tree_util.treedef_is_leaf(self.structure):
            if isinstance(tree, dict):
                raise TypeError("the output is one array, and not a dict")
            return [tree]
        try:
            return self.structure.flatten_up_to(tree)
        except (TypeError, ValueError):
            pass  # The tree may still be a prefix of the output, in which one leaf stands for a whole subtree.

        def fill(value: PyTree, subtree: PyTree) -> PyTree:
            return jax.tree.map(lambda _: value, subtree)

        like_output = self.structure.unflatten(range(len(self.shapes)))
        return jax.tree.leaves(jax.tree.map(fill, tree, like_output))

    def by_leaf(self, flat: np.ndarray, reduce: np.ufunc = np.add) -> np.ndarray:
        """Return, for each component, the reduction of ``flat`` over all the components of the same leaf."""
        sizes = np.array([size for size in self.sizes if size])
        starts = sizes.cumsum() - sizes
        return np.repeat(reduce.reduceat(flat, starts), sizes)

    def names(self, mask: Array) -> str:
        """Return the names of the first few components that ``mask`` selects, for a message."""
        flags = self.unravel(np.asarray(mask, float), "sum")
        labels = [label for label, flag in labelled(flags) if flag]
        text = ", ".join(f"output{label}" if label else "the output" for label in labels[:MAX_NAMED_COMPONENTS])
        if len(labels) > MAX_NAMED_COMPONENTS:
            text += f" and {len(labels) - MAX_NAMED_COMPONENTS} more"
        return text


def _join_parts(real: Array, imag: Array, how: ComplexParts) -> Array:
    """Return one number for each pair of a real and an imaginary component."""
    match how:
        case "value":
            return real + 1j * imag
        case "norm":
            xp = np if isinstance(real, np.ndarray | np.generic) else jnp
            return xp.hypot(real, imag)
        case "sum":
            return real + imag
        case "mean":
            return (real + imag) / 2


def unpack(flat: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Cut the last axis of ``flat`` into arrays of the given shapes. Each keeps the other axes in front."""
    arrays = []
    start = 0
    for shape in shapes:
        stop = start + math.prod(shape)
        arrays.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
        start = stop
    return arrays


def labelled(tree: PyTree) -> list[tuple[str, Any]]:
    """Return every number in a pytree as a NumPy scalar of its own type, with a label such as ``['u'][2]``."""
    numbers = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        stem = jax.tree_util.keystr(path)
        for index, number in np.ndenumerate(np.asarray(leaf)):
            suffix = str(list(index)) if index else ""
            numbers.append((stem + suffix, number))
    return numbers
