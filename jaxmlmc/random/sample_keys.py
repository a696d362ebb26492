"""Where a sample's key comes from: the root key, the name of its stream and its 64-bit index.

The arithmetic uses operators only, so NumPy on the host and JAX on the device give the same bits. Saved runs depend
on those bits: they must never change.
"""

import hashlib
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, ArrayLike, Key

Word: TypeAlias = Array | np.uint32
"""One ``uint32``, or an array of them."""
Words: TypeAlias = tuple[Array, Array]
"""64 bits, as the high and the low ``uint32``. Both may be arrays."""


def key_data(key: Key) -> Array:
    """Return the raw words of one JAX key of any generator, typed or legacy, as a vector of one to four ``uint32``."""
    is_typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(key) if is_typed else key
    if getattr(data, "dtype", None) != np.uint32 or data.ndim == 0:
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    if data.ndim != 1 or not 1 <= data.shape[0] <= 4:
        raise ValueError(f"key must be a single key, got an array of shape {key.shape}; use jax.vmap for several")
    return data


def key_words(data: Array) -> Words:
    """Return the result of :func:`key_data` as 64 bits.

    The two words of a Threefry key are kept as they are. A single word is repeated, and further words are mixed in.
    """
    words = [data[i] for i in range(data.shape[0])]
    high = words[0]
    low = words[1] if len(words) > 1 else high
    for word in words[2:]:
        high, low = scramble(*scramble(high, low ^ word))
    return high, low


def as_key(high: Array, low: Array) -> jax.Array:
    """Return the Threefry key that is made of these two scalar words."""
    # Under vmap, XLA sees through this concatenation, and would not through a stack.
    return jax.random.wrap_key_data(jnp.concatenate([high[None], low[None]]), impl="threefry2x32")


def _avalanche(word: Array) -> Array:
    """Return a hash of each word, in which a change of one bit spreads to the others."""
    word = (word ^ (word >> np.uint32(16))) * np.uint32(0x9E3779B1)
    word = (word ^ (word >> np.uint32(15))) * np.uint32(0x85EBCA77)
    return word ^ (word >> np.uint32(15))


def scramble(high: Array, low: Array) -> Words:
    """Return the image of a 64-bit integer under a cheap permutation, which consists of two Feistel rounds."""
    with np.errstate(over="ignore"):
        high = high + _avalanche(low + np.uint32(0x243F6A88))
        low = low + _avalanche(high)
    return high, low


def add(high: Word, low: Array, offset: Word) -> Words:
    """Return the sum of a 64-bit integer and a 32-bit offset, modulo ``2**64``."""
    with np.errstate(over="ignore"):
        new_low = low + offset
        carry = (new_low < low).astype(np.uint32)
        return high + carry, new_low


def split_index(index: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the high and the low words of integers on the host. Both have the shape of ``index``."""
    wide = np.asarray(index, np.uint64)
    return (wide >> np.uint64(32)).astype(np.uint32), wide.astype(np.uint32)


def stream_seed(root: Words, name: tuple[str | int, ...]) -> Words:
    """Return the 64 bits that set a stream apart from every other stream and every other root key."""
    return tagged_seed(root, stream_tag(name))


def stream_tag(name: tuple[str | int, ...]) -> Words:
    """Return the tag of a stream, which is a 64-bit hash of its name."""
    text = "/".join(map(str, name))
    digest = hashlib.blake2b(text.encode(), digest_size=8).digest()
    high, low = np.frombuffer(digest, "<u4")
    return high, low


def tagged_seed(root: Words, tag: Words) -> Words:
    """Return the seed of the stream that has this :func:`stream_tag`, under the root key ``root``."""
    high, low = scramble(*scramble(*root))
    tag_high, tag_low = tag
    return scramble(*scramble(high ^ tag_high, low ^ tag_low))


class Outcomes(NamedTuple):
    """A batch of samples of one stream, before any model has seen them.

    Attributes:
        seed: The :func:`stream_seed` of the stream.
        high: The high word of each sample's index, of shape ``(batch,)``; or one word for all of them.
        low: The low word of each sample's index, of shape ``(batch,)``.
    """

    seed: Words
    high: Word
    low: Array

    @property
    def size(self) -> int:
        """The batch size."""
        return int(self.low.shape[0])

    def keys(self) -> jax.Array:
        """Return one Threefry key per sample, made by scrambling the sum of its index and the seed.

        The map from index to key is one to one, so a stream never repeats a key. It need not be a strong hash:
        Threefry itself separates related keys. It is no ``fold_in``, so a model may split its key freely.
        """
        seed_high, seed_low = self.seed
        high, low = scramble(*add(self.high + seed_high, self.low, seed_low))
        return jax.random.wrap_key_data(jnp.stack([high, low], axis=-1), impl="threefry2x32")
