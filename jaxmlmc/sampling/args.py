"""The user's ``args``, split into what is traced and what is not."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Args:
    """Any pytree, as an argument that ``jit`` accepts. Numbers and arrays are traced; other leaves are static."""

    arrays: tuple[Any, ...]
    structure: Any = dataclasses.field(metadata={"static": True})
    others: tuple[tuple[int, Any], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, args: Any) -> "Args":
        leaves, structure = jax.tree.flatten(args)
        arrays, others = list[Any](), []
        for position, leaf in enumerate(leaves):
            if isinstance(leaf, jax.Array):
                arrays.append(leaf)
            elif isinstance(leaf, int | float | complex | np.number | np.ndarray) and not isinstance(leaf, bool):
                arrays.append(np.asarray(leaf))
            elif getattr(type(leaf), "__hash__", None) is None:
                raise TypeError(f"args must be a pytree of numbers, arrays and hashable objects; it holds {leaf!r}")
            else:
                others.append((position, leaf))
        return cls(tuple(arrays), structure, tuple(others))

    @property
    def value(self) -> Any:
        """The pytree as the user gave it."""
        leaves = list(self.arrays)
        for position, leaf in self.others:
            leaves.insert(position, leaf)
        return self.structure.unflatten(leaves)

    @property
    def trailing(self) -> tuple[Any, ...]:
        """What to append to a call of the user's function."""
        return () if (value := self.value) is None else (value,)

    @property
    def signature(self) -> Any:
        """Equal for two sets of args that can share compiled code."""
        types = tuple((a.shape, jax.dtypes.canonicalize_dtype(a.dtype, allow_extended_dtype=True)) for a in self.arrays)
        return self.structure, self.others, types

    def on_host(self) -> "Args":
        """The same values in NumPy, which also forgets whether a type was weak. JAX keys stay as they are."""
        return jax.tree.map(lambda a: a if _is_key(a) else np.asarray(a), self)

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


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
