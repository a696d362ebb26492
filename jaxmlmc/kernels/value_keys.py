"""Makes values into dictionary keys, so that programs can be compared and their kernels looked up."""

import enum
import hashlib
from collections.abc import Hashable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxmlmc.common.types import Array

_FINGERPRINT_BYTES = 32
"""The size of the hash of an array. An array that is no larger is its own fingerprint."""


class HashedKey:
    """A nested tuple as a key. It is hashed only once, since it may be as large as a program."""

    __slots__ = ("_hash", "parts")

    def __init__(self, *parts: Hashable) -> None:
        self.parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HashedKey) and self._hash == other._hash and self.parts == other.parts


class IdentityKey:
    """A key that is equal only for the very same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IdentityKey) and self.value is other.value


def fingerprint_of(value: Array | np.generic | complex) -> bytes:
    """Return the bytes of a number, an array or a JAX key, or a hash of them if they are many."""
    if isinstance(value, jax.Array) and is_prng_key(value):
        value = jax.random.key_data(value)
    data = np.asarray(value).tobytes()
    if len(data) <= _FINGERPRINT_BYTES:
        return data
    return hashlib.blake2b(data, digest_size=_FINGERPRINT_BYTES).digest()


def is_prng_key(array: Array | jax.core.ShapedArray) -> bool:
    """Return whether an array holds typed JAX keys."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def is_plain_data(value: object) -> bool:
    """Return whether a parameter is made only of values that cannot change, or whose whole content goes into a key."""
    if isinstance(value, tuple):
        return all(map(is_plain_data, value))
    simple = bool | int | float | complex | str | bytes | enum.Enum | np.dtype | np.generic | jax.core.ShapedArray
    return value is None or isinstance(value, simple | ClosedJaxpr | Jaxpr)
