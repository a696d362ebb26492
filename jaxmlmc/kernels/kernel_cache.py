"""The one place where anything outlives a call: forms, and the code that was compiled for them."""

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
"""Entries, of which a kernel needs three. A multi-index run may use hundreds of kernels."""

_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
_contexts = itertools.count()


def keep(name: Hashable, build: Callable[[], T], *, valid: Callable[[T], bool] = lambda _: True) -> T:
    """``build()``, or what it gave for an equal name before."""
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
    """A number for JAX's present settings, such as x64 and the matrix precision: ``jit`` traces once for each."""
    with jax.disable_jit(False):
        return _number_for_settings.eval_shape().size


@jax.jit
def _number_for_settings() -> jax.Array:
    return jax.numpy.zeros(next(_contexts), bool)


def jitted(name: Hashable, function: Callable[..., T], *operands: PyTree) -> T:
    """``jax.jit(function)(*operands)``, where functions with equal names count as one. None of them is kept alive."""
    loan = _Loan(function)
    try:
        return keep(name, lambda: jax.jit(lambda loan, *x: loan.function(*x), static_argnums=0))(loan, *operands)
    finally:
        del loan.function


@dataclasses.dataclass(unsafe_hash=True)
class _Loan:
    function: Callable[..., Any] = dataclasses.field(compare=False, repr=False)
