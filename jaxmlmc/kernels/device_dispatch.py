"""Compiles code for the devices of one call, and runs each dispatch on the device that is least busy."""

import collections
import concurrent.futures
import contextlib
import functools
import os
import re
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.kernels import kernel_cache, platform_profiles
from jaxmlmc.kernels.platform_profiles import Optimisation, Options
from jaxmlmc.runtime import Runtime, local_devices, own_transfers

_LARGE_OPERAND_BYTES = 2**12
"""An operand of this size or more is put on the device once, and is not sent with every dispatch."""

OperandsOn = Callable[[jax.Device], Sequence[PyTree]]
"""Gives the operands of a dispatch, for the device that will run it."""

_unknown_options: set[str] = set()
"""The options that this version of XLA has refused."""


class Executable:
    """Code for one device. It is compiled in the background, and a call waits until it is ready."""

    def __init__(self, lowered: jax.stages.Lowered, device: jax.Device, options: Options) -> None:
        self.device = device
        self._x64 = jax.config.values["jax_enable_x64"]
        self._seconds_run_less_compiled = 0.0
        self._compilation = _compiler_threads().submit(self._compile, lowered, options)

    @property
    def has_failed(self) -> bool:
        """Whether its compilation has raised."""
        return self._compilation.done() and self._compilation.exception() is not None

    @property
    def is_ready(self) -> bool:
        """Whether its compilation has succeeded."""
        return self._compilation.done() and not self.has_failed

    @property
    def has_paid(self) -> bool:
        """Whether it has run for longer than it took to compile."""
        return self._seconds_run_less_compiled > 0

    def __call__(self, operands: OperandsOn, fetch: bool) -> tuple[list[Array], float]:
        """Return the outputs, which are copied to the host with ``fetch``, and the seconds that they took."""
        code = self._compilation.result()
        # Without its own x64 setting, this thread would narrow the operands.
        with jax.enable_x64(self._x64), jax.disable_jit(False), own_transfers():
            given = operands(self.device)
            start = time.perf_counter()
            outputs: list[Array] = [to_host(x) if fetch else jax.block_until_ready(x) for x in code(*given)]
        seconds = time.perf_counter() - start
        self._seconds_run_less_compiled += seconds
        return outputs, seconds

    def _compile(self, lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
        """Compile with those of the options that this version of XLA knows."""
        options = {name: value for name, value in options.items() if name not in _unknown_options}
        start = time.perf_counter()
        try:
            return lowered.compile(options or None)  # type: ignore[arg-type]  # JAX's type leaves out integers.
        except jax.errors.JaxRuntimeError as error:
            refused = options.keys() & re.findall(r"\w+", str(error))
            if not refused:
                raise
        finally:
            self._seconds_run_less_compiled -= time.perf_counter() - start
        _unknown_options.update(refused)
        return self._compile(lowered, options)


class Compiled:
    """A function on whichever devices it is ready on. Make it on the calling thread; it may be called on any."""

    def __init__(self, devices: "Devices", load: Callable[[jax.Device], Executable]) -> None:
        self._devices = devices
        self._load = load
        self._copies = [load(devices.all[0])]

    def spread(self) -> None:
        """Start to compile for the other devices, once the first copy has run for longer than it took to compile."""
        if len(self._copies) == 1 and self._copies[0].has_paid:
            self._copies = [*self._copies, *map(self._load, self._devices.all[1:])]

    def __call__(self, operands: OperandsOn, *, fetch: bool = True) -> tuple[list[Array], float]:
        """Return the outputs for ``operands(device)``, on the host with ``fetch``, and the seconds that they took."""
        first, *others = self._copies
        if not others:
            return first(operands, fetch)
        usable = [first, *(copy for copy in others if copy.is_ready)]
        with self._devices.least_busy(usable) as copy:
            return copy(operands, fetch)


class Devices:
    """The devices of this process that a runtime names.

    Attributes:
        all: The devices. Code is compiled for the first of them first.
        profile: The profile of their platform.
        memory: The bytes that a batch may use.
    """

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.all = local_devices(runtime)
        self.profile = platform_profiles.profile(self.all[0])
        self.memory = runtime.memory or self.profile.memory
        self._compiled: list[Compiled] = []
        self._running_dispatches = collections.Counter[jax.Device]()
        self._lock = threading.Lock()

    def compile(
        self,
        name: Hashable,
        function: Callable[..., PyTree],
        types: Callable[[], PyTree],
        batch_size: int,
        optimisation: Optimisation = "full",
    ) -> Compiled:
        """Return ``function``, compiled for operands like ``types()``, or the code that is cached under ``name``.

        It is traced here, since JAX's settings belong to a thread, and is compiled in the background.

        Args:
            name: A key for all that the function depends on, beside JAX's settings.
            batch_size: The batch size.
            optimisation: How hard the compiler is to work.
        """
        options = platform_profiles.options(self.all[0], batch_size, optimisation)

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
        """Yield the copy whose device is running the fewest dispatches, and count one more there meanwhile."""
        with self._lock:
            chosen = min(copies, key=lambda copy: self._running_dispatches[copy.device])
            self._running_dispatches[chosen.device] += 1
        try:
            yield chosen
        finally:
            with self._lock:
                self._running_dispatches[chosen.device] -= 1


def lower(function: Callable[..., PyTree], operands: PyTree, device: jax.Device) -> jax.stages.Lowered:
    """Trace ``function`` for the shapes and types of ``operands``, and lower it for ``device``."""
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype), operands)
    is_default = device == jax.local_devices()[0] and jax.config.values["jax_default_device"] is None
    with jax.disable_jit(False):
        traced = jax.jit(lambda *operands: function(*operands)).trace(*types)
        # JAX has separate caches for each default device, so one is set only where it must be.
        with contextlib.nullcontext() if is_default else jax.default_device(device):
            return traced.lower()


def to_host(array: jax.Array) -> np.ndarray:
    """Fetch an array. All that a sampler takes from a device comes this way."""
    return np.asarray(array)


def on_each_device(operands: PyTree) -> Callable[[jax.Device], PyTree]:
    """Return a function that gives ``operands`` for a device. Large ones are sent to it when it first needs them."""

    def placed(operand: Array, device: jax.Device) -> Array:
        is_small = isinstance(operand, np.generic | np.ndarray) and operand.nbytes < _LARGE_OPERAND_BYTES
        return operand if is_small else jax.device_put(operand, device)

    return functools.cache(lambda device: jax.tree.map(lambda operand: placed(operand, device), operands))


def cores() -> int:
    """Return the number of CPU cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _compiler_threads() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(cores(), "jaxmlmc-compile")
