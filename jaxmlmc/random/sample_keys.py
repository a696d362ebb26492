"""Where a sample's key comes from: the root key, the name of its stream and its 64-bit index.

The arithmetic uses operators only, so NumPy on the host and JAX on the device give the same bits. Saved runs depend
on those bits: they must never change.
"""

import hashlib
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import Array, Key

Words = tuple[Array, Array]
"""64 bits, as the high and the low ``uint32``."""

_u32 = np.uint32


def key_data(key: Key) -> Array:
    """The raw words of one JAX key of any generator, typed or legacy."""
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(key) if typed else key
    if getattr(data, "dtype", None) != np.uint32 or data.ndim == 0:
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    if data.ndim != 1 or not 1 <= data.shape[0] <= 4:
        raise ValueError(f"key must be a single key, got an array of shape {key.shape}; use jax.vmap for several")
    return data


def key_words(data: Array) -> Words:
    """The result of :func:`key_data` as 64 bits. A Threefry key is kept as it is."""
    words = [data[i] for i in range(data.shape[0])]
    high, low = words[0], words[1 % len(words)]
    for word in words[2:]:
        high, low = scramble(*scramble(high, low ^ word))
    return high, low


def as_key(high: Array, low: Array) -> jax.Array:
    """Of one sample. Under ``vmap``, XLA sees through this concatenation, and would not through a stack."""
    return jax.random.wrap_key_data(jax.numpy.concatenate([high[None], low[None]]), impl="threefry2x32")


def _avalanche(x: Array) -> Array:
    x = (x ^ (x >> _u32(16))) * _u32(0x9E3779B1)
    x = (x ^ (x >> _u32(15))) * _u32(0x85EBCA77)
    return x ^ (x >> _u32(15))


def scramble(high: Array, low: Array) -> Words:
    """A cheap permutation of the 64-bit integers: two Feistel rounds."""
    with np.errstate(over="ignore"):
        high = high + _avalanche(low + _u32(0x243F6A88))
        return high, low + _avalanche(high)


def add(high: Array, low: Array, offset: Array) -> Words:
    """Add a 32-bit offset to a 64-bit integer."""
    with np.errstate(over="ignore"):
        total = low + offset
        return high + (total < low).astype(_u32), total


def split_index(index: Array) -> Words:
    """Host integers as two words each."""
    index = np.asarray(index, np.uint64)
    return (index >> np.uint64(32)).astype(_u32), index.astype(_u32)


def stream_seed(root: Words, name: tuple[str | int, ...]) -> Words:
    """The 64 bits that set a stream apart from every other stream and every other root key."""
    return tagged_seed(root, stream_tag(name))


def stream_tag(name: tuple[str | int, ...]) -> Words:
    high, low = np.frombuffer(hashlib.blake2b("/".join(map(str, name)).encode(), digest_size=8).digest(), "<u4")
    return high, low


def tagged_seed(root: Words, tag: Words) -> Words:
    high, low = scramble(*scramble(*root))
    return scramble(*scramble(high ^ tag[0], low ^ tag[1]))


class Outcomes(NamedTuple):
    """A batch of samples of one stream, before any model has seen them."""

    seed: Words
    high: Array
    low: Array

    @property
    def size(self) -> int:
        return int(self.low.shape[0])

    def keys(self) -> jax.Array:
        """One Threefry key per sample.

        The map from index to key is one to one, so a stream never repeats a key. It need not be a strong hash:
        Threefry itself separates related keys. It is no ``fold_in``, so a model may split its key freely.
        """
        high, low = scramble(*add(self.high + self.seed[0], self.low, self.seed[1]))
        return jax.random.wrap_key_data(jax.numpy.stack([high, low], axis=-1), impl="threefry2x32")
