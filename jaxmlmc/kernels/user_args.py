"""The user's ``args``, split into what is traced and what is not."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable

import jax
import numpy as np

from jaxmlmc.common.types import Args, Array, TreeDef
from jaxmlmc.kernels.value_keys import is_prng_key

MAX_FORWARD_PARAMETERS = 8
"""Up to this many parameters, forward mode is as fast as reverse mode. It needs neither storage nor loop lengths."""


@dataclasses.dataclass(frozen=True)
class Arguments:
    """The user's ``args``, which may be any pytree. Its numbers and arrays are traced, and its other leaves are not.

    Attributes:
        arrays: The leaves that are numbers or arrays.
        others: The other leaves, each with its position among all leaves. The model gets them as they are.
        weak: Whether each array is a Python number, or has a weak type like one, and so adapts to what it meets.
    """

    arrays: tuple[Array, ...]
    structure: TreeDef
    others: tuple[tuple[int, object], ...]
    weak: tuple[bool, ...]

    @classmethod
    def of(cls, args: Args) -> "Arguments":
        """Split ``args`` into its arrays and its other leaves. A Python ``bool`` is one of the others."""
        leaves, structure = jax.tree.flatten(args)
        arrays: list[Array] = []
        others = []
        weak = []
        for position, leaf in enumerate(leaves):
            if isinstance(leaf, jax.Array):
                arrays.append(leaf)
                weak.append(bool(getattr(leaf, "weak_type", False)))
            elif isinstance(leaf, int | float | complex | np.number | np.ndarray) and not isinstance(leaf, bool):
                arrays.append(np.asarray(leaf))
                weak.append(not isinstance(leaf, np.number | np.ndarray))
            else:
                others.append((position, leaf))
        return cls(tuple(arrays), structure, tuple(others), tuple(weak))

    @property
    def value(self) -> Args:
        """The pytree as the user gave it, with its numbers as arrays."""
        leaves: list[object] = list(self.arrays)
        for position, leaf in self.others:
            leaves.insert(position, leaf)
        return self.structure.unflatten(leaves)

    @property
    def trailing(self) -> tuple[Args, ...]:
        """What to append to a call of the user's function: ``args``, unless that is ``None``."""
        value = self.value
        return () if value is None else (value,)

    @functools.cached_property
    def operands(self) -> list[Array]:
        """The arrays, in the types that JAX computes with. NumPy's are copies, since JAX may remember older ones."""
        return [array if isinstance(array, jax.Array) else _narrowed(array) for array in self.arrays]

    @property
    def types(self) -> list[jax.ShapeDtypeStruct]:
        """The types that ``jit`` would give the arrays."""
        pairs = zip(self.operands, self.weak, strict=True)
        return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=weak) for x, weak in pairs]

    def on_device(self) -> list[jax.Array]:
        """Return the arrays with the types that ``jit`` would give them, for a model that is called without it."""
        pairs = zip(self.operands, self.weak, strict=True)
        return [jax.numpy.asarray(x.item() if weak and isinstance(x, np.ndarray) else x) for x, weak in pairs]

    def require_integers_fit(self, used: Iterable[bool]) -> None:
        """Raise if an array that is ``used`` holds whole numbers that JAX's type for it cannot."""
        for place, (array, operand, is_used) in enumerate(zip(self.arrays, self.operands, used, strict=True)):
            is_narrowed = array.dtype != operand.dtype and operand.dtype.kind in "iu"
            if not is_used or not is_narrowed:
                continue
            is_changed = np.ravel(array != operand)
            if is_changed.any():
                wider = ', or call jax.config.update("jax_enable_x64", True)' if operand.dtype.itemsize < 8 else ""
                raise ValueError(
                    f"args{self._path_of(place)} holds {array.ravel()[is_changed][0]}, which does not fit in "
                    f"{operand.dtype}. Pass it as a float{wider}"
                )

    def _path_of(self, place: int) -> str:
        """Return the path to ``arrays[place]`` in the pytree, such as ``['cells']``."""
        # In this copy of the pytree, the wanted array is True and all others are False.
        marked = self.with_arrays(np.array(i == place) for i in range(len(self.arrays))).value
        path = next(path for path, x in jax.tree.leaves_with_path(marked) if isinstance(x, np.ndarray) and x)
        return jax.tree_util.keystr(path)

    def with_arrays(self, arrays: Iterable[Array]) -> "Arguments":
        """Return the same pytree with other arrays."""
        return dataclasses.replace(self, arrays=tuple(arrays))

    def on_host(self) -> "Arguments":
        """Return the same values in NumPy. JAX keys stay as they are."""
        return self.with_arrays(array if is_prng_key(array) else np.asarray(array) for array in self.arrays)

    def not_finite(self) -> str:
        """Return a clause that names the leaves that hold NaN or infinity, or ``""`` if none does."""
        clauses = []
        for path, leaf in jax.tree.leaves_with_path(self.value):
            if not hasattr(leaf, "dtype") or is_prng_key(leaf) or isinstance(leaf, jax.core.Tracer):
                continue
            array = np.asarray(leaf)
            if array.dtype.kind in "fc" and not np.isfinite(array).all():
                what = "NaN" if np.isnan(array).any() else "infinite"
                where = " in places" if array.ndim else ""
                clauses.append(f"args{jax.tree_util.keystr(path)} is {what}{where}")
        return " and ".join(clauses)

    def digest(self) -> str:
        """Return a fingerprint of the values, which is the same in every process."""
        digest = hashlib.blake2b(digest_size=16)
        for path, leaf in jax.tree.leaves_with_path(self.value):
            digest.update(jax.tree_util.keystr(path).encode())
            if hasattr(leaf, "dtype"):
                array = np.asarray(jax.random.key_data(leaf) if is_prng_key(leaf) else leaf)
                digest.update(str(array.shape).encode() + array.astype("<c16").tobytes())
            elif isinstance(leaf, str | bool):
                digest.update(repr(leaf).encode())
        return digest.hexdigest()


def _narrowed(array: np.ndarray) -> np.ndarray:
    """Return a copy of an array in JAX's type for it. Whole numbers that do not fit change, and must not be used."""
    if array.dtype == object and array.ndim == 0:  # This is a Python int of more than 64 bits.
        return np.zeros((), jax.dtypes.canonicalize_dtype(int))
    return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))
