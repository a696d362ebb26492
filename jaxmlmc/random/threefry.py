"""The Threefry generator written out, and the control over XLA's fusion that makes it fast on a CPU."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.random.sample_keys import Word, Words

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
"""The bits by which Threefry rotates in each of four rounds. Groups of four rounds use the two lists in turn."""
_KEY_PARITY = np.uint32(0x1BD11BDA)
"""The constant from which Threefry makes the third word of its key schedule."""
MAX_SHORT_TABLE = 24
"""Up to this many values per sample, the batch axis is the one worth vectorising."""

_Arrays = TypeVar("_Arrays")


class _WordOperations(NamedTuple):
    """The operations on 32-bit words that Threefry is made of."""

    add: Callable[..., Array]
    bitwise_xor: Callable[..., Array]
    bitwise_or: Callable[..., Array]
    shift_left: Callable[..., Array]
    shift_right: Callable[..., Array]

    def rotate_left(self, word: Array, bits: int) -> Array:
        return self.bitwise_or(self.shift_left(word, np.uint32(bits)), self.shift_right(word, np.uint32(32 - bits)))


_ON_HOST = _WordOperations(np.add, np.bitwise_xor, np.bitwise_or, np.left_shift, np.right_shift)
_ON_DEVICE = _WordOperations(lax.add, lax.bitwise_xor, lax.bitwise_or, lax.shift_left, lax.shift_right_logical)


def threefry(key: tuple[Word, Word], counter: tuple[Word, Word]) -> Words:
    """Return the 64 random bits of each counter, by Threefry-2x32 with 20 rounds. They are bit for bit JAX's own.

    JAX runs it as a loop on a CPU, which XLA cannot fuse with what follows. It is written in ``lax`` primitives
    because they trace several times as fast as operators. If all words are NumPy's, the work stays on the host.
    """
    on_host = all(isinstance(word, np.ndarray | np.generic) for word in (*key, *counter))
    ops = _ON_HOST if on_host else _ON_DEVICE
    schedule = (*key, ops.bitwise_xor(ops.bitwise_xor(*key), _KEY_PARITY))
    x0 = ops.add(counter[0], key[0])
    x1 = ops.add(counter[1], key[1])
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            x0 = ops.add(x0, x1)
            x1 = ops.bitwise_xor(ops.rotate_left(x1, bits), x0)
        x0 = ops.add(x0, schedule[(group + 1) % 3])
        x1 = ops.add(x1, schedule[(group + 2) % 3])
        x1 = ops.add(x1, np.uint32(group + 1))
    return x0, x1


def tabulate(value_at: Callable[[Array], jax.Array], size: int, on_cpu: bool) -> jax.Array:
    """Return the vector of ``value_at(j)`` for ``j < size``, each computed once however many operations read it.

    XLA's CPU backend copies a fused producer into every consumer, and so runs the generator again for each. It
    cannot fuse out of a loop, or out of a branch whose outcome it does not know. A loop also leaves the batch axis
    last under ``vmap``, which is the layout that short tables need.
    """
    is_short = size <= MAX_SHORT_TABLE
    positions = np.arange(size, dtype=np.uint32) if is_short else jnp.arange(size, dtype=np.uint32)

    def all_at_once() -> jax.Array:
        return value_at(positions[0])[None] if size == 1 else value_at(positions)

    if not on_cpu:
        return all_at_once()
    if is_short and size > 1:
        return lax.map(jax.jit(value_at), positions)
    return stored(all_at_once)


def stored(compute: Callable[[], _Arrays]) -> _Arrays:
    """Return the pytree ``compute()``, written to memory once and in its own shape, and not fused into its readers.

    This is done by way of a branch that is always taken. On an accelerator, XLA sees that it is, and drops the branch.
    """
    jitted = jax.jit(compute)  # vmap goes over a branch several times, but over a jitted function only once.
    shapes = jitted.eval_shape()
    return lax.cond(_opaque_true(), jitted, lambda: jax.tree.map(jnp.zeros_like, shapes))


@jax.jit
def _opaque_true() -> jax.Array:
    """Return ``True``, in a form that XLA cannot see through on a CPU and can on any other platform."""
    return lax.platform_dependent(cpu=lambda: lax.optimization_barrier(True), default=lambda: True)


def implement(primitive: Primitive, function: Callable[..., PyTree]) -> None:
    """Make ``function(*operands, on_cpu, **parameters)`` the implementation of ``primitive``, compiled or eager.

    The function is traced only once the platform is known, so ``on_cpu`` is a Python bool.
    """
    for platform in (None, "cpu"):
        for_platform = functools.partial(function, on_cpu=platform == "cpu")
        mlir.register_lowering(primitive, mlir.lower_fun(for_platform, primitive.multiple_results), platform)

    @functools.cache
    def jitted(**parameters: Hashable) -> Callable[..., PyTree]:
        return jax.jit(functools.partial(primitive.bind, **parameters))

    def run_eagerly(*operands: Array, **parameters: Hashable) -> PyTree:
        with jax.disable_jit(False):
            return jitted(**parameters)(*operands)

    primitive.def_impl(run_eagerly)
