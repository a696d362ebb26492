"""Runs a whole stream as one kernel, so that nothing passes through the host between its stages.

That is worth its compilation for a stream with very many samples, and on an accelerator.
"""

import abc
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.kernels.device_dispatch import Devices, on_each_device
from jaxmlmc.kernels.kernel_choice import KernelChoice
from jaxmlmc.random.sample_keys import Outcomes, Words, split_index
from jaxmlmc.sampling import device_accumulation
from jaxmlmc.sampling.stream_recipe import Recipe, RecipeOperands
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.moments import Moments


class FusedEngine(abc.ABC):
    """A stream as one kernel. Make it on the calling thread; it may run on any."""

    _kernel: Callable[..., list[Array]]
    """The static function that is compiled: ``_kernel(recipe, drop, operands, seed, *index_operands)``."""

    def __init__(
        self,
        stream: Stream,
        seed: Words,
        choices: Sequence[KernelChoice],
        batch_size: int,
        devices: Devices,
        *,
        rewrite: bool,
    ) -> None:
        self.batch_size = batch_size
        self._seed = seed
        self._programs = [choice.program for choice in choices]  # Programs keep their callbacks alive.
        if not rewrite:
            choices = [choice.as_plain() for choice in choices]
        self._recipe, variable_operands = Recipe.of(stream, choices, batch_size, rewrite=rewrite)
        operands = [*(choice.template.operands(choice.program) for choice in choices), variable_operands]
        self._operands_on = on_each_device(operands)
        drop = devices.runtime.on_nonfinite == "drop"
        self._compiled = devices.compile(
            (type(self).__name__, self._recipe, drop),
            functools.partial(self._kernel, self._recipe, drop),
            lambda: (operands, seed, *self._index_operands(range(1))),
            batch_size * stream.points.copies,
        )

    @abc.abstractmethod
    def _index_operands(self, indices: np.ndarray | range) -> tuple[PyTree, ...]:
        """Return the operands that tell the kernel to draw the samples with these indices."""

    def _batch_count(self, samples: int) -> int:
        """Return the number of batches that hold so many samples."""
        return -(-samples // self.batch_size)

    def _dispatch(self, indices: np.ndarray | range, *, fetch: bool = True) -> tuple[list[Array], float]:
        """Run the kernel once. Return its outputs, on the host if ``fetch``, and its seconds less those of padding."""
        index_operands = self._index_operands(indices)

        def operands_on(device: jax.Device) -> tuple[PyTree, ...]:
            return self._operands_on(device), self._seed, *index_operands

        outputs, seconds = self._compiled(operands_on, fetch=fetch)
        padded_samples = self._batch_count(len(indices)) * self.batch_size
        return outputs, seconds * len(indices) / padded_samples


class FusedMoments(FusedEngine):
    """A fused engine that loops over consecutive samples on the device, and brings back only their moments."""

    def moments(self, start: int, stop: int, like: Moments | None) -> tuple[Moments, float]:
        """Return the moments of samples ``start`` up to ``stop``, and the seconds that they took.

        The kernel finds its own shift and unit, so it has no use for ``like``.
        """
        outputs, seconds = self._dispatch(range(start, stop))
        gram, shift, unit = (np.asarray(output, float) for output in outputs)
        return Moments(gram, shift, unit, self._recipe.products), seconds

    def _index_operands(self, indices: np.ndarray | range) -> tuple[Words, np.uint32, np.int32]:
        """Return the first of some consecutive indices, their number, and the number of batches."""
        count = len(indices)
        return split_index(np.asarray(indices[0])), np.uint32(count), np.int32(self._batch_count(count))

    @staticmethod
    def _kernel(
        recipe: Recipe,
        drop: bool,
        operands: RecipeOperands,
        seed: Words,
        start: Words,
        count: jax.Array,
        batch_count: jax.Array,
    ) -> list[Array]:
        """Return the ``gram``, ``shift`` and ``unit`` of the ``count`` samples from the 64-bit index ``start``."""
        sample = functools.partial(recipe.sample, operands)
        batch = device_accumulation.batch_function(sample, seed, start, count, recipe.batch_size, drop=drop)
        moments = device_accumulation.moments(batch, batch_count, recipe.products, drop=drop)
        return [moments.gram, moments.shift, moments.unit]


class FusedValues(FusedEngine):
    """A fused engine that gives the variables of chosen samples, one batch at a time, but not their inputs."""

    def values(self, indices: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the variables of these samples on the host, of shape ``(k, m, n)``, and the seconds that they took."""
        batches, seconds = self.batches(indices, fetch=True)
        return np.concatenate(batches, axis=-1, dtype=float)[..., : len(indices)], seconds

    def batches(self, indices: np.ndarray, *, fetch: bool = False) -> tuple[list[Array], float]:
        """Return the variables of these samples in arrays ``(k, m, batch_size)``, and the seconds that they took.

        The last array is padded. All stay on their device unless ``fetch``.
        """
        batches = []
        total_seconds = 0.0
        for start in range(0, len(indices), self.batch_size):
            (values,), seconds = self._dispatch(indices[start : start + self.batch_size], fetch=fetch)
            batches.append(values)
            total_seconds += seconds
        return batches, total_seconds

    def _index_operands(self, indices: np.ndarray | range) -> Words:
        """Return the high and the low words of the indices, padded to a whole batch with copies of the last."""
        return split_index(np.pad(indices, (0, self.batch_size - len(indices)), "edge"))

    @staticmethod
    def _kernel(
        recipe: Recipe, drop: bool, operands: RecipeOperands, seed: Words, high: jax.Array, low: jax.Array
    ) -> list[Array]:
        """Return the variables of the batch whose indices have the words ``high`` and ``low``."""
        return [recipe.sample(operands, Outcomes(seed, high, low))]
