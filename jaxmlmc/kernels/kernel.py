"""A form, compiled for batches of one width. It takes keys or arrays from the host, and gives its outputs back."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.kernels import plain_path
from jaxmlmc.kernels.device_dispatch import Devices, on_each_device
from jaxmlmc.kernels.kernel_choice import KernelChoice
from jaxmlmc.kernels.kernel_template import INPUT_ROWS, KernelTemplate
from jaxmlmc.kernels.rolled_arrays import Rows
from jaxmlmc.random.sample_keys import Outcomes, Words

_SAMPLES, _BYTES = 2**17, 2**20  # the most in one dispatch: enough to hide its cost, and little enough to stay in cache
_ALIGNMENT = 64  # bytes; XLA then reads a host array in place


class Numbered(NamedTuple):
    """Samples of the stream with this ``seed``, by their indices, which rise."""

    seed: Words
    indices: np.ndarray | range


Batch = Numbered | list[np.ndarray]
"""What a program is run on. Arrays have the samples along their last axis."""


class Kernel:
    """Make it on the calling thread, where JAX's settings are. It may be called on any."""

    def __init__(self, choice: KernelChoice, devices: Devices) -> None:
        plain_path.as_fallback(
            lambda: self._compile(choice, devices), lambda: self._compile(choice.as_plain(), devices)
        )

    def _compile(self, choice: KernelChoice, devices: Devices) -> None:
        form, self.lanes = choice.form, choice.lanes
        self._form, self._program = form, choice.program  # the program keeps its callbacks alive
        self._operands = on_each_device(form.operands(choice.program))
        self._batches = _batches(form, self.lanes) if devices.suits.is_host else 1  # the whole buffer is fetched
        self._compiled = devices.compile(
            ("batches", form, self.lanes, self._batches),
            functools.partial(_run, form, self.lanes, self._batches),
            lambda: (list(form.types), *self._types()),
            self.lanes,
            choice.quick,
        )

    @property
    def capacity(self) -> int:
        return self._batches * self.lanes

    def __call__(self, batch: Batch) -> tuple[list[np.ndarray], float]:
        """The leaves of the output, with the samples along their last axis, and the seconds spent on those samples."""
        parts, seconds = [], 0.0
        for count, given in self._keys(batch) if isinstance(batch, Numbered) else self._arrays(batch):
            batches = -(-count // self.lanes)
            outputs, taken = self._compiled(functools.partial(self._on, np.int32(batches), given))
            seconds += taken * count / (batches * self.lanes)
            parts.append([output[..., :count] for output in outputs])
        leaves = parts[0] if len(parts) == 1 else [np.concatenate(leaf, axis=-1) for leaf in zip(*parts, strict=True)]
        return leaves, seconds

    def _on(self, batches: Array, given: list, device: jax.Device) -> tuple:
        """``None`` stands for the offsets of consecutive samples, which are on the device already."""
        return self._operands(device), batches, [_counting(self.capacity, device) if x is None else x for x in given]

    def _types(self) -> tuple[Array, list]:
        word, form = np.uint32(0), self._form
        if _takes_key(form):
            return np.int32(0), [word, word, word, jax.ShapeDtypeStruct((self.capacity,), np.uint32)]
        return np.int32(0), form.input_types(self.lanes, self._batches)

    def _keys(self, batch: Numbered) -> Iterator[tuple[int, list]]:
        for start in range(0, len(batch.indices), self.capacity):
            indices = batch.indices[start : start + self.capacity]
            origin = ((int(batch.seed[0]) << 32) + int(batch.seed[1]) + int(indices[0])) % 2**64
            words = map(np.uint32, (origin >> 32, origin % 2**32, indices[-1] - indices[0]))
            if isinstance(indices, range):
                yield len(indices), [*words, None]
            else:
                yield len(indices), [*words, self._filled(indices - indices[0], np.uint32)]

    def _arrays(self, batch: list[np.ndarray]) -> Iterator[tuple[int, list]]:
        rolled = [bool(shape) and shape[0] < 0 for shape in self._form.input_shapes]
        longest = max([len(x) for x, flag in zip(batch, rolled, strict=True) if flag], default=0)
        step = self.lanes * min(self._batches, INPUT_ROWS // max(longest, 1))
        for start in range(0, batch[0].shape[-1], step):
            parts = [x[..., start : start + step] for x in batch]
            given = [self._rows(x) if flag else self._filled(x, x.dtype) for x, flag in zip(parts, rolled, strict=True)]
            yield parts[0].shape[-1], given

    def _filled(self, values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """Spare lanes repeat the last sample. They therefore cannot fail where no real sample does."""
        buffer = _aligned((*values.shape[:-1], self.capacity), dtype)
        count = values.shape[-1]
        buffer[..., :count] = values
        buffer[..., count : -(-count // self.lanes) * self.lanes] = buffer[..., count - 1 : count]
        return buffer

    def _rows(self, values: np.ndarray) -> Rows:
        """Batch after batch, each with all its rows."""
        (length, *rest, count), lanes = values.shape, self.lanes
        buffer = _aligned((INPUT_ROWS, *rest, lanes), values.dtype)
        whole, spare = divmod(count, lanes)
        blocks = buffer[: (whole + bool(spare)) * length].reshape(whole + bool(spare), length, *rest, lanes)
        blocks[:whole] = np.moveaxis(values[..., : whole * lanes].reshape(length, *rest, whole, lanes), -2, 0)
        if spare:
            blocks[whole, ..., :spare] = values[..., -spare:]
            blocks[whole, ..., spare:] = values[..., -1:]
        return Rows(buffer, np.int32(length))


@functools.lru_cache(maxsize=64)
def _counting(size: int, device: jax.Device) -> jax.Array:
    return jax.device_put(np.arange(size, dtype=np.uint32), device)


def _takes_key(form: KernelTemplate) -> bool:
    return jax.dtypes.issubdtype(form.body.types[form.body.inputs[0]].dtype, jax.dtypes.prng_key)


def _batches(form: KernelTemplate, lanes: int) -> int:
    """In one dispatch, at most."""
    shapes = [shape for shape in form.input_shapes if min(shape, default=0) >= 0]
    numbers = sum(map(math.prod, shapes + [form.body.types[variable].shape for variable in form.body.outputs]))
    return max(min(_SAMPLES, _BYTES // (4 * max(numbers, 1))) // lanes, 1)


def _run(
    form: KernelTemplate, lanes: int, most: int, operands: list[Array], batches: Array, given: list
) -> list[Array]:
    """The number of batches is an operand, so a new count of samples compiles nothing."""

    def lanes_of(x: Array, i: Array) -> Array:
        return lax.dynamic_slice_in_dim(x, i * np.int32(lanes), lanes, x.ndim - 1, allow_negative_indices=False)

    def batch(i: Array) -> list[Array]:
        if _takes_key(form):
            outcomes = Outcomes((given[0], given[1]), np.uint32(0), lax.min(lanes_of(given[3], i), given[2]))
            return form.function()(operands, [outcomes.keys()])
        inputs = [Rows(x.buffer, i * x.first) if isinstance(x, Rows) else lanes_of(x, i) for x in given]
        return form.function()(operands, inputs)

    def step(i: Array, outputs: list[Array]) -> list[Array]:
        write = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
        return [write(x, new, i * np.int32(lanes), new.ndim - 1) for x, new in zip(outputs, batch(i), strict=True)]

    if most == 1:
        return batch(np.int32(0))
    types = [form.body.types[variable] for variable in form.body.outputs]
    return lax.fori_loop(np.int32(0), batches, step, [jnp.zeros((*x.shape, most * lanes), x.dtype) for x in types])


def _aligned(shape: Shape, dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.__array_interface__["data"][0] % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
