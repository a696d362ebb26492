"""The user's ``args``, split into what is traced and what is not."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable

import jax
import numpy as np

from jaxmlmc.common.types import Args, Array, TreeDef

FORWARD = 8
"""Up to this many parameters, forward mode is as fast as reverse mode. It needs neither storage nor loop lengths."""


@dataclasses.dataclass(frozen=True)
class Arguments:
    """Any pytree. Its numbers and arrays are traced, and the model gets its other leaves as they are.

    Attributes:
        weak: Whether each array is a Python number, or has a weak type like one, and so adapts to what it meets.
    """

    arrays: tuple[Array, ...]
    structure: TreeDef
    others: tuple[tuple[int, object], ...]
    weak: tuple[bool, ...]

    @classmethod
    def of(cls, args: Args) -> "Arguments":
        leaves, structure = jax.tree.flatten(args)
        arrays, others, weak = list[Array](), [], []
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
        """The pytree as the user gave it."""
        leaves = list(self.arrays)
        for position, leaf in self.others:
            leaves.insert(position, leaf)
        return self.structure.unflatten(leaves)

    @property
    def trailing(self) -> tuple[Args, ...]:
        """What to append to a call of the user's function."""
        return () if (value := self.value) is None else (value,)

    @functools.cached_property
    def operands(self) -> list[Array]:
        """The arrays, in the types that JAX computes with. NumPy's are copies, since JAX may remember older ones."""
        return [a if isinstance(a, jax.Array) else _narrowed(a) for a in self.arrays]

    @property
    def types(self) -> list[jax.ShapeDtypeStruct]:
        """The types that ``jit`` would give the arrays."""
        pairs = zip(self.operands, self.weak, strict=True)
        return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=weak) for x, weak in pairs]

    def on_device(self) -> list[jax.Array]:
        """Return the arrays with those types, for a model that is called without ``jit``."""
        pairs = zip(self.operands, self.weak, strict=True)
        return [jax.numpy.asarray(x.item() if weak and isinstance(x, np.ndarray) else x) for x, weak in pairs]

    def require_unwrapped(self, used: Iterable[bool]) -> None:
        """Raise if an array that is ``used`` holds whole numbers that JAX's type for it cannot."""
        for place, (array, operand, is_used) in enumerate(zip(self.arrays, self.operands, used, strict=True)):
            is_narrowed = array.dtype != operand.dtype and operand.dtype.kind in "iu"
            if is_used and is_narrowed and (is_lost := np.ravel(array != operand)).any():
                marked = self.with_arrays(np.array(i == place) for i in range(len(self.arrays))).value
                path = next(path for path, x in jax.tree.leaves_with_path(marked) if isinstance(x, np.ndarray) and x)
                wider = ', or call jax.config.update("jax_enable_x64", True)' * (operand.dtype.itemsize < 8)
                raise ValueError(
                    f"args{jax.tree_util.keystr(path)} holds {array.ravel()[is_lost][0]}, which does not fit in "
                    f"{operand.dtype}. Pass it as a float{wider}"
                )

    def with_arrays(self, arrays: Iterable[Array]) -> "Arguments":
        return dataclasses.replace(self, arrays=tuple(arrays))

    def on_host(self) -> "Arguments":
        """The same values in NumPy. JAX keys stay as they are."""
        return self.with_arrays(a if _is_key(a) else np.asarray(a) for a in self.arrays)

    def not_finite(self) -> str:
        """Names the leaves that hold NaN or infinity, for a message."""
        said = []
        for path, leaf in jax.tree.leaves_with_path(self.value):
            is_known = hasattr(leaf, "dtype") and not (_is_key(leaf) or isinstance(leaf, jax.core.Tracer))
            if is_known and (x := np.asarray(leaf)).dtype.kind in "fc" and not np.isfinite(x).all():
                what = "NaN" if np.isnan(x).any() else "infinite"
                said.append(f"args{jax.tree_util.keystr(path)} is {what}{' in places' if x.ndim else ''}")
        return " and ".join(said)

    def digest(self) -> str:
        """A fingerprint of the values, the same in every process."""
        digest = hashlib.blake2b(digest_size=16)
        for path, leaf in jax.tree.leaves_with_path(self.value):
            digest.update(jax.tree_util.keystr(path).encode())
            if hasattr(leaf, "dtype"):
                array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
                digest.update(str(array.shape).encode() + array.astype("<c16").tobytes())
            elif isinstance(leaf, str | bool):
                digest.update(repr(leaf).encode())
        return digest.hexdigest()


def _narrowed(array: np.ndarray) -> np.ndarray:
    """Return a copy in JAX's type for it. Whole numbers that do not fit are changed, and must not be used."""
    if array.dtype == object and array.ndim == 0:  # a Python int of more than 64 bits
        return np.zeros((), jax.dtypes.canonicalize_dtype(int))
    return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))


def _is_key(array: Array) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
