"""Keeps kernel templates, and the code that was compiled for them, from one call of an estimator to the next."""

import collections
import dataclasses
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxmlmc.common.types import PyTree

T = TypeVar("T")

KEPT = 2048
"""The most values in the cache. A kernel needs three, and a multi-index run may use hundreds of kernels."""

_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
_settings_numbers = itertools.count()


def keep(name: Hashable, build: Callable[[], T], *, valid: Callable[[T], bool] = lambda _: True) -> T:
    """Return ``build()``, or what it gave for an equal ``name`` before if that is still ``valid``.

    When the cache is full, the value that has gone unused for longest is dropped.
    """
    with _lock:
        if name in _kept and valid(_kept[name]):
            _kept.move_to_end(name)
            return _kept[name]
    value = build()
    with _lock:
        _kept[name] = value
        while len(_kept) > KEPT:
            _kept.popitem(last=False)
    return value


def settings() -> int:
    """Return a number that stands for JAX's present settings, such as x64 and the matrix precision."""
    with jax.disable_jit(False):
        return _array_of_new_size.eval_shape().size


@jax.jit
def _array_of_new_size() -> jax.Array:
    """Return an array whose size is new in each trace.

    ``jit`` traces once for each combination of JAX's settings, so the size tells those combinations apart.
    """
    return jax.numpy.zeros(next(_settings_numbers), bool)


def jitted(name: Hashable, function: Callable[..., T], *operands: PyTree) -> T:
    """Return ``jax.jit(function)(*operands)``, where functions with equal names count as one. None is kept alive."""
    holder = _FunctionHolder(function)
    try:
        call = keep(name, lambda: jax.jit(lambda holder, *x: holder.function(*x), static_argnums=0))
        return call(holder, *operands)
    finally:
        del holder.function  # JAX's cache keeps the holder.


@dataclasses.dataclass(unsafe_hash=True)
class _FunctionHolder:
    """Carries a function into ``jit`` as a static argument. All holders are equal, so a new one is not traced again."""

    function: Callable[..., PyTree] = dataclasses.field(compare=False, repr=False)
