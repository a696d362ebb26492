"""A kernel template, compiled for one batch size. It takes keys or arrays from the host, and gives its outputs back.

One *dispatch* is one call of the compiled code. On a CPU it runs a loop over several batches.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmlmc.common.types import Array, PyTree, Shape
from jaxmlmc.kernels import plain_path
from jaxmlmc.kernels.device_dispatch import Devices, on_each_device
from jaxmlmc.kernels.kernel_choice import KernelChoice
from jaxmlmc.kernels.kernel_template import INPUT_ROWS, KernelTemplate
from jaxmlmc.kernels.rolled_arrays import RolledInput, varies
from jaxmlmc.kernels.traced_program import int32
from jaxmlmc.kernels.value_keys import is_prng_key
from jaxmlmc.random.sample_keys import Outcomes, Words

_DISPATCH_SAMPLES = 2**17
"""The most samples in one dispatch. They are enough to hide its cost."""
_DISPATCH_BYTES = 2**20
"""The most bytes of inputs and outputs in one dispatch. They are few enough to stay in cache."""
_ALIGNMENT = 64
"""XLA reads a host array in place if its address is a multiple of this many bytes."""


class SampleIndices(NamedTuple):
    """Samples of the stream with this ``seed``, named by their indices, which rise."""

    seed: Words
    indices: np.ndarray | range


Batch = SampleIndices | list[np.ndarray]
"""What a program is run on. Arrays have the samples along their last axis."""


class _Dispatch(NamedTuple):
    """The number of real samples in one dispatch, and the inputs that :func:`_run_batches` takes for them."""

    samples: int
    inputs: list[PyTree]


class Kernel:
    """The compiled code of one program. Make it on the calling thread, where JAX's settings are; it may run on any.

    Attributes:
        batch_size: The number of samples that run side by side.
    """

    def __init__(self, choice: KernelChoice, devices: Devices) -> None:
        plain_path.as_fallback(
            lambda: self._compile(choice, devices), lambda: self._compile(choice.as_plain(), devices)
        )

    def _compile(self, choice: KernelChoice, devices: Devices) -> None:
        template = choice.template
        self.batch_size = choice.batch_size
        self._template = template
        self._program = choice.program  # The program keeps its callbacks alive.
        self._operands = on_each_device(template.operands(choice.program))
        # From an accelerator the whole buffer of outputs is fetched, so there it holds only one batch.
        self._most_batches = _batches_per_dispatch(template, self.batch_size) if devices.profile.is_host else 1
        self._compiled = devices.compile(
            ("batches", template, self.batch_size, self._most_batches),
            functools.partial(_run_batches, template, self.batch_size, self._most_batches),
            lambda: (list(template.operand_types), np.int32(0), self._input_types()),
            self.batch_size,
            choice.optimisation,
        )

    @property
    def capacity(self) -> int:
        """The most samples in one dispatch."""
        return self._most_batches * self.batch_size

    def __call__(self, batch: Batch) -> tuple[list[np.ndarray], float]:
        """Return the leaves of the output, with the samples along their last axis, and the seconds that they took.

        The seconds leave out the share of the padding in the last batch.
        """
        dispatches = self._key_dispatches(batch) if isinstance(batch, SampleIndices) else self._array_dispatches(batch)
        parts = []
        seconds = 0.0
        for dispatch in dispatches:
            batches = self._batches_for(dispatch.samples)
            outputs, taken = self._compiled(functools.partial(self._operands_on, batches, dispatch.inputs))
            seconds += taken * dispatch.samples / (batches * self.batch_size)
            parts.append([np.asarray(output)[..., : dispatch.samples] for output in outputs])
        if len(parts) == 1:
            return parts[0], seconds
        return [np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True)], seconds

    def _batches_for(self, samples: int) -> int:
        """Return the number of batches that hold so many samples."""
        return (samples + self.batch_size - 1) // self.batch_size

    def _operands_on(self, batches: int, inputs: list[PyTree], device: jax.Device) -> tuple[PyTree, ...]:
        """Return the operands of :func:`_run_batches` for a device.

        ``None`` among the ``inputs`` stands for the offsets of consecutive samples, which are on the device already.
        """
        inputs = [_consecutive_offsets(self.capacity, device) if x is None else x for x in inputs]
        return self._operands(device), np.int32(batches), inputs

    def _input_types(self) -> list[PyTree]:
        """Return the types of the inputs of one dispatch."""
        if _takes_key(self._template):
            word = jax.ShapeDtypeStruct((), np.uint32)
            return [word, word, word, jax.ShapeDtypeStruct((self.capacity,), np.uint32)]
        return self._template.input_types(self.batch_size, self._most_batches)

    def _key_dispatches(self, batch: SampleIndices) -> Iterator[_Dispatch]:
        """Yield the dispatches for a program that takes a key. The kernel makes the keys from seed and offsets."""
        seed_high, seed_low = batch.seed
        seed = (int(seed_high) << 32) + int(seed_low)
        for start in range(0, len(batch.indices), self.capacity):
            indices = batch.indices[start : start + self.capacity]
            high, low = divmod((seed + int(indices[0])) % 2**64, 2**32)
            last_offset = indices[-1] - indices[0]
            offsets = None if isinstance(indices, range) else self._padded(indices - indices[0], np.uint32)
            yield _Dispatch(len(indices), [np.uint32(high), np.uint32(low), np.uint32(last_offset), offsets])

    def _array_dispatches(self, batch: list[np.ndarray]) -> Iterator[_Dispatch]:
        """Yield the dispatches for a program that takes arrays. Long rolled inputs leave room for fewer batches."""
        is_rolled = [bool(shape) and shape[0] < 0 for shape in self._template.input_shapes]
        longest = max([len(x) for x, flag in zip(batch, is_rolled, strict=True) if flag], default=0)
        step = self.batch_size * min(self._most_batches, INPUT_ROWS // max(longest, 1))
        for start in range(0, batch[0].shape[-1], step):
            parts = [x[..., start : start + step] for x in batch]
            inputs = [
                self._rolled_input(x) if flag else self._padded(x, x.dtype)
                for x, flag in zip(parts, is_rolled, strict=True)
            ]
            yield _Dispatch(parts[0].shape[-1], inputs)

    def _padded(self, values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """Copy ``values``, of shape ``(..., samples)``, into a buffer of shape ``(..., capacity)``.

        The rest of the last batch repeats the last sample, so it cannot fail where no real sample does.
        """
        buffer = _aligned_empty((*values.shape[:-1], self.capacity), dtype)
        count = values.shape[-1]
        buffer[..., :count] = values
        buffer[..., count : self._batches_for(count) * self.batch_size] = buffer[..., count - 1 : count]
        return buffer

    def _rolled_input(self, values: np.ndarray) -> RolledInput[Array]:
        """Copy ``values``, of shape ``(length, ..., samples)``, into a buffer of shape ``(INPUT_ROWS, ..., batch)``.

        Batch ``b`` has the ``length`` rows from ``b * length`` on, and ``first_row`` is that of batch 1.
        """
        length, *rest, count = values.shape
        batch_size = self.batch_size
        batches = self._batches_for(count)
        buffer = _aligned_empty((INPUT_ROWS, *rest, batch_size), values.dtype)
        blocks = buffer[: batches * length].reshape(batches, length, *rest, batch_size)
        full, left_over = divmod(count, batch_size)
        in_full_batches = values[..., : full * batch_size].reshape(length, *rest, full, batch_size)
        blocks[:full] = np.moveaxis(in_full_batches, -2, 0)
        if left_over:
            blocks[full, ..., :left_over] = values[..., -left_over:]
            blocks[full, ..., left_over:] = values[..., -1:]
        return RolledInput(buffer, int32(length))


@functools.lru_cache(maxsize=64)
def _consecutive_offsets(size: int, device: jax.Device) -> jax.Array:
    return jax.device_put(np.arange(size, dtype=np.uint32), device)


def _takes_key(template: KernelTemplate) -> bool:
    body = template.body
    return is_prng_key(body.types[body.inputs[0]])


def _batches_per_dispatch(template: KernelTemplate, batch_size: int) -> int:
    """Return the most batches in one dispatch. Each number of the inputs and outputs counts as four bytes."""
    shapes = [shape for shape in template.input_shapes if not varies(shape)]
    shapes += [template.body.types[variable].shape for variable in template.body.outputs]
    sample_bytes = 4 * max(sum(map(math.prod, shapes)), 1)
    samples = min(_DISPATCH_SAMPLES, _DISPATCH_BYTES // sample_bytes)
    return max(samples // batch_size, 1)


def _run_batches(
    template: KernelTemplate,
    batch_size: int,
    most_batches: int,
    operands: list[Array],
    batches: Array,
    inputs: list[PyTree],
) -> list[Array]:
    """Run one dispatch, and return the leaves of its output with the shape ``(..., most_batches * batch_size)``.

    Args:
        operands: What makes the template into one level's program.
        batches: How many batches to run. It is an operand, so that a new count of samples compiles nothing.
        inputs: One buffer for each input of the program. If it takes a key, they are the two words of the seed plus
            the first index, the offset of the last sample from the first, and the offsets of all samples.
    """

    def batch_of(buffer: Array, b: Array) -> jax.Array:
        start = b * np.int32(batch_size)
        return lax.dynamic_slice_in_dim(buffer, start, batch_size, buffer.ndim - 1, allow_negative_indices=False)

    def inputs_of_batch(b: Array) -> list[PyTree]:
        if _takes_key(template):
            high, low, last_offset, offsets = inputs
            high_offset = cast(Array, np.uint32(0))
            return [Outcomes((high, low), high_offset, lax.min(batch_of(offsets, b), last_offset)).keys()]
        return [
            RolledInput(x.buffer, b * x.first_row) if isinstance(x, RolledInput) else batch_of(x, b) for x in inputs
        ]

    def run_batch(b: Array) -> list[Array]:
        return template.function()(operands, inputs_of_batch(b))

    def write(buffer: Array, leaf: Array, b: Array) -> jax.Array:
        start = b * np.int32(batch_size)
        return lax.dynamic_update_slice_in_dim(buffer, leaf, start, leaf.ndim - 1, allow_negative_indices=False)

    def step(b: Array, buffers: list[Array]) -> list[Array]:
        return [write(buffer, leaf, b) for buffer, leaf in zip(buffers, run_batch(b), strict=True)]

    if most_batches == 1:
        return run_batch(int32(0))
    types = [template.body.types[variable] for variable in template.body.outputs]
    buffers = [jnp.zeros((*each.shape, most_batches * batch_size), each.dtype) for each in types]
    return lax.fori_loop(np.int32(0), batches, step, buffers)


def _aligned_empty(shape: Shape, dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised array that XLA can read in place."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    address, _ = memory.__array_interface__["data"]
    start = -address % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
