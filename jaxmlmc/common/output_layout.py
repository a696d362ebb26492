"""The map between a pytree of outputs and the flat vector of real entries that the statistics work on."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, PyTree, Shape, TreeDef


@dataclasses.dataclass(frozen=True)
class Layout:
    """Structure, shapes and types of an output. A complex number takes two entries: real part, imaginary part."""

    structure: TreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        for leaf in leaves:
            if not (jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool):
                raise TypeError(f"a model must return numbers, but one output has type {leaf.dtype}")
        layout = cls(structure, tuple(leaf.shape for leaf in leaves), tuple(np.dtype(leaf.dtype) for leaf in leaves))
        if layout.size == 0:
            raise ValueError(f"a model must return at least one number, got {tree!r}")
        return layout

    @classmethod
    def real(cls, structure: TreeDef, shapes: Sequence[Shape]) -> "Layout":
        return cls(structure, tuple(shapes), (np.dtype(float),) * len(shapes))

    @functools.cached_property
    def is_complex(self) -> list[bool]:
        return [dtype.kind == "c" for dtype in self.dtypes]

    @functools.cached_property
    def _flat_shapes(self) -> list[tuple[int, ...]]:
        return [(*shape, 2) if paired else shape for shape, paired in zip(self.shapes, self.is_complex, strict=True)]

    @property
    def sizes(self) -> list[int]:
        """The entries of each leaf."""
        return list(map(math.prod, self._flat_shapes))

    @functools.cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @functools.cached_property
    def eps(self) -> float:
        """Relative spacing of the coarsest floating type among the outputs; 0 if all are integers."""
        return max((float(jnp.finfo(t).eps) for t in self.dtypes if jnp.issubdtype(t, jnp.inexact)), default=0.0)

    def describe(self) -> str:
        """The shapes, for an error message."""
        shapes = [f"{s} complex" if paired else str(s) for s, paired in zip(self.shapes, self.is_complex, strict=True)]
        return (
            shapes[0] if jax.tree_util.treedef_is_leaf(self.structure) else f"{self.structure} of {', '.join(shapes)}"
        )

    def matches(self, other: "Layout") -> bool:
        return (self.structure, self._flat_shapes) == (other.structure, other._flat_shapes)

    def ravel(self, leaves: Sequence[Array]) -> Array:
        """The leaves of a batch of outputs, batch axis last, as an array of shape ``(size, batch)``."""
        xp, rows = np if isinstance(leaves[0], np.ndarray) else jnp, []
        for leaf, paired in zip(leaves, self.is_complex, strict=True):
            leaf = xp.stack([leaf.real, leaf.imag], axis=-2) if paired else leaf
            is_ready = xp is np and leaf.dtype in (np.float32, np.float64)
            rows.append((leaf if is_ready else leaf.astype(float)).reshape(-1, leaf.shape[-1]))
        return xp.concatenate(rows) if len(rows) > 1 else rows[0]

    def unravel(self, flat: Array, complex_parts: str = "value") -> PyTree:
        """Give the last axis of ``flat`` the structure of the output.

        The two entries of a complex output become a complex ``"value"``, or their ``"norm"``, ``"sum"`` or ``"mean"``.
        """
        leaves = []
        for leaf, paired in zip(unpack(flat, self._flat_shapes), self.is_complex, strict=True):
            leaf = _JOIN[complex_parts](leaf[..., 0], leaf[..., 1]) if paired else leaf
            leaves.append(leaf[()])
        return self.structure.unflatten(leaves)

    def spread(self, name: str, tree: PyTree, complex_factor: float = 1.0) -> np.ndarray:
        """One number per entry, from a scalar or from a pytree that the output's structure extends."""
        if isinstance(tree, float) and not any(self.is_complex):
            return np.full(self.size, tree)
        template = self.structure.unflatten(range(len(self.shapes)))
        if jax.tree_util.treedef_is_leaf(self.structure):
            values = [tree] if not isinstance(tree, dict) else None
        else:
            values = _broadcast_tree(tree, template)
        try:
            pairs = zip(values, self.shapes, strict=True)  # type: ignore[arg-type]
            arrays = [np.broadcast_to(np.asarray(value, float), shape).ravel() for value, shape in pairs]
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must be a scalar or have the shape of the output, {self.describe()}; got {tree!r}"
            ) from None
        rows = zip(arrays, self.is_complex, strict=True)
        return np.concatenate([np.repeat(row * complex_factor, 2) if paired else row for row, paired in rows])

    def by_leaf(self, flat: np.ndarray, reduce: np.ufunc = np.add) -> np.ndarray:
        """For each entry, the reduction over all the entries of its leaf."""
        sizes = np.array([size for size in self.sizes if size])
        return np.repeat(reduce.reduceat(flat, sizes.cumsum() - sizes), sizes)

    def names(self, entries: Array) -> str:
        """Up to three of the entries that the mask selects, for a message."""
        chosen = [name for name, flag in labelled(self.unravel(np.asarray(entries, float), "sum")) if flag]
        more = f" and {len(chosen) - 3} more" if len(chosen) > 3 else ""
        return ", ".join(f"output{name}" if name else "the output" for name in chosen[:3]) + more


_JOIN: dict[str, Callable[[Array, Array], Array]] = {
    "value": lambda real, imag: real + 1j * imag,
    "norm": lambda real, imag: (np if isinstance(real, np.ndarray | np.generic) else jnp).hypot(real, imag),
    "sum": lambda real, imag: real + imag,
    "mean": lambda real, imag: (real + imag) / 2,
}


def unpack(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Cut the last axis of ``flat`` into arrays of the given shapes."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [flat[..., a:b].reshape(flat.shape[:-1] + s) for a, b, s in zip(ends, ends[1:], shapes, strict=False)]


def _broadcast_tree(prefix: PyTree, full: PyTree) -> list[Array] | None:
    """For each leaf of ``full``, the part of ``prefix`` at or above it. ``None`` if they do not fit."""
    structure: TreeDef = jax.tree.structure(full)
    for split in (
        lambda: structure.flatten_up_to(prefix),
        lambda: jax.tree.leaves(jax.tree.map(lambda x, sub: jax.tree.map(lambda _: x, sub), prefix, full)),
    ):
        try:
            return split()
        except (TypeError, ValueError):
            continue
    return None


def labelled(tree: PyTree) -> list[tuple[str, Array]]:
    """Every number in a pytree, with a label such as ``['u'][2]``."""
    entries = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        stem = jax.tree_util.keystr(path)
        entries += [(stem + (str(list(at)) if at else ""), x) for at, x in np.ndenumerate(np.asarray(leaf))]
    return entries
