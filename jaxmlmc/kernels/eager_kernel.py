"""Runs a model without compiling it, as ``jax_disable_jit`` asks, so that prints and breakpoints see its samples."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.kernel import Batch, SampleIndices
from jaxmlmc.random.sample_keys import Outcomes, split_index

_ONE_AT_A_TIME = 64
"""Up to this many samples are run one by one, so that the model sees plain numbers. More would take too long without
``vmap``. Needed by test_without_jit_the_model_sees_its_samples."""


class EagerKernel:
    """Stands in for a :class:`Kernel` of this ``batch_size``. It calls ``function`` on the calling thread.

    ``function`` takes the inputs of one sample, and gives the leaves of its output.
    """

    def __init__(self, function: Callable[[list[Array]], list[Array]], batch_size: int) -> None:
        self._function = function
        self.batch_size = batch_size
        self.capacity = batch_size

    def __call__(self, batch: Batch) -> tuple[list[np.ndarray], float]:
        """Return the leaves of the output, with the samples along their last axis, and the seconds that they took."""
        start = time.perf_counter()
        if isinstance(batch, SampleIndices):
            inputs = [Outcomes(batch.seed, *split_index(np.asarray(batch.indices))).keys()]
        else:
            inputs = [jnp.asarray(np.moveaxis(x, -1, 0)) for x in batch]
        count = len(inputs[0])
        parts: list[list[Array]] = []
        if count <= _ONE_AT_A_TIME or self.batch_size == 1:
            for i in range(count):
                outputs = self._function([x[i] for x in inputs])
                parts.append([jnp.asarray(y)[None] for y in outputs])
        else:
            for i in range(0, count, self.batch_size):
                parts.append(jax.vmap(self._function)([x[i : i + self.batch_size] for x in inputs]))
        leaves = [np.moveaxis(np.concatenate(pieces), 0, -1) for pieces in zip(*parts, strict=True)]
        return leaves, time.perf_counter() - start
