"""Compiles code for the devices of one call, and runs each dispatch on the one that is least busy."""

import collections
import concurrent.futures
import contextlib
import functools
import os
import re
import threading
import time
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.kernels import kernel_cache, platform_profiles
from jaxmlmc.kernels.platform_profiles import Options
from jaxmlmc.runtime import Runtime, local_devices, own_transfers

_SENT_ONCE = 2**12  # bytes from which an operand is put on the device, and not sent with every dispatch
_unknown_options: set[str] = set()


class Executable:
    """Code for one device, which is being compiled in the background."""

    def __init__(self, lowered: jax.stages.Lowered, device: jax.Device, options: Options) -> None:
        self.device, self._x64 = device, jax.config.values["jax_enable_x64"]
        self._credit = 0.0  # the seconds that it has run, less those that it took to compile
        self._job = _compiler().submit(self._compile, lowered, options)

    @property
    def has_failed(self) -> bool:
        return self._job.done() and self._job.exception() is not None

    @property
    def is_ready(self) -> bool:
        return self._job.done() and not self.has_failed

    @property
    def has_paid(self) -> bool:
        """Whether it has run for longer than it took to compile."""
        return self._credit > 0

    def __call__(self, operands: Callable[[jax.Device], tuple], fetch: bool) -> tuple[list[Array], float]:
        code = self._job.result()
        # Without its own x64 setting, this thread would narrow the operands.
        with jax.enable_x64(self._x64), jax.disable_jit(False), own_transfers():
            given, start = operands(self.device), time.perf_counter()
            outputs = list(map(to_host if fetch else jax.block_until_ready, code(*given)))
        self._credit += (seconds := time.perf_counter() - start)
        return outputs, seconds

    def _compile(self, lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
        """Leaves out the options that this version of XLA does not know."""
        options = {name: x for name, x in options.items() if name not in _unknown_options}
        start = time.perf_counter()
        try:
            return lowered.compile(options or None)  # type: ignore[arg-type]
        except jax.errors.JaxRuntimeError as error:
            if not (refused := options.keys() & re.findall(r"\w+", str(error))):
                raise
        finally:
            self._credit -= time.perf_counter() - start
        _unknown_options.update(refused)
        return self._compile(lowered, options)


class Compiled:
    """A function on whichever devices it is ready on. Make it on the calling thread; it may be called on any."""

    def __init__(self, devices: "Devices", load: Callable[[jax.Device], Executable]) -> None:
        self._devices, self._load, self._copies = devices, load, [load(devices.all[0])]

    def spread(self) -> None:
        if len(self._copies) == 1 and self._copies[0].has_paid:
            self._copies = [*self._copies, *map(self._load, self._devices.all[1:])]

    def __call__(self, operands: Callable[[jax.Device], tuple], *, fetch: bool = True) -> tuple[list[Array], float]:
        """The outputs for ``operands(device)``, on the host if they are to be fetched, and the seconds they took."""
        first, *others = self._copies
        if not others:
            return first(operands, fetch)
        with self._devices.least_busy([first, *(copy for copy in others if copy.is_ready)]) as copy:
            return copy(operands, fetch)


class Devices:
    """Those that a runtime names, with what suits them."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime, self.all = runtime, local_devices(runtime)
        self.suits = platform_profiles.profile(self.all[0])
        self.memory = runtime.memory or self.suits.memory
        self._compiled = list[Compiled]()
        self._busy = collections.Counter[jax.Device]()
        self._lock = threading.Lock()

    def compile(
        self,
        name: Hashable,
        function: Callable[..., PyTree],
        types: Callable[[], PyTree],
        lanes: int,
        quick: bool = False,
    ) -> Compiled:
        """``function`` for operands like ``types()``. It is traced here, since JAX's settings belong to a thread, and
        compiled in the background. ``name`` must say all that it depends on, beside those settings."""
        options = platform_profiles.options(self.all[0], lanes, quick=quick)

        def load(device: jax.Device) -> Executable:
            return kernel_cache.keep(
                (name, kernel_cache.settings(), device, *options.items()),
                lambda: Executable(lower(function, types(), device), device, options),
                valid=lambda code: not code.has_failed,
            )

        compiled = Compiled(self, load)
        if len(self.all) > 1:
            self._compiled.append(compiled)
        return compiled

    def spread(self) -> None:
        """Compile for the other devices what has proved to be worth it. The first goes on working meanwhile."""
        for compiled in self._compiled:
            compiled.spread()

    @contextlib.contextmanager
    def least_busy(self, copies: list[Executable]) -> Iterator[Executable]:
        with self._lock:
            copy = min(copies, key=lambda copy: self._busy[copy.device])
            self._busy[copy.device] += 1
        try:
            yield copy
        finally:
            with self._lock:
                self._busy[copy.device] -= 1


def lower(function: Callable[..., PyTree], operands: PyTree, device: jax.Device) -> jax.stages.Lowered:
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype), operands)
    is_default = device == jax.local_devices()[0] and jax.config.values["jax_default_device"] is None
    with jax.disable_jit(False):
        traced = jax.jit(lambda *operands: function(*operands)).trace(*types)
        with contextlib.nullcontext() if is_default else jax.default_device(device):  # JAX caches apart for each
            return traced.lower()


def to_host(array: jax.Array) -> np.ndarray:
    """All that a sampler takes from a device comes this way."""
    return np.asarray(array)


def on_each_device(operands: PyTree) -> Callable[[jax.Device], PyTree]:
    """Sends large operands to a device when it first needs them."""

    def placed(operand: Array, device: jax.Device) -> Array:
        is_small = isinstance(operand, np.generic | np.ndarray) and operand.nbytes < _SENT_ONCE
        return operand if is_small else jax.device_put(operand, device)

    return functools.cache(lambda device: jax.tree.map(lambda operand: placed(operand, device), operands))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _compiler() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(cores(), "jaxmlmc-compile")
