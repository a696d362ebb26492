"""Compiled code for one stream: fixed shapes, compiled in the background, halved when memory runs out."""

import concurrent.futures
import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.random.keys import Outcomes, Words, split_index
from jaxmlmc.sampling import loop
from jaxmlmc.sampling.args import Args
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.sampling.workers import Job, cores

Placed = tuple[Any, Args]
"""A device, and the args as they stand on it."""

# Full-width vectors where the CPU has them, and one object file, since kernels already compile side by side.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_parallel_codegen_split_count": 1}
# Wide batches come in such numbers that each core has its own, and XLA's threads would only get in their way.
_WIDE = 64
_ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


class Control(NamedTuple):
    """The scalars that a kernel takes. Apart, since picking each out of one array would be an operation to compile."""

    seed: Words
    start: Words
    count: Any
    batches: Any
    level: Any


class Kernel:
    """Runs a stream at one batch width. Its jobs return host arrays, the last being the seconds that they took.

    Jobs are made on the calling thread, because tracing obeys JAX's thread-local settings. They may run on any.
    """

    def __init__(self, stream: Stream, lanes: int, *, drop: bool) -> None:
        self.stream, self.lanes, self.drop = stream, lanes, drop
        self._compiled: dict[Any, concurrent.futures.Future[Any]] = {}

    def program(self, control: Control, args: Args) -> tuple[jax.Array, ...]:
        """The moments of a range of samples."""
        sample = self._sample(control.level, args)
        batch = loop.batches(sample, control.seed, control.start, control.count, self.lanes, drop=self.drop)
        moments = loop.accumulate(batch, control.batches, self.stream.products, drop=self.drop)
        return moments.gram, moments.shift, moments.unit

    def values_program(self, control: Control, indices: jax.Array, args: Args) -> jax.Array:
        """The variables themselves, for ``indices`` of shape ``(2, capacity, lanes)``, of which some batches run."""
        seed, sample = control.seed, self._sample(control.level, args)
        batch = jax.jit(lambda i: jnp.stack(sample(Outcomes(seed, indices[0, i], indices[1, i]))))
        shape = jax.eval_shape(batch, np.int32(0))
        empty = jnp.zeros((indices.shape[1], *shape.shape), shape.dtype)
        return lax.fori_loop(np.int32(0), control.batches, lambda i, out: out.at[i].set(batch(i)), empty)

    def moments_job(self, placed: Placed, seed: Words, level: Any, start: int, stop: int) -> Job:
        control = self._control(seed, level, start, stop - start)
        compiled, lanes = self._compile(self.program, placed, control), self.lanes

        def run() -> tuple[Any, ...]:
            outputs, seconds = _timed(compiled.result(), control, placed[1])
            return *outputs, seconds * _share(stop - start, lanes)

        return self._guarded(run, level, lambda: self.moments_job(placed, seed, level, start, stop))

    def values_job(self, placed: Placed, seed: Words, level: Any, indices: np.ndarray, capacity: int) -> Job:
        """``capacity`` is a fixed multiple of the first batch width, and at least ``len(indices)``."""
        lanes, size = self.lanes, len(indices)
        padded = np.pad(indices, (0, -(-capacity // lanes) * lanes - size), mode="edge")
        words = np.stack(split_index(padded)).reshape(2, -1, lanes)
        number = -(-size // lanes)
        control = self._control(seed, level, 0, size)
        compiled = self._compile(self.values_program, placed, control, words)

        def run() -> tuple[Any, ...]:
            (values,), seconds = _timed(compiled.result(), control, words, placed[1])
            values = np.moveaxis(values[:number], 0, 2)
            return values.reshape(*values.shape[:2], -1)[..., :size], seconds * _share(size, lanes)

        return self._guarded(run, level, lambda: self.values_job(placed, seed, level, indices, capacity))

    def _sample(self, level: jax.Array, args: Args) -> Callable[[Outcomes], Any]:
        at = level if self.stream.traced else self.stream.level
        return lambda outcomes: self.stream.sample(outcomes, at, args)

    def _control(self, seed: Words, level: Any, start: int, count: int) -> Control:
        batches, level = -(-count // self.lanes), level if self.stream.traced else 0
        return Control(seed, split_index(start), np.uint32(count), np.int32(batches), np.int32(level))

    def _compile(self, program: Any, placed: Placed, *operands: Any) -> concurrent.futures.Future[Any]:
        device, args = placed
        name = (program.__name__, device, self.lanes, *(operand.shape for operand in operands[1:]))
        known = self._compiled.get(name)
        if known is None or (known.done() and known.exception() is not None):
            where = jax.device_put(np.float32(0), device).sharding
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=where), operands)
            lowered = jax.jit(lambda *inputs: program(*inputs), out_shardings=where).lower(*shapes, args)
            self._compiled[name] = _compiler().submit(_optimise, lowered, device.platform, self.lanes)
        return self._compiled[name]

    def _guarded(self, run: Callable[[], tuple[Any, ...]], level: Any, again: Callable[[], Job]) -> Job:
        lanes = self.lanes

        def recover(error: Exception) -> Job:
            if not _is_out_of_memory(error):
                raise error
            if lanes == 1:
                raise MemoryError(
                    f"one sample at level {level} does not fit in the device's memory; set max_level below it"
                ) from error
            self.lanes = min(self.lanes, lanes // 2)
            return again()

        return Job(run, recover)


@functools.cache
def _compiler() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(cores(), "jaxmlmc-compile")


def _optimise(lowered: Any, platform: str, lanes: int) -> Any:
    if platform == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a later XLA may not know these options
            return lowered.compile(_CPU_OPTIONS | (_ONE_THREAD if lanes >= _WIDE else {}))
    return lowered.compile()


def _timed(compiled: Any, *operands: Any) -> tuple[list[np.ndarray], float]:
    start = time.perf_counter()
    outputs = [np.asarray(output) for output in jax.tree.leaves(compiled(*operands))]
    return outputs, time.perf_counter() - start


def _share(samples: int, lanes: int) -> float:
    """The part of the time that was not spent on padding."""
    return samples / (-(-samples // lanes) * lanes)


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
