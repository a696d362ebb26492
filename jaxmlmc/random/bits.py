"""Threefry written out, and the control over XLA's fusion that makes it fast on a CPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, Function
from jaxmlmc.random.keys import Words

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_ON_HOST: tuple[Function, ...] = np.add, np.bitwise_xor, np.bitwise_or, np.left_shift, np.right_shift
_ON_DEVICE = lax.add, lax.bitwise_xor, lax.bitwise_or, lax.shift_left, lax.shift_right_logical
_SHORT = 24  # up to this many values per sample, the batch axis is the one worth vectorising


def threefry(key: Words, counter: Words) -> Words:
    """Threefry-2x32 with 20 rounds, bit for bit JAX's own.

    JAX runs it as a loop on a CPU, which XLA cannot fuse with what follows. It is written in ``lax`` primitives
    because they trace several times as fast as operators. NumPy words stay on the host.
    """
    on_host = all(isinstance(word, np.ndarray | np.generic) for word in (*key, *counter))
    (add, xor, either, left, right), u32 = _ON_HOST if on_host else _ON_DEVICE, np.uint32
    schedule = (*key, xor(xor(*key), u32(0x1BD11BDA)))
    x0, x1 = add(counter[0], key[0]), add(counter[1], key[1])
    for i in range(5):
        for r in _ROTATIONS[i % 2]:
            x0 = add(x0, x1)
            x1 = xor(either(left(x1, u32(r)), right(x1, u32(32 - r))), x0)
        x0 = add(x0, schedule[(i + 1) % 3])
        x1 = add(add(x1, schedule[(i + 2) % 3]), u32(i + 1))
    return x0, x1


def tabulate(entry: Callable[[Array], jax.Array], size: int) -> jax.Array:
    """``entry(j)`` for ``j < size``, each computed once however many operations read it.

    XLA's CPU backend copies a fused producer into every consumer, and so runs the generator again for each. It
    cannot fuse out of a loop, or out of a branch whose outcome it does not know. A loop also leaves the batch axis
    last under ``vmap``, which is the layout that short tables need.
    """
    positions = np.arange(size, dtype=np.uint32) if size <= _SHORT else jnp.arange(size, dtype=np.uint32)

    def whole() -> jax.Array:
        return entry(positions[0])[None] if size == 1 else entry(positions)

    if 1 < size <= _SHORT and jax.default_backend() == "cpu":
        return lax.map(jax.jit(entry), positions)
    return stored(whole)


def stored(compute: Callable[[], Array]) -> Array:
    """``compute()``, written to memory once and in its own shape, by way of a branch that is always taken."""
    if jax.default_backend() != "cpu":
        return compute()
    traced = jax.jit(compute)  # vmap goes over a branch several times, but over this only once
    shapes = traced.eval_shape()
    return lax.cond(lax.optimization_barrier(True), traced, lambda: jax.tree.map(jnp.zeros_like, shapes))
