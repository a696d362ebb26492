"""The one place where anything outlives a call: forms, and the code that was compiled for them."""

import collections
import concurrent.futures
import dataclasses
import functools
import itertools
import os
import re
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmlmc.common.types import PyTree

T = TypeVar("T")
Options = dict[str, int | bool | str]

KEPT = 2048
"""Entries, of which a kernel needs three. A multi-index run may use hundreds of kernels."""

_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
_unknown_options: set[str] = set()
_contexts = itertools.count()


class Compiled:
    """Code that is being compiled in the background. It takes and gives host arrays, on any thread."""

    def __init__(self, lowered: jax.stages.Lowered, options: Options) -> None:
        self._job, self._x64 = _compiler().submit(_compile, lowered, options), jax.config.values["jax_enable_x64"]

    @property
    def has_failed(self) -> bool:
        return self._job.done() and self._job.exception() is not None

    def __call__(self, *operands: PyTree) -> tuple[list[np.ndarray], float]:
        """The outputs, and the seconds that they took once the code was ready."""
        executable, start = self._job.result(), time.perf_counter()
        with jax.enable_x64(self._x64):  # or this thread would narrow the operands
            return [np.asarray(output) for output in executable(*operands)], time.perf_counter() - start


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
    return _number_for_settings.eval_shape().size


@jax.jit
def _number_for_settings() -> jax.Array:
    return jax.numpy.zeros(next(_contexts), bool)


def compiled(
    name: Hashable, function: Callable[..., PyTree], types: Callable[[], PyTree], device: jax.Device, options: Options
) -> Compiled:
    """``function`` for operands like ``types()``. It is traced here, since JAX's settings belong to a thread, and
    compiled in the background. ``name`` must say all that it depends on, :func:`settings` included."""

    def build() -> Compiled:
        where = jax.sharding.SingleDeviceSharding(device)
        placed = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=where), types())
        return Compiled(lower(function, placed, where), options)

    return keep((name, device, *options.items()), build, valid=lambda code: not code.has_failed)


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


def lower(function: Callable[..., PyTree], types: PyTree, where: jax.sharding.Sharding) -> jax.stages.Lowered:
    return jax.jit(lambda *operands: function(*operands), out_shardings=where).lower(*types)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _compiler() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(cores(), "jaxmlmc-compile")


def _compile(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Leaves out the options that this version of XLA does not know."""
    options = {name: value for name, value in options.items() if name not in _unknown_options}
    try:
        return lowered.compile(options or None)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError as error:
        if not (refused := options.keys() & re.findall(r"\w+", str(error))):
            raise
    _unknown_options.update(refused)
    return _compile(lowered, options)
