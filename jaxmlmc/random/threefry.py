"""Threefry written out, and the control over XLA's fusion that makes it fast on a CPU."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxmlmc.common.types import Array, Function
from jaxmlmc.random.sample_keys import Words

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
    add, xor, either, left, right = _ON_HOST if on_host else _ON_DEVICE
    u32 = np.uint32
    schedule = (*key, xor(xor(*key), u32(0x1BD11BDA)))
    x0, x1 = add(counter[0], key[0]), add(counter[1], key[1])
    for i in range(5):
        for r in _ROTATIONS[i % 2]:
            x0 = add(x0, x1)
            x1 = xor(either(left(x1, u32(r)), right(x1, u32(32 - r))), x0)
        x0 = add(x0, schedule[(i + 1) % 3])
        x1 = add(add(x1, schedule[(i + 2) % 3]), u32(i + 1))
    return x0, x1


def tabulate(entry: Callable[[Array], jax.Array], size: int, on_cpu: bool) -> jax.Array:
    """``entry(j)`` for ``j < size``, each computed once however many operations read it.

    XLA's CPU backend copies a fused producer into every consumer, and so runs the generator again for each. It
    cannot fuse out of a loop, or out of a branch whose outcome it does not know. A loop also leaves the batch axis
    last under ``vmap``, which is the layout that short tables need.
    """
    positions = np.arange(size, dtype=np.uint32) if size <= _SHORT else jnp.arange(size, dtype=np.uint32)

    def whole() -> jax.Array:
        return entry(positions[0])[None] if size == 1 else entry(positions)

    if not on_cpu:
        return whole()
    return lax.map(jax.jit(entry), positions) if 1 < size <= _SHORT else stored(whole)


def stored(compute: Callable[[], Array]) -> Array:
    """``compute()``, written to memory once and in its own shape, by way of a branch that is always taken.

    On an accelerator, XLA sees that it is, and drops the branch.
    """
    traced = jax.jit(compute)  # vmap goes over a branch several times, but over this only once
    shapes = traced.eval_shape()
    return lax.cond(_is_taken(), traced, lambda: jax.tree.map(jnp.zeros_like, shapes))


@jax.jit
def _is_taken() -> jax.Array:
    return lax.platform_dependent(cpu=lambda: lax.optimization_barrier(True), default=lambda: True)


def implement(primitive: Primitive, function: Function) -> None:
    """By ``function(*operands, on_cpu, **parameters)``, which is traced only once the platform is known."""
    for platform in (None, "cpu"):
        own = functools.partial(function, on_cpu=platform == "cpu")
        mlir.register_lowering(primitive, mlir.lower_fun(own, primitive.multiple_results), platform)

    @functools.cache
    def jitted(**parameters: Hashable) -> Function:
        return jax.jit(functools.partial(primitive.bind, **parameters))

    def eagerly(*operands: Array, **parameters: Hashable) -> Array:
        with jax.disable_jit(False):
            return jitted(**parameters)(*operands)

    primitive.def_impl(eagerly)
